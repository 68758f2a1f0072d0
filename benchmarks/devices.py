"""Each analysis on each back end that this machine has. With a GPU, that includes "cuda"."""

import shutil
from typing import Any

import jax
import numpy as np

import ensemble as en
from benchmarks import noise
from benchmarks.timing import Row, alone, timed
from benchmarks.workloads import WORKLOADS

_WORK = WORKLOADS["reference"]
_TOLERANCE = 1e-5
# The variable that is compared, and the members on a GPU.
_ANALYSES = {
    "simulate": ("trajectory", 10**6),
    "stability_map": ("equilibrium", 10**6),
    "sensitivity": ("gradient", 10**5),
    "attractors": ("average", 10**4),
    "risk, Ito": ("probability", 10**6),
    "risk, reactions": ("average", 10**5),
}


def _has_gpu() -> bool:
    return jax.default_backend() == "gpu"


def _measure(analysis: str, count: int, where: dict[str, str]) -> tuple[np.ndarray, Row]:
    subject: Any = _WORK.model()
    options: dict[str, Any] = {"over": _WORK.space(_WORK.members(count))}
    if analysis == "simulate":
        options["t"] = _WORK.times
    elif analysis == "sensitivity":
        subject = en.outcomes.final(subject, _WORK.times, state="y2")
    elif analysis.startswith("risk"):
        subject = noise.logistic() if analysis.endswith("Ito") else noise.predation()
        below = {name: start / 2 for name, start in subject.states.items()}
        options = {"t": 10.0, "below": below, "replicates": count}
    call = getattr(en, analysis.partition(",")[0])
    found, row = timed(lambda: call(subject, progress=False, **options, **where), 0.5)
    return found[_ANALYSES[analysis][0]].values, {"backend": found.backend, **row}


def run(quick: bool) -> list[Row]:
    """`difference` is the largest from the first row's results, as a share of their largest.

    It stops if a back end disagrees with the first, or falls back to another.
    """
    places = [("native", "cpu"), ("cuda-sim", "cpu")]
    if gpu := shutil.which("nvidia-smi") and alone(_has_gpu):
        places[1:] = ("cuda", "gpu"), ("xla", "gpu")
    rows: list[Row] = []
    for analysis, (_, count) in _ANALYSES.items():
        count, results = count if gpu else count // 100, []
        for backend, devices in places:
            if quick and backend == "xla" and analysis != "simulate":
                continue  # XLA takes minutes over the others.
            results.append(
                alone(_measure, analysis, count, {"backend": backend, "devices": devices})
            )
            (expected, first), (found, row) = results[0], results[-1]
            row["over_native"] = row["warm_s"] / first["warm_s"]
            row["difference"] = np.nanmax(np.abs(found - expected)) / np.nanmax(np.abs(expected))
            # Rounding can tip a cell that lies on a threshold, but no more than a few.
            close = np.isclose(found, expected, _TOLERANCE, _TOLERANCE, equal_nan=True)
            if row["backend"] != backend or close.mean() < 0.999:
                raise SystemExit(f"{analysis} on {backend}: {close.mean():.2%} agree, and {row}")
            rows.append({"analysis": analysis, "device": devices, "members": count, **row})
    return rows
