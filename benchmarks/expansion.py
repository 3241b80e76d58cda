"""The sudden expansion of Sondergaard and Lermusiaux at the paper's size, and the solver's checks.

`twins` keeps each finished twin in output/expansion, and skips those on a second run.
"""

import dataclasses
import functools
import json

import jax
import jax.random as jr
import numpy as np
from scipy.special import softmax

import dasflow as df

from .common import OUTPUT, figure, header, row, run_named, save, seconds, seeds, summary
from .common import twins as draw_twins

FOLDER = OUTPUT / "expansion"
KEY = jr.key(100)
MONTE_CARLO = 1000
TWINS = 20


@functools.cache
def _experiment() -> df.experiments.Experiment:
    FOLDER.mkdir(parents=True, exist_ok=True)
    experiment = df.experiments.sudden_expansion()
    # BIC picks 20 to 30 components here, and takes minutes for each analysis to do so.
    fixed = df.GMMDO(10_000, 20, df.EM(25, restarts=1))
    return dataclasses.replace(experiment, filters={**experiment.filters, "gmm-do": fixed})


@functools.cache
def _first_forecast() -> df.Result:
    """The DO forecast to T = 40."""
    experiment = _experiment()
    return df.forecast(experiment.filters["esse-do"], experiment.model, experiment.ts[:4], key=KEY)


class _Known(df.EM):
    """Stands for a fit that was made before."""

    fitted: df.GaussianMixture

    def __init__(self, fitted: df.GaussianMixture):
        super().__init__(1)
        self.fitted = fitted

    def __call__(self, ensemble: df.Ensemble, **_: object) -> df.GaussianMixture:
        return self.fitted


@functools.cache
def _before_data(label: str) -> tuple[df.Result, df.Filter]:
    """A forecast to just before T = 50, and a filter that knows the mixture at 50.

    Neither depends on the twin.
    """
    model, filter = _experiment().model, _experiment().filters[label]
    last = df.forecast(filter, model, [49.8], key=KEY, state=_first_forecast().state)
    then = df.forecast(filter, model, [50.0], key=KEY, state=last.state).state.estimate
    fitted = df.fit_mixture(then.coefficients, filter.mixture, key=KEY)
    return last, df.GMMDO(filter.members, filter.modes, _Known(fitted))


@functools.cache
def _monte_carlo() -> np.ndarray:
    """Full model runs from the prior, as (time, member, state)."""
    experiment, path = _experiment(), FOLDER / "monte_carlo.npy"
    if not path.exists():
        run = functools.partial(df.forecast, df.EnKF(50), experiment.model, experiment.ts)
        keys = jr.split(KEY, MONTE_CARLO // 50)
        batches = [run(key=key, save=df.Save(states=True)).states.particles for key in keys]
        np.save(path, np.concatenate(batches, axis=1).astype(np.float32))
    return np.load(path)


def _rms(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(x), axis=-1))


def _bayes(ys: np.ndarray) -> np.ndarray:
    """The exact posterior mean at T = 100, by weighting the Monte Carlo runs."""
    members = _monte_carlo()
    misfit = (members @ np.asarray(_experiment().model.observation.operator).T - ys[:, None]) ** 2
    return softmax(-np.nansum(misfit, axis=(0, 2)) / (2 * 0.1)) @ members[-1]


def _scores(label: str, truth: np.ndarray, ys: np.ndarray, key: jax.Array) -> dict[str, float]:
    """At T = 100."""
    experiment, (last, knowing) = _experiment(), _before_data(label)
    model, ts = experiment.model, experiment.ts
    first = df.assimilate(knowing, model, ts[4:5], ys[4:5], key=key, state=last.state)
    filter = experiment.filters[label]
    rest = df.assimilate(filter, model, ts[5:], ys[5:], key=key, state=first.state)
    state = rest.state.estimate
    error, modes = np.asarray(truth[-1] - state.mean), np.asarray(state.modes)
    outside = error - np.linalg.lstsq(modes.T, error, rcond=None)[0] @ modes
    walls = _wall(state.mean + np.asarray(state.coefficients[:2000]) @ modes)
    return {
        "rmse": float(_rms(error)),
        "outside": float(_rms(outside)),
        "spread": float(_rms(np.sqrt(state.variance))),
        "wrong wall": float(np.mean(walls != _wall(truth[-1]))),
    }


def _wall(states: np.ndarray) -> np.ndarray:
    """The sign of the jet's bend, by the leading direction of the Monte Carlo runs."""
    runs = _monte_carlo()[-1]
    return np.sign((states - runs.mean(axis=0)) @ _leading_direction())


@functools.cache
def _leading_direction() -> np.ndarray:
    runs = _monte_carlo()[-1]
    return np.linalg.svd(runs - runs.mean(axis=0), full_matrices=False)[2][0]


def twins() -> None:
    """In float32, which halves the time."""
    jax.config.update("jax_enable_x64", False)
    experiment, ratios = _experiment(), []
    header(
        "Twin",
        "ESSE-DO",
        "GMM-DO",
        "Ratio",
        "Weighted",
        "Outside the modes",
        "Spread",
        "Wrong wall",
        "Truth unsettled by",
    )
    for seed, (truth, ys, key) in zip(
        seeds(TWINS), draw_twins(experiment, seeds(TWINS)), strict=True
    ):
        file = FOLDER / f"{seed}.json"
        if not file.exists():
            file.write_text(json.dumps({k: _scores(k, truth, ys, key) for k in experiment.filters}))
        ours, baseline = (json.loads(file.read_text())[k] for k in ("gmm-do", "esse-do"))
        ratios.append(baseline["rmse"] / ours["rmse"])
        runs = _monte_carlo()[-1]
        unsettled = _rms(truth[-1] - np.median(runs[_wall(runs) == _wall(truth[-1])], axis=0))
        weighted = _rms(_bayes(np.asarray(ys)) - truth[-1])
        errors = [
            f"{x:.4f}"
            for x in (baseline["rmse"], ours["rmse"], weighted, ours["outside"], ours["spread"])
        ]
        row(
            seed,
            *errors[:2],
            f"{ratios[-1]:.2f}",
            *errors[2:],
            f"{ours['wrong wall']:.1%}",
            f"{unsettled:.4f}",
        )
    print(f"\nRatio: {summary(ratios, 1)}. GMM-DO loses {np.sum(np.less(ratios, 1))} of {TWINS}.")


