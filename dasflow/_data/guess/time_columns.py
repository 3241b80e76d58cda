"""Guess which columns hold a table's times, and which part each of them is."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import from_parts
from ..layout import NEXT_PARTS, USE_PANDAS, as_list
from ..tables import TIME_NAME, pick
from ..text.body import Body
from ..text.cells import is_date, is_value
from ..text.clocks import ZONES
from ..text.times import PERIODS, Parts, part_numbers, parts_of
from .names import is_a, is_of_time, is_period, plain

COMPACT = re.compile(
    r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){0,2})?)?"
)
_OTHER_CLOCK = re.compile(r"\d\d?\.\d\d\.\d\d|\d{4}(\d\d)? ?(UTC|GMT|Z)|\d\d?h\d\d")
_UNCLEAR = ("m", "mm", "mn", "hr", "time", "day", "d", "jd", "q")


def find_parts(body: Body, time: Any, taken: list[int]) -> Parts:
    """The column of each part of the time. Those `taken` by other options extend no date."""
    if time is False or isinstance(time, Mapping):
        return parts_of(body, time)
    if time is None:
        return _with_zone(body, _guessed(body, taken), taken)
    columns = [pick(body.names, column, "time") for column in as_list(time)]
    if len(columns) != 1:
        return _listed(body, columns)
    at = columns[0]
    # A date and its time of day count as one column, though a space or a delimiter parts them.
    has_clock = body.has_clock(at + 1) and at + 1 not in taken and _is_own_clock(body, at + 1, [at])
    return {"date": at} | ({"clock": at + 1} if has_clock else {})


def as_option(body: Body, parts: Parts) -> Any:
    """The `time` that gives these parts and no others."""
    if list(parts) == ["date"] and not body.has_clock(parts["date"] + 1):
        return body.option(parts["date"])
    return {part: body.option(column) for part, column in parts.items()} or False


def fits(body: Body, column: int, part: str) -> bool:
    """Whether all its values could be that part of a time."""
    try:
        part_numbers(body, part, column)
    except ArgumentError:
        return False
    return True


def is_padded_clock(body: Body, column: int) -> bool:
    """No measurement is padded with zeros to four or six digits, but a time of day is."""
    text = body.first(column).text
    if not text.isdigit() or len(text) not in (4, 6):
        return False
    texts = [cell.text for cell in body.cells(column)[0]]
    is_padded = min(texts) < "1" and {len(each) for each in texts} == {len(text)}
    return is_padded and fits(body, column, "clock")


def _guessed(body: Body, taken: list[int]) -> Parts:
    every = range(len(body.names))
    named = [k for k in every if TIME_NAME.fullmatch(body.names[k])]
    dated = [k for k in every if is_a(body.names[k], "date")]
    written = [k for k in every if is_date(body.first(k).text)]
    for at in [k for k in (*named, *dated) if k in written][:1]:
        return _extended(body, {"date": at}, taken)
    for at in [k for k in every if is_a(body.names[k], "year")][:1]:
        # A lone "y" could be anything.
        low, high = (0, 9999) if len(plain(body.names[at])) > 1 else (1000, 2500)
        if body.whole_numbers(at, low, high) is not None:
            parts = _extended(body, {"year": at}, taken)
            # A whole date beside them says more than a year and its month do.
            if len(parts) > 2 or (len(parts) > 1 and not (written and _repeats(body, parts))):
                return _with_month(body, parts)
    others = [k for k in every if _is_other_time(body, k)]
    dated = [k for k in dated if COMPACT.fullmatch(body.first(k).text) or k == 0]
    first = next((k for k in every if is_value(body.first(k).text) or body.has_clock(k)), 0)
    finer = [k for k in written if named and body.repeats(body.codes(named[0]))]
    candidates = [k for k in (*finer, *named, *dated, *written, *others) if not body.has_clock(k)]
    at = (candidates or named or [first])[0]
    if not any(body.names) and at not in written:
        return _counted(body, at) or {"date": at}
    return _extended(body, {"date": at}, taken) if at in (*written, *dated) else {"date": at}


def _repeats(body: Body, parts: Parts) -> bool:
    return body.repeats(*map(body.codes, parts.values()))


def _is_other_time(body: Body, column: int) -> bool:
    name = body.names[column]
    if is_of_time(body.names[0]):
        return column == 0
    is_dated_core = "depth" in plain(body.names[0]) or re.search("(?i)bp|b2k|present", name)
    is_age = is_a(name, "age") and bool(is_dated_core)
    return is_age or is_a(name, "decimal year") or (is_a(name, "year") and len(name) > 1)


def _counted(body: Body, at: int) -> Parts | None:
    """Without a header: a year and the columns after it, taken until the rows differ."""
    if body.whole_numbers(at, 1000, 2500) is None:
        return None
    parts = _until_rows_differ(body, {"year": at})
    if _has_both_days(body, at):
        other = _until_rows_differ(body, {"year": at, "month": at + 2, "day": at + 3})
        if "month" in parts and len(parts) > 4 and not body.codes(at + 1).any():
            raise ArgumentError(
                f"column {at + 1} could be the day of the year or the month. For the first, set "
                f"time={as_option(body, other)}, and for the second time={as_option(body, parts)}."
            )
        parts = other if "month" not in parts or body.codes(at + 1).any() else parts
    if len(parts) == 1:
        return None
    steps = np.diff(np.lexsort([body.numbers(k) for k in parts.values()][::-1]))
    return parts if steps.size and np.mean(np.abs(steps) == 1) > 0.9 else None


def _until_rows_differ(body: Body, parts: Parts) -> Parts:
    while (column := max(parts.values()) + 1) < len(body.names) - 1 and _repeats(body, parts):
        choices = [p for p in NEXT_PARTS.get(list(parts)[-1], ()) if p not in PERIODS[1:]]
        values = body.whole_numbers(column, 0, 2400)
        part = next((p for p in choices if values is not None and fits(body, column, p)), None)
        if part is None or (part == "day_of_year" and body.numbers(column).max() <= 53):  # or weeks
            break
        parts = parts | {part: column}
    return parts


def _has_both_days(body: Body, at: int) -> bool:
    """Whether the year is followed by the day of the year, and by its month and day."""
    following = enumerate(("day_of_year", "month", "day"), at + 1)
    if at + 4 >= len(body.names) or not all(fits(body, k, part) for k, part in following):
        return False
    years, counts, months, days = (body.numbers(at + k) for k in range(4))
    dates = from_parts(years, months, days, None)[0].astype("datetime64[D]")
    return np.array_equal((dates - dates.astype("datetime64[Y]")).astype(int) + 1, counts)


def _extended(body: Body, parts: Parts, taken: list[int]) -> Parts:
    """With the further parts that the names show. A name can mislead, so the values must fit."""
    last, at = next(iter(parts.items()))
    text = body.first(at).text
    has_hours = ":" in text or bool(COMPACT.fullmatch(text) and len(text) > 8)
    while not has_hours:
        free = [k for k in range(len(body.names)) if k not in parts.values()]
        found = (
            (part, k)
            for part in NEXT_PARTS.get(last, ())
            for k in free
            if _holds(body, k, part, parts) and _is_needed(body, k, part, parts, taken)
        )
        if len(free) == 1 or (step := next(found, None)) is None:
            break
        last, parts[step[0]] = step
    after = parts.get("clock", len(body.names)) + 1
    is_half_day = after < len(body.names) and body.first(after).text in ("AM", "PM")
    return parts | ({"am_pm": after} if is_half_day else {})


def _is_own_clock(body: Body, column: int, earlier: list[int]) -> bool:
    """Whether a time of day belongs to the date. A sunrise or a duration would not."""
    name = body.names[column]
    is_named = not name or is_of_time(name) or plain(name).startswith(("time", "hour"))
    return is_named or body.repeats(*map(body.codes, earlier))


def _is_needed(body: Body, column: int, part: str, parts: Parts, taken: list[int]) -> bool:
    """A name such as "HR", "M" or "Time" may be a measurement's, unless the rows need it."""
    name = plain(body.names[column])
    if part in PERIODS[1:] or (part == "month" and not is_a(name, part)):
        is_clear = name not in _UNCLEAR and (not is_period(name) or " " not in name)
        return column not in taken and (is_clear or _repeats(body, parts))
    if name == "min":
        if _is_minimum(body, column) or (column in taken and not _repeats(body, parts)):
            return False
        if body.codes(column).any() and not _repeats(body, parts):
            _warn_of_part(body, column, part, parts)
    if body.has_clock(column) and not _is_own_clock(body, column, list(parts.values())):
        _warn_of_part(body, column, part, parts)
    is_clear = len(parts) > 1 or body.has_clock(column) or name not in _UNCLEAR
    is_clear |= name in ("m", "mm", "mn") and any(is_a(other, "day") for other in body.names)
    is_clear |= bool(_OTHER_CLOCK.fullmatch(body.first(column).text))
    if is_clear and (column not in taken or "date" not in parts):
        return True
    return plain(body.names[next(iter(parts.values()))]) == "yyyy" or _repeats(body, parts)


