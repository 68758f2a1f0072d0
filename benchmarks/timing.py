"""Time a call, and measure it in a process of its own."""

import contextlib
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil

Row = dict[str, Any]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def timed(call: Callable[[], Any], budget: float = 1.5) -> tuple[Any, Row]:
    """Return the result, with the first call's seconds, the best later call's, and peak memory.

    The memory is that of the largest process, if the call has workers.
    """
    multiprocessing.active_children()  # Clears away those that have ended.
    processes = [psutil.Process(), *psutil.Process().children()]
    peak, done = [0], threading.Event()

    def watch() -> None:
        while True:
            with contextlib.suppress(psutil.Error):
                peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))
            if done.wait(0.02):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    times: list[float] = []
    try:
        while len(times) < 2 or (sum(times[1:]) < budget and len(times) < 20):
            result, start = None, time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
    finally:
        done.set()
        watcher.join()
    return result, {"first_s": times[0], "warm_s": min(times[1:]), "peak_mib": peak[0] / 2**20}


def against_ours(rows: list[Row]) -> list[Row]:
    """Add each row's time over that of our fastest run with no larger error."""

    def ratio(row: Row) -> float:
        own = (r for r in rows if r["method"] == "ensemble" and r["error"] <= row["error"])
        return row["warm_s"] / min((r["warm_s"] for r in own), default=float("nan"))

    return [row if row["method"] == "ensemble" else row | {"over_ours": ratio(row)} for row in rows]


def on_one_core(function: Callable[..., Any], *args: Any) -> Any:
    """For `alone`, since the process stays on that core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    return function(*args)


def alone(function: Callable[..., Any], *args: Any) -> Any:
    """Run in a fresh process, so that first calls are first and memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
