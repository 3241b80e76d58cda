"""A result as an xarray dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._structures.layout import Layout

if TYPE_CHECKING:
    import xarray

_DIMENSIONS: dict[str, tuple[str, ...]] = {
    "mean": ("time", "variable"),
    "variance": ("time", "variable"),
    "forecast_mean": ("time", "variable"),
    "forecast_variance": ("time", "variable"),
    "log_likelihoods": ("time",),
    "innovations": ("time", "observation"),
    "rejected": ("time", "observation"),
    "cov": ("saved_time", "variable", "other_variable"),
    "log_likelihood": (),
    "status": (),
    "failed_at": (),
}


def result_dataset(result: Any, every: int, layout: Layout | None) -> "xarray.Dataset":
    """See `Result.to_xarray`. States were saved in every n-th cycle."""
    import xarray

    batch = tuple(f"batch_{axis}" for axis in range(np.ndim(result.status)))
    arrays = {name: (dims, getattr(result, name)) for name, dims in _DIMENSIONS.items()}
    if result.predictions is not None:
        arrays["predicted_mean"] = ("time", "observation"), result.predictions.mean
        arrays["predicted_variance"] = ("time", "observation"), result.predictions.variance
    for name, values in result.diagnostics.items():
        further = (f"{name}_{axis}" for axis in range(values.ndim - len(batch) - 1))
        arrays.setdefault(name, (("time", *further), values))
    if hasattr(result.states, "particles"):
        arrays["particles"] = ("saved_time", "member", "variable"), result.states.particles
    if hasattr(result.states, "particles") and hasattr(result.states, "weights"):
        arrays["weights"] = ("saved_time", "member"), result.states.weights
    variables: dict[str, Any] = {}
    for name, (dims, values) in arrays.items():
        if values is None:
            continue
        if layout is None or dims[-1:] != ("variable",):
            variables[name] = batch + dims, np.asarray(values)
        else:
            variables |= _by_leaf(name, batch + dims[:-1], np.asarray(values), layout)
    dataset = xarray.Dataset(variables)
    times, names = _shared_times(result), result.names
    if names is None and layout is not None and "variable" in dataset.dims:
        names = layout.names
    coordinates = {
        "time": times,
        "saved_time": None if times is None else times[::every],
        "variable": names,
        "other_variable": names,
        "observation": result.observation_names,
    }
    return dataset.assign_coords(
        {k: np.array(v) for k, v in coordinates.items() if v is not None and k in dataset.dims}
    )


def _by_leaf(kind: str, front: tuple[str, ...], rows: np.ndarray, layout: Layout) -> dict[str, Any]:
    """A variable for each leaf, such as `mean_level`, with a field's own coordinates."""
    import xarray

    variables = {}
    for leaf, where in zip(layout.leaves, layout.stretches.values(), strict=True):
        values = leaf.unflatten(rows[..., where.start : where.stop], np.nan)
        dims = tuple(f"{leaf.name or 'axis'}_{axis}" for axis in range(len(leaf.shape)))
        coords, attributes = None, {}
        if leaf.field is not None:
            dims, coords, attributes = (
                leaf.field.dims,
                leaf.field.as_coords(),
                dict(leaf.field.attributes),
            )
        if kind.endswith("variance"):
            units = attributes.get("units")
            attributes = {} if units is None else {"units": f"({units})^2"}
        name = f"{kind}_{leaf.name}" if leaf.name else kind
        variables[name] = xarray.DataArray(values, coords, front + dims, attrs=attributes)
    return variables


def _shared_times(result: Any) -> np.ndarray | None:
    """The dates or the times, unless they differ among the runs of a batch."""
    if result.dates is not None:
        return result.dates
    times = np.asarray(result.times)
    times = times.reshape(-1, times.shape[-1])
    return times[0] if (times == times[0]).all() else None
