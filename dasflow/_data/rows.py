"""Turn a text file or a spreadsheet into rows of cells."""

import codecs
import csv
import datetime
import io
import numbers
import re
import warnings
from typing import Any

from .._errors import ArgumentError
from .cells import Cell, is_data, is_missing, tidy

Row = list[Cell]

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A quoted cell, a date with its time, or anything up to a space.
_WORD = re.compile(r'"[^"]*"|\S+ \d\d?:\d\d\S*(?: [AP]M)?|[^ \t]+')
_COMMENT = re.compile(r"\s*\"?(#(?!N/?A)|%|//)+", re.IGNORECASE)


def decode(data: bytes, encoding: str | None) -> str:
    """The text, by the given encoding, its byte-order mark, or its pattern of zero bytes."""
    declared = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if declared is None and data[:200].count(0) > len(data[:200]) / 4:
        declared = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(declared or "utf-8")
    except (UnicodeError, LookupError) as error:
        if declared is not None:
            raise ArgumentError(
                f"it cannot be read as {declared} ({error}). Set `encoding`."
            ) from None
    warnings.warn(
        "The file is not UTF-8, so it was read as Windows-1252. If its names look "
        "wrong, set `encoding`.",
        stacklevel=4,
    )
    return data.decode("cp1252", errors="replace")


def text_rows(text: str, delimiter: str | None) -> tuple[list[Row], Row, str]:
    """The rows, the last comment above them (which may be the header), and the delimiter."""
    if "\0" in text.rstrip("\0"):
        raise ArgumentError("it is not text, an Excel workbook or a netCDF file.")
    lines = re.split("\r\n|\r|\n", text.rstrip("\0"))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {
        k: _COMMENT.sub("", line, 1) for k, line in enumerate(lines) if _COMMENT.match(line)
    }
    lines = ["" if k in comments else line for k, line in enumerate(lines)]

    def fit(delimiter: str) -> tuple[int, ...]:
        """Whether it finds records under a header of their width, and how many are clean."""
        rows = _split(lines[:200], delimiter)
        records = [
            row for row in rows if sum(is_data(c.text) and not is_missing(c.text) for c in row) > 1
        ]
        is_headed = any(len(row) == len(r) for r in records[:1] for row in rows[: rows.index(r)])
        return (
            bool(records),
            is_headed,
            sum(all(is_data(c.text) for c in r) for r in records),
            len(records),
        )

    delimiter = delimiter or max(_DELIMITERS, key=fit)
    rows = _split([*lines, "end"], delimiter)
    if [cell.text for cell in rows.pop()] != ["end"]:
        raise ArgumentError(f"a quote is left open after line {rows[-1][0].line if rows else 0}.")
    above = [line for k, line in comments.items() if rows and k < rows[0][0].line]
    return rows, next(iter(_split(above[-1:], delimiter)), []), delimiter


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == WHITESPACE:
        split = [(number, _WORD.findall(line)) for number, line in enumerate(lines, 1)]
    else:
        reader = csv.reader(
            (f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True
        )
        try:
            split = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ArgumentError(f"line {reader.line_num}: {error}. Is a quote left open?") from None
    rows = ([Cell(tidy(text), number) for text in row] for number, row in split)
    return [row for row in rows if any(cell.text for cell in row)]


def sheet_rows(data: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of a workbook's sheet. Without `sheet`, only one may hold anything."""
    import pandas

    try:
        sheets = pandas.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
        )
    except Exception as error:  # each engine has errors of its own
        raise ArgumentError(f"it cannot be read as a workbook ({error}).") from None
    filled = [name for name, frame in sheets.items() if frame.size]
    if sheet is None and len(filled) == 1:
        sheet = filled[0]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise ArgumentError(f"`sheet` must name one of its sheets: {list(sheets)}.")
    rows = (
        [_typed(value, number) for value in row]
        for number, row in enumerate(sheets[sheet].values, 1)
    )
    return [row for row in rows if any(c.text for c in row) and not _COMMENT.match(row[0].text)]


def _typed(value: Any, line: int) -> Cell:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Cell(str(value), line, float(value))
    return Cell(value.isoformat() if isinstance(value, datetime.date) else tidy(str(value)), line)
