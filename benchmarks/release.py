"""This checkout beside the last release, in one run: a step, compiling, whole scripts and cycles.

Figures are in float32 unless stated, and the two versions take turns. `script` needs
`pip install ".[peers]"`.
"""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from .common import header, row, run_named

RELEASE, ROOT = "f43d024", Path(__file__).parents[1]
ROUNDS = 3

SETUP = """
import time, jax, jax.numpy as jnp, jax.random as jr, numpy as np, dasflow as df
e, key = df.experiments.lorenz96(500), jr.key(1)
ys = np.asarray(e.data(key=jr.key(0))[1])
def seconds(fn):
    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start
"""

STEP = """
filter, times, state = df.SqrtEnKF(40, 1.02), [], None
def step(state, t, y):
    return df.assimilate(filter, e.model, t[None], y[None], key=key, state=state).state
if {has_kernel} and hasattr(df, "kernel"):
    kernel = df.kernel(filter, e.model)
    state, step = kernel.init(key=key), jax.jit(lambda *row: kernel.step(*row, key=key)[0])
for t, y in zip(e.ts, ys):
    start = time.perf_counter()
    state = jax.block_until_ready(step(state, t, y))
    times.append(time.perf_counter() - start)
print(1e3 * np.median(times))
"""

FIRST_CALL = """
print(seconds(lambda: df.assimilate(df.MixtureFilter(100), e.model, e.ts, ys, key=key).mean))
"""

# A stochastic EnKF of 100 members, as one would write it in twenty lines.
BARE_SCAN = """
def drift(x):
    return (jnp.roll(x, -1, 1) - jnp.roll(x, 2, 1)) * jnp.roll(x, 1, 1) - x + 8
def cycle(x, row):
    y, key = row
    k1 = drift(x); k2 = drift(x + 0.025 * k1); k3 = drift(x + 0.025 * k2)
    x = x + 0.05 / 6 * (k1 + 2 * (k2 + k3) + drift(x + 0.05 * k3))
    A = 1.02 * (x - x.mean(0))
    x, P = x.mean(0) + A, A.T @ A / 99
    x = x + (y + jr.normal(key, x.shape) - x) @ jnp.linalg.solve(P + jnp.eye(40), P)
    return x, (x.mean(0), x.var(0))
@jax.jit
def run(ys, key):
    keys = jr.split(key, len(ys) + 1)
    return jax.lax.scan(cycle, ys[0] + jr.normal(keys[0], (100, 40)), (ys, keys[1:]))[1]
print(seconds(lambda: run(ys, key)))
"""

SCRIPT = """
import jax, dasflow as df
jax.config.update("jax_enable_x64", True)
e, key = df.experiments.lorenz96(500), jax.random.key(0)
truth, ys = e.data(key=key)
print(df.scores.rmse(df.assimilate(df.SqrtEnKF(40, 1.02), e.model, e.ts, ys, key=key), truth))
"""

# What any run of an ODE on a CPU must import.
IMPORTS = "import jax, diffrax, scipy.linalg"

DAPPER = """
import dapper.da_methods as methods, dapper.tools.progressbar as bar
from dapper.mods.Lorenz96.sakov2008 import HMM
bar.disable_progbar, HMM.tseq.Ko, method = True, 500, methods.EnKF("Sqrt", 40, infl=1.02)
method.assimilate(HMM, *HMM.simulate(), liveplots=False)
method.stats.average_in_time()
"""

FILTERS = {
    "EnKF(40)": "df.EnKF(40, 1.06)",
    "SqrtEnKF(40)": "df.SqrtEnKF(40, 1.02)",
    "LETKF(7)": "e.filters['letkf']",
    "LETKF(7), 4,000 variables": "e.filters['letkf']",
    "AGM(100)": "df.AGM(100)",
    "MixtureFilter(100)": "df.MixtureFilter(100)",
    "ParticleFilter(1000)": "df.ParticleFilter(1000, regularisation=1.0)",
    "EGMF(40)": "df.EGMF(40, inflation=1.05)",
    "LookBack": "e.filters['look-back']",
    "ExtendedKalman": "df.ExtendedKalman(1.05)",
}

