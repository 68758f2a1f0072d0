"""All the Lyapunov exponents of an attractor, in no particular order."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.codes import Behaviour, Status
from ensemble.compiler.precision import precision
from ensemble.kernels.orbits.judging import Judge
from ensemble.kernels.orbits.state import Limits, Problem, accuracy
from ensemble.kernels.roots.stability import boundary_jacobian
from ensemble.kernels.stepping.callbacks import Callback
from ensemble.kernels.stepping.integrate import integrate
from ensemble.kernels.stepping.stepper import SolverState, Step, Stepper
from ensemble.kernels.switching.sliding import Filippov
from ensemble.numerics.eigen import eigenvalues

_LAPS = 128  # Of a cycle. Other attractors are followed for as long as their last window.
_LEAST_SHARE = 1 / 16  # Of that time. If the steps run out sooner, the exponents are NaN.
_SETTLING = 0.1  # In this first share of the run, the perturbations turn to their own directions.
_ROUNDING = 32  # What is left of a perturbation must be this many times its rounding error.


@dataclass(frozen=True)
class RestingSpectrum:
    """At an equilibrium of unforced equations: the real parts of the eigenvalues."""

    problem: Problem

    title = "the Lyapunov spectrum of equilibria"

    def __call__(self, flat: Array, limits: Limits) -> Array:
        orbit = self.problem.unpack(flat)
        system, pull = Judge(self.problem).system(orbit)
        real = eigenvalues(boundary_jacobian(system, orbit.average, orbit.present > 0)).real
        return jnp.where(real < -0.99 * pull, -jnp.inf, real)


def _frame(n: int) -> np.ndarray:
    """Orthonormal rows, none of which lies in a face or on a line of symmetry."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]


def _across(row: Array, basis: Array) -> Array:
    """The part of `row` at right angles to the orthonormal rows of `basis`."""
    return row - ((basis * row).sum(1)[:, None] * basis).sum(0)


def _with_check(rows: Array) -> Array:
    """The rows, followed by a combination of them whose weights are no round numbers."""
    weights = np.sqrt((np.pi + np.arange(len(rows))) / (np.exp(1) * len(rows) ** 2))
    return jnp.concatenate([rows, (weights[:, None] * rows).sum(0)[None]])


def _above_rounding(checked: Array) -> tuple[Array, Array]:
    """The rows after a step, and the size in each state below which they may be only rounding.

    A step is linear in the perturbations, so only rounding parts the check from its rows. That
    tells a pulse which leaves very little from a reset which leaves nothing.
    """
    rows = checked[:-1]
    largest, error = jnp.abs(rows).max(0), jnp.abs(_with_check(rows)[-1] - checked[-1])
    noise = _ROUNDING * (error + precision().eps * largest)
    return jnp.where(largest > noise, rows, 0), noise


def _orthonormal(rows: Array, noise: Array) -> tuple[Array, Array]:
    """Gram-Schmidt: the new rows, and the logarithm of what was left of each old one.

    Gaussian elimination comes first. It keeps the span of the leading rows, and stays accurate
    when a pulse has shrunk one state by many orders of magnitude more than another.
    """
    n, done, growth = len(rows), rows[:0], []
    free = jnp.ones(n, bool)
    for spare in _frame(n):
        row, rows = rows[0], rows[1:]
        # Sliding, or a singular reset, wipes out a direction. Any other then serves.
        wiped = (jnp.abs(row) <= noise).all()
        row = jnp.where(wiped, jnp.where(free, spare, 0), row)
        pivot = np.arange(n) == jnp.argmax(jnp.abs(row))
        largest = jnp.abs(row).max()
        row, free = row / largest, free & ~pivot
        if len(rows):
            multiples = jnp.where(pivot, rows * row, 0).sum(1)  # The pivot is now 1 or -1.
            rows = jnp.where(free, rows - multiples[:, None] * row, 0)
        row = _across(_across(row, done), done)
        size = jnp.sqrt((row**2).sum())
        done = jnp.concatenate([done, (row * (1 / size))[None]])
        growth.append(jnp.where(wiped, -jnp.inf, jnp.log(largest * size)))
    return done, jnp.stack(growth)


def _normals(switches: Filippov, t: Array, y: Array, theta: Array, modes: Array) -> Array:
    """For each switch that can hold the state: its gradient if it does, or else zero."""
    plain, guards = switches.plain, switches.guards(t, y, theta, modes)
    held = jnp.isinf(guards.lower) & jnp.isinf(guards.upper) & switches.slides(modes)
    slopes = jax.jacfwd(plain.values, 1)(t, y, theta, modes[: plain.count])
    return jnp.where(held[: plain.count, None], slopes, 0)[np.flatnonzero(plain.slippery)]


