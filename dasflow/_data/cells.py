"""Read the text in a table's cells as numbers or as dates, and refuse to guess."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "nil", "none", "missing", "<na>"]
    + ["-", "--", "---", "—", "?", ".", "..", "...", "#n/a", "#na", "\\n", "n/d", "nd"]
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width digits and signs
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}(,?[ T]\d\d?:.*|T\d+Z?|Z)?"  # 2024-01-31, 31.1.2024
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{8}T\d.*"  # 2024-01, 1/2024, 20240131T1200
    rf"|(\w+,? )?(\d\d?\w?\w?\W*)?{_MONTH}[a-z]*\W*\d[^a-z]*(st|nd|rd|th)?[^a-z]*(am|pm|gmt|utc)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4})(.*)")


class Cell(NamedTuple):
    """A cell's text, its line in the file, and its value if a spreadsheet has typed it."""

    text: str
    line: int
    value: Any = None

    def error(self, problem: str) -> ArgumentError:
        return ArgumentError(f"line {self.line}: {self.text!r} {problem}")


def tidy(text: str) -> str:
    """Without stray spaces, quotes and a spreadsheet's text marks, and with a plain minus."""
    text = " ".join(re.sub("[\ufeff\u200b\x1a]", "", text).split())
    text = re.sub(r"^=?([\"'])(.*)\1$", r"\2", text).strip()
    plain = re.sub("[−–‐]", "-", text.translate(_WIDE)).removeprefix("'")
    if _SPACED_THOUSANDS.fullmatch(plain):
        return re.sub("[ '’]", "", plain)
    return plain if is_data(plain) else text


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_date(text: str) -> bool:
    return len(text) < 50 and bool(_DATE.fullmatch(text))


def is_data(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) or is_missing(text) or is_date(text)


def decimal_mark(cells: Iterable[Cell], delimiter: str | None) -> str:
    """The decimal mark that the numbers show. In 1,234 or 1.234 the mark could be either."""
    shown: dict[str, Cell] = {}
    unclear: dict[str, Cell] = {}
    for cell in cells:
        marks = re.findall("[.,]", cell.text)
        if not marks or cell.value is not None or not _NUMBER.fullmatch(cell.text):
            continue
        if len(marks) == 1 and re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell.text):
            unclear.setdefault(marks[0], cell)
        else:
            is_grouping = len(marks) > 1 and len(set(marks)) == 1
            shown.setdefault(",."[marks[-1] == ","] if is_grouping else marks[-1], cell)
    if len(shown) == 2:
        raise shown[","].error(
            f"has a decimal comma, but {shown['.'].text!r} on line {shown['.'].line} has a point. "
            "Make them agree."
        )
    usual = "," if delimiter == ";" else "."
    # A lone mark in 1,234 is taken for thousands only where that is the file's usual style.
    doubtful = [m for m in unclear if (m not in shown and m == usual if shown else m != usual)]
    if doubtful:
        raise unclear[doubtful[0]].error(
            "could hold a decimal mark or a thousands mark. Say which with decimal=',' or '.'."
        )
    return next(iter(shown), usual)


def to_number(cell: Cell, decimal: str) -> float:
    if isinstance(cell.value, float):
        return cell.value
    if is_missing(cell.text):
        return np.nan
    group, point = (re.escape(mark) for mark in (",."[decimal == ","], decimal))
    text = cell.text.lower()
    if re.fullmatch(
        rf"[+-]?(\d{{1,3}}({group}\d{{3}})+|\d+|(?={point}\d))({point}\d*)?([ed][+-]?\d+)?", text
    ):
        number = float(re.sub(group, "", text).replace(",", ".").replace("d", "e"))
        if np.isfinite(number):
            return number
    raise cell.error(
        f"is not a finite number with the decimal mark {decimal!r}. If it stands for no value, "
        "add it to `missing`."
    )


def to_dates(cells: list[Cell], dayfirst: bool | None, date_format: str | None) -> np.ndarray:
    """UTC dates. One without a time zone is taken as it stands."""
    import pandas

    texts = [cell.text for cell in cells]
    if date_format is None:
        # pandas would read UTC+2 in the POSIX way, as two hours behind.
        texts = [re.sub(r"(UTC|GMT) ?(?=[+-])", "", text) for text in _year_first(cells, dayfirst)]
    dates = pandas.to_datetime(texts, format=date_format or "ISO8601", utc=True, errors="coerce")
    if date_format is None and dates.isna().any():
        dates = pandas.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    for index in np.flatnonzero(dates.isna()):
        raise cells[index].error(
            "is not a date that can be read. Give `date_format`, as for strptime."
        )
    return dates.tz_localize(None).to_numpy("datetime64[us]")


def _year_first(cells: list[Cell], dayfirst: bool | None) -> list[str]:
    matches = [(cell, _YEAR_LAST.fullmatch(cell.text)) for cell in cells]
    found = [(cell, int(m[1]), int(m[3]), m[2]) for cell, m in matches if m]
    if dayfirst is None and found:
        shown = {
            a > 12 or (mark == "." and b <= 12)
            for _, a, b, mark in found
            if max(a, b) > 12 or mark == "."
        }
        unclear = [cell for cell, a, b, _ in found if a != b]
        if len(shown) != 1 and unclear:
            raise unclear[0].error(
                "could have the day or the month first. Say which with dayfirst=True or False."
            )
        dayfirst = True in shown
    for cell in cells:
        if not re.search(r"\d", cell.text):
            raise cell.error("is not a date. Remove that row, or start it with #.")
        if not re.search(r"\d{4}", re.sub(r"\d\d:.*", "", cell.text)):
            raise cell.error("has no four-digit year. Give `date_format`, as for strptime.")
    texts = []
    for cell, m in matches:
        month, day = (
            (int(m[3]), int(m[1])) if m and dayfirst else (int(m[1]), int(m[3])) if m else (1, 1)
        )
        if month > 12:
            raise cell.error(f"has no month {month}. Check `dayfirst`.")
        texts.append(f"{m[4]}-{month:02}-{day:02}{m[5]}" if m else cell.text)
    return texts
