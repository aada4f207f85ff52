"""The formula language. Nothing here sees a table."""

from fpcovariate.inputs.formula.grammar import parse, with_margins
from fpcovariate.inputs.formula.parsed import Factor, Formula

__all__ = ["Factor", "Formula", "parse", "with_margins"]
