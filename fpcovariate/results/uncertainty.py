"""The methods of `FPCAResults` that give bands and standard errors."""

from fpcovariate.model.fitted import FittedModel


class UncertaintyMethods:
    _model: FittedModel
