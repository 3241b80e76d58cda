"""Hold a guess against the table's values, which can show that a name misled it."""

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import is_dated, to_ticks
from ..layout import USE_PANDAS
from ..tables import TIME_NAME
from ..text.body import Body, count_rows
from ..text.table import are_years
from ..text.times import Parts
from .names import is_a, is_flag, is_of_time
from .time_columns import as_option, is_padded_clock


def as_numbers(times: np.ndarray) -> np.ndarray:
    return to_ticks(times) if is_dated(times) else times.astype(float)


def series_of(body: Body, by: list[int]) -> np.ndarray:
    """A number for each row's series."""
    series = np.zeros(len(body), int)
    for column in by:
        series = np.unique(series * len(body) + body.codes(column), return_inverse=True)[1]
    return series


def steps_within(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """From each row to the next of its series."""
    if not series.any():
        return np.diff(values, axis=0)
    order = np.argsort(series, kind="stable")
    return np.diff(values[order], axis=0)[np.diff(series[order]) == 0]


def runs_one_way(times: np.ndarray, series: np.ndarray) -> bool:
    steps = steps_within(times, series)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _has_repeats(times: np.ndarray, series: np.ndarray) -> bool:
    return not np.all(times[1:] > times[:-1]) and count_rows(times, series) < len(times)


def check_time(body: Body, parts: Parts, times: np.ndarray, by: list[int], merges: bool) -> None:
    """A guessed time should run one way, and have no rival if just its place spoke for it."""
    at, series, numbers = next(iter(parts.values())), series_of(body, by), as_numbers(times)
    name, own = body.names[at], as_option(body, parts)
    steps = steps_within(numbers, series)
    is_likely = bool(TIME_NAME.fullmatch(name)) or is_of_time(name) or times.dtype.kind != "f"
    is_rising = bool(np.all(steps >= 0))
    _check_next_column(body, parts, times)
    is_likely |= are_years(times) and bool(times.min() > 1000 and times.max() < 2500)
    is_likely &= name != "T"  # also a temperature
    if is_rising and is_likely:
        return
    if not is_rising and _has_repeats(numbers, series):
        if is_likely and not merges and body.repeats(numbers, series):
            return  # refused later, with better advice
        # Repeated times are merged. What counts is where each first comes.
        first = np.sort(np.unique(np.column_stack([numbers, series]), axis=0, return_index=True)[1])
        steps = steps_within(numbers[first], series[first])
    back = np.count_nonzero(steps < 0)
    turns = min(back, np.count_nonzero(steps > 0))
    rival = None if is_likely else _rival(body, at, series, steps)
    options = [
        f"If the guess is right, set time={own!r}.",
        "If no column is a time, set time=False.",
    ]
    options = options[::-1] if turns and rival is None else options  # the likelier one first
    if rival is not None:
        options.insert(0, f"If the column {rival!r} is the time, set time={rival!r}.")
    choices = " ".join(options)
    guess = f"{body.listed(parts.values())} was taken for the time"
    if back and not is_likely and (rival is not None or 10 * turns > len(steps)):
        raise ArgumentError(f"{guess}, but does not increase. {choices}")
    if turns:
        warn(
            f"{guess}, but does not run one way, so the rows were sorted. To keep that, set "
            f"time={own!r}. If the file holds several series, give `by` or `lines`. {USE_PANDAS}"
        )
    elif rival is not None or (back and not is_likely):
        problem = "decreases, so the rows were reversed" if back else "another column rises too"
        warn(f"{guess}, but {problem}. {choices}")


def _is_even(steps: np.ndarray) -> bool:
    return bool(np.all(np.abs(steps - steps[:1]) <= 0.02 * np.abs(steps[:1])))


def _rival(body: Body, at: int, series: np.ndarray, own: np.ndarray) -> str | int | None:
    """Another column that always increases, and is at least as regular."""
    found = []
    for k in range(len(body.names)):
        is_row_number = k == 0 and not body.names[0] or is_a(body.names[k], "identifier")
        if k != at and body.is_numeric(k) and not is_row_number:
            steps = steps_within(body.numbers(k), series)
            if steps.size and np.all(steps > 0):
                found.append((not _is_even(steps), body.numbers(k)[0] != 0, k))
    if not found:
        return None
    is_uneven, _, column = min(found)
    if np.all(own >= 0):
        is_tie = _is_even(own) != is_uneven
        is_counter = _is_even(own) and own[0] == 1
        if len(own) < 2 or is_counter or (not body.names[at] if is_tie else is_uneven):
            return None
    return body.option(column)


def _check_next_column(body: Body, parts: Parts, times: np.ndarray) -> None:
    """A time of day may follow the date, though the rows differ without it."""
    column = max(parts.values()) + 1
    is_daily = list(parts)[-1] in ("date", "day", "day_of_year") and times.dtype.kind == "M"
    if not is_daily or column >= len(body.names):
        return
    is_bare = is_padded_clock(body, column) and np.all(times == times.astype("datetime64[D]"))
    if is_bare and not body.repeats(times):
        option = as_option(body, parts | {"clock": column})
        warn(f"If {body.option(column)!r} is the time of day, set time={option}.")


def check_series(
    body: Body, times: np.ndarray, free: list[int], kept: list[int], by: list[int], merges: bool
) -> bool:
    """Warn of a column that tells apart series that would be woven into one. True if any does."""
    series, numbers = series_of(body, by), as_numbers(times)
    if not merges and _has_repeats(numbers, series) and body.repeats(numbers, series):
        return False  # rows that share a time are refused later, with advice
    is_ordered = runs_one_way(numbers, series)
    candidates = [k for k in free if _may_name_series(body, k, series)]
    for k in candidates:
        name, finer = body.names[k], series_of(body, [*by, k])
        is_identifier = is_a(name, "identifier") or is_a(name, "station")
        restarts = not is_ordered and runs_one_way(numbers, finer) and 3 * finer.max() < len(body)
        measured = [j for j in kept if j != k and body.is_numeric(j)][:20]
        is_enough = (
            is_identifier or k not in kept or len(body) > finer.max() + 5
        )  # to rule out chance
        is_woven = is_enough and (restarts or _zigzags(body, measured, series, finer))
        if is_woven or is_identifier:
            option = [body.option(j) for j in (*by, k)]
            advice = (
                f"{body.option(k)!r} seems to tell several series apart. For a column for each, "
                f"set by={option if by else option[0]!r}. If not, set by={option[:-1] or False}."
            )
            if is_woven and is_identifier:
                raise ArgumentError(f"the column {advice}")
            warn(f"The column {advice}")
            return True
    return False


def _may_name_series(body: Body, column: int, series: np.ndarray) -> bool:
    """Whether it has a few labels or whole numbers, which recur and change within a series."""
    if is_flag(body.names[column]) or body.is_dated(column):
        return False
    if body.is_numeric(column):
        if not body.first(column).text.removesuffix(".0").isdigit():
            return False
        if np.any(body.numbers(column) % 1 != 0):
            return False
    elif not body.is_text(column):
        return False
    codes = body.codes(column)
    recurs = 3 * count_rows(codes, series) <= 2 * len(body)
    return recurs and bool(steps_within(codes, series).any())


def _zigzags(body: Body, columns: list[int], series: np.ndarray, finer: np.ndarray) -> bool:
    """Whether most values move far less within the finer series than from row to row."""
    if not columns or np.mean(steps_within(finer, series) != 0) < 0.2:
        return False
    values = np.column_stack([body.numbers(k) for k in columns])
    moves = [np.abs(steps_within(values, each)) for each in (series, finer)]
    across, within = (np.nansum(x, 0) / np.maximum(np.isfinite(x).sum(0), 1) for x in moves)
    return bool(across.any() and np.mean((4 * within < across)[across > 0]) >= 0.5)
