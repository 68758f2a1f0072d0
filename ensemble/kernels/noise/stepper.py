"""What the steppers of random paths share."""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array

from ensemble.kernels.noise.process import Process
from ensemble.kernels.stepping.integrate import Schedule
from ensemble.kernels.stepping.solvers import EXPLICIT
from ensemble.kernels.stepping.stepper import Accuracy, SolverState, Stepper
from ensemble.kernels.variational import Variational
from ensemble.numerics.random import Stream


class Purpose(IntEnum):
    """What a draw is for. Each has a stream of its own, so none disturbs another."""

    STEP = 0
    EVENT = 1
    LEVEL = 2
    ROUNDING = 3


class RandomStepper(Stepper):
    """The number of the step picks its draws from the `stream`."""

    def __init__(
        self, process: Process, member: Array, stream: Stream, when: Schedule, accuracy: Accuracy
    ) -> None:
        self.process, self.stream = process, stream
        y0, theta = process.field.split(member)
        system = Variational(replace(process.field, unlocated=True))
        super().__init__(system, EXPLICIT, theta, when.t0, y0, when.end - when.t0, accuracy)

    def _stays_at_zero(self, t0: Array) -> Array:
        return jnp.zeros(self.field.n, bool)  # It only sets tolerances, which these do not have.

    def was_held(self, state: SolverState) -> Any:
        """Whether a population had to be kept from going below zero."""
        return jnp.asarray(False)
