"""The geometric distribution, as a file of `model/families` would give it."""

import numpy as np
from scipy import special

from fpcovariate.model.families.discrete import Discrete
from fpcovariate.model.families.links import Log, softplus


class Geometric(Discrete):
    name, title, links = "geometric", "geometric", {"log": Log()}

    def kernel(self, y, eta, size):
        return y * eta - (y + 1) * softplus(eta)

    def constant(self, y, size):
        return np.zeros_like(y)

    def variance(self, eta, size):
        return self.mean(eta) * (1 + self.mean(eta))

    def cdf(self, y, eta, size):
        return 1 - special.expit(eta) ** np.maximum(y // 1 + 1, 0)

    def draw(self, eta, size, rng):
        return rng.geometric(special.expit(-eta)) - 1
