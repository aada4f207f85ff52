"""The grammar `response ~ s(time) + covariates | subject`."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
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
from fpcovariate.inputs.formula.masking import Masked, grouped_as_in_r, mask
from fpcovariate.limits import MAX_BASIS_SIZE

# Fewer functions than this span no more than a straight line.
_MIN_BASIS_SIZE = 3


@dataclass(frozen=True)
class Factor:
    """One factor of a term: `s(x)` is "smooth", `C(x)` "categorical", and the rest "bare".

    `size` is a smooth's `k=`, which holds wherever the formula has that smooth.
    """

    role: str
    expression: Expression
    levels: tuple[str | float, ...] | None = None
    label: str = field(default="", compare=False)
    size: int | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Formula:
    """A checked formula. `terms` leave out time, with which every term interacts.

    `time_size` is the `k=` of time, and `offset` the sum of the offset() terms.
    """

    text: str
    response: Expression
    time: Expression
    terms: tuple[tuple[Factor, ...], ...]
    subject: tuple[str, ...]
    time_size: int | None = None
    offset: Expression | None = None

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the covariate terms read."""
        names = (name for factor in self.factors for name in factor.expression.columns)
        return tuple(dict.fromkeys(names))

    @property
    def smoothed(self) -> tuple[str, ...]:
        """Those of `covariates` that stand inside an s()."""
        inside = [item.expression.columns for item in self.factors if item.role == "smooth"]
        return tuple(name for name in self.covariates if any(name in own for own in inside))

    @cached_property
    def changing(self) -> tuple[str, ...]:
        """The covariates' columns that stand inside tv() alone, and so may change."""
        leaves = [leaf for factor in self.factors for leaf in factor.expression.leaves]
        constant = {leaf.column for leaf in leaves if not leaf.in_tv}
        return tuple(name for name in self.covariates if name not in constant)

    @property
    def offset_columns(self) -> tuple[str, ...]:
        return self.offset.columns if self.offset else ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything that is computed from the table."""
        parts = (self.response, self.time, self.offset, *(item.expression for item in self.factors))
        return tuple(part for part in parts if part)

    @property
    def roles(self) -> dict[str, set[str]]:
        """What is asked of each column but the subject key.

        The roles are "number", "text" (compared with a string), "categorical" and "bare".
        """
        uses = [*self.response.uses("number"), *self.time.uses("number")]
        uses += self.offset.uses("number") if self.offset else ()
        for factor in self.factors:
            uses += factor.expression.uses("number" if factor.role == "smooth" else factor.role)
        roles: dict[str, set[str]] = {}
        for name, role in uses:
            roles.setdefault(name, set()).add(role)
        return roles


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
    if isinstance(response, ast.BinOp) and isinstance(response.op, ast.Add):
        raise FPCAError("The left of `~` must be one response. For a sum write I(a + b).")
    offset, products = _offset(expand(grouped_as_in_r(middle), masked), masked)
    time, size, terms = _time_and_terms(products, masked)
    formula = Formula(
        text, expression_of(response, masked), time, terms, _subject(right, masked), size, offset
    )
    _check_changing(formula)
    return formula


def with_margins(
    terms: tuple[tuple[Factor, ...], ...], categorical: set[Factor]
) -> list[tuple[Factor, ...]]:
    """The terms by degree, with those added that a product of several factors implies."""
    found = {frozenset(term): term for term in terms}
    for term in terms:
        crossed = [factor for factor in term if factor in categorical]
        for size in range(1, len(crossed) + 1 if len(crossed) > 1 else 0):
            for left_out in combinations(crossed, size):
                if margin := tuple(factor for factor in term if factor not in left_out):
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
            f"write `| site:id`. {SHAPE}"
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
    products: list[list[ast.expr]], masked: Masked
) -> tuple[Expression, int | None, tuple[tuple[Factor, ...], ...]]:
    smooths = [call for product in products for node in product if (call := _called(node, "s"))]
    if not smooths:
        raise FPCAError(f"The formula names no time. Put the time column inside s(). {SHAPE}")
    time = _smooth_arguments(smooths[0], masked)[0]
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
        levels = None
        match call:
            case ast.Call(args=[_], keywords=[]):
                pass
            case ast.Call(
                args=[_], keywords=[ast.keyword(arg="levels", value=ast.List() as given)]
            ):
                levels = tuple(literal_of(level, masked) for level in given.elts)
            case _:
                raise FPCAError(
                    f"`{label}` is not allowed. Write C(x), or C(x, levels=['a', 'b']) to make "
                    "the first of those the baseline."
                )
        expression = expression_of(call.args[0], masked)
        yield Factor("categorical", expression, levels, f"C({expression.label})")
    else:
        yield Factor("bare", expression_of(node, masked), label=label)


def _subject(part: str, masked: Masked) -> tuple[str, ...]:
    if not re.fullmatch(r"\s*_c[0-9]+\s*(:\s*_c[0-9]+\s*)*", part):
        raise FPCAError(
            f"`{' '.join(masked.restore(part).split())}` is not a subject key. After `|` write "
            "one column, or several joined by `:`, as in `| site:id`. Covariates go before the "
            "`|`, and a name with spaces between backticks."
        )
    return tuple(dict.fromkeys(masked.restore(name.strip()) for name in part.split(":")))
