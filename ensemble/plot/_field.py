"""A continuous quantity over the swept values."""

from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from numpy.typing import NDArray

from ensemble.plot import _palette as palette
from ensemble.plot._canvas import Canvas, Entry, describe
from ensemble.plot._categories import Category, as_codes, draw_categories
from ensemble.plot._results import choose_states, state_names
from ensemble.plot._risk import Risk
from ensemble.plot._survey import Reader, survey
from ensemble.plot._sweep import Sweep

_GAPS = (
    Category("No value (NaN)", palette.GREY),
    Category("Infinite", palette.BLACK),
    Category("Zero or negative", palette.BLUSH),
)
_CODE_COLOURS = (*palette.SERIES, palette.YELLOW, palette.PALE, palette.WINE)

_Gaps = list[tuple[Category, NDArray[np.bool_]]]


def field(
    data: xr.DataArray | xr.Dataset,
    variable: str | None = None,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    log: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one quantity over one or two swept names.

    Two names give a map (members: a scatter) with a colour bar, and one gives a line
    (members: points). Values of both signs get a diverging scale centred on zero. Cells with
    no place on the scale, such as NaN, get their own colour and a legend. Codes, such as
    `status`, are drawn as named categories.

    A result of `risk` needs no `variable`, and no `state` if only one has a level. It shows the
    probability at the last time: as a map from 0 to 1, or as a curve with its 95% interval. Time
    is an axis if nothing is swept, or if `x` or `y` is "t".

    A side of more than 2,000 cells is thinned, as in `regimes`. The colour bar still spans every
    value, and thin gaps are drawn wider; a peak narrower than the thinning may not show.

    Args:
        data: A DataArray, or a Dataset that holds `variable`.
        variable: The name of the quantity in a Dataset.
        state: The state to show, if the quantity has a value for each.
        x: The swept name on the horizontal axis; by default the first.
        y: The swept name on the vertical axis; by default the next.
        log: Whether to show the quantity on a logarithmic scale.
        vmin: The lower end of the scale.
        vmax: The upper end of the scale.
        cmap: A Matplotlib colour map, in place of viridis or blue to red.
        label: The quantity's label, in place of its description and name.
        ax: Where to draw; by default a new figure.

    Example:
        >>> import numpy as np, xarray as xr, ensemble as en
        >>> r = xr.DataArray(np.linspace(0.5, 2, 40), dims="r")
        >>> h = xr.DataArray(np.linspace(0, 2, 30), dims="h")
        >>> growth = (r - h).assign_coords(r=r, h=h)
        >>> en.plot.field(growth, label="net growth").get_ylabel()
        'h'
    """
    risk = Risk.of(data, variable, state, (x, y))
    quantity = risk.probability if risk else _select(data, variable, state)
    if label is None:
        label = risk.label if risk else _label(quantity)
    sweep = Sweep.of(quantity, x, y)
    if risk and sweep.y and not log:
        vmin, vmax = 0 if vmin is None else vmin, 1 if vmax is None else vmax
    if categories := _codes(quantity, sweep):
        seen = survey(sweep, quantity, lambda read: as_codes(read(quantity)))
        canvas = sweep.canvas(ax, strip=sweep.y is None)
        entries, thin = draw_categories(canvas.ax, sweep, seen, categories)
        canvas.legend(entries, title=seen.title(label, thin), below=sweep.y is None)
        return canvas.ax

    seen = survey(sweep, quantity, partial(_values, quantity), partial(_gap_numbers, log=log))
    drawn, occurring = _gap_numbers(seen.values, log), _gap_numbers(seen.found, log)
    gaps = [(gap, drawn == n) for n, gap in enumerate(_GAPS, 1) if (occurring == n).any()]
    values, found = np.where(drawn == 0, seen.values, np.nan), seen.found[occurring == 0]
    if log and not found.size:
        raise ValueError(f"log=True needs positive values, but {label!r} has none. Use log=False.")
    norm = _norm(found, log, vmin, vmax)

    canvas = sweep.canvas(ax)
    if sweep.y is None:
        entries = _draw_curve(canvas.ax, sweep, values, gaps)
        entries += risk.draw_interval(canvas.ax, sweep) if risk else []
        if log:
            canvas.ax.set_yscale("log")
        if vmin is not None or vmax is not None:
            canvas.ax.set_ylim(vmin, vmax)
        canvas.label(y=label)
    else:
        entries = _draw_map(canvas, sweep, values, found, gaps, norm, cmap, label)
    canvas.legend(entries, title=seen.title(risk.note if risk else None), below=True)
    return canvas.ax


def _select(data: object, variable: str | None, state: str | None) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        names = list(data.data_vars)
        if variable not in names and (variable is not None or len(names) != 1):
            cause = "No variable is named" if variable is None else f"There is no {variable!r}"
            raise ValueError(f"{cause}. Call field(result, name) with one of {names}.")
        data = data[names[0] if variable is None else variable]
    elif not isinstance(data, xr.DataArray):
        raise ValueError(
            f"Cannot draw a {type(data).__name__}, which has no coordinates. Pass an "
            "xarray.DataArray, or a result and the name of one of its variables."
        )
    elif variable not in (None, data.name):
        raise ValueError(f"A DataArray has no variable {variable!r}. Leave the name out.")
    if data.dtype.kind not in "biuf":
        raise ValueError(f"Cannot draw values of type {data.dtype}. Pass real numbers.")
    if state is not None:
        if "state" not in data.coords:
            raise ValueError(f"{data.name!r} has no value for each state. Leave out state=.")
        choose_states(state_names(data), state)
        return data.sel(state=state) if "state" in data.dims else data
    if data.sizes.get("state", 1) > 1:
        raise ValueError(
            f"The data have a value for each state. Pass state= with one of {state_names(data)}."
        )
    return data.isel(state=0) if "state" in data.dims else data


def _label(quantity: xr.DataArray) -> str:
    name = "value" if quantity.name is None else quantity.name
    label = describe(name, quantity.attrs.get("long_name"))
    return f"{state_names(quantity)[0]}: {label}" if "state" in quantity.coords else label


def _stored_kind(quantity: xr.DataArray) -> str:
    """xarray opens integers as floats if it masks their unfinished cells."""
    masked = quantity.dtype.kind == "f" and "scale_factor" not in quantity.encoding
    return str(
        np.dtype(quantity.encoding.get("dtype", float)).kind if masked else quantity.dtype.kind
    )


def _values(quantity: xr.DataArray, read: Reader) -> NDArray[np.float64]:
    values = read(quantity).astype(float)
    if quantity.dtype.kind == "i" and quantity.encoding.get("fill_value") == -1:
        values[values == -1] = np.nan  # A store's unfinished cells are no count.
    return values


def _gap_numbers(values: NDArray[np.float64], log: bool) -> NDArray[np.int8]:
    """0 for a value on the scale, or else 1 more than its category's place in `_GAPS`."""
    kinds = np.int8(3) * (values <= 0) if log else np.zeros(values.shape, np.int8)
    kinds[np.isinf(values)] = 2
    kinds[np.isnan(values)] = 1
    return kinds


def _codes(quantity: xr.DataArray, sweep: Sweep) -> dict[int, Category]:
    """The categories that CF flag attributes name, if the values really are those codes."""
    flags = np.atleast_1d(quantity.attrs.get("flag_values", []))
    meanings = quantity.attrs.get("flag_meanings", "").split()
    # xarray keeps attributes through arithmetic, so `status == 0` still carries the flags.
    if not flags.size or _stored_kind(quantity) not in "iu":
        return {}
    if not np.isin(np.nan_to_num(sweep.read(quantity), nan=-1), [*flags, -1]).all():
        return {}
    return {
        int(flag): Category(meaning.replace("_", " ").capitalize(), colour)
        for flag, meaning, colour in zip(flags, meanings, _CODE_COLOURS, strict=False)
    }


def _norm(
    finite: NDArray[np.float64], log: bool, vmin: float | None, vmax: float | None
) -> Normalize:
    least, most = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    low, high = least if vmin is None else vmin, most if vmax is None else vmax
    if low > high or (log and low <= 0):
        raise ValueError(
            f"The scale cannot run from {low:g} to {high:g}. Keep vmin below vmax"
            f"{', and above zero for log=True' if log else ''}."
        )
    if log:
        return LogNorm(low, high)
    reach = max(-low, high)
    # Rounding errors around zero are not a second sign.
    if min(-low, high) > 1e-12 * reach:
        return TwoSlopeNorm(0, -reach if vmin is None else vmin, reach if vmax is None else vmax)
    return Normalize(low, high)


def _draw_map(
    canvas: Canvas,
    sweep: Sweep,
    values: NDArray[np.float64],
    found: NDArray[np.float64],
    gaps: _Gaps,
    norm: Normalize,
    cmap: str | Colormap | None,
    label: str,
) -> list[Entry]:
    default = "RdBu_r" if isinstance(norm, TwoSlopeNorm) else "viridis"
    colours = mpl.colormaps.get_cmap(default if cmap is None else cmap)
    if gaps:
        colours = colours.with_extremes(bad=gaps[0][0].colour)
    painted = sweep.paint(canvas.ax, values, cmap=colours, norm=norm)
    if sweep.scattered and isinstance(norm, TwoSlopeNorm):
        # Members near zero are white, like the page.
        painted.set(edgecolor=palette.GREY, linewidth=np.sqrt(sweep.marker_area) / 15)
    for category, where in gaps[1:]:
        only = ListedColormap([category.colour])
        sweep.paint(canvas.ax, np.where(where, 0.0, np.nan), cmap=only, vmin=0, vmax=1)
    if found.size:
        low, high = painted.get_clim()
        under, over = (found < low).any(), (found > high).any()
        extend = ("neither", "min", "max", "both")[int(under) + 2 * int(over)]
        canvas.colorbar(painted, label, extend=extend)
    return [category.entry for category, _ in gaps]


def _draw_curve(ax: Axes, sweep: Sweep, values: NDArray[np.float64], gaps: _Gaps) -> list[Entry]:
    x = sweep.x.values
    full_height: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "zorder": 0}
    if sweep.scattered:
        area = min(sweep.marker_area, 16)
        ax.scatter(x, values, s=area, color=palette.BLUE, linewidths=0, rasterized=x.size > 2000)
        for category, where in gaps:
            ax.vlines(x[where], 0, 0.04, color=category.colour, **full_height)
    else:
        known = np.pad(np.isfinite(values), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line cannot show these
        marker = "o" if alone.any() else ""
        ax.plot(x, values, color=palette.BLUE, marker=marker, markersize=3, markevery=list(alone))
        sides = np.repeat(sweep.x.edges, 2)[1:-1]
        for category, where in gaps:
            shade = np.repeat(where, 2).tolist()
            ax.fill_between(sides, 0, 1, where=shade, color=category.colour, lw=0, **full_height)
        ax.margins(x=0)
    if (values < 0).any() and (values > 0).any():
        ax.axhline(0, color=palette.SLATE, linewidth=0.6, zorder=1)
    return [category.entry for category, _ in gaps]
