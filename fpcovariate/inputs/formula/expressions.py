"""The expressions that a formula may hold, and their evaluation.

Python's parser gives a syntax tree, which is copied into `Expression` nodes if every part of
it is on the list. The nodes are interpreted; no text is ever compiled or passed to `eval`.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import FPCAError, suggestion
from fpcovariate.inputs.formula.masking import CONSTANTS, Masked

# The mean and the divisor that each center() and scale() learned, by its label.
Moments = dict[str, tuple[float, float]]

_UFUNCS = {
    name: value
    for name, value in vars(np).items()
    if isinstance(value, np.ufunc) and value.nout == 1 and value.signature is None
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_OWN_FUNCTIONS = ("I", "tv", "center", "scale")
_ADVICE = {
    **dict.fromkeys(("factor", "as.factor", "c"), " Did you mean `C`?"),
    **dict.fromkeys(("s", "C"), " It goes outermost, as in s(tv(x)) or C(tv(x))."),
    "offset": " An offset is a term of its own, as in s(t) + offset(log(days)).",
    "cbind": " Put the successes on the left, and name the column of `trials`.",
}
_MAX_DEPTH = 100
_ALLOWED = (
    "An expression may hold columns, literals, arithmetic, comparisons, NumPy ufuncs such as "
    "log, and I, Q, center and scale; C() and s() go around a whole expression. Compute "
    "anything else as a column first."
)


@dataclass(frozen=True)
class Expression:
    """A column, a literal, or a function of other expressions.

    Attributes
    ----------
    operation
        "column", "literal", "center", "scale", or the name of a NumPy ufunc.
    value
        The column's name or the literal's value.
    label
        The expression as the user would recognise it.
    in_tv
        Whether this is a column inside tv().
    """

    operation: str
    arguments: tuple[Expression, ...] = ()
    value: str | float = ""
    label: str = field(default="", compare=False)
    in_tv: bool = False

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing but a column."""
        return str(self.value) if self.operation == "column" else None

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the expression reads, each once."""
        return tuple(dict.fromkeys(name for name, _ in self.uses("number")))

    @property
    def leaves(self) -> tuple[Expression, ...]:
        """Every mention of a column."""
        if self.column is not None:
            return (self,)
        return tuple(leaf for argument in self.arguments for leaf in argument.leaves)

    @property
    def changes(self) -> bool:
        """Whether it holds a tv()."""
        return any(leaf.in_tv for leaf in self.leaves)

    @property
    def _is_text(self) -> bool:
        return self.operation == "literal" and isinstance(self.value, str)

    def uses(self, role: str) -> Iterator[tuple[str, str]]:
        """Each column with what is asked of it: "number", "text", or `role` if it stands alone."""
        if self.column is not None:
            yield self.column, role
        inner = "text" if any(argument._is_text for argument in self.arguments) else "number"
        for argument in self.arguments:
            yield from argument.uses(inner)

    def evaluate(self, data: Mapping[str, Array], moments: Moments, learn: bool = False) -> Array:
        """The values on columns without missing entries; `learn` fills in `moments`."""
        if self.column is not None:
            return data[self.column]
        if self.operation == "literal":
            return np.asarray(self.value, dtype=object if self._is_text else float)
        values = [argument.evaluate(data, moments, learn) for argument in self.arguments]
        if any(argument._is_text for argument in self.arguments):
            left, right = (value.astype(str) for value in values)
            return (left == right) if self.operation == "equal" else (left != right)
        try:
            with np.errstate(all="ignore"):
                return self._apply(
                    [value.astype(float, copy=False) for value in values], moments, learn
                )
        except (TypeError, ValueError) as error:
            raise FPCAError(
                f"`{self.label}` cannot be computed from real numbers. Compute it as a column "
                "first."
            ) from error

    def _apply(self, values: list[Array], moments: Moments, learn: bool) -> Array:
        if self.operation in _UFUNCS:
            result = np.asarray(_UFUNCS[self.operation](*values))
            if result.dtype == bool:
                # A comparison would turn an undefined value, such as log(-1), into False.
                undefined = np.isnan(np.broadcast_arrays(*values)).any(axis=0)
                return np.where(undefined, np.nan, result) if undefined.any() else result
            return result
        if learn:
            # Undefined entries stay undefined, to be counted later, without spoiling the rest.
            finite = np.sort(values[0][np.isfinite(values[0])])
            spread = finite.std(ddof=1) if self.operation == "scale" and len(finite) > 1 else 1.0
            mean = finite.mean() if len(finite) else 0.0
            moments[self.label] = (float(mean), float(spread) or 1.0)
        mean, spread = moments[self.label]
        return (values[0] - mean) / spread

    def learned(self) -> Iterator[str]:
        """The keys of `Moments` that evaluation needs."""
        if self.operation in ("center", "scale"):
            yield self.label
        for argument in self.arguments:
            yield from argument.learned()


def syntax_tree(code: str, masked: Masked) -> ast.expr:
    """The syntax tree of a piece of a masked formula."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FPCAError(f"`{_tidy(code, masked)}` is not a valid expression. {_ALLOWED}") from None
    level: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise FPCAError(
        f"An expression in the formula chains more than {_MAX_DEPTH} operations, which is the "
        "limit. Compute it as a column first."
    )


