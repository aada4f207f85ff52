"""Run the examples of the manual's pages, and remake their pictures.

Usage: python -m docs.pages [PAGE ...]

A page's `python` blocks run from top to bottom; a fragment that is not meant to run is fenced as
`py`. A page that shows pictures/NAME.png, NAME being its own, gets there the last figure it draws.
"""

import argparse
import contextlib
import io
import os
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).resolve().parent
PAGES = [HERE.parent / "README.md", *sorted(HERE.glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run(page):
    """The names that the page's code defines. Its figures are left open."""
    text, names = page.read_text("utf-8"), {}
    for block in BLOCK.finditer(text):
        # Leading blank lines make a traceback give the page's own line numbers.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), names)
    return names


def picture_of(page):
    """The path of the page's own picture, or None."""
    name = f"pictures/{page.stem.lower()}.png"
    return HERE / name if f"{name})" in page.read_text("utf-8") else None


def small_png(content):
    """The image with a palette of 256 colours, which takes about a third of the space."""
    image, file = Image.open(io.BytesIO(content)).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return file.getvalue()


def draw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)
        try:
            run(page)
        finally:
            os.chdir(HERE)
    file = io.BytesIO()
    plt.gcf().savefig(file, dpi=90, bbox_inches="tight")
    plt.close("all")
    picture_of(page).write_bytes(small_png(file.getvalue()))
    print(f"Wrote docs/pictures/{picture_of(page).name}.")


if __name__ == "__main__":
    drawn = {page.stem: page for page in PAGES if picture_of(page)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PAGE", help=f"default: {' '.join(drawn)}")
    names = parser.parse_args().names or list(drawn)
    if unknown := [name for name in names if name not in drawn]:
        parser.error(f"{unknown[0]} has no picture. Choose from: {' '.join(drawn)}")
    plt.switch_backend("agg")
    for name in names:
        draw(drawn[name])
