"""Time per cycle beside DAPPER and cuthbert, on the same work. Needs `pip install ".[peers]"`.

dasflow: the public `assimilate`, with argument checks, means, variances and the likelihood.
cuthbert: its `filter` under `jax.jit`, returning the means and the likelihood.
DAPPER: `assimilate`, with the statistics that it always computes.
No timing includes simulating the data. First calls, which compile, are reported apart.
"""

import dataclasses
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import dasflow as df

from .common import header, race, row

CYCLES = 1000


def ours(experiment: df.experiments.Experiment, filter: df.Filter) -> Callable[[], object]:
    _, ys = experiment.data(key=jr.key(0))
    return lambda: df.assimilate(filter, experiment.model, experiment.ts, ys, key=jr.key(1)).mean


def dapper(system: str, method: str, *arguments: object, **options: object) -> Callable[[], object]:
    import importlib

    import dapper.da_methods
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    setups = {"lorenz96": "Lorenz96.sakov2008", "lorenz63": "Lorenz63.sakov2012"}
    setup = importlib.import_module(f"dapper.mods.{setups[system]}").HMM.copy()
    setup.tseq.Ko = CYCLES - 1
    truth, ys = setup.simulate()
    method = getattr(dapper.da_methods, method)(*arguments, **options)
    return lambda: method.assimilate(setup, truth, ys, liveplots=False)


def cuthbert(experiment: df.experiments.Experiment, members: int) -> Callable[[], object]:
    import cuthbert
    from cuthbert.ensemble_kalman import ensemble_kalman_filter

    def drift(x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def step(x: jax.Array, key: jax.Array) -> jax.Array:
        k1 = drift(x)
        k2 = drift(x + 0.025 * k1)
        k3 = drift(x + 0.025 * k2)
        return x + 0.05 / 6 * (k1 + 2 * (k2 + k3) + drift(x + 0.05 * k3))

    filter = ensemble_kalman_filter.build_filter(
        lambda key: experiment.model.prior.mean + 0.001**0.5 * jr.normal(key, (40,)),
        lambda y: step,
        lambda y: (lambda x: x, jnp.eye(40), y),
        n_particles=members,
        inflation=0.06,
    )

    @jax.jit
    def run(ys: jax.Array, key: jax.Array) -> object:
        first_key, key = jr.split(key)
        states = cuthbert.filter(filter, ys, filter.init_prepare(key=first_key), key=key)
        return states.ensemble.mean(axis=1), states.log_normalizing_constant[-1]

    _, ys = experiment.data(key=jr.key(0))
    return lambda: run(ys, jr.key(1))


@dataclasses.dataclass
class Pair:
    name: str
    ours: Callable[[], object]
    peer_name: str
    peer: Callable[[], object]


def pairs() -> list[Pair]:
    l96 = df.experiments.lorenz96(CYCLES)
    return [
        Pair(
            "Lorenz-96, SqrtEnKF(40)",
            ours(l96, df.SqrtEnKF(40, 1.02)),
            "DAPPER",
            dapper("lorenz96", "EnKF", "Sqrt", N=40, infl=1.02),
        ),
        Pair("Lorenz-96, EnKF(40)", ours(l96, df.EnKF(40, 1.06)), "cuthbert", cuthbert(l96, 40)),
    ]


def main() -> None:
    print(f"jax {jax.__version__}, OPENBLAS_NUM_THREADS={os.getenv('OPENBLAS_NUM_THREADS')}")
    header("Work", "Peer", "dasflow, µs", "Peer, µs", "Ratio", "Compiling, s")
    for pair in pairs():
        first, later = race([pair.ours, pair.peer])
        micro = np.round(1e6 * later / CYCLES)
        ratio, compiling = later[1] / later[0], first[0] - later[0]
        row(pair.name, pair.peer_name, *micro, f"{ratio:.1f}", f"{compiling:.1f}")


if __name__ == "__main__":
    main()
