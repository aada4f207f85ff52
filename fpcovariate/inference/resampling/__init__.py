"""How sure are the components? Tests, intervals and outliers that resample subjects."""
