"""Keep what is thin or rare on a map that has more cells than are drawn."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ensemble.plot._sweep import Axis, Sweep

Reader = Callable[[xr.DataArray], NDArray[Any]]
"""Loads the same cells of any variable of a result."""

_TILES = 200  # along a side, so that a tile covers a pixel or two of a small figure
_BLOCK_CELLS = 1 << 21
_MOST_CELLS = 1 << 31  # Reading more would take many minutes.


@dataclass(frozen=True)
class Survey:
    """The `values` to draw; those `found`, one of each kind and the extremes; and a caveat."""

    values: NDArray[Any]
    found: NDArray[Any]
    note: str | None = None

    def title(self, *lines: str | None) -> str | None:
        return "\n".join(filter(None, [*lines, self.note])) or None


def survey(
    sweep: Sweep,
    data: xr.DataArray,
    load: Callable[[Reader], NDArray[Any]],
    kinds_of: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
    urgent: int | None = None,
) -> Survey:
    """Load the cells of `sweep`, and widen what thinning them would lose.

    All of `data` is read in blocks, to count each kind (a small integer) in each tile of the map.
    A kind that prevails neither in a tile that holds it nor next to it gets the whole tile.
    Where several compete, `urgent` wins, and then the rarest.
    """
    values = load(sweep.read)
    if not sweep.thinned:
        return Survey(values, values)
    if data.size > _MOST_CELLS:
        return Survey(values, values, f"Only 1 cell in {data.size // values.size:,} was read")

    axes = [axis for axis in (sweep.y, sweep.x) if axis]
    shape = tuple(min(_TILES, axis.values.size) for axis in axes)
    counts: dict[int, NDArray[np.int64]] = {}
    examples: dict[int, NDArray[Any]] = {}
    found = []
    for block in _blocks(data, sweep.dims):
        cells = load(partial(sweep.read_block, block=block)).ravel()
        places = [
            _tiles_at(axis, data[dim][block[dim]].values)
            for axis, dim in zip(axes, sweep.dims, strict=True)
        ]
        tiles = np.ravel(
            places[0] if len(places) == 1 else places[0][:, None] * shape[1] + places[1]
        )
        kinds = kinds_of(cells)
        for kind in range(int(kinds.min()), int(kinds.max()) + 1):
            if not (where := kinds == kind).any():
                continue
            if kind not in counts:
                counts[kind] = np.zeros(math.prod(shape), np.int64)
                examples[kind] = np.zeros(math.prod(shape), values.dtype)
            at, held = tiles[where], cells[where]
            counts[kind] += np.bincount(at, minlength=math.prod(shape))
            examples[kind][at] = held
            found += [held.min(), held.max()]

    prevailing = np.array(list(counts))[np.argmax(list(counts.values()), 0)].reshape(shape)
    drawn = np.ix_(*(_tiles_at(axis, axis.values) for axis in axes))
    sampled, note = kinds_of(values), None
    for kind in sorted(counts, key=lambda kind: (kind == urgent, -counts[kind].sum())):
        # Stripes can prevail and yet fall between the cells that are drawn.
        shown = np.zeros(shape, bool)
        shown[tuple(at[sampled == kind] for at in np.broadcast_arrays(*drawn))] = True
        thin = (counts[kind].reshape(shape) > 0) & ~_with_neighbours(shown & (prevailing == kind))
        if thin.any():
            values = np.where(thin[drawn], examples[kind].reshape(shape)[drawn], values)
            note = "Thin regions are drawn wider"
    return Survey(values, np.array(found), note)


def readings(
    sweep: Sweep, data: xr.DataArray
) -> Iterator[tuple[Reader, list[NDArray[np.float64]]]]:
    """Readers that between them load every cell once, each with the coordinates along its axes.

    Of a map too large to read, they load only the cells that are drawn.
    """
    if sweep.thinned and data.size > _MOST_CELLS:
        yield sweep.read, [axis.values for axis in (sweep.y, sweep.x) if axis]
        return
    for block in _blocks(data, sweep.dims):
        coordinates = [np.asarray(data[dim][block[dim]], float) for dim in sweep.dims]
        yield partial(sweep.read_block, block=block), coordinates


def _tiles_at(axis: Axis, values: NDArray[Any]) -> NDArray[np.intp]:
    cells = np.searchsorted(axis.edges[1:-1], values)
    return cells * min(_TILES, axis.values.size) // axis.values.size


def _with_neighbours(where: NDArray[np.bool_]) -> NDArray[np.bool_]:
    window = (3,) * where.ndim
    views = np.lib.stride_tricks.sliding_window_view(np.pad(where, 1), window)
    return np.asarray(views.reshape(*where.shape, -1).any(-1))


def _blocks(data: xr.DataArray, dims: tuple[Hashable, ...]) -> Iterator[dict[Hashable, slice]]:
    """Blocks of bounded size, made of whole stored chunks where those are small enough."""
    order = [dim for dim in data.dims if dim in dims]
    stored = data.encoding.get("preferred_chunks", {})
    sides = {dim: min(stored.get(dim, 1), data.sizes[dim]) for dim in order}
    if math.prod(sides.values()) > _BLOCK_CELLS:
        sides = dict.fromkeys(order, 1)
    for dim in reversed(order):
        sides[dim] = min(data.sizes[dim], sides[dim] * (_BLOCK_CELLS // math.prod(sides.values())))
    for corner in itertools.product(*(range(0, data.sizes[dim], sides[dim]) for dim in order)):
        yield {dim: slice(at, at + sides[dim]) for dim, at in zip(order, corner, strict=True)}
