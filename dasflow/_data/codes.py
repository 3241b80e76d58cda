"""Numbers that stand for no value: those that the user names, and those that look like it."""

import contextlib
import re
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import warn

_SURE_CODES = (-999, -9999, -999.9, -99.99)
_NINES = re.compile(r"-?99+(\.9+)?|-9\.99+")
# Enough values to know a column's spread. Sorting them all would take as long as reading them.
_SAMPLE = 20_000


def blank_codes(
    values: np.ndarray, names: Sequence[str], missing: Callable[[str], list[str]]
) -> None:
    """Put NaN for the codes in `missing`."""
    for name, column in zip(names, values.T, strict=True):
        for spelling in missing(name):
            with contextlib.suppress(ValueError):
                column[_holds(column, float(spelling))] = np.nan


def warn_of_codes(
    values: np.ndarray, names: Sequence[str], missing: Callable[[str], list[str]], sure: set[str]
) -> None:
    """Name the values that look like codes, in all columns but the `sure` ones."""
    columns = [pair for pair in zip(names, values.T, strict=True) if pair[0] not in sure]
    suspects: dict[str, list[float]] = {}
    for name, column in columns:  # names may repeat
        suspects.setdefault(name, []).extend(_suspects(column[np.isfinite(column)]))
    codes = list(dict.fromkeys(code for found in suspects.values() for code in found))
    if not codes:
        return
    # The advice replaces the user's option, so it repeats what that holds.
    given = {name: [_typed(text) for text in missing(name)] for name in names}
    by_name = {name: given[name] + suspects.get(name, []) for name in names}
    # A code of one column could be a true value in another.
    is_everywhere = (
        not sure
        and all(given[name] == given[names[0]] for name in names)
        and (all(code < -9 for code in codes) or len(names) > 20)
        and not any(
            _is_usual(column, x) for k, column in columns for x in codes if x not in by_name[k]
        )
    )
    option: object = {name: _short(each) for name, each in by_name.items() if each or name in sure}
    if is_everywhere:
        option = _short(given[names[0]] + codes)
    shown = ", ".join(f"{code:.10g}" for code in codes[:6])
    warn(f"The file holds {shown}. If that means no value, set missing={option!r}.")


def _is_usual(column: np.ndarray, code: float) -> bool:
    return bool(_holds(column, code).any() and np.any(column < code))


def _short(codes: list) -> object:
    return codes[0] if len(codes) == 1 else codes


def _typed(text: str) -> str | float:
    try:
        return _plain(float(text))
    except ValueError:
        return text


def _plain(code: float) -> float:
    short = float(f"{code:.7g}")
    code = short if code == float(np.float32(short)) else float(code)
    return int(code) if code % 1 == 0 and abs(code) < 1e15 else code


def _holds(values: np.ndarray, code: float) -> np.ndarray:
    return (values == code) | (values == float(np.float32(code)))  # as a float32 file stores it


def _suspects(values: np.ndarray) -> list[float]:
    if not values.size:
        return []
    ends = [values.min(), values.max()]
    codes = [code for code in _SURE_CODES if ends[0] < -99 and _holds(values, code).any()]
    distinct = np.unique(np.append(values[:: 1 + values.size // _SAMPLE], ends))
    codes += _outsized(values, distinct)
    distinct = distinct[[_plain(x) not in codes for x in distinct]] if codes else distinct
    for end in np.unique(distinct[[0, -1]]) if distinct.size else ():
        if _is_apart(end, distinct[distinct != end], int(np.sum(values == end))):
            codes.append(_plain(end))
    return list(dict.fromkeys(codes))


def _outsized(values: np.ndarray, distinct: np.ndarray) -> list[float]:
    """Up to three values that dwarf all others. A logger may have a code for each fault."""
    by_size = distinct[np.argsort(-np.abs(distinct))]
    for count in range(min(3, len(by_size) - 2), 0, -1):
        wild, rest = by_size[:count], by_size[count:]
        if abs(wild[-1]) > 20 * abs(rest[0]) and (abs(wild[-1]) >= 99 or wild[-1] < 0):
            return [
                _plain(x)
                for x in wild
                if np.count_nonzero(values == x) > 1 or (x % 1 == 0 and x < -99) or x % 1000 == 999
            ]
    return []


def _is_apart(end: float, rest: np.ndarray, count: int) -> bool:
    """Whether a column's least or greatest value is unlike the `rest` of its distinct values."""
    is_nines = bool(_NINES.fullmatch(f"{end:.7g}"))
    if not rest.size:
        return is_nines or (end == -1 and count > 5)
    gap, spread = np.abs(rest - end).min(), np.ptp(rest)
    if end == -1 and rest[0] >= 0 and rest[-1] > 10:
        return True
    if is_nines and gap > max(spread, abs(end) / 20):
        return True
    is_lone_negative = end <= -9 and rest[0] >= 0 and gap > 5 * spread / rest.size
    return bool(count > 1 and (is_lone_negative or (rest.size > 3 and gap > 5 * spread)))
