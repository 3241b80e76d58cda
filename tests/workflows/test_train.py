"""`train` against optima that are known in closed form."""

import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import dasflow as df

KEY, TIMES, DECAY = jr.key(0), np.arange(1.0, 201), 0.5
FORECAST = solve_discrete_are(DECAY, 1, 1, 1).item()
BEST_GAIN = FORECAST / (FORECAST + 1)


class Moments(eqx.Module):
    mean: jax.Array
    variance: jax.Array


class FixedGain(df.Filter):
    """A filter of a user's own, with the variances of its gain. It breaks beyond `most`."""

    gain: jax.Array
    most: float = eqx.field(static=True, default=np.inf)
    is_random: ClassVar[bool] = False

    def init(self, model, *, key):
        return Moments(model.prior.mean, model.prior.variance)

    def forecast(self, state, transition, *, key):
        return Moments(transition.without_noise(state.mean[None])[0], state.variance)

    def analyse(self, state, measurement, *, key):
        d, noise = measurement.y - state.mean, measurement.noise.variance
        mean = jnp.where(jnp.abs(d) > self.most, jnp.nan, state.mean + self.gain * d)
        density = jax.scipy.stats.norm.logpdf(d, 0, jnp.sqrt(noise / (1 - self.gain)))
        return Moments(mean, self.gain * noise), {"log_likelihood": jnp.sum(density)}


def walk(unit=1.0, decay=DECAY):
    return df.Model(
        df.Linear(decay, unit**2), df.Observation(noise=unit**2), df.Gaussian(0, unit**2)
    )


def trained(*data, most=np.inf, model=None, gain=0.25, **options):
    options = {"key": KEY, "steps": 300, "progress": False} | options
    return df.train(
        FixedGain(jnp.asarray(gain), most), model or walk(), *data or [TIMES], **options
    )


def assert_is_best(gain, cycles):
    """Its standard error is about 1 / √cycles. Cutting long gradients costs 0.03 more."""
    assert abs(gain - BEST_GAIN) < 0.03 + 3 / np.sqrt(cycles)


def test_twins_teach_a_filter_of_the_users_own_the_kalman_gain():
    found = trained()
    assert_is_best(found.filter.gain, 16 * 200)
    assert found.loss == found.history["loss"].min() < found.history["loss"][0]
    assert found.history["step"][found.history["loss"].argmin()] == found.step
    # The CRPS of an honest Gaussian is its deviation over √π. The unit is the state's deviation.
    assert_allclose(found.loss, np.sqrt(BEST_GAIN * (1 - DECAY**2) / np.pi), rtol=0.1)


def test_units_do_not_change_the_training():
    assert_allclose(trained(model=walk(1e-9)).filter.gain, trained().filter.gain, rtol=1e-6)


@pytest.mark.parametrize("lengths", [[4000], [900, 500, 700, 800, 600, 500]])
def test_records_without_a_truth_teach_it_by_the_likelihood(lengths):
    ts = [np.arange(1.0, n + 1) for n in lengths]
    ys = [np.array(df.simulate(walk(), t, key=jr.key(k))[1]) for k, t in enumerate(ts)]
    ys[0][::7] = np.nan
    assert_is_best(trained(ts, ys).filter.gain, 600)


def test_what_is_held_out_judges_and_never_trains():
    ts = np.arange(1.0, 1001)
    ys = np.array(df.simulate(walk(), ts, key=KEY)[1])
    changed = np.where(ts[:, None] > 900, 2 * ys, ys)
    a, b = (trained(ts, each, steps=100).history for each in (ys, changed))
    assert_array_equal(a["training_loss"][1:], b["training_loss"][1:])
    assert np.all(b["loss"] > a["loss"] + 0.5)


def test_twins_that_fail_start_anew_and_the_others_still_teach():
    found = trained(most=4.5)
    assert found.history["restarted"].sum() > 20
    assert_is_best(found.filter.gain, 16 * 100)


