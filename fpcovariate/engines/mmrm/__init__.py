"""`visit()`: the mixed model for repeated measures."""
