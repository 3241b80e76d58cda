"""Read the text in a table's cells as dates, in the order of day and month that is given."""

import contextlib
import datetime
import re
import warnings

import numpy as np

from ..._errors import ArgumentError
from ..layout import USE_PANDAS
from .cells import Cell, tidy
from .clocks import ZONES

YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4})(.*)")
_MIDNIGHT = re.compile(r"(?<=[ T])24:00")  # at the end of its day
_ZONE = re.compile(rf"(?<=[\dM]) ({'|'.join(ZONES)})$")
# Of a long column, so many cells are read one by one, to find the format of the rest.
_SAMPLE = 200


def to_dates(
    texts: np.ndarray, lines: np.ndarray, dayfirst: bool | None, date_format: str | None
) -> np.ndarray:
    """UTC dates. One without a time zone is taken as it stands."""
    from pandas.tseries.api import guess_datetime_format

    def one_by_one(rows: np.ndarray) -> np.ndarray:
        cells = [Cell(tidy(texts[row]), lines[row]) for row in rows]
        return _each(cells, dayfirst, date_format)

    if len(texts) > _SAMPLE:
        rows = np.linspace(0, len(texts) - 1, _SAMPLE).astype(int)
        with contextlib.suppress(ArgumentError), warnings.catch_warnings(action="ignore"):
            sample = one_by_one(rows)
            guesses = (guess_datetime_format(texts[0], dayfirst=first) for first in (False, True))
            for pattern in filter(None, (date_format, "ISO8601", *guesses)):
                if np.array_equal(_parsed(texts[rows], pattern), sample):
                    dates = _parsed(texts, pattern)
                    if not np.isnat(dates).any():
                        return dates
    return one_by_one(np.arange(len(texts)))


def _parsed(texts: np.ndarray | list[str], pattern: str) -> np.ndarray:
    import pandas

    try:
        dates = pandas.to_datetime(texts, format=pattern, utc=True, errors="coerce", cache=False)
    except (ValueError, re.error) as error:
        raise ArgumentError(f"`date_format` is not one for strptime: {error}") from None
    return dates.tz_localize(None).to_numpy("datetime64[us]").copy()


def _each(cells: list[Cell], dayfirst: bool | None, date_format: str | None) -> np.ndarray:
    import pandas

    texts = [cell.text for cell in cells]
    if date_format is None:
        # pandas would read UTC+2 in the POSIX way, as two hours behind.
        texts = [re.sub(r"(UTC|GMT) ?(?=[+-])", "", text) for text in _year_first(cells, dayfirst)]
        texts = [_ZONE.sub(lambda zone: f" {ZONES[zone[1]]:+03}:00", text) for text in texts]
    is_late = np.array([bool(_MIDNIGHT.search(text)) for text in texts])
    texts = [_MIDNIGHT.sub("00:00", text) for text in texts]
    dates = _parsed(texts, date_format or "ISO8601")
    if date_format is None and np.isnat(dates).any():
        dates = _parsed(texts, "mixed")
    for row in np.flatnonzero(np.isnat(dates)):
        try:  # pandas 2 reads many at once only from 1677 to 2262
            one = datetime.datetime.strptime(texts[row], date_format) if date_format else texts[row]
            dates[row] = pandas.Timestamp(one).to_datetime64()
        except ValueError:
            if re.fullmatch(r"\d{4}[-/](1[3-9]|[2-4]\d|5[0-3])", texts[row]):
                raise cells[row].error("is no month. For weeks, set date_format='week'.") from None
            raise cells[row].error(
                "is not a date that can be read. Give `date_format`, as for strptime, or for a "
                f"climate model's dates its `calendar`. {USE_PANDAS}"
            ) from None
    return dates + is_late * np.timedelta64(1, "D")


def _year_first(cells: list[Cell], dayfirst: bool | None) -> list[str]:
    matches = [(cell, YEAR_LAST.fullmatch(cell.text)) for cell in cells]
    for cell in cells:
        if not re.search(r"\d", cell.text):
            raise cell.error("is not a date. Remove that row, or start it with #.")
        if not re.search(r"\d{4}", re.sub(r"\d\d:.*", "", cell.text)):
            raise cell.error("has no four-digit year. Give `date_format`, as for strptime.")
    texts = []
    for cell, m in matches:
        if m and dayfirst is None and int(m[1]) != int(m[3]):
            raise cell.error(
                "could have the day or the month first. Say which with dayfirst=True or False."
            )
        month, day = (
            (int(m[3]), int(m[1])) if m and dayfirst else (int(m[1]), int(m[3])) if m else (1, 1)
        )
        if month > 12:
            raise cell.error(f"has no month {month}. Check `dayfirst`.")
        texts.append(f"{m[4]}-{month:02}-{day:02}{m[5]}" if m else cell.text)
    return texts
