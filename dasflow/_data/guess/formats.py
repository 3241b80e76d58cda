"""Guess how a column of times is written."""

import re

import numpy as np

from ..._errors import warn
from ..layout import USE_PANDAS, Layout
from ..text.body import Body
from ..text.cells import tidy
from ..text.dates import YEAR_LAST
from ..text.periods import year_and_period
from ..text.times import Parts
from .names import is_a
from .time_columns import COMPACT

_MARKED = {r"(?i).*Q[1-4]|Q[1-4].*": "quarter", r"(?i).*W\d\d?": "week", r"\d{4}M\d\d?": "%YM%m"}


def find_format(body: Body, parts: Parts, layout: Layout) -> Layout:
    """With `date_format` and `dayfirst`, where the column needs them."""
    if "clock" in parts and layout.date_format is None:
        _check_seconds(body, parts["clock"])
    if layout.date_format is not None or "date" not in parts:
        return layout
    column = parts["date"]
    if date_format := _date_format(body, column, has_hours=len(parts) > 1):
        return layout.but(date_format=date_format)
    if layout.dayfirst is None and not body.is_numeric(column):
        return layout.but(dayfirst=_is_day_first(body.texts(column)))
    return layout


def find_ages(times: np.ndarray, name: str, ages: bool | None) -> bool | None:
    if ages is None and times.dtype.kind == "f" and is_a(name, "age"):
        warn(
            f"The times, {name!r}, look like ages before the present, so time would run backwards. "
            "Set ages=True to put the oldest first, at minus its age, or ages=False to keep them."
        )
        return False
    return ages


def _check_seconds(body: Body, column: int) -> None:
    """Without its leading zeros, 000030 reads as half past midnight."""
    if body.names[column].lower().endswith("ss") and body.is_numeric(column):
        longest = max(len(cell.text) for cell in body.cells(column)[0])
        if longest <= 4 and body.numbers(column).any():
            warn(f"{body.names[column]!r} was read as hours and minutes. {USE_PANDAS}")


def _date_format(body: Body, column: int, has_hours: bool) -> str | None:
    name, first = body.names[column], body.first(column)
    is_dated = has_hours or "date" in name.lower() or is_a(name, "date")
    for part in ("epiweek", "week", "quarter"):
        is_written = is_a(name, part) and year_and_period(first.text, part)
        if is_written and (not first.text.isdigit() or first.text[:2] in ("19", "20")):
            return part
    for pattern, date_format in _MARKED.items():
        if re.fullmatch(pattern, first.text) and re.search(r"\d{4}", first.text):
            return date_format
    if COMPACT.fullmatch(first.text):
        cells = body.cells(column)[0]
        if all(len(c.text) == len(first.text) and COMPACT.fullmatch(c.text) for c in cells):
            date_format = "%Y%m%d%H%M%S"[: len(first.text) - 2]
            if is_dated:
                return date_format
            if first.text[:2] not in ("16", "17"):
                raise first.error(
                    f"could be a date. Set date_format={date_format!r}, or date_format='number'."
                    + " For a year and its week, it is 'week'." * (len(first.text) == 6)
                )
    if re.fullmatch(r"(19|20)\d\d[0-5]\d", first.text) and _skips_at_new_year(body, column):
        raise first.error("could be a week. Set date_format='week', or date_format='number'.")
    if is_dated and body.is_numeric(column):
        numbers = body.numbers(column)
        if np.all((numbers > 10_000) & (numbers < 80_000)):
            raise first.error(
                "looks like a spreadsheet's day number. If so, set date_format='excel'."
            )
    return None


def _skips_at_new_year(body: Body, column: int) -> bool:
    numbers = body.whole_numbers(column, 190_000, 210_000)
    return numbers is not None and set(numbers % 100) in (set(range(1, 53)), set(range(1, 54)))


def _is_day_first(texts: np.ndarray) -> bool | None:
    """What the dates with the year last show. Those with dots have the day first."""
    for some in (texts[:: 1 + len(texts) // 200], texts):
        if not re.search(r"\n\W{0,3}\d\d?[-/.]", "\n" + "\n".join(some)):
            continue
        found = filter(None, (YEAR_LAST.fullmatch(tidy(text)) for text in set(some)))
        dates = {(int(date[1]), int(date[3]), date[2]) for date in found}
        shown = {b <= 12 for a, b, mark in dates if max(a, b) > 12 or mark == "."}
        if shown:
            return shown.pop() if len(shown) == 1 else None
    return None
