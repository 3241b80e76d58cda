"""Turn a text file or a spreadsheet into lines, and split some of them into cells."""

import csv
import datetime
import io
import numbers
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..._errors import ArgumentError
from ..layout import Layout
from .cells import Cell, Row, decimal_mark, tidy

WHITESPACE = " "
WORD = re.compile(r'"[^"]*"|[^ \t]+')
_COMMENT = re.compile(r"\s*\"?(#(?!N/?A|\"[,;\t])|%|//)+", re.IGNORECASE)
_HARD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_NOT_JUST_BLANKS = re.compile(r"[^\s,;|\"]")


class Lines(NamedTuple):
    """A file's lines by their numbers, with the comments apart and without their marks.

    `worded` lists the plain lines that start with no digit. Only those can be other than records.
    `empty` lists those that hold nothing but delimiters.
    """

    plain: dict[int, str]
    comments: dict[int, str]
    worded: list[int]
    empty: dict[int, str]
    delimiter: str

    def row(self, number: int) -> Row:
        """The cells of one line, which may be a comment."""
        text = self.plain.get(number) or self.comments.get(number, "")
        return next(split([(number, text)], self.delimiter), [])


def decode(data: bytes, encoding: str) -> list[str]:
    """The file's lines."""
    try:
        text = data.decode(encoding).rstrip("\0").removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise ArgumentError(f"it cannot be read as {encoding} ({error}). Set `encoding`.") from None
    if "\0" in text:
        raise ArgumentError("it is not text, an Excel workbook or a netCDF file.")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.removesuffix("\n").split("\n")


def text_lines(texts: list[str], delimiter: str) -> Lines:
    if delimiter == WHITESPACE and not all(map(str.isascii, texts)):
        texts = _with_plain_spaces(texts)
    plain, comments, worded, empty = dict(enumerate(texts, 1)), {}, [], {}
    for number in [k for k, line in enumerate(texts, 1) if not "0" <= line < ":"]:
        line = plain[number]
        if _COMMENT.match(line):
            comments[number] = _COMMENT.sub("", plain.pop(number), 1)
        elif _NOT_JUST_BLANKS.search(line) or line.count('"') % 2:
            worded.append(number)
        else:
            empty[number] = plain.pop(number)
    return Lines(plain, comments, worded, empty, delimiter)


def _with_plain_spaces(texts: list[str]) -> list[str]:
    """Non-breaking spaces part the cells of a line, unless it has enough cells as it is."""
    padding = re.compile(rf"(?<!\S){_HARD_SPACE.pattern}|{_HARD_SPACE.pattern}(?!\S)")
    texts = [padding.sub(" ", text) for text in texts]
    counts = [len(WORD.findall(text)) for text in texts]
    width = max(2, statistics.mode([count for count in counts[::-1] if count] or [0]))
    return [
        _HARD_SPACE.sub(" ", text) if count < width else text
        for text, count in zip(texts, counts, strict=True)
    ]


def filled_width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.text), default=0)


def names_in(row: Row) -> list[str]:
    return [cell.text for cell in row[: filled_width(row)]]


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


def sheet_lines(data: bytes, layout: Layout) -> tuple[list[str], Layout]:
    """A workbook's sheet as lines with tabs. Without `sheet`, only one may be filled."""
    import pandas

    try:
        sheets = pandas.read_excel(
            io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False
        )
    except Exception as error:  # each engine has errors of its own
        raise ArgumentError(f"it cannot be read as a workbook ({error}).") from None
    sheet = layout.sheet
    filled = [name for name, frame in sheets.items() if frame.size]
    if sheet is None and len(filled) == 1:
        sheet = filled[0]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise ArgumentError(f"`sheet` must name one of its sheets: {list(sheets)}.")
    rows = list(enumerate(sheets[sheet].values, 1))
    typed_in = (Cell(tidy(x), number) for number, row in rows for x in row if isinstance(x, str))
    mark = layout.decimal or decimal_mark(typed_in, None)
    texts = ["\t".join(_as_text(value, mark) for value in row) for _, row in rows]
    return texts, layout.but(sheet=sheet, decimal=mark, delimiter=None)


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(value).replace(".", decimal)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return tidy(str(value)).replace('"', "'")
