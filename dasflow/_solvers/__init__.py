"""diffrax's solvers, stepped over model time and over fictitious time."""
