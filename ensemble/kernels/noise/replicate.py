"""The kernel that draws one replicate, and notes when its states first fall below their levels."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ensemble.kernels.noise.gillespie import GillespieStepper, WholeCounts
from ensemble.kernels.noise.ito import ItoStepper
from ensemble.kernels.noise.pacing import Pace
from ensemble.kernels.noise.process import Process
from ensemble.kernels.noise.stepper import Purpose, RandomStepper
from ensemble.kernels.stepping.callbacks import Buffers, Callback, Notes, Saver
from ensemble.kernels.stepping.integrate import Run, Schedule, integrate
from ensemble.kernels.stepping.stepper import Accuracy, SolverState, Step
from ensemble.numerics.random import Stream


class Path(NamedTuple):
    """`fell` is the time by which each watched state was first below its level, or inf.

    `held` says that a population had to be kept from going below zero.
    """

    run: Run
    fell: Any
    held: Any


class _FirstPassage(Callback):
    """One draw for each state decides: it has fallen once the chance that it has not is lower."""

    def __init__(self, stream: Stream, watched: tuple[int, ...], levels: Array) -> None:
        self._watched, self._levels = np.array(watched), levels
        self._draws = stream.uniforms(0, Purpose.LEVEL, len(levels))[self._watched]

    def _under(self, y: Array) -> Array:
        return (y < self._levels)[self._watched]

    def start(self, state: SolverState) -> tuple[SolverState, Notes, Buffers]:
        fell = jnp.where(self._under(state.y), state.t, jnp.inf)
        return state, (fell, jnp.ones_like(fell)), None

    def visit(
        self, notes: Notes, buffers: Buffers, step: Step, state: SolverState, live: Array
    ) -> tuple[SolverState, Notes, Buffers]:
        fell, survival = notes
        under = self._under(step.y1) | self._under(state.y)
        if step.dips is not None:
            survival *= 1 - step.dips(self._levels)[self._watched]
            under |= survival < self._draws
        return state, (jnp.where(under & (fell == jnp.inf), step.t1, fell), survival), None


@dataclass(frozen=True)
class Replicate:
    """A row holds the member, the two words of its cell's key, and the replicate's number."""

    process: Process
    watched: tuple[int, ...] = ()

    title = "the random paths"

    def __call__(
        self, row: Array, schedule: Schedule, accuracy: Accuracy, pace: Pace, levels: Array
    ) -> Path:
        field, member = self.process.field, row[:-3]
        *key, number = row[-3:].astype(jnp.int64).astype(jnp.uint64)
        stream = Stream((key[0], key[1]), number)
        given = self.process, member, stream, schedule, accuracy
        stepper: RandomStepper = (
            GillespieStepper(*given) if self.process.changes else ItoStepper(*given, pace)
        )
        fractions = self.process.changes and any(event.effect for event in field.events)
        callbacks = [
            WholeCounts(stepper) if fractions else Callback(),
            _FirstPassage(stream, self.watched, levels) if self.watched else Callback(),
            Saver(schedule.times, stepper) if len(schedule.times) else Callback(),
        ]
        state, notes, buffers = integrate(stepper, member[: field.n], schedule, callbacks)
        fell = notes[1][0] if self.watched else None
        return Path(Run.of(state, buffers[2], field), fell, stepper.was_held(state))
