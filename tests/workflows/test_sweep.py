import json
import os
import socket
import subprocess
import sys
import time

import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

SETUP = """
import jax.random as jr
import numpy as np
import dasflow as df

MODEL = df.Model(df.Linear(0.9, 0.3), df.Observation(noise=1.0), df.Gaussian([0.0, 1.0], 1.0))
TIMES = np.arange(1.0, 21)

def run(model=MODEL, **options):
    defaults = {"grid": {"filter.inflation": [1.0, 1.1, 1.2]}, "repeats": 3, "key": jr.key(0)}
    return df.sweep(df.EnKF(10), model, TIMES, progress=False, **defaults | options)
"""
scope = {}
exec(SETUP, scope)
MODEL, TIMES, run = scope["MODEL"], scope["TIMES"], scope["run"]
KEY = jr.key(0)


@pytest.fixture(scope="module")
def table():
    return run()


def python(code, **environment):
    environment |= {"JAX_ENABLE_X64": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", code]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def printed(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(next(line for line in output.splitlines() if line.startswith("[[")))


def test_each_cell_equals_a_plain_run():
    grid = {"filter.members": [5, 8], "model.observation.noise": [1, 2.0]}
    table = run(grid=grid, scores=["rmse", "spread", "crps", "coverage"], burn_in=3)
    assert table.rmse.dims == (*grid, "repeat") and (table.status == 0).all()
    data_key, key = jr.split(jr.fold_in(KEY, 2))
    truth, ys = df.simulate(MODEL, TIMES, key=data_key)
    assumed = df.Model(MODEL.dynamics, df.Observation(noise=2.0), MODEL.prior)
    result = df.assimilate(df.EnKF(8), assumed, TIMES, ys, key=key, save=df.Save(states=True))
    cell = table.sel({"filter.members": 8, "model.observation.noise": 2, "repeat": 2})
    assert_allclose(cell.log_likelihood, result.log_likelihoods[3:].sum())
    assert_allclose(cell.spread, df.scores.spread(result, burn_in=3))
    for name in ("rmse", "crps", "coverage"):
        assert_allclose(cell[name], getattr(df.scores, name)(result, truth, burn_in=3), rtol=1e-6)


def test_real_axes_trace_once_and_a_failure_stays_in_its_cell():
    traced = []

    def score(cycle):
        traced.append(True)
        return cycle.mean[0]

    ys = np.stack([df.simulate(MODEL, TIMES, key=jr.key(k))[1] for k in range(2)])
    grid = {"model.dynamics.matrix": [0.9, 1e200, 0.5], "filter": {"exact": df.Kalman()}}
    table = df.sweep(df.Kalman(), MODEL, TIMES, ys, grid=grid, scores={"x": score}, progress=False)
    table = table.sel(filter="exact")
    assert len(traced) == 1
    assert table.status[:, 0].values.tolist() == [0, df.Status.FORECAST_NOT_FINITE, 0]
    assert np.isnan(table.x[1]).all() and (table.failed_at[1] == 0).all()
    assert_allclose(
        table.x[0, 1], df.assimilate(df.Kalman(), MODEL, TIMES, ys[1]).mean[:, 0].mean()
    )


def test_a_small_budget_gives_the_same_table_or_a_refusal(table):
    assert_allclose(run(memory=30_000).rmse, table.rmse, rtol=1e-10)
    with pytest.raises(ValueError, match="One run .* GB"):
        run(memory=10)


def test_killed_sweep_resumes_to_the_same_result(table, tmp_path):
    path = tmp_path / "sweep.npz"
    stall = """
import time
from dasflow._workflows.sweeping.checkpoint import Checkpoint
store = Checkpoint.store
def store_and_stall(self, table):
    store(self, table)
    time.sleep(600 * (table["status"] == 0).any())
Checkpoint.store = store_and_stall
"""
    process = python(f"{SETUP}{stall}run(checkpoint={str(path)!r}, memory=30_000)")
    try:
        for _ in range(1500):
            time.sleep(0.1)
            if path.exists() and (done := np.sum(np.load(path)["arr_3"] == 0)):
                break
    finally:
        process.kill()
    assert 0 < done < 9
    assert_allclose(run(checkpoint=path).rmse, table.rmse, rtol=1e-10)
    before = path.read_bytes()
    for change, name in [
        ({"key": jr.key(1)}, "key"),
        ({"grid": {"filter.inflation": [1, 2, 3]}}, "grid"),
    ]:
        with pytest.raises(ValueError, match=f"differs in {name}"):
            run(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_checkpoint_notices_changed_equations_and_spares_other_files(tmp_path):
    def model(rate):
        return df.Model(df.Map(lambda t, x: rate * x), MODEL.observation, MODEL.prior)

    run(model(0.9), checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="fn.* code.*equations"):
        run(model(0.8), checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="scores.* code"):
        for scores in ({"a": lambda c: c.mean[0]}, {"a": lambda c: c.mean[1]}):
            run(checkpoint=tmp_path / "c", scores=scores)
    (tmp_path / "b").write_text("notes")
    with pytest.raises(ValueError, match="not a sweep's file"):
        run(checkpoint=tmp_path / "b")
    assert (tmp_path / "b").read_text() == "notes"


def test_virtual_devices_that_do_not_divide_the_runs(table):
    code = f"{SETUP}import jax\nassert jax.device_count() == 4\nprint(run().rmse.values.tolist())"
    assert_allclose(printed(python(code, JAX_NUM_CPU_DEVICES="4")), table.rmse, rtol=1e-10)


def test_two_processes_on_loopback(table, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = f"{address!r}, 2, %d, coordinator_bind_address={address!r}"
    start = f"import jax\njax.distributed.initialize({arguments})"
    code = f"{start}\n{SETUP}print(run(checkpoint={str(tmp_path / 'a')!r}).rmse.values.tolist())"
    processes = [python(code % index, no_proxy="127.0.0.1") for index in range(2)]
    try:
        for process in processes:
            assert_allclose(printed(process), table.rmse, rtol=1e-10)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"filter.inflaton": [1]}}, "no 'inflaton'"),
        ({"grid": {"filter.inflation": [1, -1]}}, "above 0"),
        ({"grid": {"filter.members": [1]}}, "at least 2"),
        ({"grid": {"filter.inflation": 1.0}}, "list of values"),
        ({"grid": {"filter": [df.EnKF(3), df.EnKF(4)]}}, "repeated label"),
        ({"scores": ["rms"]}, "'rmse'"),
        ({"ys": np.zeros((20, 2)), "scores": ["crps"]}, "needs `truth`"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("filter", "grid", "message"),
    [
        (df.MixtureFilter(9), {"filter.inflation": [df.RelaxToPriorPerturbations(0.5)]}, "redraws"),
        (df.AGM(9, perturb=True), {"filter.threshold": [0.5]}, "cannot be combined"),
        (df.ParticleFilter(9), {"filter.localisation": [df.Localisation(1, [0])]}, "has none"),
        (df.GMMDO(9, 1, truncation=0.1), {"filter.truncation": [5.0]}, "at most 1"),
    ],
)
def test_a_grid_cannot_make_a_filter_that_its_constructor_refuses(filter, grid, message):
    nile = df.experiments.nile()
    with pytest.raises(ValueError, match=message):
        df.sweep(filter, nile.model, nile.ts, grid=grid, key=jr.key(0))
