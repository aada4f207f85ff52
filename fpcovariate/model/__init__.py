"""The distribution of curves and observations that every engine returns."""
