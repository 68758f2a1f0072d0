"""Almanza-Vasquez and others (2015): no numbers, so three regimes along the refuge's capacity."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

import ensemble as en
from ensemble.cli._reproduce import _cross_checks, _figures
from ensemble.cli._reproduce._measures import (
    behaviour,
    equilibria,
    equilibrium,
    thresholds,
    values,
)
from ensemble.cli._reproduce._table import Check, Topic

MODEL, _SCALED = en.models.saturated_refuge, en.models.saturated_refuge_scaled
CITATION = MODEL.citation

_CAPACITIES = (5, 18, 29)
_OVERFULL = 42


def _three_regimes(figure: Figure) -> None:
    figure.set_size_inches(10.5, 6.5)
    axes = figure.subplots(2, 3)
    entries: dict[str, Artist] = {}
    for alpha, (above, below) in zip(_CAPACITIES, axes.T, strict=True):
        model = MODEL.replace(alpha=alpha)
        result = en.simulate(model, t=np.linspace(0, 300, 1201))
        _figures.populations(model, result, above).set_title(f"alpha={alpha}: {behaviour(model)}")
        en.plot.phase_portrait(model, result, ax=below)
        for legend in filter(None, (above.get_legend(), below.get_legend())):
            labels = (text.get_text() for text in legend.get_texts())
            entries |= dict(zip(labels, filter(None, legend.legend_handles), strict=True))
            legend.remove()
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=5, frameon=False
    )


FIGURES = {
    "regimes.png": _three_regimes,
    "diagram.png": _figures.diagram(
        "Three regimes along the refuge's capacity", MODEL, {}, "alpha", MODEL.ranges["alpha"], "Y"
    ),
    "map.png": _figures.regime_map("Refuge by predation", MODEL),
}


def checks() -> Iterator[Topic]:
    yield "Three regimes along the refuge's capacity, at our values", _regimes()
    yield "Equation (3), without its stray Y, gives the polynomial form", _prey()
    yield "Correction: E/D is printed for E, and s once with the opposite sign", _misprints()
    yield "Correction: A* is no centre, and coexistence is not always stable below it", _stability()
    yield (
        f"The polynomial form's extra equilibria are poles of the model (alpha={_OVERFULL})",
        _poles(),
    )


def _regimes() -> list[Check]:
    p, found = SimpleNamespace(**MODEL.params), thresholds(MODEL, "alpha")
    exposed = p.a * p.c / (p.p - p.c)
    lost = (p.K - exposed) * (p.K + p.beta) / p.K
    hopf = _cross_checks.planar_hopf(MODEL, "alpha", equilibrium(MODEL).point)
    classic = values(thresholds(MODEL.replace(alpha=0), "K", (1, 15)), "hopf")
    return [
        *(
            Check(
                f"long run at alpha={alpha}",
                behaviour(MODEL.replace(alpha=alpha)),
                cross_check="cycle"
                if alpha < hopf
                else "coexistence"
                if alpha < lost
                else "exclusion",
            )
            for alpha in _CAPACITIES
        ),
        Check("Hopf point in alpha", values(found, "hopf"), cross_check=hopf),
        Check("predator lost at alpha", values(found, "transcritical"), cross_check=lost),
        Check("Hopf point in K, with no refuge", classic, cross_check=p.a + 2 * exposed),
    ]


def _scaled_rates() -> tuple[float, float]:
    """The original model's rates at its start, in the variables and time of the polynomial form."""
    p, start = SimpleNamespace(**MODEL.params), np.array(list(MODEL.states.values()))
    X = start[0]
    slowing = (X - p.alpha * X / (X + p.beta) + p.a) * (X + p.beta) / p.K**2
    prey, predator = _cross_checks.rates(MODEL, start) * slowing / (p.r * p.K)
    return prey, predator * p.q / p.r


def _prey() -> list[Check]:
    polynomial = _cross_checks.rates(_SCALED, list(_SCALED.states.values()))
    return [Check("N' at the start", polynomial[0], cross_check=_scaled_rates()[0])]


def _misprints() -> list[Check]:
    p, (N, P) = SimpleNamespace(**_SCALED.params), _SCALED.states.values()
    G = p.E / p.D
    s = -(p.A - p.B - G)
    flipped = N * (-(N**3) + (1 + s) * N**2 - (s + G * p.B) * N + G * p.B - (N - p.A + p.B) * P)
    misprinted = _cross_checks.rates(_SCALED.replace(E=G), (N, P))[1]
    ours, original = _cross_checks.rates(_SCALED, (N, P)), _scaled_rates()
    printed, corrected = ((1 + p.B) * (p.C - p.D - E) / (p.C - p.D) for E in (G, p.E))
    lost = values(thresholds(_SCALED, "A"), "transcritical")
    return [
        Check("P' at the start, with E/D", ours[1], paper=misprinted, cross_check=original[1]),
        Check("A*, with E/D", lost, paper=printed, cross_check=corrected),
        Check("N' at the start, with -s", ours[0], paper=flipped, cross_check=original[0]),
    ]


def _stability() -> list[Check]:
    p, inner = SimpleNamespace(**_SCALED.params), equilibrium(_SCALED)
    critical = _SCALED.replace(A=(1 + p.B) * (p.C - p.D - p.E) / (p.C - p.D))
    # A centre has an imaginary pair. Here one real eigenvalue passes through zero.
    crossing = abs(_cross_checks.eigenvalues(critical, (1, 0))[0]) < 1e-12
    return [
        Check(
            "the point A*",
            "".join(thresholds(_SCALED, "A").kind.values[-1:]),
            paper="centre",
            cross_check="transcritical" if crossing else "no zero eigenvalue",
        ),
        Check(
            f"coexistence at A={p.A:g}",
            inner.stability,
            paper="stable",
            cross_check=_cross_checks.stability(_SCALED, inner.point),
        ),
    ]


def _poles() -> list[Check]:
    model = MODEL.replace(alpha=_OVERFULL)
    p = SimpleNamespace(**model.params)
    ours = [one.point[0] for one in equilibria(model)]
    scaled = [p.K * one.point[0] for one in equilibria(_SCALED.replace(A=p.alpha / p.K))]
    poles = np.sort(np.roots([1, p.beta - p.alpha + p.a, p.a * p.beta]))
    return [
        Check("X at the equilibria", ours, cross_check=(0, p.K)),
        Check("the extra two solve z + a = 0", scaled[1:-1], cross_check=poles),
    ]
