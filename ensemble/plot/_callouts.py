"""Short labels of points on a map, which keep clear of each other and of its curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

from ensemble.plot import _palette as palette

# Where a label's centre may go, in points from its mark: nearest first, and above first.
_OFFSETS = np.outer([15, 24, 36, 50], 1j * np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
_CLEARANCE = 4  # In points: half a mark, and a little more.
_CURVE_COST = 20  # A label would rather move this many points than cover a curve.
_SPACING = 3  # In points, along a curve: no label fits between two samples.


class Callouts(Artist):
    """Places its labels whenever the figure is drawn, since only then is the map's size known.

    A label with no free place is left out; the legend still names its mark.
    """

    zorder = 2.3  # Before the labels are drawn.

    def __init__(
        self,
        ax: Axes,
        labels: Sequence[tuple[str, tuple[float, float]]],
        curves: Sequence[np.ndarray],
    ) -> None:
        super().__init__()
        self.set_in_layout(False)
        gap = np.full((2, 1), np.nan)
        self._ax, self._vertices = ax, np.hstack([gap, *(np.hstack([c, gap]) for c in curves)]).T
        leader = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 3.5}
        self._labels = [
            ax.annotate(
                text,
                place,
                (0, abs(_OFFSETS[0])),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize="small",
                color=palette.BLACK,
                path_effects=[withStroke(linewidth=2.5, foreground=palette.WHITE)],
                arrowprops=leader | {"color": palette.BLACK},
                bbox={"pad": 1, "facecolor": "none", "edgecolor": "none"},
                in_layout=False,
            )
            for text, place in labels
        ]

    def draw(self, renderer: Any) -> None:
        pixel, to_pixels = renderer.points_to_pixels(1.0), self._ax.transData.transform
        marks = to_pixels([label.xy for label in self._labels]) / pixel
        frame = self._ax.bbox.get_points() / pixel
        vertices = _filled(to_pixels(self._vertices) / pixel, frame)
        offsets = np.column_stack([_OFFSETS.real, _OFFSETS.imag])
        taken, sizes = marks, np.full(marks.shape, float(_CLEARANCE))
        for label, mark in zip(self._labels, marks, strict=True):
            label.set_visible(True)
            label.update_positions(renderer)
            # Without its leader, which an annotation's own extent would include.
            half = Text.get_window_extent(label, renderer).size / (2 * pixel) + 1
            centres = mark + offsets
            free = ((centres - half >= frame[0]) & (centres + half <= frame[1])).all(1)
            free &= ~(np.abs(centres[:, None] - taken) < half + sizes).all(2).any(1)
            covers = (np.abs(centres[:, None] - vertices) < half + 1).all(2).any(1)
            cost = np.abs(_OFFSETS).round() + _CURVE_COST * covers
            best = np.where(free, cost, np.inf).argmin()
            label.set_visible(bool(free[best]))
            if free[best]:
                label.xyann = tuple(offsets[best])
                taken, sizes = np.vstack([taken, centres[best]]), np.vstack([sizes, half])


def _filled(vertices: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Points all along a curve's segments, since a straight branch has few vertices."""
    start, step = vertices[:-1], np.diff(vertices, axis=0)
    lengths = np.minimum(np.nan_to_num(np.hypot(*step.T)), np.ptp(frame, axis=0).sum())
    counts = np.ceil(lengths / _SPACING).astype(int)
    segment = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(segment)) - (counts.cumsum() - counts)[segment]) / counts[segment]
    return start[segment] + share[:, None] * step[segment]
