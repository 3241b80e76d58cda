"""Filters that forecast in an evolving subspace."""
