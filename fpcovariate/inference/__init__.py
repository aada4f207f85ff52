"""Bands, standard errors, tests, the bootstrap and outliers."""
