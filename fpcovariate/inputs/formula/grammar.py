"""The grammar `response ~ s(time) + covariates | subject`."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.formula.algebra import SHAPE, check_term_count, expand
from fpcovariate.inputs.formula.expressions import (
    Expression,
    expression_of,
    label_of,
    literal_of,
    syntax_tree,
)
from fpcovariate.inputs.formula.key import subject_key
from fpcovariate.inputs.formula.masking import Masked, cut_at, grouped_as_in_r, mask
from fpcovariate.inputs.formula.parsed import Factor, Formula
from fpcovariate.limits import MAX_BASIS_SIZE, MAX_RESPONSES

# Fewer functions than this span no more than a straight line.
_MIN_BASIS_SIZE = 3


def parse(text: str) -> Formula:
    """Read a formula without evaluating any of it.

    Examples
    --------
    >>> formula = parse("log(y) ~ s(t, z) + C(sex) | site:id")
    >>> formula.response.label, formula.covariates, formula.subject
    ('log(y)', ('z', 'sex'), ('site', 'id'))
    """
    if not isinstance(text, str):
        raise FPCAError(f"The formula must be a string, not {type(text).__name__}. {SHAPE}")
    return _parse(text)


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    masked = mask(text)
    left, middle, right = _split(masked)
    response = syntax_tree(grouped_as_in_r(left), masked)
    offset, products = _offset(expand(grouped_as_in_r(middle), masked), masked)
    visits, products = _visits(products, masked)
    time, size, terms = _time_and_terms(products, masked, visits.expression if visits else None)
    left_side, (group, subject) = expression_of(response, masked), subject_key(right, masked)
    formula = Formula(text, left_side, time, terms, subject, size, offset, group=group)
    if visits:
        formula = replace(formula, scheduled=True, visit_levels=visits.levels)
    _check_changing(formula)
    several = isinstance(response, ast.BinOp) and isinstance(response.op, ast.Add)
    return replace(formula, parts=_parts(text)) if several else formula


def _parts(text: str) -> tuple[Formula, ...]:
    """The formula of each of several responses."""
    left, right = cut_at(text, "~")
    pieces = [piece.strip() for piece in cut_at(left, "+")]
    if len(pieces) < 2 or not all(mask(piece).columns for piece in pieces):
        raise FPCAError("The left of `~` lists responses, as in a + b. For a sum write I(a + b).")
    if len(pieces) > MAX_RESPONSES:
        raise FPCAError(
            f"The formula has {len(pieces)} responses, and the limit is {MAX_RESPONSES}. Fit those "
            "that belong together, a few at a time."
        )
    parts = tuple(_parse(f"{piece} ~{right}") for piece in pieces)
    for first, second in combinations((part.response for part in parts), 2):
        if first == second or first.label == second.label:
            raise FPCAError(f"The formula names the response `{first.label}` twice. Remove one.")
    return parts


def with_margins(
    terms: tuple[tuple[Factor, ...], ...], categorical: set[Factor]
) -> list[tuple[Factor, ...]]:
    """The terms by degree, with those added that a product of several factors implies."""
    found = {frozenset(term): term for term in terms}
    written = {frozenset(factor.plain for factor in term) for term in terms}
    for term in terms:
        crossed = [factor for factor in term if factor in categorical]
        for size in range(1, len(crossed) + 1 if len(crossed) > 1 else 0):
            for left_out in combinations(crossed, size):
                margin = tuple(factor for factor in term if factor not in left_out)
                if margin and frozenset(factor.plain for factor in margin) not in written:
                    found.setdefault(frozenset(margin), margin)
                check_term_count(len(found))
    return sorted(found.values(), key=len)


def _split(masked: Masked) -> list[str]:
    """The response, the terms and the subject key, cut at `~` and `|` outside brackets."""
    depth, cuts = 0, []
    for position, character in enumerate(masked.text):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character in "~|":
            cuts.append(position)
    marks = "".join(masked.text[cut] for cut in cuts)
    if marks.count("~") != 1:
        raise FPCAError(f"The formula needs exactly one `~`. {SHAPE}")
    if marks == "~":
        aside = " Write `| id` last, in place of `(1 | id)`." if "|" in masked.text else ""
        raise FPCAError(f"The formula does not end with `| subject`.{aside} {SHAPE}")
    if marks != "~|":
        raise FPCAError(
            f"The formula needs exactly one `|`, after the `~`. For a subject key of two columns "
            f"write `| site:id`, and for curves inside groups `| school/child`. Crossed levels "
            f"cannot be fitted. {SHAPE}"
        )
    text = masked.text
    parts = [text[: cuts[0]], text[cuts[0] + 1 : cuts[1]], text[cuts[1] + 1 :]]
    for part, name in zip(parts, ("response", "time", "subject"), strict=True):
        if not part.strip():
            raise FPCAError(f"The formula names no {name}. {SHAPE}")
    return parts


def _called(node: ast.expr, name: str) -> ast.Call | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name:
        return node
    return None


def _offset(
    products: list[list[ast.expr]], masked: Masked
) -> tuple[Expression | None, list[list[ast.expr]]]:
    """The sum of the offset() terms, and the other terms."""
    total, others = None, []
    for product in products:
        if len(product) > 1 or not (call := _called(product[0], "offset")):
            others.append(product)
            continue
        if len(call.args) != 1 or call.keywords:
            raise FPCAError(
                f"`{label_of(call, masked)}` is not allowed. Give offset() one expression, as in "
                "offset(log(days))."
            )
        part = expression_of(call.args[0], masked)
        if total is not None:
            part = Expression("add", (total, part), label=f"{total.label} + {part.label}")
        total = part
    return total, others


def _visits(
    products: list[list[ast.expr]], masked: Masked
) -> tuple[Factor | None, list[list[ast.expr]]]:
    """The argument of visit() with its levels, and the terms without it."""
    calls = [call for product in products for node in product if (call := _called(node, "visit"))]
    if not calls:
        return None, products
    first, *others = (_categorical(call, masked) for call in calls)
    if any(other.expression != first.expression for other in others):
        raise FPCAError("The formula has two different visit() terms. Give time once.")
    return first, [[node for node in product if node not in calls] for product in products]


def _check_changing(formula: Formula) -> None:
    for part in (formula.response, formula.time):
        if part.changes:
            raise FPCAError(
                f"`{part.label}` is the response or the time, and tv() marks a covariate. Remove "
                "tv() there; the first s() must hold the time."
            )
    for factor in formula.factors:
        columns = set(factor.expression.columns)
        if factor.expression.changes and columns >= set(formula.response.columns):
            raise FPCAError(
                f"`{factor.label}` is computed from the response, which cannot explain itself. "
                "For its value at an earlier visit, make a column of that."
            )
        if factor.expression.changes and columns == {*formula.time.columns} and len(columns) == 1:
            raise FPCAError(
                f"`{factor.label}` depends on time alone, so the mean curve already holds it. "
                "Remove it."
            )


def _time_and_terms(
    products: list[list[ast.expr]], masked: Masked, visit: Expression | None
) -> tuple[Expression, int | None, tuple[tuple[Factor, ...], ...]]:
    nodes = [node for product in products for node in product]
    smooths = [call for node in nodes if (call := _called(node, "s"))]
    if not smooths and not visit:
        raise FPCAError(f"The formula names no time. Put the time column inside s(). {SHAPE}")
    time = visit or _smooth_arguments(smooths[0], masked)[0]
    inner = [_constant(call, masked) for node in nodes if (call := _called(node, "const"))]
    smooths += [call for node in inner if (call := _called(node, "s"))]
    if visit and smooths:
        raise FPCAError(
            f"`{label_of(smooths[0], masked)}` cannot stand beside visit(), which smooths nothing. "
            f"Write a covariate as x or x + I(x**2), or use s({time.label}) in place of visit()."
        )
    sizes: dict[Expression, int] = {}
    for call in smooths:
        argument, size = _smooth_arguments(call, masked)[0], _size(call, masked)
        if size and sizes.setdefault(argument, size) != size:
            raise FPCAError(
                f"`s({argument.label})` has both k={sizes[argument]} and k={size}. Give one."
            )
    terms: dict[frozenset[Factor], tuple[Factor, ...]] = {}
    # A factor that is written twice keeps its first spelling.
    known: dict[Factor, Factor] = {}
    for product in products:
        factors = (
            known.setdefault(factor, factor)
            for node in product
            for factor in _factors(node, time, sizes, masked)
        )
        if term := tuple(dict.fromkeys(factors)):
            terms.setdefault(frozenset(term), term)
        if sum(factor.role == "smooth" for factor in term) > 2:
            raise FPCAError(
                f"`{':'.join(factor.label for factor in term)}` crosses more than two smooth "
                "covariates. Keep to pairs, such as s(a):s(b)."
            )
    check_term_count(len(terms))
    return time, sizes.get(time), tuple(terms.values())


def _constant(call: ast.Call, masked: Masked) -> ast.expr:
    """What stands in const()."""
    match call:
        case ast.Call(args=[ast.BinOp(op=ast.Add() | ast.Mult())]):
            pass
        case ast.Call(args=[argument], keywords=[]):
            return argument
    raise FPCAError(
        f"`{label_of(call, masked)}` is not allowed. const() takes one covariate: write const(a) + "
        "const(b), const(a):const(b), or for arithmetic const(I(a + b))."
    )


def _size(call: ast.Call, masked: Masked) -> int | None:
    match call:
        case ast.Call(keywords=[]):
            return None
        case ast.Call(args=[_], keywords=[ast.keyword(value=ast.Constant(int() | float() as k))]):
            if _MIN_BASIS_SIZE <= k <= MAX_BASIS_SIZE and k == int(k):
                return int(k)
    raise FPCAError(
        f"`{label_of(call, masked)}` is not allowed. k is the number of basis functions of one "
        f"variable, a whole number from {_MIN_BASIS_SIZE} to {MAX_BASIS_SIZE}, as in "
        "s(t, k=30) + s(z, k=4)."
    )


def _smooth_arguments(call: ast.Call, masked: Masked) -> list[Expression]:
    if any(option.arg != "k" for option in call.keywords) or len(call.args) not in (1, 2):
        raise FPCAError(
            f"`{label_of(call, masked)}` is not allowed: s() takes one expression, or time and "
            "one covariate, and no options but k. Write s(t) + s(a) + s(b) for several covariates "
            "and s(z):C(group) in place of by=group. Smoothness is chosen from the data."
        )
    return [expression_of(argument, masked) for argument in call.args]


def _factors(
    node: ast.expr, time: Expression, sizes: dict[Expression, int], masked: Masked
) -> Iterator[Factor]:
    label = label_of(node, masked)
    if call := _called(node, "s"):
        others = [argument for argument in _smooth_arguments(call, masked) if argument != time]
        if len(others) > 1:
            first, second = (argument.label for argument in others)
            raise FPCAError(
                f"`{label}` has two covariates. Write s({first}) + s({second}), or "
                f"s({first})*s({second}) to let them interact."
            )
        for other in others:
            yield Factor("smooth", other, label=f"s({other.label})", size=sizes.get(other))
    elif call := _called(node, "C"):
        yield _categorical(call, masked)
    elif call := _called(node, "const"):
        inner = list(_factors(_constant(call, masked), time, sizes, masked))
        if len(inner) != 1 or inner[0].constant:
            raise FPCAError(f"`{label}` is not allowed. Give const() one covariate.")
        yield replace(inner[0], label=f"const({inner[0].label})", constant=True)
    else:
        yield Factor("bare", expression_of(node, masked), label=label)


def _categorical(call: ast.Call, masked: Masked) -> Factor:
    """From C() or visit(), which take the same arguments."""
    match call:
        case ast.Call(args=[_], keywords=[]):
            levels = None
        case ast.Call(args=[_], keywords=[ast.keyword(arg="levels", value=ast.List() as given)]):
            levels = tuple(literal_of(level, masked) for level in given.elts)
        case _:
            name = label_of(call.func, masked)
            raise FPCAError(
                f"`{label_of(call, masked)}` is not allowed. Write {name}(x), or {name}(x, "
                "levels=['a', 'b']) to put the levels in order, the baseline first."
            )
    expression = expression_of(call.args[0], masked)
    return Factor("categorical", expression, levels, f"C({expression.label})")
