"""Write the Mexfly-style tables as CSV: `python -m fpcovariate.datasets DIRECTORY`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from fpcovariate.datasets.flies import mexfly


def main(arguments: Sequence[str] | None = None) -> None:
    """Write both tables of seed 0 into the directory that `arguments` names."""
    parser = argparse.ArgumentParser(
        prog="python -m fpcovariate.datasets",
        description="Write the simulated Mexfly-style tables as CSV.",
    )
    parser.add_argument("directory", type=Path, help="where to write; created if absent")
    directory = parser.parse_args(arguments).directory
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name, sparse in (("sparse", True), ("complete", False)):
            path = directory / f"mexfly_style_{name}.csv"
            mexfly(sparse).data.to_csv(path, index=False, lineterminator="\n")
            print(path)
    except OSError as error:
        parser.error(f"cannot write into {directory}: {error.strerror}")


if __name__ == "__main__":
    main()
