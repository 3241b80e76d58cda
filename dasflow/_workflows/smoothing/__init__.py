"""Estimates that use later observations too."""
