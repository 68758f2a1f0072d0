"""An Ito equation dy = f dt + g dW, by a method of weak order two.

The noise terms are those of the Milstein-Talay method, in the form of Abdulle, Vilmart and
Zygalakis (2013), which holds for any matrix g. The drift takes the classical Runge-Kutta stages,
and the two middle ones lie a Brownian bridge's standard deviation to either side. That keeps the
weak order, and gives order four as the noise vanishes.

A population whose f and g are both proportional to it is stepped by its logarithm. It then stays
above zero, and geometric Brownian motion is exact.

No step is ever rejected, since that would bias the noise. Its length is chosen before its draws.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.codes import Status
from ensemble.compiler.control import loop
from ensemble.kernels.field import pruned
from ensemble.kernels.noise.process import Process
from ensemble.kernels.noise.stepper import Purpose, RandomStepper
from ensemble.kernels.stepping import controller
from ensemble.kernels.stepping.integrate import Schedule
from ensemble.kernels.stepping.stepper import RUNNING, Accuracy, Locate, SolverState, Step
from ensemble.numerics import linalg
from ensemble.numerics.random import Stream

# A default step's share of the fastest time scale. A million replicates then show no bias.
SHARE = 0.05
_FIRST, _LONGEST = 0.02, 0.5  # Times that share of the span: the first step, and the longest.
_GROWTH = 0.2, 1.5  # The least and the most by which a step follows the last.
_CURVATURE = 2.0  # Times the share's cube: the second difference of the drift allowed in a step.
# Near zero or an event's condition, a step's noise is kept to this share of the distance, until
# the step is the second share of its usual length.
_APPROACH, _SHORTEST = 0.25, 1 / 256
_LEFT = 0.01  # In a step's standard deviations: a path that is nearer is still on the condition.
_STRETCH = 1.001  # A step may be so much longer, if that saves a sliver before a stop.
_PROBES = 1e-40, 1e-80  # The shares of its size at which a population's rates are probed.
_PROPORTIONAL = 1e3  # The most that its per-capita rates may grow from the first to the second.
_UNDERFLOW, _OVERFLOW = 1e-290, 1e100


class Pace(NamedTuple):
    """Steps have the length `dt`; or, if that is None, this `share` of the fastest time scale."""

    dt: Any
    share: Any


class _Local(NamedTuple):
    """The drift and the noise at a step's start, with their Jacobians and each state's variance."""

    f: Array
    g: Array
    f_slopes: Array
    g_slopes: Array
    variance: Array


class _Surfaces(NamedTuple):
    """For each event's condition on the state: its distance, its variance, and the direction in
    which the noise most likely changes it by 1."""

    margin: Array
    variance: Array
    across: Array


def _stage_exp(x: Array) -> Array:
    """Within 2e-6 x**5 of exp(x), and above zero. That serves a stage, at a fifth of the cost."""
    part = x * (1 / 8)
    square = part * part
    return (1 + part + square * (1 / 2 + part * (1 / 6) + square * (1 / 24))) ** 8


class ItoStepper(RandomStepper):
    """The solver's memory holds whether a population has had to be kept from going below zero."""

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
        self.lands, self._pace, self._diagonal = True, pace, len(process.shape) == 1
        self._proportional = self._probed(when)
        switches = self.system.switches
        self._conditions = np.flatnonzero(~switches.traits.timed) if switches else np.zeros(0, int)

    def _summed(self, array: Array) -> Array:
        """Over the sources."""
        return array if self._diagonal else array.sum(1)

    def _rows(self, vector: Array) -> Array:
        """A factor for each state's noise."""
        return vector if self._diagonal else vector[:, None]

    def _probed(self, when: Schedule) -> Array:
        """Which populations have per-capita rates that stay bounded as they vanish."""
        n, field = self.field.n, self.process.field
        if not self.guarded.any():
            return jnp.zeros(n, bool)

        def per_capita(t: Array, y: Array) -> Array:
            f, g = self.process.split(field(t, y, self.theta))
            return (jnp.abs(f) + self._summed(jnp.abs(g))) / y

        def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            i, bounded = carry
            own = jnp.arange(n) == i
            rare, rarer = (
                per_capita(when.t0, jnp.where(own, share, 1) * self.scale) for share in _PROBES
            )
            return i + 1, bounded | (own & (rarer <= _PROPORTIONAL * rare + _PROBES[0] ** 0.5))

        return loop(lambda c: c[0] < n, probe, (jnp.asarray(0), jnp.zeros(n, bool)))[1]

    def start(self, t: Array, y: Array) -> SolverState:
        h = jnp.asarray(_FIRST * self._pace.share * self.span)
        return self.fresh(t, y)._replace(h=h, memory=jnp.asarray(False))

    def was_held(self, state: SolverState) -> Any:
        return state.memory

    def attempt(
        self, state: SolverState, limit: Array, end: Any, locate: Locate | None
    ) -> tuple[SolverState, Step]:
        t0, y0, at = state.t, state.y, self._local(state)
        surfaces = self._surfaces(state, at.g) if len(self._conditions) else None
        usual = wanted = self._pace.dt
        if adaptive := wanted is None:
            usual = self._usual(state, at)
            wanted = self._cautious(usual, y0, at, surfaces)
        wanted = jnp.maximum(jnp.minimum(wanted, self.accuracy.max_step), self.resolution(t0))
        t1 = jnp.where(limit - t0 < _STRETCH * wanted, limit, t0 + wanted)
        h = t1 - t0
        # An inflow that the probe did not meet, as in another season, rules the logarithm out.
        per = 1 / y0
        moderate = h * (jnp.abs(at.f * per) + at.variance * per * per) < _PROPORTIONAL
        logged = self._proportional & (y0 > 0) & (moderate | ~(at.variance > 0) & (at.f <= 0))
        y1, curvature = self._moved(state, h, at, logged)

        clear = jnp.asarray(True)
        if surfaces is not None:
            # A path that has just crossed would cross again at once, and without end.
            clear = ~state.jumped | (surfaces.margin**2 >= _LEFT**2 * h * surfaces.variance).all()
            y1 = self._mirrored(state, t1, y1, surfaces, clear)

        def line(t: Array) -> Array:
            return y0 + (y1 - y0) * ((t - t0) / h)

        finite = jnp.isfinite(y1).all()
        kept = finite & (jnp.abs(y1) < _OVERFLOW).all()
        cut = locate and locate(state, t1, y1, line, kept & clear)
        t, y = (cut.t, cut.y) if cut else (t1, y1)
        t, y = jnp.where(kept, t, t0), jnp.where(kept, y, y0)
        grows = finite | jnp.isinf(y1).any() | (jnp.abs(y0) > _OVERFLOW**0.1 * self.scale).any()
        status = jnp.where(kept, RUNNING, jnp.where(grows, Status.DIVERGED, Status.NOT_FINITE))
        held = (self.guarded & (y0 == 0) & ((at.variance > 0) | (at.f < 0))).any()
        new = state._replace(
            t=t,
            y=y,
            h=self._following(usual, h, curvature) if adaptive else state.h,
            memory=state.memory | held,
            jumped=jnp.asarray(False),
            steps=state.steps + 1,
            status=status,
        )
        dips = partial(self._dips, y0, y, t - t0, at, logged)
        return self._counted(new, end), Step(kept, t0, t, y, line, state.modes, cut, 2, dips)

    def _local(self, state: SolverState) -> _Local:
        ode, split = self.ode(state.modes), self.process.split
        args = state.t, state.y, ode.theta
        slopes = pruned(jax.jacfwd(self.field, 1), *args, whole=self.process.field.whole)
        f, g = split(self.field(*args))
        return _Local(f, g, *split(jnp.where(jnp.isfinite(slopes), slopes, 0)), self._summed(g * g))

    def _own_slopes(self, at: _Local) -> Array:
        """The derivative of each state's noise by that state."""
        return jnp.stack([row[..., i] for i, row in enumerate(at.g_slopes)])

    def _usual(self, state: SolverState, at: _Local) -> Array:
        """The step that the time scales allow. Products of opposite entries have no units."""
        squares = jnp.abs(at.f_slopes * at.f_slopes.T).sum(1)
        noise = jnp.where(
            self.guarded & ~self._proportional, 0, self._summed(self._own_slopes(at) ** 2)
        )
        fastest = jnp.maximum(jnp.sqrt(squares.max()), noise.max())
        return jnp.minimum(
            state.h, self._pace.share * jnp.minimum(1 / fastest, _LONGEST * self.span)
        )

    def _cautious(self, usual: Array, y: Array, at: _Local, surfaces: _Surfaces | None) -> Array:
        """Shorter near the places that the noise could carry a path across."""
        times = jnp.where(self.guarded & ~self._proportional, y * y / at.variance, jnp.inf)
        if surfaces is not None:
            times = jnp.append(times, surfaces.margin**2 / surfaces.variance)
        nearest = jnp.where(jnp.isnan(times), jnp.inf, times).min()
        return jnp.clip(_APPROACH**2 * self._pace.share / SHARE * nearest, _SHORTEST * usual, usual)

    def _following(self, usual: Array, h: Array, curvature: Array) -> Array:
        """The next step's bound. The drift's curvature shows what a Jacobian cannot, as forcing."""
        factor = controller.inverse_root(curvature / (_CURVATURE * self._pace.share**3), 3)
        bound = jnp.clip(h * factor, _GROWTH[0] * usual, _GROWTH[1] * usual)
        # A step that was cut short and went well says nothing against a longer one.
        return jnp.where((h < usual / 2) & (factor > 1), jnp.maximum(bound, usual), bound)

    def _moved(
        self, state: SolverState, h: Array, at: _Local, logged: Array
    ) -> tuple[Array, Array]:
        """The state after the step, and the second difference of its drift, without units."""
        ode, y0 = self.ode(state.modes), state.y

        def shifted(change: Array, exp: Callable[[Array], Array] = _stage_exp) -> Array:
            y = y0 + change
            if not self.guarded.any():
                return y
            return jnp.where(logged, y0 * exp(change), jnp.where(y < 0, 0, y))

        def transformed(y: Array, f: Array, g: Array) -> tuple[Array, Array]:
            """Ito's formula for the logarithms."""
            per = jnp.where(logged, 1 / y, 1)
            b = g * self._rows(per)
            return f * per - jnp.where(logged, self._summed(b * b) / 2, 0), b

        def terms(share: float, change: Array) -> tuple[Array, Array]:
            y = shifted(change)
            return transformed(y, *self.process.split(ode(state.t + share * h, y)))

        normals, signs = self.stream.normals(state.steps, Purpose.STEP, self.process.shape[-1])
        root, (k1, b) = jnp.sqrt(h), transformed(y0, at.f, at.g)
        kick, spread = root * self._summed(b * normals), root * 0.5**0.5 * self._summed(b * signs)
        k2 = terms(0.5, 0.5 * h * k1 + 0.5 * kick + spread * 0.5**0.5)[0]
        k3 = terms(0.5, 0.5 * h * k2 + 0.5 * kick - spread * 0.5**0.5)[0]
        k4 = terms(1.0, h * k3 + kick)[0]
        middle = (terms(0.5, 0.5 * h * k1 + spread)[1] + terms(0.5, 0.5 * h * k1 - spread)[1]) / 2
        change = h * (1 / 6) * (k1 + 2 * (k2 + k3) + k4) + root * self._summed(middle * normals)
        y1 = shifted(change + h * self._milstein(y0, at, b, logged, normals, signs), jnp.exp)
        y1 = jnp.where(logged & (y1 < _UNDERFLOW), 0, y1)
        sizes = jnp.where(logged, 1, jnp.abs(y0) + jnp.abs(y1) + 0.1 * self.scale)
        return y1, (h * jnp.abs(k1 - k2 - k3 + k4) / sizes).max()

    def _milstein(
        self, y: Array, at: _Local, b: Array, logged: Array, normals: Array, signs: Array
    ) -> Array:
        """The noise's effect on itself, over the step's length. Signs stand in for Levy's areas."""
        order = np.arange(len(normals))
        areas = jnp.where(order[:, None] > order, -signs[:, None], signs)
        integrals = (jnp.outer(normals, normals) + jnp.where(np.eye(len(order)), -1, areas)) / 2
        # Entry (k, r) is how far the state k has moved, as the source r sees it.
        moves = at.g[:, None] * integrals if self._diagonal else at.g @ integrals
        per = jnp.where(logged, 1 / y, 1)
        if self._diagonal:
            felt, own = (at.g_slopes * moves.T).sum(1), b * linalg.diagonal(moves)
        else:
            felt, own = (at.g_slopes * moves.T).sum((1, 2)), (b * moves).sum(1)
        return (felt - jnp.where(logged, own, 0)) * per

    def _values(self, modes: Array, t: Array, y: Array) -> Array:
        assert self.system.switches is not None
        return self.system.switches.values(t, y, self.theta, modes)[self._conditions]

    def _surfaces(self, state: SolverState, g: Array) -> _Surfaces:
        values = partial(self._values, state.modes, state.t)
        matrix = jnp.where(np.eye(len(g)), g, 0) if self._diagonal else g
        by_source = jax.jacfwd(values)(state.y) @ matrix
        variance = (by_source**2).sum(1)
        return _Surfaces(values(state.y), variance, by_source @ matrix.T / variance[:, None])

    def _mirrored(
        self, state: SolverState, t1: Array, y1: Array, surfaces: _Surfaces, wanted: Array
    ) -> Array:
        """The end's mirror image in a condition that the Brownian bridge has crossed on the way.

        By the reflection principle, the path to that image first meets the condition as this does.
        """
        after = self._values(state.modes, t1, y1)
        products = surfaces.margin * after
        chances = jnp.exp(-2 * products / ((t1 - state.t) * surfaces.variance))
        chances = jnp.where((products > 0).all() & (surfaces.variance > 0), chances, 0)
        likeliest = np.arange(len(chances)) == chances.argmax()
        image = self.clipped(
            y1 - 2 * jnp.where(likeliest[:, None], after[:, None] * surfaces.across, 0).sum(0)
        )
        across = (surfaces.margin * self._values(state.modes, t1, image) < 0).any()
        (draw,) = self.stream.uniforms(state.steps, Purpose.EVENT, 1)
        return jnp.where(wanted & across & (draw < chances.max()), image, y1)

    def _dips(
        self, y0: Array, y1: Array, h: Array, at: _Local, logged: Array, levels: Array
    ) -> Array:
        """The chance that a Brownian bridge between two states above `levels` passes below them."""
        # The noise is taken halfway to the level, relative to that at the start.
        slope = self._summed(at.g * self._own_slopes(at)) / at.variance
        plain = [
            (y - levels) / jnp.maximum(1 + slope * ((y + levels) / 2 - y0), 0.3) for y in (y0, y1)
        ]
        if self.guarded.any():
            plain = [
                jnp.where(logged, y0 * jnp.log(y / levels), distance)
                for y, distance in zip((y0, y1), plain, strict=True)
            ]
        exponent = 2 * plain[0] * plain[1] / (h * at.variance)
        return jnp.where(exponent > 0, jnp.exp(-exponent), 0)
