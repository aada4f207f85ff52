"""Simulated data sets that come with their noise-free curves."""

from fpcovariate.datasets.dataset import Dataset
from fpcovariate.datasets.flies import mexfly
from fpcovariate.datasets.jittered import simulate

__all__ = ["Dataset", "mexfly", "simulate"]
