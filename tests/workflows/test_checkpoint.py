"""A checkpoint resumes its own sweep, in any process, and no other."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import dasflow as df
from dasflow._workflows.sweeping import batches, checkpoint, fingerprint


def sweep(fn, path, filter=None, **options):
    model = df.Model(df.Map(fn, 0.3), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
    options = {"key": jr.key(0), "checkpoint": path, "progress": False} | options
    return df.sweep(filter or df.Kalman(), model, np.arange(1.0, 11), **options)


def scaled(t, x, rate):
    return rate * x


def acting_late(rate):
    rates = {"late": rate}
    return lambda t, x: jnp.where(t > 5, rates["late"], 0.9) * x


def nudging(rate):
    class Nudging(df.EnsembleFilter):
        def update(self, prior, measurement, *, key):
            return prior.with_particles(rate * prior.particles), {
                "log_likelihood": 0 * prior.mean[0]
            }

    return Nudging(3)


def halving(t, x):
    return x / 2


CHANGES = {
    "partial": lambda r: {"fn": functools.partial(scaled, rate=r)},
    "late": lambda r: {"fn": acting_late(r)},
    "jitted": lambda r: {
        "fn": halving,
        "grid": {"model.dynamics.fn": {"f": jax.jit(lambda t, x: jnp.array([r]) * x)}},
    },
    "filter": lambda r: {"fn": halving, "filter": nudging(r)},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_jax_would_trace_is_refused(name, tmp_path):
    first = sweep(path=tmp_path / "a", **CHANGES[name](0.9))
    assert sweep(path=tmp_path / "a", **CHANGES[name](0.9)).identical(first)
    with pytest.raises(df.ArgumentError, match="differs in what"):
        sweep(path=tmp_path / "a", **CHANGES[name](0.8))


def test_after_an_upgrade_the_model_is_compared_by_its_values(tmp_path, monkeypatch):
    first = sweep(acting_late(0.9), tmp_path / "a")
    monkeypatch.setattr(fingerprint, "software", lambda: "newer")
    with pytest.raises(df.ArgumentError, match="the model's equations"):
        sweep(acting_late(0.8), tmp_path / "a")
    with pytest.warns(UserWarning, match="other software.*model.dynamics.fn"):
        assert sweep(acting_late(0.9), tmp_path / "a").identical(first)


PLAIN_OBJECT = """
import sys
import equinox as eqx, jax.random as jr, numpy as np
import dasflow as df

class Settings:
    rate = 0.9

class Step(eqx.Module):
    settings: Settings
    def __call__(self, t, x):
        return self.settings.rate * x

model = df.Model(df.Map(Step(Settings()), 0.3), df.Observation(noise=1.0), df.Gaussian(0.0, 1.0))
options = {"key": jr.key(0), "checkpoint": sys.argv[1], "repeats": 2, "progress": False}
print(df.sweep(df.EnKF(5), model, np.arange(1.0, 11), **options).rmse.values.tolist())
"""


def in_a_new_process(path):
    return json.loads(subprocess.check_output([sys.executable, "-c", PLAIN_OBJECT, path]))


def test_a_plain_object_in_the_model_resumes_in_a_new_process(tmp_path):
    assert in_a_new_process(tmp_path / "a") == in_a_new_process(tmp_path / "a")


@pytest.mark.parametrize("version", [1, 2])
def test_stored_checkpoints_resume(version, tmp_path):
    """These files were written once by that script, with one run undone. Never write them again."""
    stored = Path(__file__).parent / f"checkpoint{version}.npz"
    (tmp_path / "a").write_bytes(stored.read_bytes())
    done, redone = in_a_new_process(tmp_path / "a")
    assert done == np.load(stored)["arr_0"][0] and np.isfinite(redone)


def test_an_accelerator_stores_a_batch_every_minute_or_so(tmp_path, monkeypatch):
    """A mock backend, on which a batch takes 1 s and 0.1 s more for each run."""
    clock, stored = [0.0], []
    one = batches.Batches._one

    def timed(self, runs):
        clock[0] += 1 + 0.1 * runs.size
        return one(self, runs)

    plain = sweep(halving, None, repeats=3000)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batches.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(batches.Batches, "_one", timed)
    monkeypatch.setattr(checkpoint.Checkpoint, "store", lambda *_: stored.append(clock[0]))
    np.testing.assert_allclose(sweep(halving, tmp_path / "a", repeats=3000).rmse, plain.rmse)
    assert np.diff(stored).max() < 90 and len(stored) < 15


def test_a_sweep_keeps_to_the_default_device():
    code = """
import jax, jax.random as jr
import dasflow as df
from dasflow._workflows.sweeping.batches import Batches
jax.config.update("jax_num_cpu_devices", 3)
used, padded, e = set(), Batches._padded, df.experiments.nile()
Batches._padded = lambda *given: used.update(padded(*given).devices()) or padded(*given)
with jax.default_device(jax.devices()[2]):
    df.sweep(df.Kalman(), e.model, e.ts, repeats=4, key=jr.key(0), progress=False)
assert used == {jax.devices()[2]}, used
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