def forecast() -> None:
    """DO against Monte Carlo at T = 50, in spread and in cost, with the paper's pictures."""
    experiment, first = _experiment(), _first_forecast()
    model, filter = experiment.model, experiment.filters["esse-do"]
    do = functools.partial(df.forecast, filter, model, [50.0], key=KEY, state=first.state)
    small = functools.partial(df.forecast, df.EnKF(50), model, [10.0], key=KEY)
    state, members, _ = do().state.estimate, _monte_carlo()[4], small()
    header("Forecast", "Spread at T = 50", "Seconds for 10 time units and 10,000 members")
    row("DO", f"{_rms(np.sqrt(state.variance)):.4f}", f"{seconds(do):.1f}")
    row("Monte Carlo", f"{_rms(members.std(axis=0)):.4f}", f"{200 * seconds(small):.0f}, from 50")
    print(f"\nRMS difference of the means: {_rms(state.mean - members.mean(axis=0)):.4f}")
    leading = np.asarray(state.coefficients[:, 0])
    print(
        f"Leading coefficient within ½ s.d. of 0: {np.mean(abs(leading) < leading.std() / 2):.1%}"
    )

    canvas, axes = figure(3, 2, (12, 7))
    truth = next(draw_twins(experiment, seeds(1)))[0][4]
    fields = {
        "truth": truth,
        "mean": state.mean,
        "mode 1": state.modes[0],
        "mode 2": state.modes[1],
    }
    for (name, field), ax in zip(fields.items(), axes.flat, strict=False):
        df.plot.streamlines(model.dynamics.drift, field, is_mode="mode" in name, ax=ax)
        ax.set_title(f"{name} at T = 50")
    mixture = df.fit_mixture(state.coefficients, experiment.filters["gmm-do"].mixture, key=KEY)
    for pair, ax in zip(((0, 1), (1, 2)), axes[2], strict=True):
        df.plot.ellipses(mixture, pair, samples=state.coefficients, ax=ax)
        ax.set(xlabel=f"coefficient {pair[0] + 1}", ylabel=f"coefficient {pair[1] + 1}")
    save(canvas, "expansion_forecast")


def _growth_rate(reynolds: float, ny: int) -> float:
    """Of a tiny antisymmetric disturbance, once the faster modes have died away."""
    nx, inlet = 3 * ny, ny // 3
    solid = np.zeros((nx, ny), bool)
    solid[: nx // 12, :inlet] = solid[: nx // 12, -inlet:] = True
    y = (np.arange(ny) + 0.5) / ny - 0.5
    inflow = np.maximum(1.5 * (1 - 36 * y**2), 0)
    flow = df.systems.ChannelFlow(solid, (-0.5, 5.5, -0.5, 0.5), 0.25 / reynolds, inflow)
    start = flow.state(np.tile(inflow, (nx + 1, 1)), 1e-7)
    model = df.Model(
        df.ODE(flow, dt=0.75 / ny * min(1, 60 / ny)),
        df.Observation(noise=1.0),
        df.Gaussian(start, 0.0),
    )
    states, _ = df.simulate(model, [40.0, 80.0, 120.0], key=KEY)
    sizes = [np.linalg.norm(flow.velocities(x)[1][:, ny // 2]) for x in states]
    return np.log(sizes[2] / sizes[1]) / 40


def bifurcation() -> None:
    """The Reynolds number at which symmetry is lost. Fearn, Mullin and Cliffe found 40.45."""
    numbers = (37.0, 41.0, 45.0)
    header("Cells", *(f"Growth rate at Re = {n:g}" for n in numbers), "Critical Re")
    for ny in (30, 60):
        rates = [_growth_rate(n, ny) for n in numbers]
        critical = np.polyval(np.polyfit(rates, numbers, 2), 0)
        row(f"{3 * ny} × {ny}", *(f"{rate:+.4f}" for rate in rates), f"{critical:.1f}")


def double_well() -> None:
    """Observations needed after a transition until the mean is below -0.5, over 50 transitions."""
    labels = list(df.experiments.double_well_diffusion().filters)
    header("κ", "Noise", "Members", *labels)
    settings = [(k, r, 1000) for k in (0.5, 0.4) for r in (0.1, 0.05, 0.025)]
    for kappa, noise, members in [*settings, (0.5, 0.1, 100), (0.5, 0.1, 10_000)]:
        experiment, counts = df.experiments.double_well_diffusion(kappa, noise, members), []
        for _, ys, key in draw_twins(experiment, seeds(50)):
            arguments = experiment.model, experiment.ts, ys
            means = [
                df.assimilate(f, *arguments, key=key).mean for f in experiment.filters.values()
            ]
            counts.append([1 + np.argmax([*(mean[5:, 0] < -0.5), True]) for mean in means])
        cells = (f"{np.mean(c):.1f}, {summary(c, 0)}" for c in np.transpose(counts))
        row(kappa, noise, members, *cells)
    print("\nMean, median and range. 11 means not within the 10 observations of the run.")


if __name__ == "__main__":
    run_named(twins, forecast, bifurcation, double_well)
