"""Scores. Each takes a `Result` with the true states, or one distribution with one true state.

`burn_in` is the number of cycles to leave out. Scores of the distribution use `result.states`,
with their weights, if the run saved them. Otherwise they take it as Gaussian. A failed run
scores NaN.
"""

from ._distributions import coverage, crps, energy_score, marginal_kl, rank_histogram
from ._moments import effective_size, innovations, rmse, spread
from ._predictions import predictive

__all__ = [
    "coverage",
    "crps",
    "effective_size",
    "energy_score",
    "innovations",
    "marginal_kl",
    "predictive",
    "rank_histogram",
    "rmse",
    "spread",
]
