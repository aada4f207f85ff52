"""What will a subject do? Bands, intervals, centiles and simulated responses."""
