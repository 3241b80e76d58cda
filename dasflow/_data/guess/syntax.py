"""Guess how a file is written: its encoding, its delimiter and its decimal mark."""

import codecs
import itertools
import re

from ..._errors import ArgumentError, warn
from ..layout import USE_PANDAS, Layout
from ..text.body import Body
from ..text.cells import Row, decimal_mark, is_data, is_number, is_value
from ..text.lines import WHITESPACE, Lines, decode, sheet_lines, split, text_lines

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_lines(data: bytes, given: Layout) -> tuple[Lines, Layout]:
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        texts, layout = sheet_lines(data, given)
        return text_lines(texts, "\t"), layout
    encoding = given.encoding or _encoding(data)
    texts, delimiter = decode(data, encoding or "utf-8"), given.delimiter
    is_json = texts[-1].rstrip().endswith(("}", "]"))
    if re.match(r'\s*(\[\s*)?\{\s*"', " ".join(texts[:3])) and is_json:
        raise ArgumentError(f"it is JSON, and not a table. {USE_PANDAS}")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', texts[0], re.IGNORECASE):
        delimiter, texts[0] = delimiter or declared[1], ""
    if delimiter is None:
        first, last = given.lines or (1, None)
        delimiter = _delimiter(texts[(given.header or first) - 1 : last], given.time is False)
    return text_lines(texts, delimiter), given.but(encoding=encoding, delimiter=delimiter)


def first_decimal(records: list[Row], delimiter: str) -> str:
    try:
        return decimal_mark(itertools.chain(*records), delimiter)
    except ArgumentError:
        return ",."[delimiter != ";"]


def settled_decimal(body: Body, layout: Layout) -> str | None:
    """Hold the decimal mark, which the first rows suggested, against the whole table."""
    columns = [k for k in range(len(body.names)) if not body.is_dated(k)]
    other = ",."[layout.decimal == ","]
    slow = (cell for k in columns if not body.is_numeric(k) for cell in body.cells(k)[0])
    if any(other in cell.text and is_number(cell.text) for cell in slow):
        return decimal_mark(body.written(columns), layout.delimiter)
    return layout.decimal


def _encoding(data: bytes) -> str | None:
    """By the byte-order mark or the pattern of zero bytes. None stands for UTF-8."""
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return None if marked == "utf-8" else marked
    if data[:200].count(0) > len(data[:200]) / 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if data.isascii() or _decodes(data, "utf-8"):
        return None
    name, title = ("cp1252", "Windows-1252") if _decodes(data, "cp1252") else ("latin-1", "Latin-1")
    warn(
        f"The file is not UTF-8, so it was read as {title}. If its names look wrong, set "
        "`encoding`."
    )
    return name


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _delimiter(texts: list[str], is_timeless: bool) -> str:
    ends = texts if len(texts) < 4000 else texts[:3000] + texts[-1000:]

    def fit(delimiter: str, least: int) -> tuple[int, ...]:
        """Its records, whether a row of their width is above them, and how many are clean."""
        lines = list(text_lines(ends, delimiter).plain.items())
        rows = list(split(lines[:30] + lines[max(30, len(lines) - 20) :], delimiter))
        whole = ([cell.text for cell in row if not cell.text.endswith(",")] for row in rows)
        counts = [sum(map(is_value, cells)) for cells in whole]
        records = [row for row, count in zip(rows, counts, strict=True) if count >= least]
        is_headed = any(len(row) == len(r) for r in records[:1] for row in rows[: rows.index(r)])
        clean = sum(all(is_data(cell.text) for cell in row) for row in records)
        return len(records), is_headed, clean, len(records), sum(counts)

    for least in (1,) if is_timeless else (2, 1):
        fits = {delimiter: fit(delimiter, least) for delimiter in _DELIMITERS}
        if most := max(records for records, *_ in fits.values()):
            break
    return max(fits, key=lambda d: (2 * fits[d][0] >= most, *fits[d][1:]))
