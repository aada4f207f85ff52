"""Real longitudinal studies: their sources, their splits, and the R pipelines run on them."""
