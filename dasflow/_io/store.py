"""Results, sweeps, states and weights as netCDF files. docs/files.md describes the format."""

import csv
import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.random as jr
import numpy as np

from .._data.calendar import as_text
from .._data.netcdf import open_netcdf
from .._distributions.diffuse import Coefficients, DiffuseGaussian
from .._distributions.ensemble import Ensemble
from .._distributions.gaussian import FactoredGaussian, Gaussian, is_diffuse
from .._distributions.grid import GridDensity
from .._distributions.low_rank import LowRankEnsemble
from .._distributions.mixture import FactoredMixture, GaussianMixture
from .._distributions.predictions import Predictions
from .._distributions.structured import Structured, flat_of
from .._errors import ArgumentError
from .._files import atomic
from .._filters.flow.mollified import MollifiedEnsemble
from .._filters.iterative.lagged import LaggedEnsemble
from .._filters.iterative.var4d import Trajectory
from .._filters.mixture.agm import KernelEnsemble
from .._filters.mixture.scouts import ScoutedEnsemble
from .._filters.particle.proposals import NoisyEnsemble
from .._jax.trees import is_key, replace
from .._measurements.likelihoods import NegativeBinomial, Poisson, StudentT
from .._structures.fields import Coordinate, Field
from .._structures.frozen import Frozen
from .._structures.layout import Layout, arranged
from .._structures.leaves import Leaf
from .._workflows.calibrating.calibrated import Calibrated
from .._workflows.cycling.state import Cursor, RunState, cursor_of, is_at_rest
from .._workflows.running.labels import Labels
from .._workflows.running.result import Result, labels_of, structured, unstructured
from .._workflows.training.trained import Trained
from .._workflows.tuning.tuned import Tuned
from .conventions import by_conventions, without_conventions
from .weights import Weights, as_stored, restored

FORMAT_VERSION = 3

# These names and their fields' names are part of the format. Nothing else is ever constructed.
_CLASSES: dict[str, type] = {
    "Result": Result,
    "RunState": RunState,
    "Labels": Labels,
    "Ensemble": Ensemble,
    "KernelEnsemble": KernelEnsemble,
    "MollifiedEnsemble": MollifiedEnsemble,
    "NoisyEnsemble": NoisyEnsemble,
    "LowRankEnsemble": LowRankEnsemble,
    "Gaussian": Gaussian,
    "FactoredGaussian": FactoredGaussian,
    "GaussianMixture": GaussianMixture,
    "FactoredMixture": FactoredMixture,
    "GridDensity": GridDensity,
}
# A file that holds none of these is of format 1, which older releases open too.
_SINCE_2: dict[str, type] = {
    "Structured": Structured,
    "Predictions": Predictions,
    "StudentT": StudentT,
    "Poisson": Poisson,
    "NegativeBinomial": NegativeBinomial,
    "Window": LaggedEnsemble,
    "Trajectory": Trajectory,
    "Leaf": Leaf,
    "Field": Field,
    "Coordinate": Coordinate,
}
# A cursor is only in a kernel's state after a forecast, after a fault, or with held inputs.
_SINCE_3: dict[str, type] = {
    "Cursor": Cursor,
    "DiffuseGaussian": DiffuseGaussian,
    "Coefficients": Coefficients,
    "ScoutedEnsemble": ScoutedEnsemble,
    "Weights": Weights,
    "Trained": Trained,
    "Tuned": Tuned,
    "Calibrated": Calibrated,
}
_CLASSES |= _SINCE_2 | _SINCE_3
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Write a `Result`, its `.state`, a distribution, a sweep's table, a filter's weights, or the
    output of `train`, `tune` or `calibrate`.

    The file appears whole or not at all. It is netCDF, which xarray opens too. A path that ends
    in .csv gets a table for spreadsheets, which `load` does not read: a result's means and
    variances, or one row for each run of a sweep.

    Examples:
        >>> e = df.experiments.nile()
        >>> result = df.assimilate(df.Kalman(), e.model, e.ts, e.ys)
        >>> df.save(result, "nile.nc")
        >>> df.save(result, "nile.csv")
    """
    import xarray

    value, is_table = as_stored(value), isinstance(value, xarray.Dataset)
    if not is_table and type(value) not in _NAMES:
        raise ArgumentError(
            "`value` must be a Result, its state, a distribution, a sweep's table, a filter or a "
            f"fit, but got a {type(value).__name__}. The call is save(value, path)."
        )
    if Path(path).suffix.lower() == ".csv":
        return _write_csv(value, path)
    dataset = value.copy() if is_table else xarray.Dataset()
    if isinstance(value, Result):
        dataset = _without_complex(value.to_xarray())
        value = unstructured(value)
    layout = None if is_table else _encode(value, "", dataset)
    text = json.dumps(layout)
    is_new = any(f'"class": "{name}"' in text for name in _SINCE_2)
    is_new |= '["calendar", "' in text
    is_newest = any(f'"class": "{name}"' in text for name in _SINCE_3)
    is_newest |= is_diffuse(flat_of(value)) or '["is_prior", ' in text
    is_newest |= isinstance(value, Result) and labels_of(value).period is not None
    version = 3 if is_newest else 1 + is_new
    dataset.attrs |= {"dasflow_format": version, "dasflow_layout": text}
    with atomic(path) as draft:
        by_conventions(dataset, is_table).to_netcdf(draft, engine="h5netcdf")


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote, with NumPy arrays in the precision that they had.

    No code is read or run. The state of a filter of your own comes back as a dict of its fields,
    from which `assimilate(state=)` resumes all the same.

    Args:
        path: the file.
        like: for a filter or the output of `train`, a filter that is built as that one was. It
            comes back with the stored numbers. For the output of `tune`, the `(filter, model)` that
            it was given. Without them the fit has its `params`, but no `filter` or `model`.

    Examples:
        >>> df.save(df.Gaussian(2.0, 1.0), "prior.nc")
        >>> print(df.load("prior.nc").mean)
        [2.]
    """
    file = Path(path).expanduser()
    file.stat()
    try:
        dataset = open_netcdf(file)
        version, layout = (dataset.attrs.pop(f"dasflow_{name}") for name in ("format", "layout"))
        if version <= FORMAT_VERSION:
            value = (
                without_conventions(dataset)
                if layout == "null"
                else _decode(json.loads(layout), dataset)
            )
            value = structured(value) if isinstance(value, Result) else value
    except (OSError, ValueError, KeyError):
        raise ArgumentError(
            f"{file} is damaged, or `save` did not write it. For data, use `read_observations`."
        ) from None
    if version > FORMAT_VERSION:
        raise ArgumentError(f"{file} has format {version}. Upgrade dasflow to open it.")
    return restored(value, like, str(file))


