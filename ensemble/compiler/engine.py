"""Run kernels and plans on many members, on one target, and fall back to XLA where it fails."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ensemble.compiler import building, cache, selftest
from ensemble.compiler.building import Refusal, Request
from ensemble.compiler.cuda import ptx
from ensemble.compiler.cuda.driver import DriverError, LaunchError
from ensemble.compiler.notices import Wait, warn
from ensemble.compiler.plans import Kernel, Plan, Stage, carry_out
from ensemble.compiler.precision import precision
from ensemble.compiler.targets import LARGE_JOB, Target, default_devices

_log = logging.getLogger("ensemble")

_FEWEST = 8  # A device that cannot hold so many members is of no use.
_ALL = 1 << 62
_SHARE_MEMORY = (
    "JAX takes most of a GPU's memory in each process, unless XLA_PYTHON_CLIENT_PREALLOCATE=false."
)


@dataclass
class Engine:
    """Setting `stop[0]` from another thread ends a call.

    `used` gathers the back ends that have run, and `warnings` what it has had to say,
    which it also raises unless it is `quiet`.
    """

    target: Target
    wait: Wait = field(default_factory=Wait)
    stop: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    quiet: bool = False
    used: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    def __call__(self, work: Plan | Kernel, members: np.ndarray, *shared: Any) -> Any:
        """The results of a plan, or of `work(member, *shared)`, for each row, as NumPy arrays.

        Kernels that compare equal share their compiled code.
        """
        plan = work if isinstance(work, Plan) else Plan([Stage(work, shared)])
        while True:
            target = self._working_target()
            # What fitted after the device ran out of memory, for the next calls too.
            most = cache.interned(
                ("most", plan.stages[0].kernel, target.backend, target.device), [_ALL]
            )
            try:
                return self._in_parts(plan, members, target, most[0])
            except DriverError as error:
                _health(target)[:] = [error.with_traceback(None)]
            except (MemoryError, RuntimeError, ValueError) as error:
                if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if (size := min(most[0], len(members))) <= _FEWEST:
                    raise MemoryError(
                        f"{target.device} has too little free memory for even {size} members. "
                        f"Save fewer times, or choose other devices. {_SHARE_MEMORY}"
                    ) from error
                _log.info("%s ran out of memory with %d members at once", target.device, size)
                most[0] = max(_FEWEST, 1 << ((size - 1).bit_length() - 1))

    def _in_parts(self, plan: Plan, members: np.ndarray, target: Target, most: int) -> Any:
        def prepare(kernel: Kernel, width: int, count: int, shared: Any) -> Any:
            leaves, tree = jax.tree.flatten(shared)
            arrays = [
                np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x))) for x in leaves
            ]
            shapes = ((width,), precision().dtype.char), *((x.shape, x.dtype.char) for x in arrays)
            request, code = Request(kernel, shapes, tree), None
            if target.backend != "xla":
                code = building.machine_code(request, target, self.wait)
            if isinstance(code, Refusal) and code.costly and target.cells >= LARGE_JOB:
                self.say(
                    f"The back end {target.backend} cannot compile {code.reason}, which the "
                    "equations or the solver use. So this runs on XLA, often 20 to 100 times "
                    'slower. Do without that operation or solver=, or pass backend="xla".'
                )
            if code is None or isinstance(code, Refusal):
                code = building.xla_code(request, target, count, most, self.wait)
            used.add(code.backend)
            return code, arrays

        used: set[str] = set()
        starts = range(0, len(members), most)
        parts = [carry_out(plan, members[i : i + most], prepare, self.stop) for i in starts]
        self.used |= used
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def _working_target(self) -> Target:
        target = self.target
        if target.backend not in ("cuda", "cuda-sim") or not (faults := _health(target)):
            return target
        trouble = f"Our CUDA code cannot run on {target.device}: {faults[0]}."
        if isinstance(faults[0], LaunchError):
            self.say(
                f"{trouble} Using the CPU, since the GPU now refuses this process. A card that "
                "drives a display ends long kernels, so give the work to another, with devices=."
            )
            return replace(target, backend="native", device=default_devices("auto", 1)[0])
        advice = "Check the driver with nvidia-smi. The card needs compute capability 7.0."
        advice = _SHARE_MEMORY if isinstance(faults[0], MemoryError) else advice
        self.say(f"{trouble} Using XLA, which is slower. {advice}")
        return replace(target, backend="xla")

    def say(self, message: str) -> None:
        """Warn of something once, however many calls meet it."""
        if message not in self.warnings:
            self.warnings.append(message)
            if not self.quiet:
                warn(message)


def _health(target: Target) -> list[Exception]:
    """What is wrong with a GPU, if anything. Its first use tests it against the CPU."""
    with jax.enable_x64(True):
        return cache.remembered(("health", target.backend, target.device), lambda: _tested(target))


def _tested(target: Target) -> list[Exception]:
    plan = selftest.plan(library=ptx.libdevice() is not None)

    def results(backend: str) -> Any:
        own = replace(target, backend=backend, cells=1, hurried=False)
        return Engine(own, Wait(False))._in_parts(plan, selftest.MEMBERS, own, _ALL)

    try:
        pairs = list(zip(results(target.backend), results("native"), strict=True))
    except (DriverError, MemoryError) as error:
        return [error.with_traceback(None)]
    agree = all(np.allclose(*pair, rtol=1e-12, atol=0, equal_nan=True) for pair in pairs)
    return [] if agree else [DriverError("a self-test gave other results than the CPU")]


def named(used: set[str]) -> str:
    """The attribute `backend`: the one that ran, or all of them if some kernels needed XLA."""
    return "+".join(sorted({part for name in used for part in name.split("+")}))
