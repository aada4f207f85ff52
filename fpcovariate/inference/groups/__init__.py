"""How do groups differ? Means, contrasts, effects and the tests of terms."""
