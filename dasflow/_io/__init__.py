"""Results, states and sweeps as files."""
