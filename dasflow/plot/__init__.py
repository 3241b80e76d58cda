"""Pictures. Each function draws on the matplotlib axes `ax` (or new ones) and returns them."""

from ._series import estimate

__all__ = ["estimate"]
