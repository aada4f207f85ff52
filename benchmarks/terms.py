"""Each term's error as subjects are added, with two smooth covariates and a factor.

python -m benchmarks.terms [--runs 20] [--jobs 1]
"""

from benchmarks.common import TERMS_FORMULA, arguments, repeat, simulate_terms, term_errors
from fpcovariate import cafpca


def one_run(seed):
    return [
        {"subjects": count, **term_errors(cafpca(TERMS_FORMULA, simulate_terms(count, seed)))}
        for count in (100, 400, 1_600, 6_400)
    ]


def main():
    options = arguments(__doc__, runs=20)
    table = repeat(one_run, options.runs, options.jobs).groupby("subjects").mean()
    print(f"Simulated, {options.runs} runs of {TERMS_FORMULA}. Mean squared error of contrasts:")
    print(table.to_string(float_format="{:.5f}".format))


if __name__ == "__main__":
    main()
