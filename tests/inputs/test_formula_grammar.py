import builtins
import contextlib
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.design_json import decode, encode
from fpcovariate.inputs.formula import parse
from fpcovariate.inputs.prepare import prepare
from tests.inputs.frame_kinds import clean

DATA = clean()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("s(t, z)", "s(t) + s(z)"),
        ("s(t) + s(z, t)", "s(t) + s(z)"),
        ("s(t)*s(z)", "s(t) + s(z)"),
        ("1 + s(t) + s(z) + s(z)", "s(t) + s(z)"),
        ("s(t, z) + s(t, age)", "s(t) + s(z) + s(age)"),
        ("s(t):C(sex)", "s(t) + C(sex)"),
        ("C(sex) + s(t)", "s(t) + C(sex)"),
        ("s(t) + C(sex)*age", "s(t) + C(sex) + age + C(sex):age"),
        ("s(t) + (z + age)^2", "s(t) + z + age + z:age"),
        ("s(t) + s(np.log(z))", "s(t) + s(log(z))"),
        ("s(t) + I(2*z^2)", "s(t) + I(2 * (z ** 2))"),
        ("s(t) + {z + 1}", "s(t) + I(z + 1)"),
        ("s(t)\n  + `z`", "s(t) + z"),
    ],
)
def test_synonyms(written, meant):
    left, right = (parse(f"y ~ {terms} | id") for terms in (written, meant))
    assert (left.time, set(left.terms)) == (right.time, set(right.terms))


def test_labels_are_the_users_own():
    formula = parse("np.log(`egg count`) ~ s(day.no) + s(sqrt(Q('a~b|c'))) | site:class")
    assert formula.response.label == "np.log(egg count)"
    assert formula.time.label == "day.no"
    assert formula.factors[0].label == "s(sqrt(a~b|c))"
    assert formula.subject == ("site", "class")


