"""Tune on one Lorenz-96 record from bad starts, and score on fresh ones against a fine grid."""

import numpy as np

import dasflow as df

from .common import header, rmses, row, seeds, summary, twins

CASES = (
    ("inflation", lambda x: df.EnKF(40, x), (1.0, 1.3), np.arange(1.02, 1.101, 0.005)),
    ("bandwidth", lambda x: df.AGM(100, x), (0.4, 1.0), np.arange(0.48, 0.701, 0.02)),
)


def main() -> None:
    training, fresh = df.experiments.lorenz96(1000), df.experiments.lorenz96(2000)
    header("Setting", "Start", "Record", "Tuned", "RMSE on fresh data", "Over the grid's best")
    for name, make, starts, grid in CASES:
        medians = [np.median(rmses(fresh, make(x), seeds(5))) for x in grid]
        row(name, "grid", "", f"{grid[np.argmin(medians)]:.3f}", f"{min(medians):.3f}", "")
        for start in starts:
            for record, (_, ys, key) in enumerate(twins(training, (200, 201))):
                tuned = df.tune(
                    make(start),
                    training.model,
                    training.ts,
                    ys,
                    params=[f"filter.{name}"],
                    key=key,
                    progress=False,
                )
                scores = rmses(fresh, tuned.filter, seeds(5))
                excess = f"{np.median(scores) / min(medians) - 1:+.1%}"
                value = f"{getattr(tuned.filter, name):.3f}"
                row(name, start, record + 1, value, summary(scores), excess)


if __name__ == "__main__":
    main()
