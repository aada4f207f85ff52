"""The methods of `FPCAResults` that draw figures."""

from fpcovariate.model.fitted import FittedModel


class PlotMethods:
    _model: FittedModel
