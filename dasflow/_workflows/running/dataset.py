"""A result as an xarray dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray

_DIMENSIONS: dict[str, tuple[str, ...]] = {
    "mean": ("time", "variable"),
    "variance": ("time", "variable"),
    "forecast_mean": ("time", "variable"),
    "forecast_variance": ("time", "variable"),
    "log_likelihoods": ("time",),
    "innovations": ("time", "observation"),
    "cov": ("saved_time", "variable", "other_variable"),
    "log_likelihood": (),
    "status": (),
    "failed_at": (),
}


def result_dataset(result: Any, every: int) -> "xarray.Dataset":
    """See `Result.to_xarray`. States were saved in every n-th cycle."""
    import xarray

    batch = tuple(f"batch_{axis}" for axis in range(np.ndim(result.status)))
    arrays = {name: (dims, getattr(result, name)) for name, dims in _DIMENSIONS.items()}
    for name, values in result.diagnostics.items():
        further = (f"{name}_{axis}" for axis in range(values.ndim - len(batch) - 1))
        arrays.setdefault(name, (("time", *further), values))
    if hasattr(result.states, "particles"):
        arrays["particles"] = ("saved_time", "member", "variable"), result.states.particles
    if hasattr(result.states, "particles") and hasattr(result.states, "weights"):
        arrays["weights"] = ("saved_time", "member"), result.states.weights
    dataset = xarray.Dataset(
        {name: (batch + dims, np.asarray(x)) for name, (dims, x) in arrays.items() if x is not None}
    )
    times = _shared_times(result)
    coordinates = {
        "time": times,
        "saved_time": None if times is None else times[::every],
        "variable": result.names,
        "other_variable": result.names,
        "observation": result.observation_names,
    }
    return dataset.assign_coords(
        {k: np.array(v) for k, v in coordinates.items() if v is not None and k in dataset.dims}
    )


def _shared_times(result: Any) -> np.ndarray | None:
    """The dates or the times, unless they differ among the runs of a batch."""
    if result.dates is not None:
        return result.dates
    times = np.asarray(result.times)
    times = times.reshape(-1, times.shape[-1])
    return times[0] if (times == times[0]).all() else None
