"""`dasflow demo`: find a real robot from its radio ranges, and then calibrate its radios."""

from pathlib import Path

import jax.random as jr
import numpy as np

import dasflow as df

# So many ranges serve to find the robot, and as many again to calibrate.
_RANGES = 120
# The ranges after which the members are drawn.
_SHOWN = [0, 20, 70, 119]


def run_demo(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    e = df.experiments.plaza(2 * _RANGES, beacons=(0, 3))
    print(f"A real robot hears {_RANGES} ranges from two beacons, and knows no start or heading.")
    found = _compare(e, folder / "robot.png")
    print(f"wrote {folder / 'robot.png'}")
    _calibrate(e, found)


def _compare(e: df.experiments.Experiment, path: Path) -> df.Ensemble:
    """Draw both filters' members, and return the mixture's last."""
    from matplotlib.figure import Figure

    ts, ys, truth = (np.asarray(x)[:_RANGES] for x in (e.ts, e.ys, e.truth))
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    filters = {"EnKF(200)": df.EnKF(200), "MixtureFilter(200)": df.MixtureFilter(200)}
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for (label, filter), ax in zip(filters.items(), axes, strict=True):
        result = df.assimilate(filter, e.model, ts, ys, key=jr.key(0), save=df.Save(states=True))
        df.plot.members(result, at=_SHOWN, truth=truth, ax=ax)
        ax.set(title=label, xlabel="x (m)", ylabel="y (m)", xlim=(-120, 50), ylim=(-60, 80))
        ax.set_aspect("equal")
        ax.label_outer()
        offsets = np.asarray(result.states.particles)[..., :2] - truth[:, None, :2]
        near = np.mean(np.linalg.norm(offsets, axis=2) < 3)
        print(
            f"  {label}: log-likelihood {result.log_likelihood:.0f}, with {near:.0%} of its "
            "members within 3 m of the GPS position"
        )
    figure.savefig(path, dpi=100)
    return result.state.estimate


def _calibrate(e: df.experiments.Experiment, found: df.Ensemble) -> None:
    """One mode is left, so a Kalman filter can take over."""
    tracking = df.Model(
        e.model.dynamics,
        e.model.observation,
        df.Gaussian(found.mean, found.cov),
        t0=_RANGES,
        inputs=e.model.inputs,
        period=[0, 0, 2 * np.pi],
    )
    ts, ys, path = e.ts[_RANGES:], np.asarray(e.ys)[_RANGES:], "model.observation.noise"
    fit = df.tune(df.ExtendedKalman(), tracking, ts, ys, params=[path], progress=False)
    print(
        f"Tuned by gradient on the next {_RANGES} ranges, their variance is "
        f"{fit.params[path]:.2f} ± {fit.standard_errors()[path]:.2f} m²."
    )
