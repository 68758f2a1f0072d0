"""Compute chunks of a job, in whichever thread or process is given them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ensemble.compiler.engine import Engine
from ensemble.compiler.notices import Wait
from ensemble.compiler.targets import Target
from ensemble.runner.devices import at_once
from ensemble.runner.job import Arrays, Job
from ensemble.runner.tiling import Tiling
from ensemble.space import Space


class Report(NamedTuple):
    """A chunk's number, how many of its cells failed, the first that did, and its `receipt`.

    One that has just been computed also names the back ends `used`, and brings any `warnings`.
    """

    number: int
    failures: int
    first: int
    receipt: Any
    used: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Work:
    """`keep(number, arrays)` puts a chunk's results away, and gives the receipt."""

    job: Job
    space: Space
    tiling: Tiling
    keep: Callable[[int, Arrays], Any]
    backend: str = "auto"
    progress: bool | None = None

    def engine(self, device: Any) -> Engine:
        """One that keeps its warnings for the reports, since it runs in another thread."""
        target = Target.of(self.backend, device, self.space.size * self.job.runs)
        return Engine(target, Wait(self.progress), quiet=True)

    def __call__(self, engine: Engine, numbers: Sequence[int]) -> list[Report]:
        chunks = [self.tiling.cells(number) for number in numbers]
        found = self._computed(engine, np.concatenate([np.arange(c.start, c.stop) for c in chunks]))
        reports, start = [], 0
        for number, cells in zip(numbers, chunks, strict=True):
            arrays = {name: values[start : start + len(cells)] for name, values in found.items()}
            failed, start = self.job.failed(arrays), start + len(cells)
            first = cells.start + int(failed.argmax())
            told = ("diffrax",) if self.job.plain else tuple(engine.used), tuple(engine.warnings)
            reports.append(
                Report(number, int(failed.sum()), first, self.keep(number, arrays), *told)
            )
        return reports

    def _members(self, cells: np.ndarray) -> np.ndarray:
        members = self.space._members(self.job.model, cells)
        return np.column_stack([members, cells]) if self.job.replicates else members

    def _computed(self, engine: Engine, cells: np.ndarray) -> Arrays:
        job = self.job
        pieces = np.array_split(
            cells, -(-len(cells) // at_once(job, engine.target.device.platform))
        )
        with jax.enable_x64(job.dtype == "float64"):
            parts = [job.compute(engine, self._members(at)) for at in pieces]
        found = {}
        for name, variable in job.variables.items():
            values = [np.asarray(part[name], variable.dtype) for part in parts]
            whole = values[0] if len(values) == 1 else np.concatenate(values)
            found[name] = whole.reshape(len(cells), *variable.shape)
        return found
