"""The likelihood engine: uFPCA, mFPCA and fFPCA as a penalised spline factor model."""
