"""From a formula and a table to subject records."""
