"""Describe a dataset by the CF conventions."""

import json
from typing import Any

from .._data.calendar import is_dated

_GLOBAL = {"Conventions": "CF-1.11", "title": "Output of a dasflow filter", "source": "dasflow"}
_LONG_NAMES = {
    "mean": "mean after the analysis",
    "variance": "variance after the analysis",
    "forecast_mean": "mean before the analysis",
    "forecast_variance": "variance before the analysis",
    "log_likelihoods": "log-likelihood of each observation given the earlier ones",
    "log_likelihood": "log-likelihood of the record",
    "innovations": "observation less its forecast",
    "observed": "number of entries observed",
    "failed_at": "index of the cycle that failed, or -1",
    "status": "code of how the run ended, 0 if it finished",
}
# A sweep's table notes here what it was given, so that it loads as it was saved.
_ADDED = "dasflow_described"


def by_conventions(dataset: Any, is_table: bool) -> Any:
    """A copy with the attributes that CF asks for, where it has none of its own."""
    dataset, added = dataset.copy(), {}
    for name, variable in dataset.variables.items():
        wanted = {"long_name": _LONG_NAMES.get(name, str(name).replace("_", " "))}
        if name in ("time", "saved_time") and is_dated(variable.values):
            wanted |= {"standard_name": "time", "axis": "T"}
        elif name in ("time", "saved_time") and variable.dtype.kind == "f":
            wanted = {"long_name": "time in the model's own unit", "units": "1"}
        added[name] = [key for key in wanted if key not in variable.attrs]
        variable.attrs = wanted | variable.attrs
        if name in dataset.dims and variable.dtype.kind == "f":  # a coordinate has no gaps
            variable.encoding = variable.encoding | {"_FillValue": None}
    added[""] = [key for key in _GLOBAL if key not in dataset.attrs]
    dataset.attrs = _GLOBAL | dataset.attrs | ({_ADDED: json.dumps(added)} if is_table else {})
    return dataset


def without_conventions(table: Any) -> Any:
    """A table as it was before `by_conventions`."""
    for name, keys in json.loads(table.attrs.pop(_ADDED, "{}")).items():
        for key in keys:
            (table.variables[name] if name else table).attrs.pop(key, None)
    return table
