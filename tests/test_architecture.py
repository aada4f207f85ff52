"""Imports go one way, and only `model/families` knows a family by name."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fpcovariate
from fpcovariate.model.families import FAMILIES

PACKAGE = Path(fpcovariate.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# A part may import from itself and from those before it.
PARTS = """
    _version errors limits arrays quadrature output records splines model solver settings parallel
    datasets inputs engines options fitted inference storage plots results api _public __init__
    sklearn commands cli __main__
""".split()  # noqa: SIM905
# Where such a word stands for something else, or belongs to a signature or to an old file.
EXEMPT = {
    "engines.kernel.smoothing.kernels": {"gaussian"},
    "api": {"gaussian"},
    "storage.upgrade": {"gaussian"},
}


def imports(tree):
    """The package's modules that a file imports anywhere, also on first use or only for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "Imports are absolute."
            source = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, *rest in (f"{source}{alias.name}".split(".") for alias in node.names):
                if top == "fpcovariate":
                    options = rest, [*rest, "__init__"], rest[:-1], [*rest[:-1], "__init__"]
                    yield next(name for name in map(".".join, options) if name in TREES)


def family_names(tree):
    """The families that a file imports, compares with or suggests. Docstrings do not count."""
    modules = {kind.__module__.removeprefix("fpcovariate.") for kind in FAMILIES.values()}
    found = modules.intersection(imports(tree))
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    compared = {
        part for node in comparisons for side in node.comparators for part in ast.walk(side)
    }
    for node in set(ast.walk(tree)) - docstrings:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            found |= set(re.findall(r'family="(\w+)"', node.value)) & set(FAMILIES)
            # One letter is as likely to be a column's name, unless something is compared with it.
            if node.value in FAMILIES and (len(node.value) > 1 or node in compared):
                found.add(node.value)
    return found


def test_a_part_imports_only_from_those_before_it():
    rank = {name: PARTS.index(name.split(".")[0]) for name in TREES}
    upward = {
        (name, other)
        for name, tree in TREES.items()
        for other in imports(tree)
        if rank[other] > rank[name]
    }
    assert upward == set()


def test_no_modules_import_each_other():
    graph = {name: set(imports(tree)) for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_file_outside_their_folder_names_a_family():
    outside = {name: tree for name, tree in TREES.items() if not name.startswith("model.families")}
    named = {name: family_names(tree) - EXEMPT.get(name, set()) for name, tree in outside.items()}
    assert {name: found for name, found in named.items() if found} == {}


@pytest.mark.parametrize(
    "code",
    [
        'robust = family.name == "t"',
        "warn('Try family=\"poisson\".')",
        "from fpcovariate.model.families.poisson import Poisson",
        "from fpcovariate.model.families import binomial",
    ],
)
def test_each_way_to_name_a_family_is_seen(code):
    assert family_names(ast.parse(code))
