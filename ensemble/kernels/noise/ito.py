"""An Ito equation dy = f dt + g dW, by a method of weak order two.

The noise terms are those of the Milstein-Talay method, in the form of Abdulle, Vilmart and
Zygalakis (2013), which holds for any matrix g. The drift takes the classical Runge-Kutta stages,
and the two middle ones lie a Brownian bridge's standard deviation to either side. That keeps the
weak order, and gives order four as the noise vanishes.

A population whose f and g are both proportional to it is stepped by its logarithm. It then stays
above zero, and geometric Brownian motion is exact. No step is rejected: that would bias the noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.codes import Status
from ensemble.kernels.field import pruned
from ensemble.kernels.noise.pacing import Pace, Pacer
from ensemble.kernels.noise.process import Local, Process
from ensemble.kernels.noise.stepper import Purpose, RandomStepper
from ensemble.kernels.stepping.integrate import Schedule
from ensemble.kernels.stepping.stepper import RUNNING, Accuracy, Locate, SolverState, Step
from ensemble.numerics import linalg
from ensemble.numerics.random import Stream

_LEFT = 0.01  # In a step's standard deviations: a path that is nearer is still on the condition.
_STRETCH = 1.001  # A step may be so much longer, if that saves a sliver before a stop.
_SUNK = 1e-140  # Below this, a logarithm goes on falling apart from its state, whose square fits.
_TINY, _OVERFLOW = 1e-300, 1e100


class _Memory(NamedTuple):
    """Whether a population has been `held` at zero; how far each logarithm lies below that of its
    state; and the pacer's `speeds`."""

    held: Array
    depth: Array
    speeds: Array | None


class _Conditions(NamedTuple):
    """For each event's condition on the state: its value, its variance, and the direction in which
    the noise most likely changes it by 1."""

    value: Array
    variance: Array
    across: Array


def _stage_exp(x: Array) -> Array:
    """Within 2e-6 x**5 of exp(x), and above zero. That serves a stage, at a fifth of the cost."""
    part = x * (1 / 8)
    square = part * part
    return (1 + part + square * (1 / 2 + part * (1 / 6) + square * (1 / 24))) ** 8


