"""Filters that move members along a differential equation in fictitious time."""