def label_of(node: ast.AST, masked: Masked) -> str:
    """The user's spelling of `node`, with regular spacing and no backticks."""
    return masked.restore(ast.unparse(node))


def expression_of(node: ast.expr, masked: Masked) -> Expression:
    """Check `node` against the list of what is allowed; it must read at least one column."""
    expression = _copy(node, masked)
    if not expression.columns:
        raise FPCAError(
            f"`{expression.label}` names no column. Write a column without quotes, or between "
            "backticks if its name is unusual."
        )
    return expression


def literal_of(node: ast.expr, masked: Masked) -> str | float:
    """The string or signed number that `node` spells."""
    expression = _copy(node, masked)
    if expression.operation == "negative" and expression.arguments[0].operation == "literal":
        return -float(expression.arguments[0].value)
    if expression.operation != "literal":
        raise FPCAError(f"`{expression.label}` must be a number or a quoted string.")
    return expression.value


def _tidy(code: str, masked: Masked) -> str:
    return " ".join(masked.restore(code).split())


def _copy(node: ast.expr, masked: Masked) -> Expression:
    source = ast.unparse(node)
    label = masked.restore(source)
    if source in CONSTANTS:
        return Expression("literal", value=CONSTANTS[source], label=label)
    operation: str | None = None
    operands: list[ast.expr] = []
    match node:
        case ast.Name(id=name) if name.startswith("_c"):
            return Expression("column", value=label, label=label)
        case ast.Name(id=name) if name.startswith("_s"):
            return Expression("literal", value=masked.strings[int(name[2:])], label=label)
        case ast.Constant(value=int() | float()):
            return Expression("literal", value=float(source), label=label)
        case ast.BinOp(left=left, op=binary, right=right):
            operation, operands = _OPERATORS.get(type(binary)), [left, right]
        case ast.UnaryOp(op=unary, operand=operand):
            operation, operands = _OPERATORS.get(type(unary)), [operand]
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            operation, operands = _OPERATORS.get(type(comparison)), [left, right]
        case ast.Call(func=function, args=operands, keywords=[]):
            operation = _function(label_of(function, masked), len(operands), label)
    if operation is None:
        raise FPCAError(f"`{label}` is not allowed in a formula. {_ALLOWED}")
    arguments = tuple(_copy(operand, masked) for operand in operands)
    if any(argument._is_text for argument in arguments) and not (
        operation in ("equal", "not_equal") and any(argument.column for argument in arguments)
    ):
        raise FPCAError(
            f"`{label}` computes with a string. A string can only be compared with a column, by "
            "== or !=. Write a column's name without quotes, or between backticks."
        )
    if operation in ("I", "tv"):
        inner = _changing(arguments[0]) if operation == "tv" else arguments[0]
        return replace(inner, label=label)
    return Expression(operation, arguments, label=label)


def _changing(expression: Expression) -> Expression:
    arguments = tuple(map(_changing, expression.arguments))
    return replace(expression, arguments=arguments, in_tv=expression.column is not None)


def _function(spelled: str, n_arguments: int, label: str) -> str:
    name = spelled.removeprefix("np.").removeprefix("numpy.")
    if spelled in _OWN_FUNCTIONS:
        expected = 1
    elif name in _UFUNCS:
        # One more argument would be the ufunc's `out`, and would overwrite a column.
        expected = _UFUNCS[name].nin
    else:
        near = _ADVICE.get(name) or suggestion(name, ("log", "sqrt", "center", "scale"))
        raise FPCAError(f"`{spelled}()` is not allowed here, in `{label}`.{near} {_ALLOWED}")
    if n_arguments != expected:
        raise FPCAError(f"`{label}` has {n_arguments} arguments. Give `{spelled}` {expected}.")
    return name
