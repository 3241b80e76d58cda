"""Pictures. Each function draws on the matplotlib axes `ax` (or new ones) and returns them."""

from ._fields import streamlines
from ._series import estimate
from ._shapes import ellipses, paths

__all__ = ["ellipses", "estimate", "paths", "streamlines"]
