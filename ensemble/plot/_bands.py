"""An ensemble of runs as its median and quantile bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ensemble.plot._canvas import Entry
from ensemble.plot._palette import SLATE
from ensemble.plot._results import Orbits, kind_of_runs, members_of

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_OUTER, _INNER = 0.16, 0.26  # opacities
_MOST_VALUES = 1 << 26  # of one state, in memory at once: half a gigabyte
_SAMPLED = 1000  # members of an ensemble with more values than that


@dataclass(frozen=True)
class Bands:
    """Pointwise quantiles, over the members that have a finite value at each time."""

    t: NDArray[np.float64]
    quantiles: dict[str, NDArray[np.float64]]  # (level, t)
    missing: NDArray[np.int_]  # members with no value, at each time
    used: int
    total: int
    kind: str

    @classmethod
    def of(cls, result: xr.Dataset, data: xr.DataArray, states: Sequence[str]) -> "Bands":
        """Reduce `data` over every dimension but `t` and `state`."""
        t = data["t"].values
        used = total = members_of(data)
        if total > _SAMPLED and total * t.size > _MOST_VALUES:
            data, used = Orbits.of(result, states, _SAMPLED).data, _SAMPLED
        quantiles, missing = {}, np.zeros(t.size, int)
        for name in states:
            one = data.sel(state=name) if "state" in data.dims else data
            values = one.compute().transpose("t", ...).values.reshape(t.size, -1)
            lacking = (~np.isfinite(values)).sum(1)
            found = np.full((len(_LEVELS), t.size), np.nan)
            found[:, lacking == 0] = np.quantile(values[lacking == 0], _LEVELS, axis=1)
            for i in np.flatnonzero((lacking > 0) & (lacking < used)):
                found[:, i] = np.quantile(values[i, np.isfinite(values[i])], _LEVELS)
            quantiles[name], missing = found, np.maximum(missing, lacking)
        return cls(t, quantiles, missing, used, total, kind_of_runs(result))

    @property
    def note(self) -> str:
        some = f"{self.used:,} of " * (self.used < self.total)
        note = f"Median of {some}{self.total:,} {self.kind}"
        if not self.missing.any():
            return note
        first = self.t[self.missing.astype(bool).argmax()]
        return f"{note}\n(up to {self.missing.max():,} with no value, from t = {first:.4g})"

    def draw(self, ax: Axes, name: str, **style: Any) -> Line2D:
        """Draw one state; return its median, which is dotted where members are left out."""
        lowest, low, median, high, highest = self.quantiles[name]
        for ends, alpha in ((lowest, highest), _OUTER), ((low, high), _INNER):
            if self.t.size == 1:
                ax.vlines(self.t, *ends, color=style["color"], alpha=alpha, linewidth=12)
            else:
                ax.fill_between(self.t, *ends, color=style["color"], alpha=alpha, linewidth=0)
        style["marker"] = "o" if self.t.size == 1 else ""
        (line,) = ax.plot(self.t, np.where(self.missing, np.nan, median), linewidth=1.6, **style)
        if self.missing.any():
            joined = np.convolve(self.missing, np.ones(3))[1:-1] > 0
            rest: dict[str, Any] = style | {"linestyle": "dotted", "linewidth": 1.3}
            ax.plot(self.t, np.where(joined, median, np.nan), **rest)
        return line

    @property
    def entries(self) -> list[Entry]:
        both = 1 - (1 - _OUTER) * (1 - _INNER)
        entries: list[Entry] = [
            (Patch(color=SLATE, alpha=both, linewidth=0), "Middle 50%"),
            (Patch(color=SLATE, alpha=_OUTER, linewidth=0), "Middle 95%"),
        ]
        if self.missing.any():
            entries.append(
                (Line2D([], [], color=SLATE, linestyle="dotted"), "Remaining members only")
            )
        return entries
