"""Guess which columns hold values, which name the stations, and which are left out."""

import numpy as np

from ..._errors import warn
from ..tables import TIME_NAME
from ..text.body import Body, count_rows
from ..text.periods import month_of
from ..text.table import are_years
from ..text.times import Parts
from .names import is_a, is_flag, is_period, plain
from .time_columns import COMPACT

# Each part counts one unit within a longer one, and starts from this number.
_COUNTS = {
    "year": ("Y", None, 1970),
    "month": ("M", "Y", 1),
    "day": ("D", "M", 1),
    "day_of_year": ("D", "Y", 1),
    "hour": ("h", "D", 0),
}


def month_columns(
    body: Body, others: list[int], times: np.ndarray, months: bool | None
) -> list[int]:
    """Those of January to December, where each row is a year."""
    by_month = {month_of(body.names[k]): k for k in others[::-1]}
    named = [by_month[month] for month in range(12) if month in by_month]
    if months:
        return named if len(named) == 12 else others[:12]
    if months is not None or not are_years(times):
        return []
    numbered = [body.names[k].lstrip("0") for k in others[:12]] == [str(k) for k in range(1, 13)]
    if times.min() > 1000 and (numbered or (len(others) in (12, 13) and not any(body.names))):
        warn(
            "The table has a row for each year and twelve columns or so. If they are the months, "
            "set months=True. If not, set months=False."
        )
    return named if len(named) == 12 else []


def station_columns(body: Body, others: list[int], times: np.ndarray) -> list[int]:
    """Those that tell the series of a long table apart."""
    others = [k for k in others if not is_flag(body.names[k]) and not body.is_dated(k)]
    labels = [k for k in others if is_label(body, k, times)]
    by = [
        k
        for k in labels
        if (is_a(body.names[k], "station") and body.codes(k).any()) or _restarts(body, k, times)
    ][:1]
    for k in others:
        if k not in by and (body.is_text(k) or k in labels):
            keys, own = [times, *(body.codes(j) for j in by)], body.codes(k)
            before, after = count_rows(*keys), count_rows(*keys, own)
            # A remark or a row's number would also tell two rows apart, but it would not recur.
            if (
                after == len(body)
                and 3 * before <= 2 * after + 1 < 3 * after
                and 3 * (own.max() + 1) <= 2 * len(body)
            ):
                by.append(k)
                _warn_of_period(body, k, times)
    return by


def _warn_of_period(body: Body, column: int, times: np.ndarray) -> None:
    """Labels that come round once a year may be its seasons or months, in any language."""
    codes = body.codes(column)
    comes_round = codes.max() + 1 in (4, 12, 13) and np.all(np.diff(codes) != 0)
    if are_years(times) and (comes_round or is_period(body.names[column])):
        name = body.option(column)
        warn(
            f"Each {name!r} got a column, with one row a year. To keep that, set by={name!r}. If "
            "they are parts of the year, make a DataFrame with their dates."
        )


def _restarts(body: Body, column: int, times: np.ndarray) -> bool:
    """Whether time goes back at each change of the column, and nowhere else."""
    goes_back = times[1:] < times[:-1]
    is_now_and_then = 0 < 2 * goes_back.sum() <= len(goes_back)
    return bool(is_now_and_then and np.array_equal(goes_back, np.diff(body.codes(column)) != 0))


def is_label(body: Body, column: int, times: np.ndarray) -> bool:
    """Whether it names or flags the rows. A measurement can have such a name too."""
    name = body.names[column]
    roles = [role for role in ("flag", "remark", "station", "identifier") if is_a(name, role)]
    if not roles or not body.is_numeric(column):
        return bool(roles)
    values = body.numbers(column)
    if roles == ["remark"] or np.any(values % 1 > 0):
        return bool(np.isnan(values).all())
    if "flag" in roles or is_a(name, "station number"):
        return True
    is_counter = "identifier" in roles and np.all(np.diff(values) == 1)
    return bool(
        is_counter
        or np.all(values == values[0])
        or body.repeats(times)
        or _restarts(body, column, times)
    )


def value_columns(
    body: Body, columns: list[int], times: np.ndarray, parts: Parts, by: list[int]
) -> list[int]:
    stations = [np.zeros(len(body)), *(body.codes(k) for k in by)]

    def is_fixed(column: int) -> bool:
        """Whether it stays the same at each station."""
        return len(body) > 2 and count_rows(body.codes(column), *stations) == count_rows(*stations)

    kept = []
    for k in columns:
        name = body.names[k]
        if _is_row_number(body, k, parts) or _restates(body, k, times, parts):
            continue
        if is_label(body, k, times):
            if _may_be_measured(body, k) and not is_fixed(k):
                warn(
                    f"The column {body.option(k)!r} was left out for its name, as a flag or an "
                    "identifier. Choose the columns with `columns`."
                )
        elif body.is_text(k):
            if not (TIME_NAME.fullmatch(name) or is_fixed(k)):
                warn(f"The column {body.option(k)!r} holds text, so it was left out.")
        elif not (is_a(name, "place") and is_fixed(k)):
            kept.append(k)
    return kept


def _is_row_number(body: Body, column: int, parts: Parts) -> bool:
    """As pandas and R write them, in front and without a name."""
    if column > 0 or body.names[0] or not any(body.names) and not parts:
        return False
    return not body.is_numeric(0) or not np.any(body.numbers(0) % 1 > 0)


def _may_be_measured(body: Body, column: int) -> bool:
    """Qc is also a flow of heat, and Id a current. "Flag" and "record" mean nothing else."""
    name = plain(body.names[column])
    if not body.is_numeric(column) or not body.codes(column).any():
        return False
    is_counter = np.all(np.diff(body.numbers(column)) == 1)
    is_plain = "flag" in name or name.endswith((" qc", " attributes"))
    return not is_plain and not (is_counter and (column == 0 or name.startswith("rec")))


def _restates(body: Body, column: int, times: np.ndarray, parts: Parts) -> bool:
    """Whether a column only gives the dates again, as their parts or as a decimal year."""
    if times.dtype.kind != "M":
        return False
    name = body.names[column]
    is_number = body.is_numeric(column) and not COMPACT.fullmatch(body.first(column).text)
    is_dated = plain(name) == "date" if is_number else is_a(name, "date")
    if is_dated or is_a(name, "decimal year") or body.has_clock(column):
        return True
    if not body.is_numeric(column):
        return bool(TIME_NAME.fullmatch(name))
    is_among = not name and min(parts.values()) < column < max(parts.values())
    for part, (unit, within, first) in _COUNTS.items():
        if is_a(name, part) or is_among:
            own = times.astype(f"M8[{unit}]")
            counts = own if within is None else own - own.astype(f"M8[{within}]")
            if np.array_equal(body.numbers(column), first + counts.astype(int)):
                return True
    if name and not TIME_NAME.fullmatch(name):
        return False
    decimal = 1970 + times.astype("datetime64[s]").astype(float) / 31_556_952
    return bool(np.all(np.abs(body.numbers(column) - decimal) < 0.1))
