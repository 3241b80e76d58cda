"""The records of a table, parsed by pandas. Only what it cannot read is read cell by cell."""

import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._errors import ArgumentError
from ..layout import Layout
from .cells import (
    CLOCK,
    FLAGS,
    MISSING,
    Cell,
    Row,
    is_data,
    is_date,
    is_missing,
    is_number,
    is_value,
    tidy,
    to_number,
)
from .lines import WHITESPACE, WORD, Lines, filled_width, names_in, split
from .records import aligned, is_note, record_lines

_SPELLINGS = sorted(
    {case(text) for text in MISSING for case in (str, str.upper, str.title)} | {"NaN"}
)


class Body:
    """Columns, by their positions.

    Attributes:
        names: theirs, which are empty without a header.
        lines: the line of each row.
        flagged: the columns from whose numbers a flag was taken.
        known_times: those read so far, since a guess and the reading ask for the same.
    """

    def __init__(self, lines: Lines, layout: Layout):
        self._delimiter, self._flags = lines.delimiter, FLAGS + (layout.flags or "")
        self._decimal, self._counts_rows = layout.decimal or ".", layout.time is False
        kept = record_lines(lines, layout)
        self._texts, self.lines = list(kept.values()), np.fromiter(kept, int)
        first = list(itertools.islice(split(kept.items(), self._delimiter), 20))
        if not first:
            raise ArgumentError("no line of `lines` holds data.")
        names = list(layout.names or names_in(lines.row(layout.header or 0)))
        self._width = max(len(names), *map(len, first))
        numbers = [cell.text for row in first for cell in row if is_number(cell.text)]
        self._digits = max(map(len, numbers), default=0)
        self._cells: dict[int, tuple[list[Cell], np.ndarray]] = {}
        self._frame = self._parsed()
        self._drop_notes()
        width = len(names) or self._headless_width(first)
        self._check_widths(width)
        names += [""] * (width - len(names))
        self._used = [k for k in range(width) if names[k] or self._has_text(k)]
        self.names = [names[k] for k in self._used]
        self.flagged: set[int] = set()
        self.known_times: dict[tuple, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def option(self, column: int) -> str | int:
        """How an option names the column."""
        name = self.names[column]
        if name and self.names.count(name) == 1:
            return name
        # A number means the column of that name, if there is one.
        return column - len(self.names) if str(column) in self.names else column

    def listed(self, columns: Iterable[int]) -> str:
        names = [self.names[k][:30] or f"column {k}" for k in columns]
        return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)

    def is_numeric(self, column: int) -> bool:
        """Whether pandas read it all as numbers."""
        values = self._frame[self._used[column]]
        return values.dtype.kind in "fiu" and not np.isinf(values.to_numpy()).any()

    def texts(self, column: int) -> np.ndarray:
        """As they stand in the file, with leading zeros."""
        from pandas.api.types import infer_dtype

        place = self._used[column]
        values = self._frame[place]
        if infer_dtype(values) != "string":  # it, or some chunk of it, was read as numbers
            values = self._parsed(dtype=str, usecols=[place])[place]
        return values.fillna("").to_numpy(object)

    def cells(self, column: int) -> tuple[list[Cell], np.ndarray]:
        """The distinct cells, each with its first line, and which of them each row has."""
        import pandas

        if column not in self._cells:
            codes, distinct = pandas.factorize(self.texts(column))
            lines = self.lines[np.unique(codes, return_index=True)[1]]
            cells = [
                Cell(tidy(str(text)), line) for text, line in zip(distinct, lines, strict=True)
            ]
            self._cells[column] = cells, codes
        return self._cells[column]

    def codes(self, column: int) -> np.ndarray:
        """For each row, which of the column's distinct values it has. Numbers keep their order."""
        if self.is_numeric(column):
            return np.unique(self.numbers(column), return_inverse=True)[1]
        return self.cells(column)[1]

    def repeats(self, *keys: np.ndarray) -> bool:
        """Whether rows that differ share these keys."""
        return count_rows(*keys) < len(set(self._texts))

    def first(self, column: int) -> Cell:
        row = next(split([(self.lines[0], self._texts[0])], self._delimiter), [])
        place = self._used[column]
        return row[place] if place < len(row) else Cell("", self.lines[0])

    def is_dated(self, column: int) -> bool:
        """Whether it starts with a date or a time of day."""
        return is_date(self.first(column).text) or self.has_clock(column)

    def has_clock(self, column: int) -> bool:
        return column < len(self.names) and bool(CLOCK.fullmatch(self.first(column).text))

    def is_blank(self, column: int) -> np.ndarray:
        """Which rows have nothing there, or a usual spelling of that."""
        values = self._frame[self._used[column]]
        if self.is_numeric(column) or self.is_dated(column):
            return values.isna().to_numpy()
        cells, codes = self.cells(column)
        return np.array([is_missing(cell.text) for cell in cells])[codes]

    def is_text(self, column: int) -> bool:
        """Whether it has words or dates, and no number."""
        if self.is_numeric(column):
            return False
        filled = [cell.text for cell in self.cells(column)[0] if not is_missing(cell.text)]
        filled = [text for text in filled if text != "MM"]
        is_numeral = re.compile(r"[<>=~]* ?[-+]?[.,]?\d[^-/:]*([eE]-\d+)?").fullmatch
        return bool(filled) and not any(is_number(text) or is_numeral(text) for text in filled)

    def written(self, columns: Sequence[int]) -> list[Cell]:
        """The distinct cells of these columns, from the top down."""
        frame = self._parsed(dtype=str)
        distinct = (frame[self._used[k]].dropna().drop_duplicates() for k in columns)
        cells = [Cell(tidy(x), self.lines[row]) for each in distinct for row, x in each.items()]
        return sorted(cells, key=lambda cell: cell.line)

    def numbers(self, column: int, missing: Sequence[str] = ()) -> np.ndarray:
        """With NaN for the cells that are missing, or spelled as in `missing`."""
        if self.is_numeric(column):
            values = self._frame[self._used[column]].to_numpy(float, copy=True)
            spelled = [
                x.replace(self._decimal, ".") for x in missing if re.fullmatch(r"-?\d+,\d+", x)
            ]
            return (
                np.where(np.isin(values, np.array(spelled, float)), np.nan, values)
                if spelled
                else values
            )
        cells, codes = self.cells(column)
        numbers = []
        for cell in cells:
            bare = (
                cell.text.rstrip(self._flags).lstrip("".join(set(self._flags) & set("<>"))).strip()
            )
            if bare != cell.text and is_number(bare) and cell.text not in missing:
                self.flagged.add(column)
                cell = cell._replace(text=bare)
            try:
                numbers.append(np.nan if cell.text in missing else to_number(cell, self._decimal))
            except ArgumentError:
                if cell.line == self.lines[0] and not any(self.names) and cell.text[0].isalpha():
                    raise cell.error(
                        f"is not a number. If that line names the columns, set header={cell.line}. "
                        "If the cell holds no value, add it to `missing`."
                    ) from None
                # Text that differs from row to row is neither a flag nor a code for no value.
                if len({re.sub(r"^[<>]? ?[-+]?[\d.,]+", "", c.text) for c in cells}) > 12 or (
                    is_date(cell.text) or CLOCK.fullmatch(cell.text)
                ):
                    raise cell.error(
                        f"is not a number. If the column {self.option(column)!r} holds no "
                        "measurements, give it to `time` or `by`, or leave it out of `columns`."
                    ) from None
                raise
        return np.array(numbers)[codes]

    def whole_numbers(self, column: int, low: float, high: float) -> np.ndarray | None:
        """Its numbers, if all are whole and in this range."""
        try:
            values = self.numbers(column) if is_number(self.first(column).text) else None
        except ArgumentError:
            return None
        is_whole = values is not None and np.all(
            (values % 1 == 0) & (low <= values) & (values <= high)
        )
        return values if is_whole else None

    def _parsed(self, **options: Any) -> Any:
        import pandas

        options |= {
            "sep": r"\s+" if self._delimiter == WHITESPACE else self._delimiter,
            "decimal": "." if self._decimal == self._delimiter else self._decimal,
            "na_values": [""] if "dtype" in options else _SPELLINGS,
        }
        # The quick parser of older versions is exact only up to 15 digits.
        if self._digits > 16 and _quick_parser_rounds():
            options["float_precision"] = "round_trip"
        data = "\n".join(self._texts).encode(errors="replace")
        for is_last_try in (False, True):
            try:
                return _read_quietly(
                    io.BytesIO(data),
                    names=range(self._width),
                    skipinitialspace=True,
                    keep_default_na=False,
                    **options,
                )
            except pandas.errors.ParserError:
                odd = [k for k, text in enumerate(self._texts) if text.count('"') % 2]
                if is_last_try:
                    line = self.lines[odd[-1] if odd else 0]
                    raise ArgumentError(f"a quote is left open on line {line}.") from None
                self._width = max(map(len, self._rows(np.arange(len(self)))))

    def _rows(self, which: Iterable[Any]) -> list[Row]:
        return list(split(((self.lines[k], self._texts[k]) for k in which), self._delimiter))

    def _replace_lines(self, texts: dict[int, str | None]) -> None:
        """Parse again with these rows changed, or left out for None."""
        if texts:
            new = [texts.get(k, text) for k, text in enumerate(self._texts)]
            self.lines = self.lines[[text is not None for text in new]]
            self._texts = [text for text in new if text is not None]
            self._frame = self._parsed()

    def _drop_notes(self) -> None:
        """Rows without a number or a date, such as remarks and the header over again."""
        if len(self._frame) != len(self):
            self._join_quoted_lines()
        has_number = np.zeros(len(self), bool)
        for _, values in self._frame.items():
            if values.dtype.kind in "fiu" and not has_number.all():
                has_number |= values.notna().to_numpy()
        unclear = np.flatnonzero(~has_number).tolist()
        notes = [k for k in unclear if is_note(sum(self._rows([k]), []), self._counts_rows)]
        self._replace_lines(dict.fromkeys(notes))

    def _join_quoted_lines(self) -> None:
        """A quoted cell may run over several lines."""
        changed: dict[int, str | None] = {}
        opened = None
        for k, text in enumerate(self._texts):
            if opened is not None:
                changed[opened], changed[k] = f"{changed[opened]} {text}", None
            if text.count('"') % 2:
                opened = k if opened is None else None
                changed.setdefault(k, text)
        self._replace_lines(changed)
        if len(self._frame) != len(self):
            raise ArgumentError(
                f"a quote is left open near line {self.lines[min(changed, default=0)]}."
            )

    def _has_text(self, place: int) -> bool:
        if self._frame[place].notna().any():
            return True
        return bool(self._parsed(dtype=str, usecols=[place])[place].notna().any())

    def _headless_width(self, first: list[Row]) -> int:
        if self._delimiter != WHITESPACE:
            return self._width
        rows = (row for row in first if not is_note(row, self._counts_rows))
        places = (k for row in rows for k, c in enumerate(row) if is_data(c.text.rstrip(FLAGS)))
        return 1 + max(places, default=0)

    def _check_widths(self, width: int) -> None:
        """Between spaces, words may follow a record, and aligned columns may have blanks."""
        is_spaced = self._delimiter == WHITESPACE
        wrong = [
            row
            for row in self._rows(np.flatnonzero(self._frame.iloc[:, width:].notna().any(axis=1)))
            if not is_spaced or any(is_value(cell.text) for cell in row[width:])
        ]
        filled: dict[int, str | None] = {}
        if is_spaced:
            unclear = np.flatnonzero(self._frame[width - 1].isna()).tolist()
            short = [k for k in unclear if len(WORD.findall(self._texts[k])) < width]
            full = next((text for text in self._texts if len(WORD.findall(text)) == width), "")
            filled = {k: aligned(self._texts[k], full) for k in short}
            wrong += self._rows([k for k, text in filled.items() if text is None])
        for row in sorted(wrong, key=lambda row: row[0].line)[:1]:
            raise ArgumentError(
                f"line {row[0].line} has {filled_width(row)} cells, but the table has {width}. "
                "Quote cells that hold the delimiter, and write NA for a missing one. If the "
                "header is short, give `names`. If the table ends sooner, give `lines`."
            )
        self._replace_lines(filled)


def _read_quietly(file: io.BytesIO, **options: Any) -> Any:
    import pandas

    with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
        return pandas.read_csv(file, **options)


def count_rows(*columns: np.ndarray) -> int:
    """The number of distinct rows."""
    import pandas

    return len(pandas.DataFrame(dict(enumerate(columns))).drop_duplicates())


@functools.cache
def _quick_parser_rounds() -> bool:
    import pandas

    numbers = [k / 7 for k in range(1, 200)]
    return (
        pandas.read_csv(io.StringIO("\n".join(map(repr, numbers))), header=None)[0].tolist()
        != numbers
    )
