"""Stochastic descent on short windows of many runs that never end."""
