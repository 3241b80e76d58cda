"""Losses and their minimisation."""
