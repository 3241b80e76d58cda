"""Where a model's time starts, and how dates turn into it."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arguments.values import setting, to_numpy
from .._data.calendar import (
    as_dates,
    as_text,
    calendar_of,
    from_ticks,
    in_calendar,
    to_ticks,
    unit_of,
    year_ratio,
    zone_of,
)
from .._errors import ArgumentError, warn
from .._jax.trees import Plain, is_traced
from .clock import as_times

_CALENDAR_UNITS = [int(unit_of(name).astype(int)) for name in ("month", "year")]


class Epoch(Plain):
    """A model's `t0` and `time_unit`. Dates and the unit are in microseconds, dates since 1970.

    A known start is static, since float32 would round it as an array leaf.
    """

    known_start: float = eqx.field(static=True, default=0.0)
    traced_start: Float[Array, ""] | None = None
    date: int | None = eqx.field(static=True, default=None)
    calendar: str | None = eqx.field(static=True, default=None)
    unit: int | None = eqx.field(static=True, default=None)
    zone: str | None = eqx.field(static=True, default=None)  # as `zone_of` gives it

    @property
    def start(self) -> Any:
        """In the model's own time."""
        return self.known_start if self.traced_start is None else self.traced_start

    @property
    def origin(self) -> tuple[int, int] | None:
        """The date from which time counts and its unit, if there are any."""
        return None if self.date is None or self.unit is None else (self.date, self.unit)

    @property
    def counts_in_months(self) -> bool:
        """Whether the unit is a month or a year, whose lengths vary in a calendar."""
        return self.unit in _CALENDAR_UNITS

    def dates(self, ts: Any, name: str = "ts") -> np.ndarray | None:
        """`ts` as dates, if it holds any. Text is read in the calendar of `t0`."""
        calendar = self.calendar
        if calendar is not None and not is_traced(ts) and np.asarray(ts).dtype.kind == "U":
            return in_calendar(ts, calendar, f"`{name}`")
        dates = as_dates(ts, name)
        if dates is not None and calendar not in (None, calendar_of(dates)):
            raise ArgumentError(
                f"`t0` is in the {calendar} calendar, but `{name}` is in the "
                f"{calendar_of(dates) or 'usual'} one. Convert it with xarray's `convert_calendar`."
            )
        return dates

    def times(self, ts: Any, name: str = "ts") -> Any:
        """`ts` as a vector of the model's own times, from numbers, dates or time differences."""
        dates = self.dates(ts, name)
        if dates is None and getattr(getattr(ts, "dtype", None), "kind", None) != "m":
            return as_times(ts, name)
        if self.unit is None or (dates is not None and self.date is None):
            example = "" if dates is None else f"t0='{as_text(dates.ravel()[:1])[0]}', "
            raise ArgumentError(
                f"`{name}` holds dates or durations, so the model must say what its time is, as in "
                f"Model(..., {example}time_unit='day')."
            )
        if dates is None:
            return as_times(np.asarray(ts) / np.timedelta64(self.unit, "us"), name)
        self.check_zone(zone_of(ts), name)
        start: Any = self.date
        calendar = calendar_of(dates)
        if calendar is None:
            since = dates - np.datetime64(start, "us")
            return as_times(since / np.timedelta64(self.unit, "us"), name)
        if self.calendar is None:
            warn(
                f"`t0` was taken to be in the {calendar} calendar, like `{name}`. Give it as a "
                "cftime date, such as the record's first, so that all other dates are read in that "
                "calendar too."
            )
            start = to_ticks(in_calendar(from_ticks(np.array(start), None), calendar, "`t0`"))
        unit = self.unit * (year_ratio(calendar) if self.counts_in_months else 1)
        return as_times((to_ticks(dates) - start) / unit, name)

    def check_zone(self, zone: str | None, name: str) -> None:
        """Dates without a zone count as UTC, though beside local ones they are likely local too."""
        if "" in (self.zone, zone) and (local := self.zone or zone):
            zoned, plain = (name, "t0") if zone else ("t0", name)
            warn(
                f"`{zoned}` is in the time zone {local}, but `{plain}` has none and is taken as "
                "UTC. Give both a zone, with pandas' `tz_localize`, or neither."
            )

    def check_decoded(self, data: Any) -> None:
        """Numbers count from `t0` in the model's unit, whatever units xarray's data give them."""
        for name, coordinate in getattr(data, "coords", {}).items():
            units = str(coordinate.attrs.get("units"))
            if self.origin and name in data.dims and " since " in units:
                warn(
                    f"The coordinate {name!r} is in {units}, but its numbers are taken as the "
                    "model's own time. Turn them into dates with `xarray.decode_cf`."
                )


def epoch_from(t0: Any, time_unit: Any) -> Epoch:
    """From the arguments of `Model`."""
    unit = None if time_unit is None else int(unit_of(time_unit).astype(int))
    date = as_dates(t0, "t0")
    if date is not None:
        if unit is None or date.ndim > 0 or date != date:
            raise ArgumentError("`t0` must be one number, or one date with a `time_unit`.")
        return Epoch(
            date=int(to_ticks(date)), calendar=calendar_of(date), unit=unit, zone=zone_of(t0)
        )
    setting(t0, "t0")
    if is_traced(t0):
        return Epoch(traced_start=t0, unit=unit)
    return Epoch(float(to_numpy(t0, "t0")), unit=unit)
