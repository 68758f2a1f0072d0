"""Where a kernel is to run: the back end, the device and the size of the job."""

import contextlib
import os
from dataclasses import dataclass
from typing import Any

import jax

from ensemble._names import unknown

BACKENDS = ("auto", "native", "xla", "cuda", "cuda-sim", "diffrax")
# From so many cells up, the run counts for more than the wait before it.
LARGE_JOB = 1000
# With fewer members, an H100 saves at most 40 ms a call, which does not repay its self-test.
_SMALL_FOR_GPU = 4096


def checked_backend(name: Any) -> str:
    """`backend=` as given, or else ENSEMBLE_BACKEND's."""
    where = "backend"
    if name is None or (isinstance(name, str) and name == "auto"):
        name, where = os.environ.get("ENSEMBLE_BACKEND") or "auto", "ENSEMBLE_BACKEND"
    if not isinstance(name, str) or name not in (*BACKENDS, "pallas"):
        raise unknown(name, BACKENDS, where)
    return name


def is_nvidia(device: Any) -> bool:
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def default_devices(backend: str, cells: int) -> list[Any]:
    """All that JAX prefers; but the CPU for a small job, unless JAX is told to leave that out."""
    if backend == "cuda-sim" or (backend == "auto" and cells < _SMALL_FOR_GPU):
        with contextlib.suppress(RuntimeError):
            return list(jax.local_devices(backend="cpu"))
    return list(jax.local_devices())


@dataclass(frozen=True)
class Target:
    """`backend` is native, xla, cuda or cuda-sim. A `hurried` job takes what starts soonest."""

    backend: str
    device: Any
    cells: int
    hurried: bool

    @classmethod
    def of(cls, asked: str, device: Any, cells: int) -> "Target":
        """The target for a job of `cells` on `device`, given one of `checked_backend`'s names."""
        on_cpu, on_nvidia = device.platform == "cpu", is_nvidia(device)
        if asked == "cuda" and not on_nvidia:
            raise ValueError(
                f'backend="cuda" needs an NVIDIA GPU, but the device is {device}. See '
                "'ensemble info', or use backend=\"cuda-sim\" to run the same code on the CPU."
            )
        backend = {
            "auto": "native" if on_cpu else "cuda" if on_nvidia else "xla",
            "native": "native" if on_cpu else "xla",
            "pallas": "cuda-sim" if on_cpu else "cuda" if on_nvidia else "xla",
            "diffrax": "xla",
        }.get(asked, asked)
        return cls(backend, device, cells, asked == "auto" and cells < LARGE_JOB)
