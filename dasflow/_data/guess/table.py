"""Complete the user's options to the layout of a text table or a sheet."""

from typing import Any

from ..layout import Layout, as_list
from ..tables import pick
from ..text.body import Body
from ..text.table import are_years
from ..text.times import read_times
from .checks import check_series, check_time
from .extent import find_extent
from .formats import find_ages, find_format
from .roles import month_columns, station_columns, value_columns
from .syntax import find_lines, settled_decimal
from .time_columns import as_option, find_parts


def guess_layout(data: bytes, given: Layout) -> tuple[Body, Layout]:
    """The table, and a layout that keeps every option given. Only guesses are checked."""
    lines, written = find_lines(data, given)
    layout = find_extent(lines, written)
    body = Body(lines, layout)
    if written.decimal is None and (decimal := settled_decimal(body, layout)) != layout.decimal:
        layout = layout.but(decimal=decimal)
        body = Body(lines, layout)
    return body, _with_roles(body, layout)


def _with_roles(body: Body, given: Layout) -> Layout:
    kept = [pick(body.names, column, "columns") for column in given.columns or ()]
    by = [pick(body.names, column, "by") for column in as_list(given.by)]
    parts = find_parts(body, given.time, kept + by)
    layout = find_format(body, parts, given)
    times = read_times(body, parts, layout)
    others = [k for k in range(len(body.names)) if k not in parts.values()]
    if given.by is None:
        by = station_columns(body, [k for k in others if k not in kept], times)
    others = [k for k in others if k not in by]
    months = given.months
    if given.columns is None:
        kept = month_columns(body, others, times, months)
        months = months or bool(kept)
        kept = kept or value_columns(body, others, times, parts, by)
    merges = given.repeated is not None
    is_woven = given.by is None and check_series(body, times, others, kept, by, merges)
    if given.time is None and not is_woven:
        check_time(body, parts, times, by, merges)
    name = body.names[next(iter(parts.values()))] if parts else ""
    return layout.but(
        time=as_option(body, parts),
        ages=find_ages(times, name, given.ages),
        by=[body.option(k) for k in by] if by[1:] else body.option(by[0]) if by else False,
        months=months if months or are_years(times) and len(kept) >= 12 else given.months,
        columns=_as_columns(body, kept),
    )


def _as_columns(body: Body, kept: list[int]) -> Any:
    """A long run of columns prints as a range, unless a name could be taken for a position."""
    run = range(kept[0], kept[-1] + 1) if kept else range(0)
    is_run = len(kept) > 12 and kept == list(run) and not set(map(str, run)) & set(body.names)
    return run if is_run else [body.option(k) for k in kept]
