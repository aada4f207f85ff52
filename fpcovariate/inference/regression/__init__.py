"""The regression behind every group mean, contrast and test of a term."""
