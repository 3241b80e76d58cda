"""Grids of runs, in batches and with checkpoints."""
