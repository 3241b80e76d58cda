"""Put the columns of inputs in the order that a model's functions expect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ArgumentError
from .._structures.alignment import beside, on_grid, paired_dims
from .._structures.fields import Field, field_of
from .._structures.matching import order_of, order_of_names


class Block(NamedTuple):
    """Adjacent columns that came from one xarray variable."""

    name: str
    shape: tuple[int, ...]
    field: Field

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Header(NamedTuple):
    """The labels of a row of inputs. `blocks` is empty unless some came as fields.

    Names that were numbers may only count the columns, so they are matched only to the same ones.
    """

    names: tuple[str, ...] | None = None
    blocks: tuple[Block, ...] = ()
    is_numbered: bool = False

    def matched(
        self, own: "Header | None", fields: Sequence[Field], what: str
    ) -> tuple[np.ndarray | None, "Header"]:
        """The column for each entry of `u`, or None if that is its own, and the header then.

        Args:
            own: the header that the functions were written for.
            fields: the state's.
            what: its name in messages.
        """
        own = None if own is None else own.matched(None, fields, what)[1]
        is_numbered = own is not None and (own.is_numbered or self.is_numbered)
        if own is not None and is_numbered and sorted(own.names or ()) != sorted(self.names or ()):
            own = own._replace(names=None)
        order, blocks = None, self.blocks
        if blocks:
            order, blocks = _arranged(blocks, own.blocks if own else (), fields, what)
            own = None if own and own.blocks else own
        elif self.names and not (own and own.names):
            own = Header(_as_labels_of_state(self.names, fields))
        names = self.names
        if order is not None and names is not None and len(names) == order.size:
            names = tuple(names[k] for k in order)
        is_gridded = any(paired_dims(x, block.field) for x in fields for block in blocks)
        if own is not None and own.names and names and not is_gridded:
            by_name = _by_name(own.names, names, what)
            if by_name is not None and np.any(by_name != np.arange(by_name.size)):
                order = by_name if order is None else order[by_name]
                names, blocks = tuple(names[k] for k in by_name), ()
        is_kept = order is None or np.array_equal(order, np.arange(order.size))
        return None if is_kept else order, Header(names, blocks, self.is_numbered)


def blocks_of(data: Any, time: Any, columns: int) -> tuple[Block, ...]:
    """Those of xarray data whose other dimensions were laid out as this many columns."""
    arrays = data.data_vars.values() if hasattr(data, "data_vars") else [data]
    bounds = None if time is None else (data[time].encoding | data[time].attrs).get("bounds")
    rows = [
        (x if time is None else x.transpose(time, ...))[0]
        for x in arrays
        if time is None or (time in x.dims and (bounds is None or x.name != bounds))
    ]
    blocks = tuple(Block(str(row.name), row.shape, field_of(row)) for row in rows)
    is_whole = sum(block.size for block in blocks) == columns
    return blocks if is_whole and any(block.field.coordinates for block in blocks) else ()


def _as_labels_of_state(names: tuple[str, ...], fields: Sequence[Field]) -> tuple[str, ...] | None:
    """The names in the order of a field of one axis, if they are its labels."""
    for axis in (field.axis(field.dims[0]) for field in fields if len(field.dims) == 1):
        order = None if axis is None else order_of(axis.values.values, np.array(names))
        if order is not None:
            return tuple(names[k] for k in order)
    return None


def _by_name(own: tuple[str, ...], given: tuple[str, ...], what: str) -> np.ndarray | None:
    if len(own) == len(given) == 1:  # whatever it is called, it has no other place
        return None
    order = order_of_names(own, given)
    if order is None:
        raise ArgumentError(
            f"{what} has the columns {list(given)[:10]}, but those of the model or of the first "
            f"record are {list(own)[:10]}. Give the same quantities the same names."
        )
    return np.concatenate([order, np.setdiff1d(np.arange(len(given)), order)])


def _arranged(
    blocks: tuple[Block, ...], own: tuple[Block, ...], fields: Sequence[Field], what: str
) -> tuple[np.ndarray, tuple[Block, ...]]:
    starts = np.cumsum([0, *(block.size for block in blocks)])
    names = [tuple(block.name for block in each) for each in (own, blocks)]
    by_name = _by_name(names[0], names[1], what) if own else None
    orders, moved = [], []
    for place, k in enumerate(range(len(blocks)) if by_name is None else by_name):
        block = blocks[k]
        cells = block.field.numbered(block.shape)
        if place < len(own) and (block.shape or own[place].shape):
            cells = on_grid(cells, own[place].field, what, "the model's or the first record's")
        else:
            cells = beside(cells, fields, what)
        orders.append(starts[k] + cells.values.ravel())
        moved.append(Block(block.name, cells.shape, field_of(cells)))
    return np.concatenate(orders), tuple(moved)
