"""rFPCA and gFPCA, which maximise one reduced-rank likelihood."""
