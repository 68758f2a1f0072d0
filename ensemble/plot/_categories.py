"""Drawing a map of categories, whatever they mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from numpy.typing import NDArray

from ensemble.plot._canvas import Entry
from ensemble.plot._palette import INK, SLATE, WHITE
from ensemble.plot._survey import Survey
from ensemble.plot._sweep import Sweep

_HATCH: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "linewidth": 0}
_HATCH_WIDTH = 0.35  # points: a hairline, so that the colour beneath still reads
_DOTS = 600  # along a side of the picture in which a category's size is judged
_THINNEST = 3  # of those dots: one point, on a map as wide as a journal's column
_FEWEST = 15  # dots: a smaller speck is not noticed
_TINT = 0.01  # of the map: a category that covers more shows, however finely it is scattered
_BOXES_PER_PATH = 10_000  # Agg refuses a path that crosses too many pixels


@dataclass(frozen=True)
class Category:
    """How one code looks on the map and reads in the legend."""

    label: str
    colour: str

    @property
    def entry(self) -> Entry:
        return Patch(facecolor=self.colour, edgecolor=SLATE, linewidth=0.5), self.label


@dataclass(frozen=True)
class Marking:
    """What is drawn over the colours: a `hatch` on cells, and an open `marker` on members."""

    label: str
    hatch: str = "///"
    marker: str = "o"


# A store that is still being filled holds -1 or NaN.
_UNKNOWN = Category("Not computed", WHITE)


def as_codes(values: NDArray[Any]) -> NDArray[np.int16]:
    """Codes as small integers. xarray may have turned the -1 of unfinished cells into NaN."""
    return (np.nan_to_num(values, nan=-1) if values.dtype.kind == "f" else values).astype(np.int16)


def draw_categories(
    ax: Axes, sweep: Sweep, seen: Survey, categories: Mapping[int, Category]
) -> tuple[list[Entry], str | None]:
    """Paint each code; return legend entries for those that show, and a note on the others."""
    codes = seen.values
    index = np.full(codes.shape, -1, dtype=np.int16)
    shown: list[Category] = []
    for code, category in categories.items():
        if (seen.found == code).any():
            index[codes == code] = len(shown)
            shown.append(category)
    if not np.isin(seen.found, list(categories)).all():
        index[index < 0] = len(shown)
        shown.append(_UNKNOWN)
    colours = ListedColormap([category.colour for category in shown])
    sweep.paint(ax, index, cmap=colours, vmin=-0.5, vmax=len(shown) - 0.5)
    # Members are drawn as marks, and `survey` has widened what is thin on a thinned map.
    if sweep.scattered or sweep.thinned:
        return [category.entry for category in shown], None
    picture = _picture(sweep, index)
    visible = {category: _is_visible(picture == i) for i, category in enumerate(shown)}
    thin = "; ".join(c.label.partition(" (")[0] for c in shown if not visible[c])
    return [c.entry for c in shown if visible[c]], f"Too thin to see: {thin}" if thin else None


def _picture(sweep: Sweep, cells: NDArray[np.int16]) -> NDArray[np.int16]:
    """The cells under a square lattice of dots on the page."""
    under = []
    for edges, axis in zip(sweep.edges, (sweep.x, sweep.y), strict=True):
        page = np.log(edges) if axis and axis.log else edges
        dots = page[0] + np.ptp(page) * (np.arange(_DOTS) + 0.5) / _DOTS
        under.append(np.searchsorted(page[1:-1], dots))
    return np.atleast_2d(cells)[np.ix_(under[1], under[0])]


def _is_visible(where: NDArray[np.bool_]) -> bool:
    if where.mean() >= _TINT:
        return True
    blocks = np.lib.stride_tricks.sliding_window_view(where, (_THINNEST, _THINNEST))
    return bool(where.sum() >= _FEWEST and blocks.all((2, 3)).any())


def draw_marking(ax: Axes, sweep: Sweep, where: NDArray[np.bool_], marking: Marking) -> list[Entry]:
    """Mark exactly the cells or members `where`; return the legend entry, if any."""
    if not where.any():
        return []
    if sweep.scattered:
        x, y = sweep.points()
        ax.scatter(
            x[where],
            y[where],
            s=sweep.marker_area,
            marker=marking.marker,
            facecolors="none",
            edgecolors=INK,
            linewidths=np.sqrt(sweep.marker_area) / 7,
            rasterized=where.size > 2000,
        )
        symbol = Line2D([], [], marker=marking.marker, linestyle="", color=INK, fillstyle="none")
        return [(symbol, marking.label)]
    style: dict[str, Any] = _HATCH | {"hatch": marking.hatch, "hatch_linewidth": _HATCH_WIDTH}
    boxes = _boxes(np.atleast_2d(where), *sweep.edges)
    for start in range(0, len(boxes), _BOXES_PER_PATH):
        path = Path.make_compound_path_from_polys(boxes[start : start + _BOXES_PER_PATH])
        # add_patch would walk every segment in Python to find limits that the map already set.
        patch = PathPatch(path, rasterized=len(boxes) > _BOXES_PER_PATH, in_layout=False, **style)
        ax.add_artist(patch)
    return [(Patch(**style), marking.label)]


def _boxes(
    where: NDArray[np.bool_], x: NDArray[np.float64], y: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The corners, shape (box, 4, 2), of each run of true cells along a row."""
    change = np.diff(np.pad(where, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    row, first = np.nonzero(change == 1)
    left, right = x[first], x[np.nonzero(change == -1)[1]]
    low, high = y[row], y[row + 1]
    return np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
