"""Fit simulated Mexfly-style egg counts, print the summary, and write the figures and a report.

Usage: python vignettes/demo.py [FOLDER]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from fpcovariate import cafpca, datasets

FORMULA = "simulated_eggs ~ s(day) + s(early_eggs) | fly"
COLUMNS = {"id": "fly", "t": "day", "z": "early_eggs", "y": "simulated_eggs"}


def main(folder: Path) -> None:
    print(
        "These data are simulated, in the style of the Mexican fruit fly study in Jiang and\n"
        "Wang (2010): each fly's daily eggs on 2 to 10 days, and its total by day 30.\n"
    )
    flies = datasets.mexfly().data.rename(columns=COLUMNS)
    fit = cafpca(FORMULA, flies)
    print(fit.summary())

    figures = {
        "means": fit.means("early_eggs").plot(),
        "contrasts": fit.contrasts("early_eggs").plot(),
        "mean": fit.plot_surface("mean"),
        "covariance": fit.plot_surface("covariance", kind="contour"),
        "eigenfunctions": fit.plot_eigen(),
        "scree": fit.plot_scree(),
        "modes": fit.plot_modes(),
        "trajectories": fit.plot_trajectories(),
        "scores": fit.plot_scores(),
        "design": fit.plot_design(),
        "diagnostics": fit.plot_diagnostics(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=150)
        plt.close(figure)
    fit.to_html(folder / "report.html")
    print(f"\nWrote {len(figures)} figures to {folder}, and the report {folder / 'report.html'}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default="demo", type=Path, help="where files go")
    main(parser.parse_args().folder)
