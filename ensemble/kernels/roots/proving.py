"""Every equilibrium of a face by interval arithmetic, with a proof that none is missing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.compiler import UnsupportedError, apply, evaluate
from ensemble.compiler.cache import memoized
from ensemble.compiler.precision import precision
from ensemble.kernels.field import Field
from ensemble.kernels.roots.laws import Laws
from ensemble.kernels.roots.lowering import Lowering, values_of
from ensemble.kernels.roots.pieces import Law, Piece, Reading
from ensemble.kernels.roots.starts import Bounds
from ensemble.kernels.roots.system import System
from ensemble.kernels.roots.terms import ONE, ZERO, Atom, alone
from ensemble.numerics.boxes import Equations, Limits, Roots, roots_in
from ensemble.numerics.enclosures import may_jump

# Each face has code of its own, so more states, or more operations, take too long to compile.
_MOST_STATES, _MOST_ON_ONE_FACE, _MOST_OPERATIONS = 6, 8, 50_000
# If some face is beyond that, no cell can be proved, and only the simplest are worth the wait.
_MOST_IF_PARTIAL = 8000
_LONGEST = 800  # Operations of the model. They are read recursively.
_END_OF_SLIDING = 500  # Epsilons past its end, so that a root on the end is judged as sliding.
_MARGIN = 1e-5  # Bounds are widened by this share, since an equilibrium may lie on one.


def searched_range(bounds: Bounds, nonnegative: bool, xp: Any = np) -> Bounds:
    """The finite box that a proof covers. `xp` is NumPy or JAX's counterpart."""
    # Without bounds, states are searched up to this size, and populations down to its inverse.
    far = 1e30 if precision().bits == 64 else 1e15
    low = xp.where(xp.isfinite(bounds.low), bounds.low, -far)
    high = xp.where(xp.isfinite(bounds.high), bounds.high, far)
    return Bounds(xp.maximum(low, 1 / far) if nonnegative else low, high)


@dataclass(eq=False)
class _Part:
    """A piece, ready to run. `equations` is None if it can hold no root."""

    equations: Equations | None
    parameters: list[Atom]
    shares: int
    guards: int
    assumed: Lowering

    @classmethod
    def of(cls, reading: Reading, piece: Piece) -> "_Part":
        assumed = Lowering(reading.algebra, [], list(dict.fromkeys(piece.nonzero)))
        if ONE in piece.equations:
            return cls(None, [], 0, 0, assumed)
        quantities = [*piece.states, *piece.shares, *piece.guards]
        # An equation that always holds stands for those that are missing.
        residuals = piece.equations or [ZERO] * bool(piece.unknowns)
        lowered = Lowering(reading.algebra, piece.unknowns, [*residuals, *quantities])
        places = [quantities.index(alone(x)) for x in piece.unknowns]
        signs = tuple(atom.sign for atom in (*piece.unknowns, *lowered.parameters))
        equations = Equations(lowered.program, len(residuals), tuple(places), signs)
        return cls(equations, lowered.parameters, len(piece.shares), len(piece.guards), assumed)


