"""Pictures. Each function draws on the matplotlib axes `ax` (or new ones) and returns them."""

from ._fields import snapshot, streamlines
from ._series import density, estimate, field, predictions
from ._shapes import ellipses, members, paths
from ._summaries import heat_map, profile, rank_histogram, tuning

__all__ = [
    "density",
    "ellipses",
    "estimate",
    "field",
    "heat_map",
    "members",
    "paths",
    "predictions",
    "profile",
    "rank_histogram",
    "snapshot",
    "streamlines",
    "tuning",
]