class ItoStepper(RandomStepper):
    def __init__(
        self,
        process: Process,
        member: Array,
        stream: Stream,
        when: Schedule,
        accuracy: Accuracy,
        pace: Pace,
    ) -> None:
        super().__init__(process, member, stream, when, accuracy)
        self.lands, self._dt, self._logged = True, pace.dt, process.logged
        self._pacer = Pacer(self, pace.share) if pace.dt is None else None
        switches = self.system.switches
        self._watched = np.flatnonzero(~switches.traits.timed) if switches else np.zeros(0, int)

    def start(self, t: Array, y: Array) -> SolverState:
        h, speeds = self._pacer.start() if self._pacer else (self._dt, None)
        memory = _Memory(jnp.asarray(False), jnp.zeros(len(y)), speeds)
        return self.fresh(t, y)._replace(h=jnp.asarray(h), memory=memory)

    def was_held(self, state: SolverState) -> Any:
        return state.memory.held

    def attempt(
        self, state: SolverState, limit: Array, end: Any, locate: Locate | None
    ) -> tuple[SolverState, Step]:
        t0, y0, at = state.t, state.y, self._local(state)
        plan = self._pacer.planned(state, at, limit, state.memory.speeds) if self._pacer else None
        wanted = jnp.minimum(plan.wanted if plan else self._dt, self.accuracy.max_step)
        wanted = jnp.maximum(wanted, self.resolution(t0))
        t1 = jnp.where(limit - t0 < _STRETCH * wanted, limit, t0 + wanted)
        h = t1 - t0
        change, bend = self._change(state, h, at)
        sunk = self._logged & (y0 < _SUNK)
        change += jnp.where(sunk, state.memory.depth, 0)
        depth = jnp.where(sunk & (change < 0), change, 0)
        y1 = self._shifted(y0, change - depth, jnp.exp)
        following = (
            self._pacer.following(plan.usual, h, bend, y0, y1) if plan and self._pacer else h
        )

        clear = jnp.asarray(True)
        if len(self._watched):
            conditions = self._conditions(state, at.g)
            # A path that has just crossed would cross again at once, and without end.
            clear = (
                ~state.jumped | (conditions.value**2 >= _LEFT**2 * h * conditions.variance).all()
            )
            y1 = self._mirrored(state, t1, y1, conditions, clear)

        def line(t: Array) -> Array:
            return y0 + (y1 - y0) * ((t - t0) / h)

        kept = (jnp.abs(y1) < _OVERFLOW).all() & jnp.isfinite(change).all()
        cut = locate and locate(state, t1, y1, line, kept & clear)
        t, y = (cut.t, cut.y) if cut else (t1, y1)
        t, y = jnp.where(kept, t, t0), jnp.where(kept, y, y0)
        grows = (jnp.abs(y1) >= _OVERFLOW) | (jnp.abs(y0) > _OVERFLOW**0.1 * self.scale)
        status = jnp.where(grows.any(), Status.DIVERGED, Status.NOT_FINITE)
        pushed = self.guarded & ~self._logged & (y0 == 0) & ((at.variance > 0) | (at.f < 0))
        new = state._replace(
            t=t,
            y=y,
            h=following,
            memory=_Memory(state.memory.held | pushed.any(), depth, plan.speeds if plan else None),
            jumped=jnp.asarray(False),
            steps=state.steps + 1,
            status=jnp.where(kept, RUNNING, status),
        )
        dips = partial(self._dips, state, y, t - t0, at)
        return self._counted(new, end), Step(kept, t0, t, y, line, state.modes, cut, 2, dips)

    def _local(self, state: SolverState) -> Local:
        process, args = self.process, (state.t, state.y, self.ode(state.modes).theta)
        slopes = pruned(jax.jacfwd(self.field, 1), *args, whole=process.field.whole)
        f, g = process.split(self.field(*args))
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        return Local(f, g, *process.split(slopes), process.summed(g * g))

    def _shifted(self, y: Array, change: Array, exp: Callable[[Array], Array]) -> Array:
        moved = jnp.where(self.guarded & (y + change < 0), 0, y + change)
        return jnp.where(self._logged, y * exp(change), moved)

    def _per(self, y: Array) -> Array:
        """The derivative of each coordinate by its state."""
        return jnp.where(self._logged, 1 / (y + _TINY), 1)

    def _change(self, state: SolverState, h: Array, at: Local) -> tuple[Array, Array]:
        """The change of the coordinates over the step, and the second difference of their drift."""
        ode, y0, summed = self.ode(state.modes), state.y, self.process.summed

        def transformed(y: Array, f: Array, g: Array) -> tuple[Array, Array]:
            """Ito's formula for the logarithms."""
            per = self._per(y)
            b = g * (per if self.process.diagonal else per[:, None])
            return f * per - jnp.where(self._logged, summed(b * b) * 0.5, 0), b

        def terms(share: float, change: Array) -> tuple[Array, Array]:
            y = self._shifted(y0, change, _stage_exp)
            return transformed(y, *self.process.split(ode(state.t + share * h, y)))

        normals, signs = self.stream.normals(state.steps, Purpose.STEP, self.process.shape[-1])
        root, half, (k1, b) = jnp.sqrt(h), 0.5 * h, transformed(y0, at.f, at.g)
        kick, aside = root * summed(b * normals), root * summed(b * signs)
        k2 = terms(0.5, half * k1 + 0.5 * (kick + aside))[0]
        k3 = terms(0.5, half * k2 + 0.5 * (kick - aside))[0]
        k4 = terms(1.0, h * k3 + kick)[0]
        upper, lower = (terms(0.5, half * k1 + way * 0.5**0.5 * aside)[1] for way in (1, -1))
        drift = (k1 + 2 * (k2 + k3) + k4) * (1 / 6) + self._milstein(y0, at, b, normals, signs)
        return h * drift + 0.5 * root * summed((upper + lower) * normals), k1 - k2 - k3 + k4

    def _milstein(self, y: Array, at: Local, b: Array, normals: Array, signs: Array) -> Array:
        """The noise's effect on itself, over the step's length. Signs stand in for Levy's areas."""
        order = np.arange(len(normals))
        areas = jnp.where(order[:, None] > order, -signs[:, None], signs)
        integrals = (jnp.outer(normals, normals) + jnp.where(np.eye(len(order)), -1, areas)) * 0.5
        # Entry (k, r) of `moves` is how far the state k has moved, as the source r sees it.
        if self.process.diagonal:
            moves = at.g[:, None] * integrals
            felt, own = (at.g_slopes * moves.T).sum(1), b * linalg.diagonal(moves)
        else:
            moves = at.g @ integrals
            felt, own = (at.g_slopes * moves.T).sum((1, 2)), (b * moves).sum(1)
        return (felt - jnp.where(self._logged, own, 0)) * self._per(y)

    def _values(self, state: SolverState, t: Array, y: Array) -> Array:
        assert self.system.switches is not None
        return self.system.switches.values(t, y, self.theta, state.modes)[self._watched]

    def _conditions(self, state: SolverState, g: Array) -> _Conditions:
        values, matrix = partial(self._values, state, state.t), self.process.as_matrix(g)
        by_source = jax.jacfwd(values)(state.y) @ matrix
        variance = (by_source**2).sum(1)
        return _Conditions(values(state.y), variance, by_source @ matrix.T / variance[:, None])

    def _mirrored(
        self, state: SolverState, t1: Array, y1: Array, before: _Conditions, wanted: Array
    ) -> Array:
        """The end's mirror image in a condition that the Brownian bridge has crossed on the way.

        By the reflection principle, the path to that image first meets the condition as this does.
        """
        after = self._values(state, t1, y1)
        products = before.value * after
        chances = jnp.exp(-2 * products / ((t1 - state.t) * before.variance))
        chances = jnp.where((products > 0).all() & (before.variance > 0), chances, 0)
        likeliest = np.arange(len(chances)) == chances.argmax()
        distance = jnp.where(likeliest[:, None], after[:, None] * before.across, 0).sum(0)
        image = self.clipped(y1 - 2 * distance)
        across = (before.value * self._values(state, t1, image) < 0).any()
        (draw,) = self.stream.uniforms(state.steps, Purpose.EVENT, 1)
        return jnp.where(wanted & across & (draw < chances.max()), image, y1)

    def _dips(self, state: SolverState, y1: Array, h: Array, at: Local, levels: Array) -> Array:
        """The chance that a Brownian bridge between two states above `levels` passes below them."""
        y0, slope = state.y, self.process.summed(at.g * at.own_slopes) / at.variance

        def distance(y: Array) -> Array:
            """In units of the noise halfway to the level, over that at the start."""
            plain = (y - levels) / jnp.maximum(1 + slope * ((y + levels) / 2 - y0), 0.3)
            return jnp.where(self._logged, y0 * jnp.log(y / levels), plain)

        exponent = 2 * distance(y0) * distance(y1) / (h * at.variance)
        return jnp.where((exponent > 0) & ~self._shielded(state, levels), jnp.exp(-exponent), 0)

    def _shielded(self, state: SolverState, levels: Array) -> Any:
        """Whether an event would act on each state before it could reach its level."""
        if not len(self._watched):
            return jnp.asarray(False)
        assert self.system.switches is not None
        events = [
            self.process.field.events[i] for i in self.system.switches.traits.event[self._watched]
        ]
        side = jnp.sign(self._values(state, state.t, state.y))
        armed = np.array([bool(event.effect or event.stop) for event in events])
        fires = armed & (side != 0) & (side != np.array([event.direction for event in events]))
        lowered = jnp.where(np.eye(len(levels)), levels, state.y)
        beyond = side * jax.vmap(partial(self._values, state, state.t))(lowered) <= 0
        return (fires & beyond).any(1)
