"""Random paths on one core, against rebop and plain Diffrax; and how `risk` grows."""

import importlib.util
from typing import Any

import jax
import numpy as np

import ensemble as en
from benchmarks.timing import Row, against_ours, alone, on_one_core, timed

_PAIR = {"prey": 1000, "predator": 1000}
_BIRTH, _ATTACK, _DEATH, _END = 1.0, 0.001, 1.0, 10.0
# The stochastic logistic equation has settled by these times, into a gamma distribution.
_NOISE, _TIMES = 0.5, np.arange(10.0, 21, 2)
_MEAN = 1 - _NOISE**2 / 2
_VARIANCE = _NOISE**2 / 2 * _MEAN


def predation() -> en.Model:
    reactions = {
        "birth": (lambda t, y, p: p.birth * y[0], {"prey": 1}),
        "attack": (lambda t, y, p: p.attack * y[0] * y[1], {"prey": -1, "predator": 1}),
        "death": (lambda t, y, p: p.death * y[1], {"predator": -1}),
    }
    rates = {"birth": _BIRTH, "attack": _ATTACK, "death": _DEATH}
    return en.Model.from_reactions(reactions, _PAIR, rates)


def _our_reactions(count: int) -> Row:
    model = predation()
    found, row = timed(lambda: en.simulate(model, t=_END, replicates=count, devices="cpu"))
    return {"method": "ensemble", **row, "events": int(found.steps.sum()) - count}


def _rebop(count: int) -> Row:
    """Its run is long, so that the cost of its Python calls does not count."""
    import rebop

    system = rebop.Gillespie()
    size = count * _PAIR["prey"]
    system.add_reaction(_BIRTH, ["prey"], ["prey", "prey"])
    system.add_reaction(_ATTACK / count, ["prey", "predator"], ["predator", "predator"])
    system.add_reaction(_DEATH, ["predator"], [])
    _, row = timed(lambda: system.run(dict.fromkeys(_PAIR, size), _END, 1, rng=0))
    # So many individuals stay within 0.2% of their equilibrium, where the three rates are equal.
    return {"method": "rebop", **row, "events": round(3 * _BIRTH * size * _END)}


def logistic() -> en.Model:
    return en.Model(
        lambda t, y, p: y * (1 - y), {"N": 1.0}, {"s": _NOISE}, noise=lambda t, y, p: p.s * y
    )


def _scored(method: str, dt: float | None, paths: np.ndarray, row: Row) -> Row:
    """The weak error is the larger of those in the mean and in the variance."""
    error = max(abs(paths.mean() - _MEAN), abs(paths.var() - _VARIANCE))
    return {"method": method, "dt": dt, **row, "error": error}


def _our_paths(count: int, dt: float | None) -> Row:
    model = logistic()
    found, row = timed(lambda: en.simulate(model, t=_TIMES, replicates=count, dt=dt, devices="cpu"))
    return _scored("ensemble", dt, found.trajectory.values, row)


def _diffrax(count: int, solver: str, dt: float) -> Row:
    import diffrax

    # Heun's method solves Stratonovich's form, whose drift is lower.
    rate = 1 - _NOISE**2 / 2 * (solver == "Heun")

    def path(key: jax.Array) -> Any:
        noise = diffrax.ControlTerm(lambda t, y, _: _NOISE * y, diffrax.UnsafeBrownianPath((), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: y * (rate - y)), noise)
        options: Any = {"saveat": diffrax.SaveAt(ts=_TIMES), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            terms, getattr(diffrax, solver)(), 0.0, _TIMES[-1], dt, 1.0, **options
        ).ys

    paths, keys = jax.jit(jax.vmap(path)), jax.random.split(jax.random.key(0), count)
    found, row = timed(lambda: np.asarray(paths(keys)), 0)
    return _scored(f"Diffrax, {solver}", dt, found, row)


def _risk(count: int) -> Row:
    model, over = logistic(), en.grid(s=np.linspace(0.3, 0.9, 16))
    options: Any = {"below": {"N": 0.1}, "replicates": count, "dt": 0.5, "devices": "cpu"}
    _, row = timed(lambda: en.risk(model, over, t=_TIMES, progress=False, **options), 0.5)
    return {"method": "risk", "replicates": count, **row}


def run(quick: bool) -> list[Row]:
    """`over_ours` is a peer's time over ours: for each event, or at no larger weak error."""
    reactions = [alone(on_one_core, _our_reactions, 1000)]
    if importlib.util.find_spec("rebop"):
        reactions.append(alone(on_one_core, _rebop, 1000))
    for row in reactions:
        row["event_ns"] = 1e9 * row["warm_s"] / row["events"]
        row["over_ours"] = row["event_ns"] / reactions[0]["event_ns"]
    count = 20_000 if quick else 100_000
    paths = [alone(on_one_core, _our_paths, count, dt) for dt in (2 / 3, 0.5, 0.25, 0.125, None)]
    for solver, dt in ("Euler", 0.025), ("Heun", 0.25), ("Heun", 0.0625):
        paths.append(alone(on_one_core, _diffrax, count, solver, dt))
    growth = [alone(on_one_core, _risk, count) for count in (1000, 10_000, 100_000)]
    return reactions + against_ours(paths) + growth
