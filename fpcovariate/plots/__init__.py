"""Figures, one family a file. Importing any of them loads matplotlib."""
