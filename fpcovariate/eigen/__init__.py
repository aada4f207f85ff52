"""Eigen-decomposition, conditional scores and the choice of K."""
