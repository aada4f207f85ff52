"""Local polynomial smoothers and their cross-validation scores."""