def test_an_optimiser_that_only_harms_leaves_the_first_weights_with_a_warning():
    with pytest.warns(UserWarning, match="nothing better"):
        found = trained(optimiser=optax.scale(0.003), steps=40)
    assert found.filter.gain == 0.25 and found.step == 0


def test_weights_with_which_every_run_fails_are_left_again():
    """The first step leads to a negative gain, and so to a negative variance."""
    leap = optax.scale_by_schedule(lambda step: jnp.where(step == 0, 1.0, -0.01))
    found = trained(optimiser=optax.chain(optax.scale_by_sign(), leap))
    assert found.history["restarted"][1] > 16 * 10 and found.history["restarted"][-1] == 0
    assert_is_best(found.filter.gain, 600)


def test_twins_have_the_gaps_that_are_asked_for():
    seen = (np.arange(200) % 4 == 0)[:, None]
    found = trained(
        seen=seen,
        objective=lambda cycle: (
            jnp.isnan(cycle.y[0]) + 1e-9 * cycle.mean[0] ** 2 + 1e-6 * cycle.variance[0]
        ),
        steps=20,
    )
    assert_allclose(found.history["loss"], 0.75, atol=1e-5)


def interrupted_at(step, monkeypatch):
    def update(bar, count):
        bar.n += count
        if bar.n >= step:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.auto.tqdm.update", update)


def test_an_interrupted_training_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    path = tmp_path / "training.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupted_at(110, patch)
        trained(checkpoint=path)
    with np.load(path) as file:
        assert '"step": 1' in str(file["header"])
    resumed, whole = trained(checkpoint=path), trained()
    assert resumed.filter.gain == whole.filter.gain
    assert_array_equal(resumed.history["training_loss"], whole.history["training_loss"])
    for changes, cause in [({"model": walk(decay=0.6)}, "matrix"), ({"steps": 400}, "steps")]:
        with pytest.raises(df.ArgumentError, match=f"differs in .*{cause}"):
            trained(checkpoint=path, **changes)


def test_a_stored_checkpoint_of_format_1_goes_on(tmp_path):
    """It was interrupted after 120 steps. Never write it again."""
    path = tmp_path / "training.npz"
    path.write_bytes((Path(__file__).parent / "training1.npz").read_bytes())
    with np.load(path) as file:
        arrays = dict(file)
    found = trained(checkpoint=path)
    assert_is_best(found.filter.gain, 16 * 200)
    assert str(found.history["loss"][3]) in str(arrays["header"])
    np.savez(path, **{name: x for name, x in arrays.items() if not name.startswith("lanes")})
    with pytest.warns(UserWarning, match="goes on from its weights"):
        assert_is_best(trained(checkpoint=path).filter.gain, 16 * 200)


