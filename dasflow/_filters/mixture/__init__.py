"""Ensemble filters that keep the non-Gaussian shape of the forecast."""