def _is_minimum(body: Body, column: int) -> bool:
    tops = (k for k, name in enumerate(body.names) if plain(name) == "max" and body.is_numeric(k))
    return any(not np.any(body.numbers(column) > body.numbers(k)) for k in tops)


def _warn_of_part(body: Body, column: int, part: str, parts: Parts) -> None:
    warn(
        f"{body.option(column)!r} was taken for the {part}, though the rows differ without it. "
        f"If it is a measurement, set time={as_option(body, parts)!r}."
    )


def _is_named(body: Body, column: int, part: str) -> bool:
    name = body.names[column]
    others = (("day_of_year", "day"), ("clock", "time"))
    return is_a(name, part) or (part, plain(name)) in others


def _holds(body: Body, column: int, part: str, parts: Parts) -> bool:
    name, is_next = body.names[column], column == max(parts.values()) + 1
    if part == "clock" and body.has_clock(column):
        return is_next or plain(name).startswith(("time", "hour"))
    if part == "clock" and is_next and _OTHER_CLOCK.fullmatch(body.first(column).text):
        return fits(body, column, part)
    if body.is_text(column):  # Feb, Q1, W05 and DJF speak for themselves
        is_likely = (part == "month" and is_a(name, part)) or bool(body.codes(column).any())
        return part in PERIODS and is_likely and fits(body, column, part)
    is_named = _is_named(body, column, part) and part != "season"
    if not is_named and part == "clock":
        is_named = is_a(name, "hour") and body.whole_numbers(column, 0, 24) is None
    # A full name is trusted, so that a wrong value under it is reported.
    is_sure = plain(name) == part and "date" not in parts and part not in ("hour", *PERIODS[1:])
    if not is_named or is_sure:
        return is_named
    is_whole = body.whole_numbers(column, 0, 240_000) is not None
    return (is_whole or (len(plain(name)) > 2 and part != "clock")) and fits(body, column, part)


