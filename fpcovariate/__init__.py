"""Covariate-adjusted functional principal component analysis."""
