"""Stordal et al., table 2: the AGM with adaptive alpha on Lorenz-96."""

import dasflow as df

from .common import header, rmses, row, seeds, summary

TABLE_2 = {0.4: 3.667, 0.5: 0.378, 0.6: 0.289, 0.7: 0.294, 0.8: 0.313, 0.9: 0.336, 1.0: 0.362}

if __name__ == "__main__":
    experiment = df.experiments.stordal_lorenz96()
    header("Bandwidth", "Paper", "dasflow")
    for h, paper in TABLE_2.items():
        row(h, paper, summary(rmses(experiment, df.AGM(100, h), seeds(3))))
