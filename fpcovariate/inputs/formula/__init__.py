"""The formula language. Nothing here sees a table."""

from fpcovariate.inputs.formula.grammar import Factor, Formula, parse, with_margins

__all__ = ["Factor", "Formula", "parse", "with_margins"]
