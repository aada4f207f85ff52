"""A fitted model in the user's units: its functions, predictions and error table."""
