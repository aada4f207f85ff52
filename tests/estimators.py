"""Every estimator, as `cafpca` options."""

ESTIMATORS = [
    *((method, "kernel") for method in ("uFPCA", "mFPCA", "fFPCA", "eFPCA")),
    *((method, "likelihood") for method in ("uFPCA", "mFPCA", "fFPCA", "rFPCA", "gFPCA")),
]
