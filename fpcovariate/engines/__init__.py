"""The estimators, each from subject records to a decomposition."""
