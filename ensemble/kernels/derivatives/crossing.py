"""The lowest bifurcation of one kind in a range, as a differentiable function of the member.

A scan finds every equilibrium at each of its values, and looks for a bifurcation near each. It
never compares one value's equilibria with the next one's, so a change of branch cannot fool it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.codes import Regime, Status
from ensemble.compiler.control import choose, loop, pick, when
from ensemble.compiler.precision import precision
from ensemble.kernels.defining import CROSSING, FOLD, HOPF, INVASION
from ensemble.kernels.derivatives.candidates import Candidate, Definition
from ensemble.kernels.field import pruned
from ensemble.kernels.ranges import Range
from ensemble.kernels.roots.search import Search
from ensemble.kernels.roots.starts import Bounds
from ensemble.numerics.blocks import Member, entries_at, frozen, replaced, varied, varied_if, vector
from ensemble.numerics.implicit import Equations, defined, implicit

KINDS = ("hopf", "fold", "transcritical", "pitchfork")

_VALUES = 128
_REACH = 4  # How many steps of the scan Newton's method may stray from its start.
_SLOTS = {False: 16, True: 128}


@dataclass(frozen=True)
class Threshold:
    """The lowest point of this `kind` strictly inside `span`."""

    search: Search
    span: Range
    kind: str

    @property
    def definitions(self) -> list[Definition]:
        field = self.search.field
        systems = [HOPF, FOLD, CROSSING, *[INVASION] * field.nonnegative]
        return [
            Definition(field, self.search.laws, self.span.place, self.kind, system)
            for system in systems
            if self.kind in system.kinds
        ]

    def __call__(self, member: Member, bounds: Bounds, careful: bool) -> tuple[Array, Array]:
        fixed, field, n = frozen(member), self.search.field, self.search.field.n
        candidates, status = _scan(self, careful, fixed, bounds)
        lowest, value = jnp.stack([c.point[n] for c in candidates]).argmin(), jnp.zeros(())
        for i, (definition, found) in enumerate(zip(self.definitions, candidates, strict=True)):
            used = (lowest == i) & (status == Status.OK)
            inputs = varied_if(used, member) if len(candidates) > 1 else tuple(member)
            equations = Equations(
                definition.equations.residual, field.loops, partial(pruned, whole=field.whole)
            )
            point = implicit(equations, found.point, inputs, found.frame, found.regular)
            zero = _not_differentiable(inputs, definition.unfolding_parameters(found, fixed))
            value = jnp.where(used, point[n] + zero, value)
        return defined(status == Status.OK, value, member), status


@jax.custom_jvp
def _not_differentiable(member: Member, unfolding: Array) -> Array:
    """Zero, but with a NaN derivative by the member's `unfolding` parameters."""
    return jnp.zeros(())


def _not_differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slopes, (columns, change) = jnp.where(primals[1], jnp.nan, 0.0), varied(tangents[0])
    return _not_differentiable(*primals), (entries_at(slopes, columns) * change).sum()


_not_differentiable.defjvp(_not_differentiable_jvp, symbolic_zeros=True)


@partial(jax.jit, static_argnums=(0, 1))
def _scan(
    threshold: Threshold, careful: bool, member: Array, bounds: Bounds
) -> tuple[list[Candidate], Array]:
    """The lowest root of each of the threshold's definitions, and the status."""
    n, definitions = threshold.search.field.n, threshold.definitions
    search = replace(threshold.search, slots=_SLOTS[careful], thorough=careful)
    span = threshold.span
    scanned = span.spread(_VALUES)
    spacing = span.slope(span.coordinate(scanned)) / _VALUES
    values, steps = jnp.asarray(scanned), jnp.asarray(spacing)
    slack = 1e3 * precision().eps
    # Rounding must not bring a point on an end of the range inside it.
    margin = slack * (np.abs([span.low, span.high]) + spacing[[0, -1]])

    def lowest(best: list[Candidate]) -> Array:
        return jnp.stack([candidate.point[n] for candidate in best]).min()

    def improved(
        definition: Definition, old: Candidate, y: Array, here: Array, step: Array, mode: Array
    ) -> Candidate:
        start, wanted = definition.guess(y, here, _VALUES * step, mode)
        new = when(wanted, lambda: definition.refined(start, here, _REACH / _VALUES), old)
        y, value, room = new.point[:n], new.point[n], slack * new.frame.units.scale
        better = (value > span.low + margin[0]) & (value < span.high - margin[1])
        better &= ((y >= bounds.low - room) & (y <= bounds.high + room)).all()
        return choose(better & (value < old.point[n]), new, old)

    def visit(carry: Any) -> Any:
        index, best, _ = carry
        value, step = pick(values, index), pick(steps, index)
        here = vector(replaced([member], [span.place], value))
        found: Any = search(here, bounds)
        count, states = found.tally.n_equilibria, found.rows[:, :n]
        failed = (found.regime == Regime.FAILED) | (count > search.slots)

        def attempt(inner: Any) -> Any:
            slot, mode, best = inner
            at = pick(states, slot), here, step, mode
            best = [improved(*pair, *at) for pair in zip(definitions, best, strict=True)]
            last = mode + 1 >= n - (threshold.kind == "hopf")
            return slot + last, jnp.where(last, 0, mode + 1), best

        zero = jnp.zeros_like(index)
        best = loop(lambda c: ~failed & (c[0] < count), attempt, (zero, zero, best))[2]
        # A failure above the point that was found cannot hide a lower one.
        return index + 1, best, failed & (value < lowest(best))

    def going(carry: Any) -> Array:
        index, best, failed = carry
        beyond = pick(values, index) - _REACH * pick(steps, index) > lowest(best)
        return jnp.asarray((index < _VALUES) & ~failed & ~beyond)

    start = jnp.asarray(0), [d.nothing() for d in definitions], jnp.asarray(False)
    _, best, failed = loop(going, visit, start)
    status = jnp.where(jnp.isfinite(lowest(best)), Status.OK, Status.UNDEFINED)
    return best, jnp.where(failed, Status.SEARCH_FAILED, status)
