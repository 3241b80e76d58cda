"""Turn a text file or a spreadsheet into lines, and split some of them into cells."""

import codecs
import csv
import datetime
import io
import numbers
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..._errors import ArgumentError, warn
from .cells import Cell, Row, decimal_mark, is_data, is_value, tidy

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORD = re.compile(r'"[^"]*"|[^ \t]+')
_COMMENT = re.compile(r"\s*\"?(#(?!N/?A|\"[,;\t])|%|//)+", re.IGNORECASE)
_NOT_JUST_BLANKS = re.compile(r"[^\s,;|\"]")


class Lines(NamedTuple):
    """A file's lines by their numbers, with the comments apart and without their marks.

    `worded` lists the plain lines that start with no digit. Only those can be other than records.
    """

    plain: dict[int, str]
    comments: dict[int, str]
    worded: list[int]
    delimiter: str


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
    warn(
        "The file is not UTF-8, so it was read as Windows-1252. If its names look wrong, set "
        "`encoding`."
    )
    return data.decode("cp1252", errors="replace")


def text_lines(text: str, delimiter: str | None) -> Lines:
    """The lines that hold anything. Without a `delimiter`, it is the one that fits best."""
    text = text.rstrip("\0")
    if "\0" in text:
        raise ArgumentError("it is not text, an Excel workbook or a netCDF file.")
    texts = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', texts[0], re.IGNORECASE):
        delimiter, texts[0] = delimiter or declared[1], ""
    plain, comments, worded = dict(enumerate(texts, 1)), {}, []
    for number in [k for k, line in enumerate(texts, 1) if not "0" <= line < ":"]:
        line = plain[number]
        if _COMMENT.match(line):
            comments[number] = _COMMENT.sub("", plain.pop(number), 1)
        elif _NOT_JUST_BLANKS.search(line) or line.count('"') % 2:
            worded.append(number)
        else:
            del plain[number]
    return Lines(plain, comments, worded, delimiter or _delimiter(list(plain.values())))


def _delimiter(lines: list[str]) -> str:
    sample = list(enumerate(lines[:30] + lines[max(30, len(lines) - 20) :]))

    def fit(delimiter: str) -> tuple[int, ...]:
        """Its records, whether a row of their width is above them, and how many are clean."""
        rows = list(split(sample, delimiter))
        whole = ([cell.text for cell in row if not cell.text.endswith(",")] for row in rows)
        records = [
            row for row, texts in zip(rows, whole, strict=True) if sum(map(is_value, texts)) > 1
        ]
        is_headed = any(len(row) == len(r) for r in records[:1] for row in rows[: rows.index(r)])
        return len(records), is_headed, sum(all(is_data(c.text) for c in r) for r in records)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    most = max(records for records, *_ in fits.values())
    return max(fits, key=lambda d: (2 * fits[d][0] >= most, *fits[d][1:], fits[d][0]))


def split(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """The cells of each numbered line that has any."""
    for number, line in lines:
        if delimiter == WHITESPACE:
            texts = WORD.findall(line)
        else:
            try:
                texts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error as error:
                raise ArgumentError(f"line {number}: {error}.") from None
        row = [Cell(tidy(text), number) for text in texts]
        if any(cell.text for cell in row):
            yield row


def sheet_lines(data: bytes, sheet: str | int | None, decimal: str | None) -> tuple[Lines, str]:
    """A workbook's sheet as text, and its decimal mark. Without `sheet`, only one may be filled."""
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
    rows = list(enumerate(sheets[sheet].values, 1))
    typed_in = (Cell(tidy(x), number) for number, row in rows for x in row if isinstance(x, str))
    mark = decimal or decimal_mark(typed_in, None)
    text = "\n".join("\t".join(_as_text(value, mark) for value in row) for _, row in rows)
    return text_lines(text, "\t"), mark


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(value).replace(".", decimal)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return tidy(str(value)).replace('"', "'")
