"""Pictures with time on the horizontal axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.values import instance, to_numpy
from .._data.calendar import calendar_of, is_dated, to_ticks, unit_of, year_ratio
from .._data.tables import Columns, field_times, own_times, unpack
from .._distributions.marginals import Marginals, marginals
from .._errors import ArgumentError
from .._structures.layout import has_structure
from .._workflows.running.result import Result, labels_of, of_entries, thinning_of
from .._workflows.running.samples import variable_in
from .._workflows.running.truth import as_observed, matching
from ..scores._predictions import predictions_in
from ._axes import Axes, axes


def estimate(
    result: Result,
    variable: int | str = 0,
    *,
    ys: Any = None,
    truth: Any = None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable's mean, with bands of one and two standard deviations.

    Args:
        result: a run.
        variable: the variable's index or name.
        ys: its observations: a vector, a matrix with one column for each variable, or a table
            with a column of its name. A table with its own times is drawn at those.
        truth: its true values, in the same form.
        transform: an increasing function to draw everything through, such as `np.exp`.
        ax: the axes to draw on.

    Examples:
        >>> e = df.experiments.nile()
        >>> result = df.assimilate(df.Kalman(), e.model, e.ts, e.ys)
        >>> ax = df.plot.estimate(result, ys=e.ys)
    """
    (index, name), times = _variable(result, variable), times_of(result)
    ax, shown = axes(ax), transform or np.asarray
    mean, sd = _unwrapped_mean(result, index), np.sqrt(result.flat.variance[:, index])
    (line,) = ax.plot(times, shown(mean), label="estimate")
    for width, label in ((2, "±1 and ±2 s.d."), (1, None)):
        band = shown(mean - width * sd), shown(mean + width * sd)
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.18, lw=0, label=label)
    _overlay(ax, result, index, ys, truth, shown)
    return along_time(ax, result, name)


def predictions(
    result: Result, entry: int | str = 0, *, ys: Any = None, ax: Axes | None = None
) -> Axes:
    """The predictions of one entry of the observation: their median, and 50% and 90% bands.

    Args:
        result: a forecast, or a run with `Save(predictions=True)`.
        entry: the entry's index, or the name of its column.
        ys: the observations: a vector, a matrix like the run's, or a table. A table with its own
            times is drawn at those. Entries that the run set aside are crossed.
        ax: the axes to draw on.

    Examples:
        >>> e = df.experiments.nile()
        >>> result = df.assimilate(df.Kalman(), e.model, e.ts, e.ys, save=df.Save(predictions=True))
        >>> ax = df.plot.predictions(result, ys=e.ys)
    """
    _variable(result, 0)
    levels = np.asarray(predictions_in(result).quantile([0.05, 0.25, 0.5, 0.75, 0.95]))
    # The entries stand where a result has its variables.
    names = result.observation_names or tuple(f"y[{k}]" for k in range(levels.shape[-1]))
    entries = of_entries(result, levels[2])
    index = _variable(entries, entry)[0]
    ax, times, levels = axes(ax), times_of(result), levels[..., index]
    (line,) = ax.plot(times, levels[2], label="predicted")
    for low, high, label in ((0, 4, "50% and 90%"), (1, 3, None)):
        band = levels[low], levels[high]
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.18, lw=0, label=label)
    ys = None if ys is None else as_observed(ys, labels_of(result))
    _overlay(ax, entries, index, ys, None, np.asarray)
    if ys is not None and result.rejected is not None and result.rejected[:, index].any():
        drawn = ax.lines[-1]
        is_out = np.isin(
            np.asarray(drawn.get_xdata()), times[np.asarray(result.rejected[:, index])]
        )
        ax.plot(*(np.asarray(xy)[is_out] for xy in drawn.get_data()), "kx", label="set aside")
    return along_time(ax, result, names[index])


