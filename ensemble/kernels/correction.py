"""Newton's method on a defining system, in coordinates without units.

It is the corrector of pseudo-arclength continuation, and it refines every bifurcation point.

A point `u` holds the states, the free values and a system's auxiliary unknowns. Populations
enter by their logarithm, so a branch never leaves its face. A free value's range has length 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.compiler.control import when
from ensemble.kernels.defining import SYSTEMS, Units
from ensemble.kernels.linearised import Linearised
from ensemble.numerics import linalg
from ensemble.numerics.newton import Step, newton

WIDTH = 0.3  # States of either sign are linear up to this share of their scale.
_LARGEST_FACTOR = 16  # A damped step changes no population by more than this.


class Settings(NamedTuple):
    """How Newton's method runs. The defaults suit a guess that continuation has predicted."""

    # It has converged once both the step and the residual are below these.
    last_step: float = 1e-7  # Newton's method squares it.
    last_residual: float = 1e-5  # A singular matrix can give a short step far from any root.
    polish: float = 1.0  # It then goes on, if it may, until the step is this share of `last_step`.
    # It gives up at any of these.
    longest_step: float = 0.3  # After a longer one, the root would not be the one predicted.
    most_steps: int = 10  # A shorter prediction is cheaper than more corrections.
    reach: float = np.inf  # The distance of a free value from its guess.

    damped: bool = False  # Step as `Chart.damped` does.
    least_norm: bool = True  # Take the shortest step if the matrix is singular.
    compact: bool = True  # Compile faster and run slower.


class Axis(Protocol):
    """The free values at their coordinates `u`, and their derivatives by those."""

    def value(self, u: Any, xp: Any = np) -> Any: ...

    def slope(self, u: Any, xp: Any = np) -> Any: ...


class Chart(NamedTuple):
    """What the coordinates mean. `weight` is the length of a change of a state by a factor e.

    States of either sign are measured from `origin`.
    """

    units: Units
    weight: Any
    spacing: Axis
    origin: Any = 0.0

    def states(self, u: Any, present: Any, nonnegative: bool, xp: Any = np) -> tuple[Any, Any]:
        """The states at their coordinates `u`, and their derivatives by those."""
        z, scale = u / self.weight, self.units.scale
        if nonnegative:
            y = scale * xp.exp(z)
            return y * present, y / self.weight
        y = self.origin + WIDTH * scale * xp.sinh(z)
        return y, WIDTH * scale * xp.cosh(z) / self.weight

    def damped(self, u: Array, change: Array, nonnegative: bool) -> Array:
        """The states' coordinates after a step that is straight in the states themselves.

        Far from a root this overshoots less than a step that is straight in the coordinates.
        """
        z, step = u / self.weight, change / self.weight
        if nonnegative:
            z += jnp.log((1 + step).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))
        else:
            z = jnp.arcsinh(jnp.sinh(z) + jnp.cosh(z) * step)
        moved: Array = self.weight * z
        return moved


class Corrected(NamedTuple):
    """Points after Newton's method. `sense` flips where a curve passes through another."""

    u: Any
    converged: Any
    tangent: Any
    sense: Any


@dataclass(frozen=True)
class Correction:
    """Solve a defining system from a guess. On a curve, move only at right angles to a normal.

    A row holds the guess, the normal without auxiliary entries, the masks `present` and `block`,
    and the member. The tangent is not of unit length, and is zero unless the point converged.
    """

    equations: Linearised

    title = "the continuation"

    def __call__(self, row: Array, chart: Chart) -> Corrected:
        n = self.equations.field.n
        visible = n + len(self.equations.places)
        size = visible + SYSTEMS[self.equations.system].auxiliaries(n)
        guess, normal, context = jnp.split(row, [size, size + visible])
        return self.solve(guess, normal, context, chart, Settings(), jnp.asarray(np.eye(size)[-1]))

    def solve(
        self,
        guess: Array,
        normal: Array,
        context: Array,
        chart: Chart,
        settings: Settings,
        push: Array,
    ) -> Corrected:
        """The root, and as its `tangent` how it moves if the equations are set equal to `push`.

        On a curve the last equation is the normal's, so a push on that one moves along the curve.
        """
        field = self.equations.field
        n, size, visible = field.n, len(guess), len(normal)

        def linearise(point: Corrected) -> tuple[Array, Array, Any]:
            residual, matrix = self._linearised(point.u, guess[visible:], normal, context, chart)
            if len(residual) < size:
                residual = jnp.append(residual, 0.0)
                matrix = jnp.vstack([matrix, jnp.pad(normal, (0, size - visible))])
            return residual, matrix, (residual, matrix)

        def advance(point: Corrected, step: Step, system: Any) -> tuple[Corrected, Array]:
            residual, matrix = system
            both = jnp.stack([step.change, step.matrix.solve(push)])
            # Exactly on a branch point, the shortest solutions keep to the predicted direction.
            if settings.least_norm:
                rights, shortest = jnp.stack([-residual, push]), partial(linalg.least_norm, matrix)
                both = when(step.matrix.singular, lambda: jax.lax.map(shortest, rights), both)
            change, tangent = both
            u = point.u + change
            if settings.damped:
                states = chart.damped(point.u[:n], change[:n], field.nonnegative)
                u = jnp.concatenate([states, u[n:]])
            relative = jnp.abs(change) / (1 + jnp.abs(u))
            done = (relative < settings.last_step).all()
            done &= (jnp.abs(residual) < settings.last_residual).all()
            going = (relative[:visible] < settings.longest_step).all()
            going &= (jnp.abs(u - guess)[n:visible] <= settings.reach).all()
            going &= step.earlier + 1 < settings.most_steps
            going &= ~(done & (relative < settings.polish * settings.last_step).all())
            found = (jnp.where(done, x, 0) for x in (tangent, step.matrix.sign))
            return Corrected(u, done, *found), going

        start = Corrected(guess, jnp.asarray(False), jnp.zeros(size), jnp.zeros(()))
        scalar = not field.whole
        return newton(
            linearise,
            advance,
            start,
            equilibrate=False,
            compact=scalar and settings.compact,
            among_scalars=scalar and not settings.compact,
        )

    def _linearised(
        self, u: Array, guide: Array, normal: Array, context: Array, chart: Chart
    ) -> tuple[Array, Array]:
        """The residual and its Jacobian by the coordinates, with each row's largest entry 1."""
        field, n = self.equations.field, self.equations.field.n
        states, free, auxiliary = jnp.split(u, [n, len(normal)])
        y, by_state = chart.states(states, context[:n], field.nonnegative, jnp)
        values, by_value = chart.spacing.value(free, jnp), chart.spacing.slope(free, jnp)
        across = jnp.stack([normal[n + 1], -normal[n]]) if len(free) == 2 else 1.0
        row = jnp.concatenate([y, values, auxiliary, guide, across * by_value, context])
        residual, matrix = self.equations(row, chart.units)
        matrix *= jnp.concatenate([by_state, by_value, jnp.ones_like(auxiliary)])
        if field.nonnegative:  # Per-capita rates stay regular as a population vanishes.
            own = np.diag(np.arange(len(u)) < n)[: len(matrix)]
            matrix = jnp.where(own, matrix - residual[:, None] / chart.weight, matrix)
        largest = jnp.abs(matrix).max(1)
        factor = jnp.where(largest == 0, 1, 1 / largest)
        return residual * factor, matrix * factor[:, None]
