"""Read the text in a table's cells as numbers, and refuse to guess."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._errors import ArgumentError

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "nil", "none", "missing", "<na>"]
    + ["-", "--", "---", "—", "?", ".", "..", "...", "#n/a", "#na", "\\n", "n/d", "nd"]
    + ["*" * stars for stars in range(2, 9)]
    + ["-" * dashes for dashes in range(4, 9)]
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_PLAIN = re.compile(r"[-0-9.]*")
# Marks after a number that say it is estimated, provisional or from another instrument.
FLAGS = "*#†‡!EeP"
CLOCK = re.compile(r"\d\d?:\d\d.*")
_DURATION = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width digits and signs
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}(,?[ T]\d\d?:.*|T\d+Z?|Z)?"  # 2024-01-31, 31.1.2024
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{8}T\d.*"  # 2024-01, 1/2024, 20240131T1200
    r"|\d{4}[-/: ]?(Q[1-4]|[WM]\d\d?)|Q[1-4][-/ ]\d{4}"  # 1974Q1, 2020-W05, Q1 1974
    rf"|(\w+,? )?(\d\d?\w?\w?\W*)?{_MONTH}[a-z]*\W*\d[^a-z]*(st|nd|rd|th)?[^a-z]*(am|pm|gmt|utc)?",
    re.IGNORECASE,
)


class Cell(NamedTuple):
    """A cell's text, and its line in the file."""

    text: str
    line: int

    def error(self, problem: str) -> ArgumentError:
        return ArgumentError(f"line {self.line}: {self.text[:60]!r} {problem}")


Row = list[Cell]


def tidy(text: str) -> str:
    """Without stray spaces, quotes and a spreadsheet's text marks, and with a plain minus."""
    if _PLAIN.fullmatch(text):
        return text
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
    return is_value(text) or is_missing(text)


def is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _DURATION.fullmatch(text)) or is_date(text)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def decimal_mark(cells: Iterable[Cell], delimiter: str | None) -> str:
    """The decimal mark that the numbers show. In 1,234 or 1.234 the mark could be either."""
    shown: dict[str, Cell] = {}
    unclear: dict[str, Cell] = {}
    for cell in cells:
        marks = re.findall("[.,]", cell.text)
        if not marks or not _NUMBER.fullmatch(cell.text) or is_date(cell.text):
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
    if is_missing(cell.text) or cell.text == "MM":  # as buoys report it
        return np.nan
    group, point = (re.escape(mark) for mark in (",."[decimal == ","], decimal))
    text = cell.text.lower()
    if re.fullmatch(
        rf"[+-]?(\d{{1,3}}({group}\d{{3}})+|\d+|(?={point}\d))({point}\d*)?([ed][+-]?\d+)?", text
    ):
        number = float(re.sub(group, "", text).replace(",", ".").replace("d", "e"))
        if np.isfinite(number):
            return number
    if cell.text[0] in "<>":
        raise cell.error(
            f"is a limit, not a value. To take the limit for the value, set "
            f"flags={cell.text[0]!r}. "
            "That or `missing` biases the record, unless the likelihood allows for it."
        )
    if flagged := re.fullmatch(r"[-+\d.,]*\d ?([^\d.,-]{1,3})", cell.text):
        raise cell.error(
            f"is not a number. If {flagged[1]!r} is only a flag, set flags={flagged[1]!r}. If the "
            "cell holds no value, add it to `missing`."
        )
    raise cell.error(
        f"is not a finite number with the decimal mark {decimal!r}. If it stands for no value, "
        "add it to `missing`."
    )