def _without_complex(dataset: Any) -> Any:
    """netCDF has no complex numbers, so each becomes two variables."""
    for name in [name for name, array in dataset.data_vars.items() if array.dtype.kind == "c"]:
        parts = {f"{name}_real": dataset[name].real, f"{name}_imag": dataset[name].imag}
        dataset = dataset.drop_vars(name).assign(parts)
    return dataset


def _places(layout: Layout) -> Any:
    """A layout's structure in plain containers. A class of the user's becomes a dict."""
    if _is_plain(layout.tree):
        return layout.tree.unflatten(layout.order)
    places: dict[str, Any] = {}
    for place, leaf in enumerate(layout.leaves):
        node, (*branches, last) = places, leaf.name.split(".")
        for name in branches:
            node = node.setdefault(name, {})
        node[last] = place
    return places


def _is_plain(tree: Any) -> bool:
    node = tree.node_data()
    return node is None or (node[0] in (dict, list, tuple) and all(map(_is_plain, tree.children())))


def _encode(value: Any, path: str, dataset: Any) -> Any:
    """A description of `value` for JSON. Its arrays go into the dataset, unless they are there."""
    if isinstance(value, Layout):
        parts = {"leaves": value.leaves, "places": _places(value)}
        return {name: _encode(part, f"{path}.{name}", dataset) for name, part in parts.items()}
    if isinstance(value, Frozen):
        kind = value.values.dtype
        if kind.kind in "US":
            # Latin-1 has a character for every byte.
            texts = np.char.decode(value.values, "latin-1") if kind.kind == "S" else value.values
            return {
                "frozen": {"list": texts.ravel().tolist()},
                "type": kind.str,
                "shape": value.values.shape,
            }
        stored = value.values.view(np.int64) if kind.kind in "mM" else value.values
        return {"frozen": _encode(stored, path, dataset), "type": kind.str, "shape": stored.shape}
    if isinstance(value, bytes):
        return {"dates": _encode(np.frombuffer(value, np.int64), path, dataset)}
    if is_key(value):
        return {"key": _encode(jr.key_data(value), path, dataset), "kind": str(jr.key_impl(value))}
    if eqx.is_array(value):
        array, name = np.asarray(value), re.sub(r"[^\w.]", "_", path.strip("."))
        short = name.removeprefix("diagnostics.").removeprefix("states.")
        if short in dataset.data_vars and np.array_equal(dataset[short], array, equal_nan=True):
            return {"array": short}
        described, name = name.replace(".", " "), re.sub(r"\.+", "_", name)
        name = name if name[:1].isalpha() else f"array{name}"
        while name in dataset.variables:
            name += "_"
        dataset[name] = (
            [f"{name}_{axis}" for axis in range(array.ndim)],
            array,
            {"long_name": described},
        )
        return {"array": name}
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        items = [_encode(item, f"{path}.{k}", dataset) for k, item in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": items}
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, RunState) and is_at_rest(value):
            del fields["_cursor"]
        if isinstance(value, Labels) and value.period is None:  # so that the format can stay older
            del fields["period"]
        if isinstance(value, LaggedEnsemble) and not np.any(value.is_prior):
            del fields["is_prior"]
        fields.pop("_is_diffuse", None)  # a Gaussian's variances show it
    elif isinstance(value, dict | tuple):
        fields = value if isinstance(value, dict) else value._asdict()  # type: ignore[attr-defined]
    else:
        raise ArgumentError(
            f"`{path.strip('.')}` holds a {type(value).__name__}, which cannot be saved."
        )
    encoded = [[key, _encode(item, f"{path}.{key}", dataset)] for key, item in fields.items()]
    return {"class": _NAMES.get(type(value)), "fields": encoded}