def _along_switches(rows: Array, normals: Array) -> Array:
    """The rows without their parts along `normals`, which may be zero or repeat one another."""
    basis = normals[:0]
    for normal in normals:
        rest = _across(normal, basis)
        square = (rest**2).sum()
        new = square > precision().eps * (normal**2).sum()
        basis = jnp.concatenate([basis, jnp.where(new, rest / jnp.sqrt(square), 0)[None]])
    return jax.vmap(_across, (0, None))(rows, basis)


class _Notes(NamedTuple):
    growth: Array
    time: Array
    progress: Array


class _Volumes(Callback):
    """Makes the perturbations orthonormal in `units` after each step, and adds up their growth.

    The sums are weighted by a bump that vanishes smoothly at both ends of the run. A plain average
    would keep an error of 1/time from the start and from the unfinished last oscillation.
    """

    def __init__(self, stepper: Stepper, units: Array, duration: Array) -> None:
        self._stepper, self._units, self._duration = stepper, units, duration

    def start(self, state: SolverState) -> Any:
        return state, _Notes(jnp.zeros(len(self._units)), jnp.zeros(()), jnp.zeros(())), None

    def visit(self, notes: Any, buffers: Any, step: Step, state: SolverState, live: Array) -> Any:
        n = len(self._units)
        checked = state.y[n:].reshape(n + 1, n) * (1 / self._units)
        if isinstance(switches := self._stepper.system.switches, Filippov):
            # No perturbation leaves a switch that the state slides along.
            normals = _normals(switches, state.t, state.y[:n], self._stepper.theta, state.modes)
            checked = _along_switches(checked, normals * self._units)
        rows, gains = _orthonormal(*_above_rounding(checked))
        most_steps = self._stepper.accuracy.max_steps
        progress = jnp.maximum(state.t / self._duration, state.steps / most_steps)
        u = ((notes.progress + progress) / 2 - _SETTLING) / (1 - _SETTLING)
        weight = jnp.maximum(u * (1 - u), 0) ** 3
        growth = notes.growth + jnp.where(weight > 0, weight * gains, 0)
        time = notes.time + jnp.where(step.kept, weight * (state.t - step.t0), 0)
        y = jnp.concatenate([state.y[:n], (_with_check(rows) * self._units).ravel()])
        return state._replace(y=y, jumped=jnp.asarray(True)), _Notes(growth, time, progress), None


@dataclass(frozen=True)
class Spectrum:
    """On any other attractor: the mean growth of n perturbations that are kept orthogonal.

    The fastest decay must be followed too, so an implicit solver could take no longer steps.
    """

    problem: Problem

    title = "the Lyapunov spectrum"

    def __call__(self, flat: Array, limits: Limits) -> Array:
        problem, orbit = self.problem, self.problem.unpack(flat)
        n, units = problem.field.n, problem.scale(orbit)
        irregular = jnp.isin(orbit.behaviour, np.array([Behaviour.CHAOS, Behaviour.QUASIPERIODIC]))
        lap = jnp.where(jnp.isnan(orbit.period), problem.forcing(orbit.theta, limits), orbit.period)
        duration = jnp.where(irregular, orbit.durations[0], _LAPS * lap)
        perturbations = _with_check(jnp.asarray(_frame(n))) * units
        z = jnp.concatenate([jnp.where(orbit.present > 0, orbit.y, 0), perturbations.ravel()])
        atol = max(1e-7, 100 * precision().eps) * jnp.tile(units, n + 1)
        stepper = Stepper(
            replace(problem.variational(), layers=((*range(n), 0),)),  # The last is the check.
            problem.solver_for(False, 1),
            orbit.theta,
            0.0,
            z,
            jnp.fmin(problem.span(orbit), lap),
            accuracy(n, 1e-8, atol, limits, limits.max_steps),
            populations=n,
            scale=jnp.tile(units, n + 2),
        )
        schedule = problem.schedule(duration, orbit.theta, limits)
        end, (notes,), _ = integrate(stepper, z, schedule, [_Volumes(stepper, units, duration)])
        cut_short = (end.status == Status.MAX_STEPS) & (end.t > _LEAST_SHARE * duration)
        return jnp.where((end.status == Status.OK) | cut_short, notes.growth / notes.time, jnp.nan)
