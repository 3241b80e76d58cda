"""Estimates that use later observations too. Each filter names its own smoother."""
