"""A sweep's finished runs on disk, with enough of its settings to refuse another sweep's."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np
from jax.experimental import multihost_utils

from ..._errors import ArgumentError
from ..._files import atomic
from ..._model.flat import flat_model
from ..paths.lookup import Setup
from . import fingerprint, format1
from .grid import Axis, Group
from .job import Job, Plan, stacked_cycles

FORMAT_VERSION = 2

Table = dict[str, np.ndarray]


class Checkpoint:
    """An .npz file with one array for each score, and a JSON header. The first process owns it.

    Settings are compared one by one, and only where both sides have them, so a release that adds
    a setting still opens older files.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        given: Setup,
        axes: dict[str, Axis],
        plan: Plan,
        groups: list[Group],
        jobs: list[Job],
    ):
        self.path, self._model = Path(path).expanduser(), given.model
        self._settings = _settings_of(given, axes, plan)
        self._header = {
            "version": FORMAT_VERSION,
            "settings": fingerprint.described(self._settings),
            "software": fingerprint.software(),
            "traces": [fingerprint.trace_digest(job) for job in jobs],
            "external": fingerprint.probe_external(
                flat_model(given.model, plan.records[0].inputs), given.model.t0
            ),
        }
        models = {id(m): m for m in (given.model, *(group.first.model for group in groups))}
        times, inputs = plan.records[0].times, plan.records[0].inputs
        probes = [fingerprint.probe(flat_model(model, inputs), times) for model in models.values()]
        self._probe = np.concatenate(probes)

    def restore(self, table: Table) -> Table:
        """The stored table, or the given one if there is no file yet."""
        problem: Exception | None = None
        columns = list(table)
        if jax.process_index() == 0:
            try:
                table = self._read(table) if self.path.exists() else table
                self.store(table)  # a path that cannot be written fails now, not after a batch
            except (ArgumentError, OSError) as error:
                problem = error
        if jax.process_count() > 1:
            failed, table = multihost_utils.broadcast_one_to_all((problem is not None, table))
            if failed and problem is None:
                problem = ArgumentError("The first process could not use the `checkpoint`.")
        if problem is not None:
            raise problem
        return {name: np.array(table[name]) for name in columns}

    def store(self, table: Table) -> None:
        if jax.process_index() == 0:
            header = self._header | {"columns": list(table)}
            with atomic(self.path) as draft, draft.open("wb") as file:
                np.savez(file, *table.values(), header=json.dumps(header), probe=self._probe)

    def _read(self, blank: Table) -> Table:
        advice = "Give another path, or delete it to start again."
        try:
            with np.load(self.path, allow_pickle=False) as file:
                header, probe = json.loads(str(file["header"])), file["probe"]
                version, _ = header["version"], header["settings"]
                table = {name: file[f"arr_{k}"] for k, name in enumerate(header["columns"])}
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ArgumentError(
                f"`checkpoint` {self.path} is not a sweep's file. {advice}"
            ) from None
        if version > FORMAT_VERSION:
            raise ArgumentError(f"{self.path} has format {version}. Upgrade dasflow to open it.")
        changed = self._differences(header, probe)
        if changed or set(table) != set(blank):
            raise ArgumentError(
                f"`checkpoint` {self.path} is from a sweep that differs in "
                f"{', '.join(changed[:5]) or 'its scores'}. {advice}"
            )
        code = fingerprint.users_code(self._settings)
        if code and header.get("software") != self._header["software"]:
            warnings.warn(
                f"`checkpoint` {self.path} was written by other software, so a change inside "
                f"{', '.join(code[:3])} may go unseen. If you made one, delete the file.",
                stacklevel=4,
            )
        return table

    def _differences(self, header: dict[str, Any], probe: np.ndarray) -> list[str]:
        stored, ours = header["settings"], fingerprint.described(self._settings)
        changed = [name for name, text in ours.items() if stored.get(name, text) != text]
        if header["version"] == 1:
            return changed + format1.differences(stored, probe, self._settings, self._model)
        is_comparable = header["software"] == self._header["software"]
        if is_comparable and not changed and header["traces"] != self._header["traces"]:
            code = " or ".join(fingerprint.users_code(self._settings)[:4]) or "a setting"
            changed.append(f"what {code} computes (its code, or the values that it reads)")
        steps = [
            np.array([each.get("external") or [np.nan] * 2]) for each in (header, self._header)
        ]
        if not (fingerprint.probes_agree(probe, self._probe) and fingerprint.probes_agree(*steps)):
            changed.append("the model's equations")
        return changed


def _settings_of(given: Setup, axes: dict[str, Axis], plan: Plan) -> dict[str, Any]:
    """These names are part of the format."""
    timeline, records = stacked_cycles(plan.model, plan).timeline, plan.records
    settings = given._asdict() | {
        "repeats": plan.repeats,
        "burn_in": plan.burn_in,
        "grid": [[path, *axis] for path, axis in axes.items()],
        "scores": plan.objectives,
        "key": jr.key_data(plan.key),
        "initial": plan.initial,
        "resimulate": plan.resimulate,
        "twins": plan.draws_twins,
        "inputs": [record.inputs for record in records],
        "data.1": plan.model.t0,
    }
    data: dict[str, Any] = {
        "schedule.times": timeline.times,
        "schedule.intervals.duration": timeline.intervals.duration,
    }
    if plan.draws_twins:  # one record, without its axis
        data = {name: values[0] for name, values in data.items()}
        data["ys"] = np.zeros((timeline.times.size, 1), jax.dtypes.canonicalize_dtype(float))
    else:
        data["ys"] = np.stack([record.values for record in records])
        data["truth"] = None if records[0].truth is None else np.stack([r.truth for r in records])
    return settings | {f"data.0.{name}": values for name, values in data.items()}
