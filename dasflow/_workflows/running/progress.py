"""The opt-in progress bar: the one host callback that a compiled run can hold."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Int

_UPDATES = 100
_open_bars: list[Any] = []


def progress_bar(
    total: int | None, description: str, unit: str, *, shown: bool = True, done: int = 0
) -> Any:
    """A tqdm bar that suits the terminal or notebook."""
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=description, unit=unit, initial=done, disable=not shown)


def report_cycle(index: Int[Array, ""], total: int) -> None:
    """Advance the bar from inside the driver's loop, about a hundred times in a run."""

    def show(index: Any) -> None:
        done = int(index) + 1
        if done == 1 or not _open_bars:
            _open_bars[:] = [progress_bar(total, "assimilate", "cycle")]
        _open_bars[0].update(done - _open_bars[0].n)
        if done == total:
            _open_bars.pop().close()

    is_due = (index % max(total // _UPDATES, 1) == 0) | (index == total - 1)
    lax.cond(is_due, lambda: jax.debug.callback(show, index), lambda: None)