def test_two_devices_share_the_batch_and_find_the_same_weights():
    code = (
        "import sys, jax; jax.config.update('jax_num_cpu_devices', 2)\n"
        f"sys.path[:0] = {[str(Path(__file__).parents[k]) for k in (0, 1)]}\n"
        "import conftest, test_train\n"
        "from dasflow._workflows.training import trainer\n"
        "inner, used = trainer.descended, set()\n"
        "def watched(*arguments):\n"
        "    state = inner(*arguments)\n"
        "    used.update(len(x.data) for x in state.lanes.truth.addressable_shards)\n"
        "    return state\n"
        "trainer.descended = watched\n"
        "print(float(test_train.trained().filter.gain), *used)\n"
        # The derivative of a solver's loop makes zeros, which must lie on the lanes' own mesh.
        "import dasflow as df\n"
        "e, key = df.experiments.sparse_lorenz96(4), test_train.KEY\n"
        "df.train(df.EnKF(3), e.model, e.ts, key=key, steps=1, progress=False)\n"
        # A mesh of the user's allows no other.
        "import pytest\n"
        "with jax.set_mesh(jax.make_mesh((2,), ('x',))):\n"
        "    test_train.trained(steps=1)\n"
        "    with pytest.raises(df.ArgumentError, match='outside `jax.set_mesh`'):\n"
        "        df.sweep(df.EnKF(3), e.model, e.ts, key=key, progress=False)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert_allclose(np.array(done.stdout.split(), float), [trained().filter.gain, 8], rtol=1e-7)


def test_a_small_state_learns_with_bounds_held_and_diagnose_knows_another_system(float32, tmp_path):
    e = df.experiments.partial_lorenz63(400)
    start = df.Bounded(df.LearnedFilter(3, key=KEY, depth=1), -100.0, 100.0, clip=True)
    found = df.train(start, e.model, e.ts, key=KEY, steps=400, progress=False)
    assert found.filter.low == -100 and found.filter.filter.inflation == 1
    df.save(found, tmp_path / "weights.nc")
    loaded = df.load(tmp_path / "weights.nc", like=start).filter
    assert eqx.tree_equal(loaded, found.filter)

    def run(filter, model):
        truth, ys = df.simulate(model, e.ts, key=jr.key(1))
        result = df.assimilate(filter, model, e.ts, ys, key=KEY)
        return df.scores.rmse(result, truth), str(df.diagnose(result, plot=False))

    (before, untrained), (after, same) = run(start, e.model), run(loaded, e.model)
    assert after < 0.8 * before
    assert "train" not in untrained and "like those in training" in same
    noisier = eqx.tree_at(lambda m: m.observation.noise, e.model, replace_fn=lambda x: 4 * x)
    assert "noise, relative to the state's range, is 2" in run(loaded, noisier)[1]


@pytest.mark.parametrize(
    ("filter", "options", "message"),
    [
        (df.Kalman(), {}, "no setting to train"),
        (df.EnKF(5), {"params": "model.observation.noise"}, "use `tune`"),
        (df.EnKF(5), {"truth": np.zeros((200, 1))}, "`truth` needs the `ys`"),
        (df.EnKF(5), {"seen": np.ones(3, bool)}, r"shape \(time, obs\) = \(200, 1\)"),
        (df.EnKF(5), {"ys": np.full(200, np.nan)}, "Every value in `ys` is missing"),
        (df.EnKF(5), {"optimiser": "adam"}, "`optimiser` must be"),
        (df.EnKF(5), {"batch": 10**12}, "smaller `batch`"),
        (df.EnKF(5), {"ys": np.zeros(200), "objective": "rmse"}, "needs `truth`"),
    ],
)
def test_bad_input_is_refused_with_its_cause(filter, options, message):
    with pytest.raises(df.ArgumentError, match=message):
        df.train(filter, walk(), TIMES, key=KEY, **options)


def test_a_filter_that_fails_at_once_is_reported_with_the_cause():
    with pytest.raises(df.RunError, match="Every run .* analysis is not finite"):
        trained(most=0.0)


def test_settings_that_cannot_move_the_loss_are_reported():
    with pytest.raises(df.RunError, match="no gradient to follow"):
        trained(objective=lambda cycle: cycle.y[0] ** 2)


def test_a_record_trains_under_a_likelihood_that_cannot_be_drawn_from():
    """The filter reads only the noise, so it has the same optimum."""
    density = df.LogDensity(lambda y, predicted: -((y - predicted) ** 2) / 2)
    model = df.Model(walk().dynamics, df.Observation(likelihood=density), walk().prior)
    ts = np.arange(1.0, 2001)
    assert_is_best(trained(ts, df.simulate(walk(), ts, key=KEY)[1], model=model).filter.gain, 600)


def test_a_checkpoint_from_another_optimiser_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "training.npz", "steps": 20}
    trained(optimiser=optax.adam(1e-2), **options)
    for other in (optax.adam(1e-4), optax.adam(1e-2, b1=0.5), optax.lion(1e-2)):
        with pytest.raises(df.ArgumentError, match="differs in optimiser"):
            trained(optimiser=other, **options)


def test_a_checkpoint_with_bfloat16_goes_on(tmp_path):
    optimiser = optax.adam(1e-2, mu_dtype=jnp.bfloat16)
    options = {"checkpoint": tmp_path / "training.npz", "steps": 20, "optimiser": optimiser}
    assert trained(**options).filter.gain == trained(**options).filter.gain
