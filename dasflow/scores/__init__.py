"""Scores of a filter against a truth."""

from .._workflows.scores import rmse

__all__ = ["rmse"]
