"""When the labels of a table are names.

Text always is. Numbers may be stations, or only what pandas counted or left after sorting, so they
are names only beside the same ones.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Names = tuple[str, ...] | None


def as_name(label: Any) -> str:
    """netCDF's characters come as bytes."""
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)


def labels_of(index: Any) -> np.ndarray | None:
    """Those of a pandas index, unless it is pandas' own numbering."""
    if index.nlevels > 1:  # as `pivot` leaves it, with the quantity above the stations
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        varying = [level for level in levels if level.nunique() > 1]
        index = varying[0] if len(varying) == 1 else index
    return None if is_from_zero(index) and index.name is None else np.asarray(index)


def names_of(labels: np.ndarray | None) -> Names:
    return None if labels is None else tuple(map(as_name, labels))


def are_among(given: Names, known: Sequence[str] | None) -> bool:
    """Whether labels refer to the known names. A run such as 1, 2, 3 may overlap them by chance."""
    if not given or not known:
        return False
    ours, theirs = set(known), set(given)
    return theirs <= ours or ours <= theirs or bool(ours & theirs and not _is_a_run(given))


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def is_from_zero(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _is_a_run(names: Sequence[str]) -> bool:
    return names[0].isdecimal() and all(
        name == str(number) for number, name in enumerate(names, int(names[0]))
    )
