"""Months, quarters, seasons and weeks, as they are written and as dates."""

import re

import numpy as np

from ..calendar import from_parts

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
# Three months by their initials, under the number of the one in the middle.
_SEASONS = {"DJFMAMJJASONDJ"[k : k + 3]: k + 1 for k in range(12)}
_LETTERS = {"quarter": "Q", "month": "M", "week": "W", "epiweek": "W"}
# The values of `date_format` for a year and a period in one cell.
PERIOD_FORMATS = ("quarter", "week", "epiweek")


def month_of(name: str) -> int | None:
    """From 0 for January."""
    word = re.sub(r"\s*[(\[].*", "", name).lower().strip(" ._")
    return next((k for k, month in enumerate(_MONTHS) if month.startswith(word) and word[2:]), None)


def period_number(text: str, part: str) -> int | None:
    """The number of a period that is written with letters, such as Feb, M02, Q1, W05 or DJF."""
    if part == "season":
        return _SEASONS.get(text.upper())
    if part == "month" and (month := month_of(text)) is not None:
        return month + 1
    found = re.fullmatch(rf"{_LETTERS[part]} ?(\d\d?)", text.upper())
    return int(found[1]) if found else None


def year_and_period(text: str, part: str) -> tuple[int, int] | None:
    """From 1974Q1, Q1 1974, 2020-W05, 2020-05 or 202005."""
    letter, text = _LETTERS[part], text.upper()
    if found := re.fullmatch(rf"(\d{{4}})[-/:. ]?{letter}?(\d\d?)", text):
        return int(found[1]), int(found[2])
    found = re.fullmatch(rf"{letter}?(\d\d?)[-/ ](\d{{4}})", text)
    return (int(found[2]), int(found[1])) if found else None


def week_starts(years: np.ndarray, weeks: np.ndarray, part: str) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each week, and whether its year has that week.

    Week 1 holds 4 January. ISO 8601 starts it on a Monday, and epidemiologists on a Sunday.
    """

    def first_week(years: np.ndarray) -> np.ndarray:
        ones = np.ones(len(years))
        fourth = from_parts(years, ones, 4 * ones, None)[0].astype("datetime64[D]")
        weekday = (fourth.astype(int) + (3 if part == "week" else 4)) % 7  # day 0 was a Thursday
        return fourth - weekday.astype("timedelta64[D]")

    starts = first_week(years) + (weeks - 1).astype(int).astype("timedelta64[W]")
    return starts.astype("datetime64[us]"), starts < first_week(years + 1)
