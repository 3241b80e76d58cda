"""Throughput of batched runs on whatever device JAX finds, in float32 and float64.

On a GPU: `pip install "jax[cuda12]"`, then `python -m benchmarks.accelerator`.
"""

import functools

import jax
import jax.random as jr

import dasflow as df
from dasflow._compat import enable_x64

from .common import header, race, row

CYCLES = 200


def throughput(filter: df.Filter, batch: int) -> float:
    e = df.experiments.lorenz96(CYCLES)
    _, ys = e.data(key=jr.key(0))
    run = jax.jit(jax.vmap(lambda key: df.assimilate(filter, e.model, e.ts, ys, key=key).mean))
    return batch * CYCLES / race([functools.partial(run, jr.split(jr.key(1), batch))], 2)[1][0]


if __name__ == "__main__":
    batches = (1, 8) if jax.default_backend() == "cpu" else (1, 64, 1024)
    print(f"Lorenz-96 cycles per second on {jax.devices()[0].device_kind}")
    header("Filter", "Precision", *(f"{batch} runs" for batch in batches))
    for name, members in (("EnKF", 40), ("AGM", 100)):
        for bits in (32, 64):
            with enable_x64(bits == 64):
                filter = getattr(df, name)(members, inflation=1.02)
                row(filter, f"float{bits}", *(f"{throughput(filter, b):,.0f}" for b in batches))
