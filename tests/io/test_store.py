import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dasflow as df

KEY = jr.key(0)
MODEL = df.Model(
    df.SDE(df.systems.Bernoulli(), 0.5, dt=0.25),
    df.Observation(noise=1.0),
    df.Gaussian([0.0, 1.0], 0.3),
    t0="2024-01-01",
    time_unit="day",
    names=["=1+1", "SEPT2"],
)
DATES = np.arange("2024-01-02", "2024-01-08", dtype="datetime64[D]")
YS = np.random.default_rng(0).normal(size=(6, 2))


class Last(NamedTuple):
    mean: jax.Array
    variance: jax.Array


class Nudging(df.Filter):
    def init(self, model, *, key):
        return Last(model.prior.mean, model.prior.variance)

    def forecast(self, state, transition, *, key):
        return state

    def analyse(self, state, measurement, *, key):
        mean = (state.mean + measurement.y) / 2
        return Last(mean, state.variance), {"log_likelihood": measurement.log_likelihood(mean)}


@pytest.mark.parametrize(
    "filter",
    [
        df.GaussianSum(),
        df.AGM(8, threshold=0.5),
        df.GridFilter(-4, 4, 24),
        df.MollifiedEnKF(8, 0.1),
        Nudging(),
    ],
)
def test_result_comes_back_whole_and_resumes(filter, tmp_path):
    def run(rows, **options):
        return df.assimilate(
            filter, MODEL, DATES[rows], YS[rows], key=KEY, save=df.Save(states=True), **options
        )

    first = run(slice(3))
    df.save(first, tmp_path / "a.nc")
    loaded = df.load(tmp_path / "a.nc")
    assert sorted(x.tobytes() for x in jax.tree.leaves(loaded)) == sorted(
        np.asarray(x).tobytes() for x in jax.tree.leaves(first)
    )
    assert loaded.names == first.names and np.all(loaded.dates == DATES[:3])
    assert_array_equal(
        xr.load_dataset(tmp_path / "a.nc")["mean"].sel(variable="SEPT2"), first.mean[:, 1]
    )
    assert_array_equal(
        run(slice(3, 6), state=loaded.state).mean, run(slice(3, 6), state=first.state).mean
    )


def test_state_resumes_in_a_new_process(tmp_path):
    nile = df.experiments.nile()
    whole = df.assimilate(df.EnKF(10), nile.model, nile.ts, nile.ys, key=KEY)
    half = df.assimilate(df.EnKF(10), nile.model, nile.ts[:50], nile.ys[:50], key=KEY)
    df.save(half.state, tmp_path / "state.nc")
    code = (
        "import jax, dasflow as df; e = df.experiments.nile(); state = df.load('state.nc');"
        "r = df.assimilate(df.EnKF(10), e.model, e.ts[50:], e.ys[50:], key=jax.random.key(0),"
        "state=state); print(r.mean.tolist())"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert_allclose(json.loads(printed), whole.mean[50:], rtol=1e-9)


def test_sweep_table_and_csv_text(tmp_path):
    table = xr.Dataset(
        {"rmse": (("filter", "repeat"), [[-1.0], [2.0]])}, {"filter": ["=A1", "1-2"]}
    )
    df.save(table, tmp_path / "a.nc")
    assert df.load(tmp_path / "a.nc").identical(table)
    df.save(table, tmp_path / "a.csv")
    df.save(df.assimilate(df.GaussianSum(), MODEL, DATES, YS), tmp_path / "b.csv")
    a, b = (
        list(csv.reader((tmp_path / n).read_text("utf-8-sig").splitlines()))
        for n in ("a.csv", "b.csv")
    )
    assert a[1:] == [["'=A1", "0", "-1.0"], ["'1-2", "0", "2.0"]]
    assert b[0][:3] == ["time", "mean of =1+1", "mean of SEPT2"] and b[1][0] == "2024-01-02"


def test_failed_write_keeps_the_old_file_and_other_files_are_refused(tmp_path):
    path = tmp_path / "a.nc"
    df.save(df.Gaussian(1.0, 2.0), path)
    with pytest.raises((TypeError, ValueError)):
        df.save(xr.Dataset({"a": ("x", [object()])}), path)
    assert df.load(path).cov == 2 and os.listdir(tmp_path) == ["a.nc"]
    xr.Dataset(attrs={"dasflow_format": 99, "dasflow_layout": "null"}).to_netcdf(
        path, engine="h5netcdf"
    )
    with pytest.raises(ValueError, match="format 99"):
        df.load(path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        df.load(path)


def test_files_of_format_1_still_open(tmp_path):
    """These files were written once and must never be written again."""
    folder, nile = Path(__file__).parent / "format1", df.experiments.nile()
    stored = df.load(folder / "result.nc")
    rest = df.assimilate(df.Kalman(), nile.model, nile.ts[5:], nile.ys[5:], state=stored.state)
    assert stored.names == ("flow",)
    assert_allclose(stored.log_likelihood + rest.log_likelihood, -641.5856, atol=1e-4)

    (tmp_path / "sweep.npz").write_bytes((folder / "sweep.npz").read_bytes())
    options = {"grid": {"filter.inflation": [1.0, 1.1]}, "key": KEY, "progress": False}
    table = df.sweep(
        df.EnKF(5), nile.model, nile.ts, nile.ys, checkpoint=tmp_path / "sweep.npz", **options
    )
    assert_array_equal(table.log_likelihood, df.load(folder / "sweep.nc").log_likelihood)


def test_early_dates_and_keys_come_back(tmp_path):
    model = df.Model(df.Linear(1.0), MODEL.observation, MODEL.prior, "1659-01-01", time_unit="year")
    save = df.Save(fn=lambda state: {"key": KEY})
    result = df.assimilate(df.Kalman(), model, ["1660-06-01"], YS[:1], save=save)
    df.save(result, tmp_path / "a.nc")
    loaded = df.load(tmp_path / "a.nc")
    assert loaded.dates[0] == np.datetime64("1660-06-01") and loaded.custom["key"][0] == KEY


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(name, mode, tmp_path):
    (tmp_path / name).touch()
    (tmp_path / name).chmod(mode)
    df.save(xr.Dataset({"rmse": ("repeat", [1.0])}), tmp_path / name)
    assert (tmp_path / name).stat().st_mode & 0o777 == mode and (tmp_path / name).stat().st_size


def test_a_state_is_refused_by_a_model_that_counts_from_another_date(tmp_path):
    parts = df.Linear(1.0, 1.0, dt=1.0), df.Observation(noise=1.0), df.Gaussian(0.0, 0.0)
    first, later = (df.Model(*parts, t0=t0, time_unit="day") for t0 in ("2024-01-01", "2024-01-04"))
    df.save(df.forecast(df.Kalman(), first, ["2024-01-04"]).state, tmp_path / "state.nc")
    state = df.load(tmp_path / "state.nc")
    assert np.isclose(
        df.forecast(df.Kalman(), first, ["2024-01-08"], state=state).variance[0, 0], 7
    )
    with pytest.raises(df.ArgumentError, match="another `t0`"):
        df.forecast(df.Kalman(), later, ["2024-01-08"], state=state)
