"""The columns of a table in memory, whichever library made it."""
