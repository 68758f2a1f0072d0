"""The default step of an Ito equation. It is chosen before its draws, and so biases none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.compiler.control import loop
from ensemble.kernels.noise.process import Local
from ensemble.kernels.noise.stepper import RandomStepper
from ensemble.kernels.stepping.controller import inverse_root
from ensemble.kernels.stepping.stepper import SolverState
from ensemble.kernels.switching.piecewise import piecewise

# A step's share of the fastest time scale. A million replicates then show no bias. The other
# figures are for this share, and shrink with it.
SHARE = 0.05
_FIRST, _LONGEST = 1e-3, 0.025  # Of the span.
_GROWTH = 0.2, 1.5  # The least and the most by which a step follows the last.
_CURVATURE = 2.5e-4  # The second difference of the drift times the step, as a share of a state.
# Likewise that of the variance in time, as a share of itself, unless it adds a negligible amount.
_VARIATION, _NEGLIGIBLE = 0.02, 1e-7
_AHEAD = 0.382  # A share of the step that is in tune with no season's length.
# Near zero, a switch or an event, a step's noise and drift are kept to this share of the distance.
_APPROACH = 0.25
# There a step need not be shorter than all of these: a share of its usual length; the time in which
# noise covers a share of the state's size; and the longer of a share of the time in which the drift
# outruns the noise, and the time in which the drift covers a share of the size.
_SHORTEST, _FINE_NOISE, _LAYER, _FINE_DRIFT = 1 / 256, 0.01, 0.01, 2.5e-4
_MOST_INFLOW = 0.76  # Lets a step near zero be 1e-10 of its usual length.


class Pace(NamedTuple):
    """Steps have the length `dt`; or, if that is None, this `share` of the fastest time scale."""

    dt: Any
    share: Any


class Planned(NamedTuple):
    """The `usual` step here, the `wanted` one, and the top `speeds` towards each surface."""

    usual: Array
    wanted: Array
    speeds: Array


class Pacer:
    def __init__(self, stepper: RandomStepper, share: Array) -> None:
        self._stepper, self._process = stepper, stepper.process
        self._share, self._fineness = share, share / SHARE
        self._switches, self._surfaces = piecewise(self._process.field), np.zeros(0, int)
        if self._switches:
            traits = self._switches.traits
            abrupt = ~traits.timed & (~traits.continuous | (traits.event >= 0))
            self._surfaces = np.flatnonzero(abrupt)

    def start(self) -> tuple[Array, Array]:
        """The first bound on the step, and the first speeds."""
        return _FIRST * self._fineness * self._stepper.span, jnp.zeros(len(self._surfaces))

    def planned(self, state: SolverState, at: Local, limit: Array, speeds: Array) -> Planned:
        usual = jnp.minimum(state.h, self._by_time_scales(at))
        if self._process.field.traced.uses(0):
            usual = self._by_forcing(state, at, usual, limit)
        wanted = self._near_zero(state.y, at, usual)
        if len(self._surfaces):
            nearby, speeds = self._near_surfaces(state, at, usual, speeds)
            wanted = jnp.minimum(wanted, nearby)
        return Planned(usual, wanted, speeds)

    def following(self, usual: Array, h: Array, bend: Array, y0: Array, y1: Array) -> Array:
        """The next step's bound, from the second difference of the drift over the last."""
        curvature = (h * jnp.abs(bend) / self._sizes(jnp.abs(y0) + jnp.abs(y1), 1.0)).max()
        factor = inverse_root(curvature / (_CURVATURE * self._fineness**3), 3)
        bound = jnp.clip(h * factor, _GROWTH[0] * usual, _GROWTH[1] * usual)
        # A step that was cut short and went well says nothing against a longer one.
        return jnp.where((h < usual / 2) & (factor > 1), jnp.maximum(bound, usual), bound)

    def _sizes(self, y: Array, if_logged: Any) -> Array:
        return jnp.where(self._process.logged, if_logged, jnp.abs(y) + 0.1 * self._stepper.scale)

    def _by_time_scales(self, at: Local) -> Array:
        squares = jnp.abs(at.f_slopes * at.f_slopes.T).sum(1)  # These products have no units.
        noise = self._process.summed(at.own_slopes**2)
        noise = jnp.where(self._stepper.guarded & ~self._process.logged, 0, noise)
        fastest = jnp.maximum(jnp.sqrt(squares.max()), noise.max())
        return jnp.minimum(self._share / fastest, _LONGEST * self._fineness * self._stepper.span)

    def _by_forcing(self, state: SolverState, at: Local, usual: Array, limit: Array) -> Array:
        """Shorten the step until the drift and the variance are nearly straight in time."""
        ode, sizes = self._stepper.ode(state.modes), self._sizes(state.y, state.y)

        def terms(t: Array) -> Array:
            f, g = self._process.split(ode(t, state.y))
            return jnp.stack([f / sizes, self._process.summed(g * g) / sizes / sizes])

        def excess(h: Array) -> Array:
            first, early, middle, last = (terms(state.t + s * h) for s in (0, _AHEAD, 0.5, 1))
            drift, noise = 2 * jnp.maximum(
                jnp.abs(middle - (first + last) / 2),
                jnp.abs(early - first - _AHEAD * (last - first)),
            )
            allowed = _VARIATION * (first[1] + middle[1]) / 2 + _NEGLIGIBLE / h
            ratios = jnp.append(h * drift / (_CURVATURE * self._fineness), noise / allowed)
            return jnp.where(ratios > 0, ratios, 0).max() / self._fineness**2

        def shortened(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            h = carry[0]
            ratio = excess(h)
            again = (ratio > 1) & (h > self._stepper.resolution(state.t))
            return jnp.where(again, h * jnp.maximum(0.8 * inverse_root(ratio, 2), 0.1), h), again

        tried = jnp.minimum(usual, limit - state.t)
        h = loop(lambda carry: carry[1], shortened, (tried, jnp.asarray(True)))[0]
        return jnp.where(h < tried, h, usual)

    def _near_zero(self, y: Array, at: Local, usual: Array) -> Array:
        if not (which := self._stepper.guarded & ~self._process.logged).any():
            return usual
        y, f, variance = y[which], at.f[which], at.variance[which]
        # By Feller's test, square-root noise cannot reach zero once this is 1. The nearer to 1, the
        # deeper a path must be followed to tell whether it will.
        inflow = 2 * f * y / variance
        inflow = jnp.where(inflow > 0, jnp.minimum(inflow, _MOST_INFLOW), 0)
        shortest = usual * jnp.exp(np.log(_SHORTEST) / (1 - inflow))
        times = jnp.where(variance > 0, y * y / variance, jnp.where((y == 0) & (f > 0), 0, jnp.inf))
        return jnp.minimum(
            usual, jnp.maximum(_APPROACH**2 * self._fineness * times, shortest).min()
        )

    def _near_surfaces(
        self, state: SolverState, at: Local, usual: Array, speeds: Array
    ) -> tuple[Array, Array]:
        def read(y: Array) -> tuple[Array, Array]:
            assert self._switches is not None
            value, low, high, _ = self._switches.switches(state.t, y, self._stepper.theta, None)
            return value[self._surfaces], jnp.minimum(value - low, high - value)[self._surfaces]

        normals, margin = jax.jacfwd(read, has_aux=True)(state.y)
        variance = ((normals @ self._process.as_matrix(at.g)) ** 2).sum(1)
        speed, size = jnp.abs(normals @ at.f), jnp.abs(normals) @ self._sizes(state.y, state.y)
        speeds = jnp.fmax(speeds, speed)  # The other side's may be the greater.
        layer = jnp.fmax(_LAYER * variance / speeds**2, _FINE_DRIFT * size / speeds)
        shortest = jnp.fmin(
            _SHORTEST * usual, jnp.fmin((_FINE_NOISE * size) ** 2 / variance, layer)
        )
        near = jnp.fmin((_APPROACH * margin) ** 2 / variance, _APPROACH * margin / speed)
        # A path that rests on a surface with no noise has no time of approach.
        steps = jnp.where(near >= 0, jnp.maximum(near, shortest), jnp.inf)
        return self._fineness * steps.min(), speeds
