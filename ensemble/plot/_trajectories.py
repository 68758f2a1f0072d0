"""States against time."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D

from ensemble.plot._bands import Bands
from ensemble.plot._canvas import Canvas, Entry
from ensemble.plot._palette import DASHES, SERIES
from ensemble.plot._results import (
    Orbits,
    choose_states,
    members_of,
    replicate_dim,
    runs_in,
    state_names,
)
from ensemble.plot._sweep import Axis


class _Default(int):
    """A number that the caller did not choose."""


_MOST_LINES = _Default(50)
_MOST_ALIKE = 20  # More lines of one colour than this cannot be told apart.
_MOST_NAMED = 4  # states, on the vertical axis


def trajectories(
    result: xr.Dataset,
    *,
    states: str | Sequence[str] | None = None,
    bands: bool | None = None,
    max_members: int = _MOST_LINES,
    ax: Axes | None = None,
) -> Axes:
    """Draw states against time: a line for each member, or an ensemble's median and bands.

    Each state has its colour. With lines of one state over one swept name, the colour shows the
    swept value instead.

    The bands hold the middle 50% and 95% of the members at each time, over every dimension but
    `t` and `state`; so the median need not be any member's path. Members with no value at a time,
    because they failed or were stopped, are left out there. The median is then dotted, and the
    legend counts them. Beyond 67 million values of a state, 1,000 random members are used.

    Replicates of several parameter sets get bands of their own for each set and state, if those
    are at most seven. Otherwise the sets are pooled, and the legend says so.

    Args:
        result: From `simulate`, with an array of times.
        states: The states to show; by default all.
        bands: Whether to draw bands. By default they replace more than 20 lines of one colour,
            or more than 50 coloured by value, unless `max_members` is given.
        max_members: The most members to draw as lines. A larger ensemble is thinned to this
            many, by a random choice that is the same on every call, and the legend says so.
        ax: Where to draw; by default a new figure.

    Example:
        >>> import numpy as np, ensemble as en
        >>> model = en.Model(lambda t, y, p: p.r * y * (1 - y), {"fish": 0.1}, {"r": 1.0})
        >>> runs = en.simulate(model, en.sample(256, r=(0.5, 2)), t=np.linspace(0, 10, 101))
        >>> en.plot.trajectories(runs).get_legend().get_title().get_text()
        'Median of 256 members'
        >>> en.plot.trajectories(runs, bands=False).get_legend().get_title().get_text()
        '50 of 256 members'
    """
    if bands not in (None, True, False):
        raise ValueError(f"bands must be True, False or None, not {bands!r:.60}.")
    data = runs_in(result)
    names = state_names(data)
    chosen = names if states is None else choose_states(names, states)
    swept = _swept_names(data)
    by_value = len(chosen) == len(swept) == 1 and data[swept[0]].size == members_of(data)
    if bands is None:
        crowded = members_of(data) > (_MOST_LINES if by_value else _MOST_ALIKE)
        bands = crowded and max_members is _MOST_LINES
    if bands and (sets := _few_sets(result, len(SERIES) // len(chosen))):
        return _draw_by_set(_canvas(ax, chosen), sets, chosen)
    runs = Bands.of(result, data, chosen) if bands else Orbits.of(result, chosen, max_members)

    canvas = _canvas(ax, chosen)
    if isinstance(runs, Orbits) and by_value and runs.data[swept[0]].dims == ("orbit",):
        axis = Axis.of(runs.data[swept[0]], scattered=True)
        canvas.legend(_draw_by_value(canvas, runs, axis, chosen[0]), title=runs.note, below=True)
    else:
        # A state keeps its colour whichever others are shown.
        entries = [_draw_state(canvas.ax, runs, name, names.index(name)) for name in chosen]
        canvas.legend(entries + (runs.entries if isinstance(runs, Bands) else []), title=runs.note)
    return canvas.ax


def _canvas(ax: Axes | None, states: Sequence[str]) -> Canvas:
    canvas = Canvas(ax)
    canvas.label("time (t)", _listed(states))
    canvas.ax.margins(x=0)
    return canvas


def _few_sets(result: xr.Dataset, most: int) -> list[tuple[str, xr.Dataset]]:
    """The label and the replicates of each parameter set, if there are from two to `most`."""
    data, along = result["trajectory"], replicate_dim(result)
    sizes = {dim: n for dim, n in data.sizes.items() if dim not in ("t", "state", along)}
    if along is None or not 1 < members_of(data) // data.sizes[along] <= most:
        return []
    swept = [name for name in _swept_names(data) if name != along]
    names = swept if 0 < len(swept) <= _MOST_NAMED else list(sizes)
    sets = [result.isel(dict(zip(sizes, at, strict=True))) for at in np.ndindex(*sizes.values())]
    return [(", ".join(f"{name} = {_value(one[name])}" for name in names), one) for one in sets]


def _value(coordinate: xr.DataArray) -> str:
    return f"{coordinate.item():g}" if coordinate.dtype.kind == "f" else str(coordinate.item())


def _draw_by_set(
    canvas: Canvas, sets: Sequence[tuple[str, xr.Dataset]], states: Sequence[str]
) -> Axes:
    entries: list[Entry] = []
    bands = [Bands.of(one, one["trajectory"], states) for _, one in sets]
    for name in states:
        for (label, _), runs in zip(sets, bands, strict=True):
            colour = SERIES[len(entries)]
            runs.draw(canvas.ax, name, color=colour)
            entries.append((Line2D([], [], color=colour), f"{name}, {label}"))
    worst = replace(bands[0], missing=np.max([runs.missing for runs in bands], axis=0))
    canvas.legend(entries + worst.entries, title=worst.note)
    return canvas.ax


def _swept_names(data: xr.DataArray) -> list[Hashable]:
    """The numbers that differ between members, other than those that only count them."""
    return [
        name
        for name, values in data.coords.items()
        if name not in ("member", "replicate")
        and values.dtype.kind in "biuf"
        and values.ndim == 1
        and values.size > 1
        and values.dims[0] in data.dims
        and values.dims[0] not in ("t", "state")
    ]


def _listed(states: Sequence[str]) -> str:
    if len(states) <= _MOST_NAMED:
        return ", ".join(states)
    return f"{states[0]}, {states[1]} and {len(states) - 2} other states"


def _draw_state(ax: Axes, runs: Orbits | Bands, name: str, number: int) -> Entry:
    lap, place = divmod(number, len(SERIES))
    style: dict[str, Any] = {"color": SERIES[place], "linestyle": DASHES[lap % len(DASHES)]}
    line = (
        runs.draw(ax, name, **style) if isinstance(runs, Bands) else _lines(ax, runs, name, style)
    )
    line.set_label(name.replace("$", r"\$"))  # for a legend that the user rebuilds
    return Line2D([], [], **style), name


def _lines(ax: Axes, orbits: Orbits, name: str, style: dict[str, Any]) -> Line2D:
    t, values = orbits.data["t"].values, orbits.data.sel(state=name).values
    lines = ax.plot(
        t,
        values.T,
        **style,
        marker="o" if t.size == 1 else "",
        linewidth=1.5 if len(values) == 1 else 0.9,
        alpha=float(np.clip(2 / np.sqrt(len(values)), 0.1, 1)),
    )
    return lines[0]


def _draw_by_value(canvas: Canvas, orbits: Orbits, swept: Axis, name: str) -> list[Entry]:
    # The yellow end of viridis is too faint for lines.
    colours = ListedColormap(mpl.colormaps["viridis"](np.linspace(0, 0.9, 256)))
    t = orbits.data["t"].values
    lines = LineCollection(
        [np.column_stack([t, values[:, 0]]) for values in orbits.values],
        array=swept.values,
        cmap=colours,
        norm=LogNorm() if swept.log else Normalize(),
        linewidths=1.0,
    )
    canvas.ax.add_collection(lines)
    canvas.ax.autoscale_view()
    canvas.colorbar(lines, swept.label)
    return [(Line2D([], [], color=colours(0.5)), name)]
