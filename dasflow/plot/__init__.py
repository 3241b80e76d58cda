"""Pictures. Each function draws on the matplotlib axes `ax` (or new ones) and returns them."""

from ._fields import streamlines
from ._series import density, estimate, field
from ._shapes import ellipses, paths
from ._summaries import heat_map, rank_histogram, tuning

__all__ = [
    "density",
    "ellipses",
    "estimate",
    "field",
    "heat_map",
    "paths",
    "rank_histogram",
    "streamlines",
    "tuning",
]
