"""An Ito equation by Diffrax's Euler-Maruyama method and its own random numbers, as a check."""

from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ensemble.codes import Status
from ensemble.kernels.noise.pacing import Pace
from ensemble.kernels.noise.process import Process
from ensemble.kernels.noise.replicate import Path
from ensemble.kernels.stepping.integrate import Run, Schedule
from ensemble.kernels.stepping.stepper import Accuracy


@dataclass(frozen=True)
class PlainReplicate:
    """`Replicate` by Diffrax, with a fixed step. A population below zero is read as zero."""

    process: Process
    max_steps: int

    title = "Diffrax's random paths"

    def __call__(
        self, row: Array, schedule: Schedule, accuracy: Accuracy, pace: Pace, levels: Array
    ) -> Path:
        field, shape = self.process.field, self.process.shape
        y0, theta = field.split(row[:-3])
        key = jax.random.wrap_key_data(row[-3:-1].astype(jnp.uint32), impl="threefry2x32")
        source = diffrax.UnsafeBrownianPath(
            shape[-1:], jax.random.fold_in(key, row[-1].astype(jnp.uint32))
        )

        def read(y: Array) -> Array:
            return jnp.maximum(y, 0) if field.nonnegative else y

        def drift(t: Any, y: Array, _: Any) -> Array:
            return self.process.split(field(t, read(y), theta))[0]

        def noise(t: Any, y: Array, _: Any) -> Array:
            return self.process.as_matrix(self.process.split(field(t, read(y), theta))[1])

        times = jnp.minimum(schedule.times, schedule.end) if len(schedule.times) else None
        solution = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, source)),
            diffrax.Euler(),
            schedule.t0,
            schedule.end,
            pace.dt,
            y0,
            saveat=diffrax.SaveAt(t1=times is None, ts=times),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        saved = jnp.asarray(solution.ys)
        finite = jnp.isfinite(saved).all(1)
        states = jnp.where(finite[:, None], read(saved), jnp.nan)
        status = jnp.where(finite.all(), Status.OK, Status.NOT_FINITE)
        status = jnp.where(solution.result == diffrax.RESULTS.successful, status, Status.MAX_STEPS)
        steps, end = solution.stats["num_steps"], jnp.asarray(schedule.end)
        run = Run(states[0] if times is None else states, status, steps, end)
        return Path(run, None, jnp.asarray(False))