# Both versions in one process, in turn, since the machine's speed drifts.
CYCLES = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location("old", "{old}/dasflow/__init__.py")
old = sys.modules["old"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(old)
def runner(df, source, variables):
    e = df.experiments.lorenz96(500 if variables == 40 else 10, variables)
    filter, ys = eval(source, dict(df=df, e=e)), np.asarray(e.data(key=jr.key(0))[1])
    return lambda: df.assimilate(filter, e.model, e.ts, ys, key=key).mean, len(ys)
for case in {cases}:
    (first, count), (second, _) = runner(old, *case), runner(df, *case)
    times = [[seconds(first), seconds(second)] for _ in range(8)]
    print(*1e6 * np.min(times, axis=0) / count)
"""


def _run(code: str, source: Path, **environment: str) -> tuple[float, str]:
    """The seconds that a new process takes with the package in `source`, and what it prints."""
    start = time.perf_counter()
    command, environment = [sys.executable, "-c", code], {**os.environ, **environment}
    printed = subprocess.check_output(command, cwd=source, env=environment, text=True)
    return time.perf_counter() - start, printed


def _figures(jobs: list[tuple[str, Path]]) -> np.ndarray:
    """The medians of the numbers that each job prints."""
    printed = [
        [_run(SETUP + code, source)[1].split() for code, source in jobs] for _ in range(ROUNDS)
    ]
    return np.median(np.array(printed, float), axis=0)


def step() -> None:
    """Milliseconds for one observation a call, with `SqrtEnKF(40)` on Lorenz-96."""
    whole, jitted = (STEP.format(has_kernel=choice) for choice in (False, True))
    header("Release, `assimilate`", "`assimilate`", "A jitted `step`")
    row(*_figures([(whole, OLD), (whole, ROOT), (jitted, ROOT)])[:, 0].round(3))


def first_call() -> None:
    """Seconds for `MixtureFilter(100)`'s first call, and that over a bare scan's."""
    old, new, bare = _figures([(FIRST_CALL, OLD), (FIRST_CALL, ROOT), (BARE_SCAN, ROOT)])[:, 0]
    header("Bare scan", "Release", "Now")
    row(f"{bare:.2f}", *(f"{x:.2f} ({x / bare:.1f} ×)" for x in (old, new)))


def script() -> None:
    """Seconds from starting Python to a scored twin of 500 cycles in float64, and over DAPPER's."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        jobs = [
            (DAPPER, ROOT, {}),
            (IMPORTS, ROOT, {}),
            (SCRIPT, OLD, {}),
            (SCRIPT, ROOT, {}),
            (SCRIPT, ROOT, cache),
        ]
        times = [
            [_run(code, source, **env)[0] for code, source, env in jobs] for _ in range(ROUNDS + 1)
        ]
    dapper, *ours = np.median(times[1:], axis=0)  # the first round fills the caches
    header("DAPPER", "Imports alone", "Release", "Now", "With a warm cache")
    row(f"{dapper:.2f}", *(f"{x:.2f} ({x / dapper:.2f} ×)" for x in ours))


def cycles() -> None:
    """Microseconds for a cycle of Lorenz-96, as the least of 8 runs."""
    cases = [(source, 4000 if "4,000" in name else 40) for name, source in FILTERS.items()]
    printed = _run(SETUP + CYCLES.format(old=OLD, cases=cases), ROOT)[1]
    header("Filter", "Release", "Now", "Ratio")
    for name, (old, new) in zip(
        FILTERS, np.array(printed.split(), float).reshape(-1, 2), strict=True
    ):
        row(name, f"{old:.0f}", f"{new:.0f}", f"{new / old:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        OLD = Path(scratch)
        archive = subprocess.check_output(["git", "archive", RELEASE, "dasflow"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(OLD, filter="data")
        for source in (OLD, ROOT):  # as pip does, or each process would compile the package
            compileall.compile_dir(source / "dasflow", quiet=1)
        run_named(step, first_call, script, cycles)
