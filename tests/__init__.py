"""The tests. They share `twins` and `estimators`, and mirror the source."""
