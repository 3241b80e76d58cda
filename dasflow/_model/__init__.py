"""Dynamics, observations and the model that joins them."""
