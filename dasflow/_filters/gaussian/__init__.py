"""Ensemble filters whose analysis assumes a Gaussian forecast."""