@dataclass(eq=False)
class Prover:
    """`faces` holds the faces that are simple enough, by number."""

    field: Field
    faces: dict[int, list[_Part]]
    thorough: bool

    @cached_property
    def slides(self) -> bool:
        """Whether a root might lie on a jump of the rates."""
        parts = [part for parts in self.faces.values() for part in parts if part.equations]
        nodes = (node for part in parts for node in part.equations.program.block)  # type: ignore[union-attr]
        return any(part.shares for part in parts) or any(map(may_jump, nodes))

    def _limits(self, unknowns: int, sound: Array) -> Limits:
        """Proofs for three unknowns take up to thousands of boxes, and for more often millions."""
        boxes = 30_000 if self.thorough and unknowns < 4 else 3000
        return Limits(
            jnp.where(sound, boxes, 0), (14 + 10 * unknowns) if self.thorough else 8 + 6 * unknowns
        )

    def _values(self, atoms: list[Atom], system: Any) -> tuple[list[Array], Any]:
        """The values of parameters, and whether they are finite and of the sign assumed."""
        assert self.field.program is not None
        own = [atom for atom in atoms if not isinstance(atom.value, tuple)]
        found = iter(values_of(own, self.field.program, list(system.theta), apply))
        values, fine = [], jnp.asarray(True)
        for atom in atoms:
            if isinstance(place := atom.value, tuple):
                values.append(system.totals[place] if len(place) == 1 else system.matrix[place])
            else:
                values.append(jnp.asarray(next(found), float))
            fine &= jnp.isfinite(values[-1]) & ((values[-1] >= 0) | (not atom.sign))
        return values, fine

    def face(self, number: int, system: System, bounds: Bounds, capacity: int) -> Roots:
        """Each row is an equilibrium, followed by 1 if it slides and else 0."""
        n = self.field.n
        present = np.array([number >> i & 1 for i in range(n)], bool)
        low, high = searched_range(bounds, self.field.nonnegative, jnp)
        if self.field.nonnegative:
            low, high = low * (1 - _MARGIN), high * (1 + _MARGIN)
        else:
            low, high = (x + way * _MARGIN * (high - low) for x, way in ((low, -1), (high, 1)))
        ranges = jnp.where(present, jnp.stack([low, high]), np.array([[-1.0], [1.0]]))
        total = Roots(jnp.full((capacity, n + 1), jnp.nan), jnp.asarray(True))
        for part in self.faces[number]:
            total = self._roots(part, system, ranges, total)
        allowed = (present | (bounds.low <= 0)).all()
        return Roots(jnp.where(allowed, total.points, jnp.nan), total.complete | ~allowed)

    def _roots(self, part: _Part, system: System, ranges: Array, known: Roots) -> Roots:
        values, sound = self._values(part.assumed.parameters, system)
        for value in evaluate(part.assumed.program, values):
            sound &= (value != 0) & jnp.isfinite(value)
        if part.equations is not None:
            values, fine = self._values(part.parameters, system)
            sound &= fine
            edge = _END_OF_SLIDING * precision().eps
            more = np.reshape(
                [[-edge, 1 + edge]] * part.shares + [[0.0, np.inf]] * part.guards, (-1, 2)
            )
            known = roots_in(
                part.equations,
                values,
                jnp.hstack([ranges, more.T]),
                jnp.append(system.scale, jnp.ones(len(more))),
                self._limits(len(part.equations.unknowns), sound),
                known,
                lambda point: jnp.append(point[: self.field.n], float(part.shares > 0)),
            )
        return known._replace(complete=known.complete & sound)


def _static(laws: Laws, n: int) -> list[Law]:
    found = []
    for i, (state, sources) in enumerate(zip(laws.dependent, laws.sources, strict=True)):
        known = [None] * len(sources) if laws.weights is None else [-w for w in laws.weights[i]]
        weights = {state: 1.0, **dict(zip(sources, known, strict=True))}
        found.append(Law(tuple(weights.get(j, 0.0) for j in range(n))))
    return found


@memoized
def prover_for(field: Field, laws: Laws, face: int | None, thorough: bool) -> Prover:
    """Unless it is `thorough`, it takes parameters to be positive, which saves most of the work."""
    n, program, faces = field.n, field.program, dict[int, list[_Part]]()
    single = face is not None or not field.nonnegative
    numbers = [2**n - 1 if face is None else face] if single else range(2**n)
    small = numbers[0].bit_count() <= _MOST_ON_ONE_FACE if single else n <= _MOST_STATES
    if small and program is not None and len(program.block) <= _LONGEST:
        reading, sizes = Reading(program, n, field.nonnegative, not thorough), [0]
        for number in sorted(numbers, key=int.bit_count):
            try:
                pieces = reading.pieces([bool(number >> i & 1) for i in range(n)], _static(laws, n))
                parts = [_Part.of(reading, piece) for piece in pieces]
                size = sizes[-1] + sum(part.equations.size for part in parts if part.equations)
            except (UnsupportedError, ArithmeticError, RecursionError):
                continue
            if size > _MOST_OPERATIONS:
                kept = sum(size <= _MOST_IF_PARTIAL for size in sizes[1:])
                return Prover(field, dict(list(faces.items())[:kept]), thorough)
            faces[number] = parts
            sizes.append(size)
    return Prover(field, faces, thorough)