def test_arithmetic_on_the_left_is_arithmetic():
    design, _ = prepare("y - z ~ s(t) | id", DATA)
    assert design.response_center == pytest.approx((DATA.y - DATA.z).mean())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a string"),
        ("", "exactly one `~`"),
        ("y ~ s(t) ~ z | id", "exactly one `~`"),
        ("y ~ s(t)", r"does not end with `\| subject`"),
        ("y ~ s(t) + (1 | id)", r"in place of `\(1 \| id\)`"),
        ("y ~ s(t) |", "names no subject"),
        ("~ s(t) | id", "names no response"),
        ("y ~ s(t) | id | k", r"exactly one `\|`"),
        ("y ~ s(t) | site + id", "not a subject key"),
        ("y ~ t + z | id", "names no time"),
        ("(y + z) ~ s(t) | id", "lists responses"),
        ("y ~ s(t | id", r"lacks a closing `\)`"),
        ("y ~ s(t)) | id", "closes nothing"),
        ("y ~ s(`t) | id", "Close every quote"),
        ("y ~ s(t) + | id", "not a valid part"),
        ("y ~ s(t) + body mass | id", "backticks"),
        ("y ~ s(t) - 1 | id", "cannot be removed"),
        ("y ~ s(t) + 0 | id", "cannot be removed"),
        ("y ~ s(t) + age - z | id", r"inside I\(\)"),
        ("y ~ s(t) + age/z | id", r"inside I\(\)"),
        ("y ~ s(t) + z^2 | id", r"inside I\(\)"),
        ("y ~ s(t, bs=10) | id", "no options"),
        ("y ~ s() | id", "one expression"),
        ("y ~ s('t') | id", "names no column"),
        ("y ~ s(t) + s(z, age) | id", r"s\(z\) \+ s\(age\)"),
        ("y ~ s(t) + s(a):s(b):s(c) | id", "more than two smooth"),
        ("y ~ s(t) + factor(sex) | id", "Did you mean `C`"),
        ("y ~ s(t) + log(s(z)) | id", "around a whole expression"),
        ("y ~ s(t) + C(sex, contr.sum) | id", "levels="),
        ("log(y, z) ~ s(t) | id", "has 2 arguments"),
        ("y ~ s(t) + I(z + 'a') | id", "computes with a string"),
        ("y ~ s(t) + " + "z + " * 600 + "z | id", "limit is 2,000"),
        ("y ~ s(" + "log(" * 25 + "t" + ")" * 26 + " | id", "more than 20 deep"),
        ("y ~ s(" + "-" * 120 + "t) | id", "more than 100 operations"),
        ("y ~ s(t) + " + "+".join(f"x{j}" for j in range(31)) + " | id", "more than 30"),
        ("y ~ s(t) + " + "*".join(f"x{j}" for j in range(60)) + " | id", "more than 30"),
        ("y ~ s(t) + (a + b + c)**999999999 | id", "more than 30"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_malformed_formulas_name_the_cause(formula, message):
    with pytest.raises(FPCAError, match=message):
        parse(formula)


CODE = [
    "print(z)",
    "__import__('os')",
    "open('file')",
    "eval('z')",
    "np.save('file', z)",
    "np.log.reduce(z)",
    "np.add(z, z, z)",
    "np.log(z, out=z)",
    "(z).sum()",
    "z.sum()",
    "(z).__class__",
    "z[0]",
    "(lambda: z)()",
    "[x for x in z]",
    "(x := z)",
    "f'{z}'",
    "log(*z)",
    "Q(z)",
]
PLACES = ["I({}) ~ s(t) | id", "y ~ s({}) | id", "y ~ s(t) + C({}) | id", "y ~ s(t) | {}"]


@pytest.mark.parametrize("code", CODE)
def test_code_is_refused_without_any_data(code):
    for place in PLACES:
        with pytest.raises(FPCAError):
            parse(place.format(code))


def test_the_callers_variables_are_not_captured():
    weight = DATA.z  # noqa: F841
    with pytest.raises(FPCAError, match="no column `weight`"):
        prepare("y ~ s(t) + s(log(weight)) | id", DATA)


def test_parsing_leaves_the_global_generator_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    parse("y ~ s(t) + I(`a b` + `a-b`) | id")
    after = np.random.get_state()[1:3]  # noqa: NPY002
    assert (before[0] == after[0]).all() and before[1] == after[1]


PIECES = [
    *"~|+-*/:^()[]{},.=<>&%!`'\" \n\\#",
    *["**", "==", "0", "1", "2", "1e999", "True", "'m'", "levels=[", "lambda", "np.pi"],
    *["s(", "C(", "I(", "Q(", "log(", "np.", "center(", "scale(", "trap(", "trap", "if("],
    *DATA.columns,
]
soup = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)
ufuncs = sorted(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
expressions = st.recursive(
    st.sampled_from(["z", "z", "age", "age", "sex", "t", "y", "0", "2", "1e308", "'m'", "trap()"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["I", "center", "scale", *ufuncs]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(ufuncs), inner, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/%^<&|", "=="]), inner)
    ),
    max_leaves=3,
)
terms = st.builds("{}({})".format, st.sampled_from("sCI"), expressions) | st.sampled_from(
    ["s(z)", "s(age)", "z", "age", "sex", "C(arm)"]
)
formulas = st.one_of(
    st.text(max_size=30),
    st.builds("y ~ s(t) + {} | id".format, soup),
    st.builds("y{} ~ s(t{}) | id".format, soup, soup),
    st.builds("I({}) ~ s(t) | id".format, expressions),
    st.builds("y ~ s({}) | id".format, expressions.map(lambda text: text.replace("z", "t"))),
    st.builds("y ~ s(t) + {}{}{} | id".format, terms, st.sampled_from("+:*"), terms),
)


@contextlib.contextmanager
def trapped():
    """Collect calls of a builtin named `trap`, and of code compiled from a string."""
    calls = []

    def watch(frame, event, _):
        if frame.f_code.co_name == "<module>" and frame.f_code.co_filename == "<string>":
            calls.append(frame.f_code)

    previous, builtins.trap = sys.gettrace(), lambda *arguments: calls.append(arguments)
    sys.settrace(watch)
    try:
        yield calls
    finally:
        sys.settrace(previous)
        del builtins.trap


def test_the_trap_notices_evaluation():
    with trapped() as calls:
        eval("trap()")
    assert len(calls) == 2


@pytest.fixture(scope="module")
def imported():
    """Lazy imports build dataclasses from strings, which must not spring the trap."""
    prepare("y ~ s(log1p(t)) + s(z)*C(sex) | id", DATA)


@settings(max_examples=500)
@given(formulas)
def test_any_formula_gives_finite_records_or_our_error_and_runs_no_code(imported, formula):
    with trapped() as calls, contextlib.suppress(FPCAError):
        design, sample = prepare(formula, DATA)
        records = sample.records
        for values in (records.time, records.response, records.covariates):
            assert np.isfinite(values).all()
        assert decode(encode(design)) == design
        assert np.isfinite(design.time.to_unit(design.time.from_unit([0, 0.3, 1]))).all()
    assert not calls