def _decode(layout: Any, dataset: Any) -> Any:
    match layout:
        case {"leaves": leaves, "places": places}:
            return arranged(_decode(leaves, dataset), _decode(places, dataset))
        case {"frozen": inner, "type": kind, "shape": shape}:
            array = np.reshape(_decode(inner, dataset), shape)
            is_bytes = np.dtype(kind).kind == "S" and array.size
            return Frozen((np.char.encode(array, "latin-1") if is_bytes else array).astype(kind))
        case {"dates": inner}:
            return _decode(inner, dataset).tobytes()
        case {"key": inner, "kind": kind}:
            return jr.wrap_key_data(_decode(inner, dataset), impl=kind)
        case {"array": name}:
            return dataset[name].values
        case {"list": items} | {"tuple": items}:
            return (list if "list" in layout else tuple)(_decode(item, dataset) for item in items)
        case {"class": name, "fields": fields}:
            values = {key: _decode(item, dataset) for key, item in fields}
            return values if name is None else _instance(_CLASSES[name], values)
    return layout


def _instance(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    value = replace(object.__new__(kind), **fields)
    if kind is LaggedEnsemble and "is_prior" not in fields:
        return replace(value, is_prior=np.zeros(value.particles.shape[:-2], bool))
    if kind is Gaussian:
        return replace(value, _is_diffuse=bool(np.isposinf(value.cov).any()))
    return replace(value, _cursor=cursor_of(value)) if kind is RunState else value


def _write_csv(value: Any, path: str | os.PathLike[str]) -> None:
    if isinstance(value, Result) and value.flat.mean.ndim == 2:
        given, value = value.names, value.flat
        names = given or [f"x[{index}]" for index in range(value.mean.shape[1])]
        # With a word in front, no spreadsheet takes a name for a formula, a number or a date.
        header = ["time", *(f"{kind} of {name}" for kind in ("mean", "variance") for name in names)]
        times = np.asarray(value.times) if value.dates is None else as_text(value.dates)
        rows = zip(times, *np.asarray(value.mean).T, *np.asarray(value.variance).T, strict=True)
    elif hasattr(value, "to_dataframe"):
        frame = value.to_dataframe().reset_index()
        header = [_as_text(str(name)) for name in frame.columns]
        rows = zip(*(map(_as_text, frame[name]) for name in frame.columns), strict=True)
    else:
        raise ArgumentError("Only one run's Result or a sweep's table fits in a CSV file. Use .nc.")
    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([header, *rows])


def _as_text(cell: Any) -> Any:
    """Mark a text that a spreadsheet would read as something else."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    is_risky = isinstance(cell, str) and re.match(
        rf"(?i)[\W\d]|({months})[a-z]*\W*\d|(true|false)$", cell
    )
    return f"'{cell}" if is_risky else cell
