"""The fitted model of a subject's curve, and the one solver that every use of it shares."""
