"""Hidden classes of curves."""
