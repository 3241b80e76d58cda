"""The checks that training has made so far."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .lanes import Tally

COLUMNS = ("step", "loss", "lost", "training_loss", "restarted")


class Log(NamedTuple):
    """What the host keeps.

    Attributes:
        step: the number of steps done.
        rows: one for each check, with the `COLUMNS`.
        diagnostics: the means of the filter's, in the training that led up to the best check.
    """

    step: int = 0
    rows: Sequence[Sequence[float]] = ()
    diagnostics: Any = None

    def checked(self, judged: Tally, trained: Tally | None = None) -> "Log":
        """With one more check. Before any step, the runs held out stand for the training too."""
        judged, trained = jax.device_get((judged, judged if trained is None else trained))
        row = self.step, _mean(judged.loss, judged.cycles), np.sum(judged.failures)
        since = _mean(trained.loss, trained.cycles), np.sum(trained.failures) * (self.step > 0)
        new = self._replace(rows=[*self.rows, [float(x) for x in (*row, *since)]])
        if not new.is_at_best:
            return new
        means = {name: _mean(x, trained.analyses) for name, x in trained.diagnostics.items()}
        return new._replace(diagnostics=means)

    @property
    def best_index(self) -> int:
        """A check that lost fewer runs wins, whatever the loss of the others."""
        return min(range(len(self.rows)), key=lambda k: (self.rows[k][2], self.rows[k][1]))

    @property
    def is_at_best(self) -> bool:
        return self.best_index == len(self.rows) - 1

    @property
    def history(self) -> dict[str, np.ndarray]:
        columns = dict(zip(COLUMNS, np.array(self.rows).T, strict=True))
        return {k: x if k.endswith("loss") else x.astype(int) for k, x in columns.items()}


def _mean(sums: Any, counts: Any) -> float:
    count = float(np.sum(counts))
    return float(np.sum(sums)) / count if count else np.inf
