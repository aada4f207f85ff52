"""Kernel and spline smoothers: arrays in, arrays out."""
