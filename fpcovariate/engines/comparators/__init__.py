"""rFPCA (`em`) and gFPCA (`stiefel`): two ways to maximise one reduced-rank likelihood."""
