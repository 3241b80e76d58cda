"""EM beside scikit-learn's, at equal iterations. Both timings include k-means++ and all checks."""

import warnings

import jax.random as jr
import numpy as np
from sklearn.mixture import GaussianMixture

import dasflow as df

from .common import header, race, row


def compare(count: int, n: int, components: int, restarts: int, iterations: int) -> None:
    rng = np.random.default_rng(100)
    centres = 2 * rng.normal(size=(components, n))
    x = centres[rng.integers(components, size=count)] + rng.normal(size=(count, n))
    theirs = GaussianMixture(
        components,
        tol=0,
        max_iter=iterations,
        n_init=restarts,
        init_params="k-means++",
        random_state=0,
    )

    def ours() -> df.GaussianMixture:
        options = {"restarts": restarts, "iterations": iterations, "tolerance": 0.0}
        return df.fit_mixture(x, components, key=jr.key(0), **options)

    _, (our_time, their_time) = race([ours, lambda: theirs.fit(x)], rounds=3)
    row(
        f"{count} × {n}, {components} components, {restarts} × {iterations} iterations",
        f"{1e3 * our_time:.0f}",
        f"{1e3 * their_time:.0f}",
        f"{their_time / our_time:.1f}",
        f"{ours().log_prob(x).mean():.4f}",
        f"{theirs.score(x):.4f}",
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*did not converge")
    header("Work", "dasflow, ms", "scikit-learn, ms", "Ratio", "Log-likelihood", "scikit-learn's")
    compare(10_000, 20, 29, 1, 50)
    compare(200, 2, 2, 50, 100)
