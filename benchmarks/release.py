"""Our own rows of the other suites, against the same calls of the last release, in turns."""

import contextlib
import functools
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ensemble as en
from benchmarks import attractors, fitting, maps, peers, storing
from benchmarks.timing import Row
from benchmarks.workloads import WORKLOADS

RELEASE = "2ce6092"
ROOT = Path(__file__).parents[1]
LEFT_OUT: Row = {"case": f"left out: this is not a clone that holds {RELEASE}"}
_REFERENCE = WORKLOADS["reference"]


def _integration(name: str, count: int, rtol: float, solver: str | None = None) -> Any:
    return peers.ours(WORKLOADS[name], WORKLOADS[name].members(count), rtol, solver)


def _sweep(analysis: str, count: int) -> Any:
    subject, over = _REFERENCE.model(), _REFERENCE.space(_REFERENCE.members(count))

    def call() -> Any:
        options = {"state": "y2", "rtol": 1e-6, "atol": 1e-9}
        timed = analysis == "sensitivity"
        target = en.outcomes.final(subject, _REFERENCE.times, **options) if timed else subject
        return getattr(en, analysis)(target, over, progress=False)

    return call


def _fit() -> Any:
    return lambda: fitting._measure(case=1, searches=2, repeats=2)


_CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    **{
        f"{name}, rtol {rtol:g}": partial(_integration, name, 10_000, rtol)
        for name in WORKLOADS
        for rtol in (1e-6, 1e-9)
    },
    "reference, Tsit5": partial(_integration, "reference", 10_000, 1e-6, "Tsit5"),
    "food_web, Tsit5": partial(_integration, "food_web", 10_000, 1e-6, "Tsit5"),
    "robertson, Kvaerno5": partial(_integration, "robertson", 512, 1e-6, "Kvaerno5"),
    "reference, 100 members": partial(_integration, "reference", 100, 1e-6),
    "stability_map": partial(_sweep, "stability_map", 10**6),
    "stability_map, Ivlev": lambda: partial(
        en.stability_map, *maps.ivlev_chain(2, 500), progress=False
    ),
    "stability_map, stored": lambda: partial(storing._seconds, 1000, True),
    "attractors": partial(_sweep, "attractors", 10_000),
    "attractors, Hastings-Powell": attractors.map_of_chaos,
    "sensitivity": partial(_sweep, "sensitivity", 10_000),
    "two fits": _fit,
}


@functools.cache
def _call(case: str) -> Callable[[], Any]:
    return _CASES[case]()


def _seconds(case: str, home: str) -> float:
    assert en.__file__.startswith(home), en.__file__
    call, start = _call(case), time.perf_counter()
    call()
    return time.perf_counter() - start


def _in_turns(case: str, homes: list[str], budget: float) -> np.ndarray:
    """A row of seconds for each turn, with a fresh process for each copy of the library."""
    spawn, turns = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(1, spawn) as ours, ProcessPoolExecutor(1, spawn) as theirs:
        while len(turns) < 8 or np.sum(turns[1:]) < budget:
            turns.append([])
            for pool, home in zip((ours, theirs), homes, strict=True):
                with mock.patch.object(sys, "path", [home, *sys.path]):
                    turns[-1].append(pool.submit(_seconds, case, home).result())
    return np.array(turns)


@contextlib.contextmanager
def unpacked() -> Iterator[str | None]:
    """A folder that holds the release, or None if this clone lacks it."""
    command = ["git", "archive", RELEASE, "ensemble", "models"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


def run(quick: bool) -> list[Row]:
    """Our time over the release's: for the `first` call, and the median over `warm` turns."""
    rows = []
    with unpacked() as folder:
        if folder is None:
            return [LEFT_OUT]
        for case in _CASES:
            times = _in_turns(case, [str(ROOT), folder], 1 if quick else 4)
            ratios = times[:, 0] / times[:, 1]
            row = {"case": case, "first_s": times[0, 0], "warm_s": times[1:, 0].min()}
            rows.append(row | {"first": ratios[0], "warm": np.median(ratios[1:])})
    return rows
