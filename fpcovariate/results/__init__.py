"""The results object, its summary, its HTML report and its file format."""
