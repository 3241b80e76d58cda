"""Make rows of times and values from a table and its layout. Nothing is guessed here."""

import unicodedata

import numpy as np

from ..._errors import ArgumentError, warn
from ..calendar import from_parts
from ..layout import Layout, as_list
from ..tables import pick
from ..tidying import Rows, counted
from .body import Body
from .times import parts_of, read_times


def read_rows(body: Body, layout: Layout) -> Rows:
    parts = parts_of(body, layout.time)
    by = [pick(body.names, column, "by") for column in as_list(layout.by)]
    kept = [pick(body.names, column, "columns") for column in layout.columns or ()]
    if not kept:
        raise ArgumentError(
            "it has no column of values beside the times. Check `time`. If no column holds times, "
            "set time=False."
        )
    stations = _labels(body, by) if by else None
    times = read_times(body, parts, layout) if parts else counted(len(body), stations)
    names = tuple(
        "value" if layout.months else body.names[k] or f"y{n}" for n, k in enumerate(kept)
    )
    columns = [body.numbers(k, layout.spellings(name)) for k, name in zip(kept, names, strict=True)]
    values = np.array(columns).T

    notes = [f"times from {body.listed(parts.values())}" if parts else "times that count the rows"]
    for part, day in (("week", "Monday"), ("epiweek", "Sunday")):
        notes += [f"each week at its {day}"] * (part in (*parts, layout.date_format))
    notes += [f"a column for each {body.listed(by)}"] if by else []
    if left_out := sorted(set(range(len(body.names))) - {*parts.values(), *by, *kept}):
        notes.append(f"left out {body.listed(left_out)}")
    if flagged := sorted(body.flagged & set(kept)):
        notes.append(f"flags taken off the numbers in {body.listed(flagged)}")
    rows = Rows(times, values, names, notes, body.lines, stations)
    return _month_by_month(rows, layout.calendar) if layout.months else rows


def are_years(times: np.ndarray) -> bool:
    return times.dtype.kind == "f" and bool(np.all((times % 1 == 0) & (times > 0) & (times < 9999)))


def _month_by_month(rows: Rows, calendar: str | None) -> Rows:
    if not are_years(rows.times) or len(rows.names) != 12:
        raise ArgumentError("months=True needs a column of years, and twelve of values.")
    years, lines, stations = (
        None if x is None else np.repeat(x, 12) for x in (rows.times, rows.lines, rows.stations)
    )
    twelve = np.tile(np.arange(1, 13), len(rows.times))
    times = from_parts(np.asarray(years), twelve, np.ones_like(twelve), calendar)[0]
    notes = [*rows.notes, "the twelve months as one series"]
    return Rows(times, rows.values.reshape(-1, 1), rows.names[:1], notes, lines, stations)


def _labels(body: Body, by: list[int]) -> np.ndarray:
    """The name of each row's station."""
    columns = []
    for cells, codes in map(body.cells, by):
        texts = [unicodedata.normalize("NFKC", cell.text) for cell in cells]
        spellings: dict[str, str] = {}
        for text in texts:
            other = spellings.setdefault(text.casefold().rstrip("."), text)
            if other != text:
                warn(f"{other[:40]!r} and {text[:40]!r} were taken for two stations.")
        columns.append(np.array(texts, object)[codes])
    return sum((" " + column for column in columns[1:]), columns[0])
