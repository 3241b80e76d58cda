"""Find one list of labels in another: names, numbers, dates or longitudes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.values import to_texts
from .frozen import Frozen


def positions_of(wanted: Any, given: Any, role: str | None = None) -> np.ndarray:
    """Where each wanted label first lies among the given ones, or -1.

    Numbers may differ by float32's rounding, and longitudes by whole turns.
    """
    wanted, given = (Frozen(labels).values.ravel() for labels in (wanted, given))
    kinds = {wanted.dtype.kind, given.dtype.kind}
    if kinds in ({"M"}, {"m"}):
        common = np.result_type(wanted, given)
        return _nearest(wanted.astype(common), given.astype(common), None)
    if not kinds <= set("fiu"):
        return _nearest(to_texts(wanted), to_texts(given), None)
    if "f" not in kinds and role != "longitude":
        return _nearest(wanted, given, None)
    wanted, given = wanted.astype(float), given.astype(float)
    largest = np.abs(given[np.isfinite(given)]).max(initial=360 if role == "longitude" else 0)
    gaps = np.diff(np.unique(given[np.isfinite(given)]))
    slack = min(1e-6 * largest, gaps.min(initial=np.inf) / 4)
    found = _nearest(wanted, given, slack)
    if role == "longitude":
        turned = _nearest((wanted + slack) % 360, (given + slack) % 360, slack)
        found = np.where(found < 0, turned, found)
    return found


def order_of(wanted: Any, given: Any, role: str | None = None) -> np.ndarray | None:
    """The permutation that turns the given labels into the wanted ones, if just one does."""
    if np.size(wanted) != np.size(given):
        return None
    if are_same(wanted, given, role):  # even if some repeat
        return np.arange(np.size(given))
    order = positions_of(wanted, given, role)
    return order if np.array_equal(np.sort(order), np.arange(order.size)) else None


def order_of_names(wanted: Sequence[str], given: Sequence[str]) -> np.ndarray | None:
    """Where each wanted name lies among the given ones, if each is there once.

    Case counts only where it tells names apart.
    """
    for fold in (str, str.casefold):
        ours, theirs = ([fold(name) for name in names] for names in (wanted, given))
        if ours == theirs:
            return np.arange(len(ours))
        where = {name: k for k, name in enumerate(theirs)}
        needed = set(ours)
        if needed <= set(where) and sum(name in needed for name in theirs) == len(ours) == len(
            needed
        ):
            return np.array([where[name] for name in ours])
    return None


def are_same(ours: Any, theirs: Any, role: str | None = None) -> bool:
    """Whether two arrays hold the same labels in the same places."""
    ours, theirs = Frozen(ours).values, Frozen(theirs).values
    if ours.shape != theirs.shape:
        return False
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if not kinds <= set("fiu") or (
        ours.ndim == 1 and np.unique(theirs).size == theirs.size > 0 and role is None
    ):
        found = positions_of(ours, theirs)
        return bool(found.min(initial=0) >= 0 and np.all(found == positions_of(theirs, theirs)))
    offsets = ours.astype(float) - theirs
    if role == "longitude":
        offsets = (offsets + 180) % 360 - 180
    largest = 360 if role == "longitude" else np.abs(np.nan_to_num(theirs)).max(initial=0)
    slack = 1e-6 * largest if "f" in kinds else 0
    return bool(np.all((np.abs(offsets) <= slack) | (np.isnan(ours) & np.isnan(theirs))))


def _nearest(wanted: np.ndarray, given: np.ndarray, slack: float | None) -> np.ndarray:
    if given.size == 0:
        return np.full(wanted.size, -1)
    order = np.argsort(given, kind="stable")
    ranks = np.searchsorted(given[order], wanted if slack is None else wanted - slack)
    found = order[np.minimum(ranks, given.size - 1)]
    is_there = given[found] == wanted if slack is None else np.abs(given[found] - wanted) <= slack
    return np.where(is_there, found, -1)