def density(
    result: Result,
    variable: int | str = 0,
    *,
    ys: Any = None,
    truth: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable's distribution through time, in which two modes show as two bands.

    The run needs `Save(states=True)`. The arguments are those of `estimate`.

    Examples:
        >>> e = df.experiments.nile()
        >>> result = df.assimilate(df.Kalman(), e.model, e.ts, e.ys, save=df.Save(states=True))
        >>> ax = df.plot.density(result, ys=e.ys)
    """
    index, name = _variable(result, variable)
    if result.states is None:
        raise ArgumentError("`density` needs the run's states. Pass `save=Save(states=True)`.")
    flat = result.flat
    reach = 3 * np.sqrt(flat.variance[:, index])
    reach = np.where(np.isinf(reach), np.nan, reach)  # as at a diffuse start
    mean = _unwrapped_mean(result, index)
    low, high = np.nanmin(mean - reach), np.nanmax(mean + reach)
    turns = (mean - flat.mean[:, index])[:: thinning_of(result)]
    edges = jnp.linspace(low, high, 81, dtype=reach.dtype)

    def masses(inputs: tuple[Any, Any]) -> Any:
        each, turn = marginals(inputs[0]), inputs[1]
        # Members are drawn as wide as a row of the picture.
        variances = (
            jnp.diff(edges[:2]) ** 2 if each.variances is None else each.variances[:, [index]]
        )
        return jnp.diff(
            Marginals(each.weights, each.centres[:, [index]] + turn, variances).cdf(edges)
        )

    heights = np.asarray(jax.lax.map(masses, (flat.states, turns))).T / float(edges[1] - edges[0])
    ax, times = axes(ax), times_of(result)[:: thinning_of(result)]
    top = np.nanquantile(heights.max(axis=0), 0.8)
    mesh = ax.pcolormesh(
        times, (edges[1:] + edges[:-1]) / 2, heights, cmap="Blues", vmin=0, vmax=top
    )
    ax.figure.colorbar(mesh, ax=ax, label="density", pad=0.01, extend="max")
    _overlay(ax, result, index, ys, truth, np.asarray)
    ax.set_ylim(low, high)
    return along_time(ax, result, name)


def field(result: Result, values: Any = None, *, ax: Axes | None = None) -> Axes:
    """All variables through time, as colours.

    Args:
        result: a run.
        values: a (time, state) array to draw in place of its mean, such as its error.
        ax: the axes to draw on.

    Examples:
        >>> e = df.experiments.lorenz96(cycles=50)
        >>> result = df.forecast(df.EnKF(5), e.model, e.ts, key=jr.key(0))
        >>> ax = df.plot.field(result)
    """
    _variable(result, 0)
    mean = result.flat.mean
    given = mean if values is None else values
    shown = np.asarray(matching(given, mean.shape, result.times, labels_of(result), "values"))
    ax, top = axes(ax), np.nanmax(np.abs(shown))
    style: Any = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if np.nanmin(shown) < 0 else {}
    mesh = ax.pcolormesh(times_of(result), np.arange(shown.shape[1]), shown.T, **style)
    ax.figure.colorbar(mesh, ax=ax, label="mean" if values is None else None, pad=0.01)
    return along_time(ax, result, "variable")


def _variable(result: Result, variable: int | str) -> tuple[int, str]:
    return variable_in(instance(result, "result", Result, "that of `assimilate`"), variable)


def times_of(result: Result) -> np.ndarray:
    return np.asarray(result.times) if result.dates is None else _drawable(result.dates)


def _drawable(times: np.ndarray) -> np.ndarray:
    """matplotlib knows no climate model's calendar, so those dates become years."""
    calendar = calendar_of(times)
    if calendar is None:
        return times
    return 1970 + to_ticks(times) / (unit_of("year").astype(int) * year_ratio(calendar))


def _overlay(ax: Axes, result: Result, index: int, ys: Any, truth: Any, shown: Any) -> None:
    for given, label, style in ((truth, "truth", "k-"), (ys, "observed", "C3.")):
        if given is None:
            continue
        layout = labels_of(result).layout
        if layout is not None and _is_state(given):
            columns = Columns(
                field_times(given) if hasattr(given, "coords") else None,
                layout.flatten(given, label, 1),
                None,
            )
        else:
            columns = unpack(given, known=labels_of(result).names)
        values, times = _column(columns, result, index, label), own_times(columns)
        if times is None or is_dated(times) != (result.dates is not None):
            times = times_of(result)
        if len(values) != len(times):
            raise ArgumentError(
                f"The {label} values must have one row for each of the {len(times)} times, or "
                f"their own times of the result's kind, but have {len(values)} rows."
            )
        values = _beside_mean(values, _drawable(times), result, index)
        ax.plot(_drawable(times), shown(values), style, lw=0.8, ms=5, label=label)


def _period_of(result: Result, index: int) -> float:
    period = labels_of(result).period
    return 0.0 if period is None else period[index]


def _unwrapped_mean(result: Result, index: int) -> np.ndarray:
    """An angle is drawn on through its turns, so that its line has no jumps."""
    mean, period = np.asarray(result.flat.mean[:, index]), _period_of(result, index)
    return np.unwrap(mean, period=period) if period else mean


def _beside_mean(values: np.ndarray, times: np.ndarray, result: Result, index: int) -> np.ndarray:
    """An angle's values on the turn of the line that is drawn at about their times."""
    period, own = _period_of(result, index), times_of(result)
    if not period:
        return values
    rows = np.minimum(np.searchsorted(own, times), len(own) - 1)
    mean = np.nan_to_num(_unwrapped_mean(result, index))[rows]
    return values - period * np.round((values - mean) / period)


def _is_state(given: Any) -> bool:
    """Whether these are whole states in their structure, and not a table or a series."""
    return not hasattr(given, "iloc") and has_structure(given, 1)


def _column(columns: Columns, result: Result, index: int, label: str) -> np.ndarray:
    """The values that belong to one variable: by name, or by position if they have no names."""
    values = np.atleast_1d(to_numpy(columns.values, label))
    values, name, labels = (
        values.reshape(len(values), -1),
        _variable(result, index)[1],
        labels_of(result),
    )
    given = [column.casefold() for column in columns.names or ()]
    # A variable goes by its own name, and by that of the column that observed it in the run.
    aliases = [(k, alias) for k, alias in enumerate(labels.variables or ())]
    aliases += zip(labels.observed or (), labels.observation_names or (), strict=False)
    width = result.flat.mean.shape[1]
    index %= width
    for alias in [name, *(alias for k, alias in aliases if k == index)]:
        if alias.casefold() in given:
            return values[:, given.index(alias.casefold())]
    if not (given and aliases) and values.shape[1] in (1, width):
        return values[:, min(index, values.shape[1] - 1)]
    found = f"the columns {list(columns.names)[:10]}" if columns.names else f"shape {values.shape}"
    raise ArgumentError(
        f"The {label} values have {found}, and so no column for {name!r}. Rename one, or pass a "
        "plain vector with one entry for each time."
    )


def along_time(ax: Axes, result: Result, name: str) -> Axes:
    ax.set_xlabel("time" if result.dates is None else "date")
    ax.set_ylabel(name, parse_math=False)
    if result.dates is None:
        ax.locator_params(axis="x", integer=True)
    elif calendar_of(result.dates) is not None:
        ax.set_xlabel(f"year of the {calendar_of(result.dates)} calendar")
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", fontsize="small", ncols=4)
    return ax
