"""Spline bases, their knots and penalties, and functions of time and covariates."""
