"""The kernel engine: the estimators of Jiang and Wang (2010), and eFPCA."""
