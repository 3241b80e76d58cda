"""Filters that need no ensemble, used as references."""
