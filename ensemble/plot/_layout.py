"""Fit the labels and legend of an Axes to its figure, and again whenever that is resized."""

from dataclasses import dataclass, field
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.gridspec import SubplotSpec
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox, ScaledTranslation

from ensemble.plot._text import write

Entry = tuple[Artist, str]
"""One row of a legend: its symbol and its text."""

_GAP = 0.1  # inches between the Axes' own labels and the legend
_LEGEND_CHARACTERS = 44
_ONE_COLUMN = 5.0  # inches: a narrower figure has no room for a legend at its side
_SMALLER_TYPE = (7.0, 6.0)  # points: journals take nothing smaller
_MOST_BELOW = 0.35  # of the Axes' height: a taller legend is set in smaller type
_COMPACT = {
    "labelspacing": 0.25,
    "handlelength": 1.8,
    "handletextpad": 0.5,
    "borderpad": 0.1,
    "markerscale": 0.65,
}


@dataclass
class Key:
    """What a legend says. `earlier` entries are the user's, whose text is left to Matplotlib."""

    entries: list[Entry]
    earlier: list[Entry]
    title: str
    below: bool
    font: FontProperties = field(default_factory=lambda: FontProperties(size="small"))


class Layout:
    """An Axes locator that keeps room for the legend.

    Matplotlib calls a locator before it lays out or draws the Axes, and has no other hook that
    sees a change of size in time.
    """

    def __init__(self, ax: Axes) -> None:
        self._ax, self._figure = ax, ax.figure.figure  # the root, if `ax` is in a subfigure
        self._inner: Any = ax.get_axes_locator()
        self._size = tuple(self._figure.get_size_inches())
        self._right = self._bottom = 0.0  # inches kept free
        self._labels: dict[Text, tuple[str, str, str]] = {}  # as given, its side, and as shown
        self._bars: dict[Axes, tuple[float, float]] = {}  # the usual sizes of label and ticks
        self._small_bars = False
        self._key: Key | None = None
        self._legend: Legend | None = None
        self._looks: list[tuple[str, float]] = []
        self._renderer: RendererBase | None = None

    @classmethod
    def of(cls, ax: Axes) -> "Layout":
        """The layout of `ax`, which all plots on it share."""
        layout: Any = ax.get_axes_locator()
        if not isinstance(layout, cls):
            ax.set_axes_locator(layout := cls(ax))
        return layout

    def __call__(self, ax: Artist, renderer: RendererBase | None) -> Bbox:
        if self._size != (size := tuple(self._figure.get_size_inches())):
            self._size, self._renderer = size, renderer
            try:
                self._refit()
            finally:
                self._renderer = None
        return self._position()

    def get_subplotspec(self) -> SubplotSpec | None:
        """The method by which `tight_layout` accepts a locator."""
        return self._ax.get_subplotspec()

    def label(self, target: Text, text: str, side: str) -> None:
        """Write a label, wrapped to the "width" or "height" of the Axes."""
        pixels = getattr(self._room(), side) * (0.6 if self._ax.name == "3d" else 1.0)
        characters = pixels * 72 / self._figure.dpi / (0.55 * float(target.get_fontsize()))
        write(target, text, max(int(characters), 20))
        self._labels[target] = text, side, target.get_text()

    def colorbar(self, bar: Axes, text: str) -> None:
        """Label a colour bar."""
        ticks = bar.yaxis.get_major_ticks()[0].label2
        self._bars[bar] = float(bar.yaxis.label.get_fontsize()), float(ticks.get_fontsize())
        self._fit_bars()
        self.label(bar.yaxis.label, text, "height")

    def legend(self, key: Key, *, grow: bool) -> None:
        """Put a legend beside the Axes or under them. The figure may `grow` to hold it."""
        self._key, self._right, self._bottom = key, 0.0, 0.0
        figure, room = self._figure, self._room()
        # Constrained layout misjudges the room beside Axes of a fixed shape, as 3-D ones are.
        fixed = self._ax.get_aspect() != "auto" or self._ax.name == "3d"
        if not (key.below or fixed or figure.get_figwidth() < _ONE_COLUMN):
            size = self._build(key, key.font, loc="upper left", anchor=(1, 1, _GAP, 0))
            if size.width <= (0.6 if grow else 0.33) * room.width and size.height <= room.height:
                if grow:
                    # Half of the width comes from the data, which leaves them nearly square.
                    self._grow(0.5 * size.width / figure.dpi, 0)
                else:
                    self._give_up(size.width / figure.dpi + _GAP, 0)
                return
        labels = self._ax.xaxis.get_tightbbox(self._renderer) if self._ax.name != "3d" else None
        drop = _GAP + (max(self._ax.bbox.y0 - labels.y0, 0) / figure.dpi if labels else 0.25)
        place = {"loc": "upper center", "anchor": (0.5, 0, 0, -drop)}
        size = self._spread(key, key.font, 0.9 * figure.bbox.width if grow else room.width, **place)
        if grow:
            self._grow(0, size.height / figure.dpi)
            return
        for points in _SMALLER_TYPE:
            if size.height > _MOST_BELOW * room.height and points < key.font.get_size_in_points():
                font = key.font.copy()
                font.set_size(points)
                size = self._spread(key, font, room.width, **place, **_COMPACT)
        # The labels had room under the slot already, unless it touches the figure's edge.
        self._give_up(0, size.height / figure.dpi + max(_GAP, drop + 0.03 - room.y0 / figure.dpi))

    def _fit_bars(self) -> None:
        """In one column, a colour bar in full-sized type would take a third of the width."""
        narrow = self._figure.get_figwidth() < _ONE_COLUMN
        if narrow or self._small_bars:
            for bar, sizes in self._bars.items():
                label, ticks = (min(size, _SMALLER_TYPE[0]) if narrow else size for size in sizes)
                bar.yaxis.label.set_fontsize(label)
                bar.tick_params(labelsize=ticks)
        self._small_bars = narrow

    def _refit(self) -> None:
        """Whatever the user has changed since it was written is theirs, and is left alone."""
        self._fit_bars()
        for target, (text, side, shown) in list(self._labels.items()):
            if target.get_text() == shown:
                self.label(target, text, side)
        key, legend = self._key, self._legend
        if key is None or legend is None or legend is not self._ax.get_legend():
            self._right = self._bottom = 0.0
        elif legend.get_visible() and legend.get_in_layout():
            looks, given = _looks(legend), [key.title, *(text for _, text in key.entries)]
            key.title, *texts = (
                text if now[0] == before[0] else now[0]
                for text, before, now in zip(given, self._looks, looks, strict=False)
            )
            key.entries = [(e[0], text) for e, text in zip(key.entries, texts, strict=True)]
            if looks[-1][1] != self._looks[-1][1]:
                key.font.set_size(looks[-1][1])
            self.legend(key, grow=False)

    def _spread(self, key: Key, font: FontProperties, width: float, **options: Any) -> Bbox:
        """Build the legend in as many columns as fit in `width` pixels."""
        for columns in range(min(len(key.entries), 6) or 1, 0, -1):
            if (size := self._build(key, font, ncols=columns, **options)).width <= width:
                return size
        longest = max(len(key.title), *(len(text) for _, text in key.entries), 0)
        characters = int(min(longest, _LEGEND_CHARACTERS) * width / size.width) - 2
        return self._build(key, font, characters=max(characters, 12), **options)

    def _build(
        self,
        key: Key,
        font: FontProperties,
        *,
        anchor: tuple[float, float, float, float],
        characters: int = _LEGEND_CHARACTERS,
        **options: Any,
    ) -> Bbox:
        """`anchor` is a point of the Axes, then an offset in inches, so that any dpi works."""
        self._legend = legend = self._ax.legend(
            [symbol for symbol, _ in [*key.entries, *key.earlier]],
            # Placeholders, since Matplotlib may drop a label that starts with an underscore.
            ["-"] * len(key.entries) + [text for _, text in key.earlier],
            title=key.title and "-",
            frameon=False,
            prop=font,
            title_fontproperties=font,
            alignment="left",
            borderaxespad=0,
            columnspacing=1.2,
            **options,
        )
        shift = ScaledTranslation(anchor[2], anchor[3], self._figure.dpi_scale_trans)
        legend.set_bbox_to_anchor(anchor[:2], self._ax.transAxes + shift)
        write(legend.get_title(), key.title, characters + 4)
        for target, (_, text) in zip(legend.get_texts(), key.entries, strict=False):
            write(target, text, characters)
        self._looks = _looks(legend)
        return legend.get_window_extent(self._renderer)

    def _grow(self, width: float, height: float) -> None:
        self._figure.set_size_inches(self._size[0] + width, self._size[1] + height)
        self._size = tuple(self._figure.get_size_inches())

    def _give_up(self, right: float, bottom: float) -> None:
        """Shrink the Axes inside their slot, as a colour bar does, leaving neighbours alone."""
        if self._is_laid_out():
            return
        self._right, self._bottom = right, bottom
        self._ax.apply_aspect(box := self._position())
        for artist in [*self._ax.images, *self._ax.collections]:
            if artist.colorbar is not None:
                bar = artist.colorbar.ax.get_position(original=True)
                artist.colorbar.ax.set_position((bar.x0, box.y0, bar.width, box.height))
                artist.colorbar.ax.set_in_layout(True)  # set_position opts out

    def _is_laid_out(self) -> bool:
        """Whether a layout engine finds room for the legend."""
        engine = self._figure.get_constrained_layout() or self._figure.get_tight_layout()
        return bool(engine and self._ax.get_subplotspec())

    def _room(self) -> Bbox:
        """The pixels that the Axes can count on, whatever an earlier layout made of them."""
        spec = self._ax.get_subplotspec()
        if spec is None or not self._is_laid_out():
            return self._slot()
        return spec.get_position(self._figure).transformed(self._ax.figure.transSubfigure)

    def _slot(self) -> Bbox:
        box = self._inner(self._ax, None) if self._inner else self._ax.get_position(original=True)
        return box.transformed(self._ax.figure.transSubfigure)

    def _position(self) -> Bbox:
        slot, dpi = self._slot(), self._figure.dpi
        right = min(self._right * dpi, 0.8 * slot.width)
        bottom = min(self._bottom * dpi, 0.8 * slot.height)
        box = Bbox.from_extents(slot.x0, slot.y0 + bottom, slot.x1 - right, slot.y1)
        return box.transformed(self._ax.figure.transSubfigure.inverted())


def _looks(legend: Legend) -> list[tuple[str, float]]:
    """The text and size of the title and of each entry, by which a user's changes show."""
    texts = [legend.get_title(), *legend.get_texts()]
    return [(text.get_text(), float(text.get_fontsize())) for text in texts]
