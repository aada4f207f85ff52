"""The methods of `FPCAResults` that test, bootstrap and find outliers."""

from fpcovariate.model.fitted import FittedModel


class ResamplingMethods:
    _model: FittedModel
