"""What an analysis asks of the runner."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np

from ensemble.compiler.engine import Engine
from ensemble.model import Model

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Variable:
    """One result. `dims` gives the lengths of its own dimensions, which follow the space's."""

    long_name: str
    dims: Mapping[str, int] = field(default_factory=dict)
    dtype: Any = float
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims.values())


def coded(long_name: str, codes: type[IntEnum]) -> Variable:
    """A variable that holds `codes`, described as the CF conventions ask."""
    flags = {
        "flag_values": np.array([code.value for code in codes], np.int8),
        "flag_meanings": " ".join(code.name for code in codes),
    }
    return Variable(long_name, dtype=np.int8, attrs=flags)


@dataclass(frozen=True)
class Job:
    """`compute(engine, members)` gives each of `variables` for a chunk of members.

    `failed` finds the failed members in what it gives, and `advice` ends the warning about them.
    `equations` is a fingerprint of all the code of the user's that is run. `chunk` is about
    how many members take a tenth of a second. `dtype` is the precision to compute in, and that of
    variables declared as `float`. A `plain` job's kernels are Diffrax's own. `newer`
    names the variables and coordinates that give way to a user's name, being younger than the call.
    `attrs` are added to the result's attributes, and unlike `options` do not identify a store.
    A job that draws `replicates` for each cell gets the cell's number after each member.
    """

    analysis: str
    model: Model
    equations: str
    compute: Callable[[Engine, np.ndarray], Arrays]
    variables: Mapping[str, Variable]
    coords: Mapping[str, Any]
    options: Mapping[str, Any]
    failed: Callable[[Arrays], np.ndarray]
    advice: str
    chunk: int
    plain: bool = False
    newer: tuple[str, ...] = ()
    attrs: Mapping[str, str] = field(default_factory=dict)
    replicates: int = 0
    dtype: str = field(default_factory=lambda: str(jnp.result_type(float)))

    def __post_init__(self) -> None:
        exact = {
            name: replace(v, dtype=np.dtype(self.dtype)) if v.dtype is float else v
            for name, v in self.variables.items()
        }
        object.__setattr__(self, "variables", exact)

    @property
    def runs(self) -> int:
        """For each cell."""
        return max(1, self.replicates)

    @property
    def member_bytes(self) -> int:
        """The size of one member's results."""
        return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables.values())
