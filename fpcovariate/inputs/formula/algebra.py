"""The algebra of terms, which is left to formulaic."""

from __future__ import annotations

import ast
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.formula.expressions import syntax_tree
from fpcovariate.inputs.formula.masking import Masked
from fpcovariate.limits import MAX_TERMS

SHAPE = 'A formula looks like "y ~ s(t) + s(z) | id": response, time, covariates, subject.'
# Terms before duplicates merge. It bounds the parser's work, which `*` makes exponential.
_MAX_EXPANSION = 1_000


def expand(part: str, masked: Masked) -> list[list[ast.expr]]:
    """Expand `+`, `:`, `*` and `**`; each term is a list of its factors' trees."""
    parser = DefaultFormulaParser(
        include_intercept=False, feature_flags=DefaultFormulaParser.FeatureFlags.NONE
    )
    try:
        tree = parser.get_ast(part)
        _expansion(tree)
        terms = [
            [factor.expr for factor in term.factors]
            for term in parser.get_terms_from_ast(tree, context={})
        ]
    except FPCAError:
        raise
    # On odd input formulaic's parser fails in more ways than its own error class.
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, AttributeError,
            RuntimeError, MemoryError, StopIteration) as error:  # fmt: skip
        raise FPCAError(
            f"`{' '.join(masked.restore(part).split())}` is not a valid part of a formula. Join "
            "terms by `+`, put arithmetic inside I(), and put a column name with spaces between "
            f"backticks. {SHAPE}"
        ) from error
    return [[syntax_tree(code, masked) for code in term] for term in terms if term != ["1"]]


def _expansion(node: Any) -> int:
    """An upper bound on the number of terms under a node of formulaic's tree."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_expansion(argument) for argument in node.args]
    symbol, size = node.operator.symbol, sum(sizes)
    # Formula algebra would read age - t, z/2 or z**2 as something other than arithmetic.
    if symbol not in ("+", ":", "*", "**") or (symbol == "**" and sizes[0] == 1):
        raise FPCAError(
            f"`{symbol}` cannot stand between terms here. Put arithmetic inside I(), as in "
            "I(a - b) or I(z**2), and join terms by `+`, `:` or `*`. The overall mean curve "
            "cannot be removed by `- 1` or `+ 0`."
        )
    if symbol == "**":
        size = sizes[0] ** min(int(node.args[1].token), _MAX_EXPANSION)
    elif symbol in ("*", ":"):
        size = sizes[0] * sizes[1] + size * (symbol == "*")
    check_term_count(size, _MAX_EXPANSION)
    return size


def check_term_count(count: int, limit: int = MAX_TERMS) -> None:
    if count > limit:
        raise FPCAError(
            f"The formula expands to more than {MAX_TERMS} covariate terms, which is the limit. "
            "Use fewer covariates or interactions."
        )
