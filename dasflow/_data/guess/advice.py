"""Find an option that tells rows of one time apart. Each is tried before it is offered."""

from collections.abc import Iterator

import numpy as np

from ..._errors import ArgumentError
from ..layout import NEXT_PARTS, USE_PANDAS, Layout, as_list
from ..tables import pick
from ..text.body import Body, count_rows
from ..text.table import are_years
from ..text.times import Parts, parts_of, read_times
from .checks import as_numbers, runs_one_way, series_of, steps_within
from .names import is_a, is_flag, is_of_time, is_period
from .time_columns import as_option, fits, is_padded_clock


def advice(body: Body, layout: Layout) -> str | None:
    parts = parts_of(body, layout.time)
    by = [pick(body.names, column, "by") for column in as_list(layout.by)]
    times, series = read_times(body, parts, layout), series_of(body, by)
    free = [k for k in range(len(body.names)) if k not in (*parts.values(), *by)]
    options = []
    finer = _finer_time(body, layout, parts, times, series) or {}
    if finer:
        options.append(f"If they are the {' and '.join(finer)}, set time={as_option(body, finer)}.")
    for k in free:
        if _names_series(body, k, as_numbers(times), series, k in finer.values()):
            columns = [body.option(j) for j in (*by, k)]
            options.append(
                f"For a series for each {body.listed([k])}, set "
                f"by={columns if by else columns[0]!r}."
            )
            break
    if found := " ".join(options) or _first_table(body, as_numbers(times), series):
        return found
    # To merge the rows would lose a part of their time.
    for k in (k for k in free if is_of_time(body.names[k]) or is_period(body.names[k])):
        if count_rows(times, series, body.codes(k)) > count_rows(times, series):
            return f"If {body.option(k)!r} is a part of the time, name it in `time`. {USE_PANDAS}"
    return None


def _names_series(
    body: Body, column: int, times: np.ndarray, series: np.ndarray, is_time: bool
) -> bool:
    name, codes = body.names[column], body.codes(column)
    if is_flag(name) or is_period(name) or is_of_time(name) or body.is_dated(column):
        return False
    count = codes.max() + 1
    recurs = 3 * count <= 2 * len(body) or (body.is_text(column) and len(body) < 4)
    # A measurement with few values may tell the rows apart by chance, but leaves its columns bare.
    is_filled = body.is_text(column) or 4 * len(body) > count * count_rows(times, series)
    is_apart = count_rows(times, series, codes) == len(body)
    return (
        recurs
        and is_filled
        and is_apart
        and not (is_time and (count > 6 or is_padded_clock(body, column)))
    )


def _finer_time(
    body: Body, layout: Layout, parts: Parts, times: np.ndarray, series: np.ndarray
) -> Parts | None:
    """With further parts, so that the times differ and are in order. The most even is best."""
    if list(parts) == ["date"] and are_years(times) and times.min() > 1000:
        parts = {"year": parts["date"]}
    elif times.dtype.kind == "f" or "zone" in parts or "am_pm" in parts:
        return None
    found: list[tuple[int, int, Parts]] = []
    for longer in _longer(body, parts):
        try:
            numbers = as_numbers(read_times(body, longer, layout))
        except ArgumentError:
            continue
        steps = np.abs(steps_within(numbers, series))
        if steps.size and steps.all() and runs_one_way(numbers, series):
            found.append((round(np.log(steps.max() / steps.min())), len(found), longer))
    if not found:
        return None
    unevenness, _, best = min(found)
    # Parts that fill little of their year or day are something else, such as depths or pentads.
    is_clock = "clock" in best and is_padded_clock(body, best["clock"])
    return best if unevenness < 3 or is_clock or (len(best) > 2 and "year" in best) else None


def _longer(body: Body, parts: Parts) -> Iterator[Parts]:
    """Each way to go on with the columns on either side."""
    last = list(parts)[-1]
    choices = sorted(NEXT_PARTS.get(last, ()), key=lambda p: p in ("clock", "day_of_year"))
    beside = (max(parts.values()) + 1, min(parts.values()) - 1)
    for column in (k for k in beside if 0 <= k < len(body.names)):
        is_whole = not body.is_numeric(column) or not np.any(body.numbers(column) % 1)
        for part in choices if is_whole and len(parts) + 1 < len(body.names) else ():
            is_other = is_period(body.names[column]) and not is_a(body.names[column], part)
            is_other |= part != "clock" and is_padded_clock(body, column)
            if not is_other and fits(body, column, part):
                yield parts | {part: column}
                yield from _longer(body, parts | {part: column})


def _first_table(body: Body, times: np.ndarray, series: np.ndarray) -> str | None:
    """Where the time starts again after lines that hold no data."""
    for row in np.flatnonzero((np.diff(times) < 0) & (np.diff(body.lines) > 1))[:1]:
        if count_rows(times[: row + 1], series[: row + 1]) == row + 1:
            span = int(body.lines[0]), int(body.lines[row])
            return f"If a second table starts there, set lines={span} for the first."
    return None
