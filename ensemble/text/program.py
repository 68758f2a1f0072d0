"""Formulas as a list of steps, which is plain data and can be called as `f(t, y, p)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

from ensemble.text.operations import OPERATIONS


class Step(NamedTuple):
    """An operation on the results of earlier steps, or a leaf.

    The leaves are `time`, a `constant` with its value, a `state` with its position, and a
    `parameter` with its name. A `noise` is a leaf too, but never reaches a Program. `past` has a
    state as its input and the position of a delay as its value.
    """

    operation: str
    inputs: tuple[int, ...] = ()
    value: float | int | str = 0


@dataclass(frozen=True)
class Program:
    """Gives the one result in `outputs`, or all of them as an array if `is_array`.

    With `columns`, the array is a matrix, filled row by row.
    """

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    is_array: bool
    label: str
    columns: int = 0

    # Tells the compiler's cache that nothing but the repr decides what this computes.
    _is_plain_data = True

    @property
    def __name__(self) -> str:
        return self.label

    def __call__(self, t: Any, y: Any, p: Any, past: Any = None) -> Any:
        import jax.numpy as jnp

        return self.evaluated(jnp, t, y, p, past)

    def evaluated(self, xp: ModuleType, t: Any, y: Any, p: Any, past: Any = None) -> Any:
        """The result, with either NumPy or `jax.numpy` as `xp`."""
        values: list[Any] = []
        for step in self.steps:
            match step.operation:
                case "constant":
                    value = step.value
                case "time":
                    value = 1.0 * t
                case "state":
                    value = y[step.value]
                case "parameter":
                    value = p[step.value]
                case "past":
                    value = past[step.value][self.steps[step.inputs[0]].value]
                case name:
                    value = OPERATIONS[name].compute(xp, *(values[i] for i in step.inputs))
            values.append(value)
        results = [xp.asarray(values[i]) for i in self.outputs]
        if self.columns:
            return xp.stack(results).reshape(-1, self.columns)
        return xp.stack(results) if self.is_array else results[0]


@dataclass(frozen=True)
class History:
    """A program that reads no state, to be called as `history(t, p)`."""

    program: Program

    _is_plain_data = True

    def __call__(self, t: Any, p: Any) -> Any:
        return self.program(t, None, p)


def needed(steps: Sequence[Step], outputs: Sequence[int]) -> list[int]:
    """The positions, in order, of the outputs and of the steps that they rest on."""
    found, waiting = set(), list(outputs)
    while waiting:
        if (at := waiting.pop()) not in found:
            found.add(at)
            waiting += steps[at].inputs
    return sorted(found)


def program(steps: Sequence[Step], outputs: int | Sequence[int], label: str = "") -> Program:
    """The program of only those steps that the outputs need."""
    results = [outputs] if isinstance(outputs, int) else list(outputs)
    place = {old: new for new, old in enumerate(needed(steps, results))}
    kept = (steps[at]._replace(inputs=tuple(place[i] for i in steps[at].inputs)) for at in place)
    return Program(
        tuple(kept), tuple(place[at] for at in results), not isinstance(outputs, int), label
    )
