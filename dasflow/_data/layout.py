"""The options of `read_observations`, as the user gives them and as a guess completes them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import ArgumentError

REPEATED = ("first", "last", "mean")
USE_PANDAS = "For a hard file, make a DataFrame with pandas: it can stand for the observations."

# What may follow each part of a time. "date" is a whole date, or a number.
NEXT_PARTS = {
    "date": ("clock", "hour"),
    "year": ("month", "day_of_year", "quarter", "season", "week", "epiweek"),
    "month": ("day",),
    "day": ("hour", "clock"),
    "day_of_year": ("hour", "clock"),
    "hour": ("minute",),
    "minute": ("second",),
}
PARTS = (
    *("date", "year", "quarter", "season", "month", "week", "epiweek", "day", "day_of_year"),
    *("clock", "hour", "minute", "second", "am_pm", "zone"),
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a file is read. Before the guess, None is an open question. After it, it means none."""

    encoding: str | None = None
    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    lines: Any = None
    time: Any = None
    date_format: str | None = None
    dayfirst: bool | None = None
    calendar: str | None = None
    ages: bool | None = None
    by: Any = None
    months: bool | None = None
    columns: Any = None
    missing: Any = None
    flags: str | None = None
    repeated: str | None = None

    def but(self, **options: Any) -> "Layout":
        return dataclasses.replace(self, **options)

    def options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def spellings(self, name: str) -> list[str]:
        """Those of no value, in the column of this name."""
        given = self.missing.get(name) if isinstance(self.missing, Mapping) else self.missing
        return [str(x) for x in as_list(given)]


def as_list(option: Any) -> list[Any]:
    """An option that takes one item or several."""
    if option is None or option is False:
        return []
    items = [option] if np.isscalar(option) else option
    return [x.item() if isinstance(x, np.generic) else x for x in items if x is not False]


def as_code(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def checked(given: Layout) -> Layout:
    """The user's options in plain types, so that they print as code."""
    if given.repeated not in (None, *REPEATED) or given.decimal not in (None, ".", ","):
        raise ArgumentError(
            f"`repeated` must be one of {list(REPEATED)}, and `decimal` '.' or ','."
        )
    if given.delimiter is not None and len(given.delimiter) != 1:
        raise ArgumentError(f"`delimiter` must be one character, but got {given.delimiter!r}.")
    if not (given.header is None or given.header is False or _is_line(given.header)):
        raise ArgumentError(
            "`header` must be the number of a line, where the file's first is 1, or False for "
            f"none, but got {given.header!r}."
        )
    if isinstance(given.names, str):
        raise ArgumentError(f"`names` must list a name for each column, but got {given.names!r}.")
    if given.time is True or given.by is True:
        raise ArgumentError("`time` and `by` must name columns or be False, but got True.")
    if isinstance(given.time, Mapping):
        _check_parts(given.time)
    missing = given.missing
    return given.but(
        header=given.header and int(given.header),
        names=None if given.names is None else [str(name) for name in given.names],
        lines=None if given.lines is None else _checked_lines(given.lines, given.header),
        columns=None if given.columns is None else as_list(given.columns),
        missing={str(name): as_list(each) for name, each in missing.items()}
        if isinstance(missing, Mapping)
        else as_list(missing) or None,
        flags=given.flags or None,
    )


def _is_line(number: Any) -> bool:
    return isinstance(number, int | np.integer) and number is not True and int(number) > 0


def _checked_lines(lines: Any, header: int | None) -> tuple[int, int | None]:
    first, last = lines if isinstance(lines, list | tuple) and len(lines) == 2 else (None, None)
    if (
        first is None
        or not _is_line(first)
        or not (last is None or (_is_line(last) and last >= first))
    ):
        raise ArgumentError(
            "`lines` must be the first and the last line of the data, as in (2, 40), or (2, None) "
            f"to the end, but got {lines!r}."
        )
    if header and header >= first:
        raise ArgumentError(f"`header` is line {header}, so `lines` must start below it.")
    return int(first), last and int(last)


def _check_parts(time: Mapping[str, Any]) -> None:
    if not time or set(time) - set(PARTS):
        raise ArgumentError(f"The keys of `time` must be among {list(PARTS)}, not {list(time)}.")
    chain = [part for part in PARTS[:-2] if part in time]
    starts = chain[:1] in (["date"], ["year"])
    if not starts or any(
        b not in NEXT_PARTS.get(a, ()) for a, b in zip(chain, chain[1:], strict=False)
    ):
        raise ArgumentError(
            f"The parts {list(time)} make no time. Start from 'date' or 'year', and leave none "
            "out on the way down, as in year, month, day, hour or in year, day_of_year, clock."
        )
    if "am_pm" in time and not {"clock", "hour"} & set(time):
        raise ArgumentError("'am_pm' in `time` needs a 'clock' or an 'hour'.")
