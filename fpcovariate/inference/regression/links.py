"""The scales that an answer can be on, and the links between them."""

from __future__ import annotations

from typing import Any

import numpy as np

from fpcovariate.arrays import Array
from fpcovariate.errors import one_of
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inputs.formula.inverse import Transform
from fpcovariate.model.families.links import Link


def is_curved(model: FittedModel, scale: Any) -> bool:
    """Whether values on `scale` are a non-linear function of the linear predictor."""
    scale = None if scale is None else one_of("scale", scale, ["link", "response"])
    if model.process.family.discrete:
        return scale != "link"
    if scale != "response" or model.design.response.expression.column is not None:
        return False
    # This raises the error for a left side that has no inverse.
    model.design.response_inverse(model.design.response_center)
    return True


def in_column_units(model: FittedModel, link: Array) -> Array:
    """Internal values with the response's transform undone, for taking a mean.

    1/y has no mean if it can reach zero. So where a transform levels off at such a limit, values
    stop halfway between that and the observed range.
    """
    response = model.design.response
    low, high = response.observed_range()
    with np.errstate(all="ignore"):
        far = Transform(response.expression, response.moments)(np.array([-1e300, 1e300]))
    far = (far - response.center) / response.scale
    least = (far[far < low].max(initial=-np.inf) + low) / 2
    most = (far[far > high].min(initial=np.inf) + high) / 2
    return response.inverse(model.to_response(np.clip(link, least, most)))


class Tabulated(Link):
    """A formula's transform of the response as a link. A table is quick, whatever the transform."""

    def __init__(self, model: FittedModel) -> None:
        points = np.sinh(np.linspace(-5.0, 5.0, 20_001))
        with np.errstate(over="ignore"):
            values = in_column_units(model, points)
        moving = (np.abs(values) < 1e100) & (np.gradient(np.clip(values, -1e100, 1e100)) != 0)
        self._points, self._values = points[moving], values[moving]

    def predictor(self, mean: Array) -> Array:
        order = np.argsort(self._values)
        return np.interp(mean, self._values[order], self._points[order])

    def mean(self, eta: Array) -> Array:
        return np.interp(eta, self._points, self._values)

    def slope(self, eta: Array) -> Array:
        return np.interp(eta, self._points, np.gradient(self._values, self._points))


def response_link(model: FittedModel) -> Link:
    """From the internal linear predictor to the response in its column's units."""
    family = model.process.family
    if family.discrete:
        return family.links[family.link]
    return model.remember("transform", lambda: Tabulated(model))
