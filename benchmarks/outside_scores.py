"""Our filters on the standard twins, beside the scores that DAPPER records."""

import dasflow as df

from .common import header, rmses, row, seeds, summary

EXPERIMENTS = ("lorenz63", "lorenz96", "hard_lorenz96", "kuramoto_sivashinsky")

if __name__ == "__main__":
    header("Experiment", "Filter", "Recorded", "dasflow")
    for name in EXPERIMENTS:
        experiment = getattr(df.experiments, name)()
        for label, expected in experiment.expected.items():
            scores = rmses(experiment, experiment.filters[label], seeds(10))
            row(name, label, expected, summary(scores))