def _with_month(body: Body, parts: Parts) -> Parts:
    """A day that never passes 31 may be the day of a month whose column has an unknown name."""
    day = parts.get("day_of_year")
    if day is None or not is_a(body.names[day], "day") or not fits(body, day, "day"):
        return parts
    free = [k for k in range(len(body.names)) if k not in parts.values()]
    weeks = [k for k in free if is_a(body.names[k], "week") and body.codes(k).any()]
    if weeks and body.numbers(day).max() <= 7:
        raise ArgumentError(f"a week and its day make no date here. {USE_PANDAS}")
    for month in (k for k in free if fits(body, k, "month") and not is_period(body.names[k])):
        rest = {part: k for part, k in parts.items() if part not in ("year", "day_of_year")}
        other = {"year": parts["year"], "month": month, "day": day} | rest
        if min(day, parts["year"]) < month < max(day, parts["year"]):
            return other
        warn(
            f"{body.option(day)!r} was taken for the day of the year. If {body.option(month)!r} "
            f"is the month, set time={as_option(body, other)}."
        )
        break
    return parts


def _with_zone(body: Body, parts: Parts, taken: list[int]) -> Parts:
    """Times in one zone stay as they are written. Those in several agree only in UTC."""
    has_hours = {"clock", "hour"} & set(parts) or ":" in body.first(min(parts.values())).text
    for k in range(len(body.names)) if has_hours else ():
        text = body.first(k).text
        is_zone = text in ZONES or re.fullmatch(r"[-+][01]\d:(00|30|45)", text)
        if is_zone and k not in taken and body.codes(k).any():
            return parts | {"zone": k}
    return parts


def _chains(start: str, length: int) -> Iterator[tuple[str, ...]]:
    if length == 1:
        yield (start,)
    for part in NEXT_PARTS.get(start, ()) if length > 1 else ():
        yield from ((start, *rest) for rest in _chains(part, length - 1))


def _listed(body: Body, columns: list[int]) -> Parts:
    """In the order given, from the year down, unless the names show another."""
    if not columns:
        raise ArgumentError("`time` must name at least one column.")
    first = body.first(columns[0]).text
    chains = list(
        _chains("date" if is_date(first) or COMPACT.fullmatch(first) else "year", len(columns))
    )
    scores = {(p, k): _score(body, k, p) for p in set().union(*chains) for k in columns}
    readings = (
        dict(zip(chain, order, strict=True))
        for order in (itertools.permutations(columns) if chains else ())
        for chain in chains
    )
    best = max(readings, key=lambda parts: sum(map(scores.__getitem__, parts.items())), default={})
    if not best or not np.isfinite([scores[pair] for pair in best.items()]).all():
        raise ArgumentError(
            f"the columns {body.listed(columns)} make no time from the year down. Say which is "
            f"which, as in time={{'year': ..., 'week': ...}}. {USE_PANDAS}"
        )
    count = best.get("day_of_year") if len(best) == 2 else None
    if count is not None and not scores["day_of_year", count] and fits(body, count, "week"):
        warn(
            f"{body.option(count)!r} was taken for the day of the year. If it is the week, give "
            "`time` as a dict with 'year' and 'week'."
        )
    return best


def _score(body: Body, column: int, part: str) -> float:
    """Above 0 if the name suits the part, about 0 if just the values do, and else -inf."""
    name = body.names[column]
    if part == "date":
        text = body.first(column).text
        return 0 if is_date(text) or COMPACT.fullmatch(text) else -np.inf
    if (part == "clock" and body.has_clock(column)) or plain(name) == part != "hour":
        return 2
    is_other_period = is_period(name) and not is_a(name, part) and not body.is_text(column)
    # Small numbers after a date are hours, and not minutes after midnight.
    is_hour = part == "clock" and body.is_numeric(column) and fits(body, column, "hour")
    if is_other_period or not fits(body, column, part):
        return -np.inf
    return _is_named(body, column, part) - 0.5 * is_hour
