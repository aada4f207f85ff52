"""Execute the vignettes, and write each as Markdown with its figures.

Usage: python -m vignettes.render [NAME ...] [--output FOLDER]

A cell tagged "check" asserts what the prose claims. It is executed, and not shown.
"""

import argparse
import base64
import os
import re
import tempfile
from pathlib import Path

import jupytext
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell

from docs.pages import small_png

HERE = Path(__file__).resolve().parent
NAMES = ("mexfly_style", "trial", "infant_growth", "paper_simulation")
# Data that no Python package ships. A vignette that reads such a file runs in the file's folder.
FILES = {"infant_growth": "smocc.csv"}
DATA_FOLDERS = (HERE, HERE.parents[1] / "shared" / "data")
# A warning is shown without the path of the machine that rendered it.
SETUP = """
import os, warnings
os.environ["TQDM_DISABLE"] = "1"
get_ipython().run_line_magic("matplotlib", "inline")
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
"""


def execute(name, folder):
    """The vignette's cells, with their outputs. An error in any cell is raised."""
    notebook = jupytext.read(HERE / f"{name}.py")
    notebook.cells.insert(0, new_code_cell(SETUP))
    # With no folders to search, the kernel is this Python and never one that the user registered.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":
            kernel.transport, kernel.ip = "ipc", f"{sockets}/kernel"
        client = NotebookClient(notebook, km=kernel, coalesce_streams=True)
        cells = client.execute(cwd=folder, cleanup_kc=True).cells[1:]
    return [cell for cell in cells if "check" not in cell.metadata.get("tags", ())]


def table(html):
    """pandas' HTML with a row a line, no style sheet, and the classes of the manual's tables."""
    rows = re.sub(r">\s+<", "><", html[html.index("<thead>") : html.index("</table>")])
    rows = re.sub(r' (style|halign|valign)="[^"]*"', "", rows).replace("</tr>", "</tr>\n")
    start = '<div class="table-wrapper"><table class="docutils dataframe">'
    return f"{start}\n{rows.strip()}</table></div>"


def render(name, folder):
    """Write `name`.md in `folder`, and its figures in the subfolder `name`."""
    home = next((own for own in DATA_FOLDERS if (own / FILES.get(name, "")).exists()), None)
    if home is None:
        print(f"Skipped {name}: vignettes/{FILES[name]} is absent. The vignette says where it is.")
        return
    blocks, figures = [f"<!-- Made from vignettes/{name}.py by `make vignettes`. -->"], {}
    heading = name
    for cell in execute(name, home):
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
            heading = [heading, *re.findall(r"^#+ (.+)", cell.source, re.MULTILINE)][-1]
            continue
        blocks.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                path = f"{name}/{len(figures) + 1}.png"
                picture = small_png(base64.b64decode(data["image/png"]))
                if picture in figures.values():
                    raise RuntimeError(f"{name} shows a figure twice, under {heading!r}.")
                figures[path] = picture
                blocks.append(f"![{heading}]({path})")
            elif 'class="dataframe"' in data.get("text/html", ""):
                blocks.append(table(data["text/html"]))
            else:
                blocks.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    (folder / name).mkdir(parents=True, exist_ok=True)
    for old in (folder / name).glob("*.png"):
        old.unlink()
    for path, content in figures.items():
        (folder / path).write_bytes(content)
    (folder / f"{name}.md").write_text("\n\n".join(blocks) + "\n", "utf-8", newline="\n")
    print(f"Wrote {folder / name}.md and {len(figures)} figures.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(NAMES)}")
    parser.add_argument("--output", type=Path, default=HERE / "rendered", metavar="FOLDER")
    arguments = parser.parse_args()
    for name in arguments.names or NAMES:
        render(name, arguments.output)
