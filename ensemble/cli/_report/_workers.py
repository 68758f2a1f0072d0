"""Make the parts of a report in this process and, where that is safe, in a second one.

Most of a report's time goes on tracing, compiling and drawing, which hold Python's lock, so a
thread would not help. Whatever the second process cannot do, the first one does.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, NamedTuple

from ensemble.cli._inputs import do_without_dask

if TYPE_CHECKING:
    from ensemble.cli._report._parts import Part


class _Task(NamedTuple):
    part: Part
    fill: Callable[[Part], None]
    future: Future[Part]


class Workers:
    """A queue of parts. The second process takes the oldest, and this one the newest."""

    def __init__(self, second: bool, quiet: bool) -> None:
        self._quiet, self._begun = quiet, 0
        self._waiting: deque[_Task] = deque()
        self._changed = threading.Condition()
        self._closed = False
        self._process = None
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        # It computes on the CPU, to take none of a GPU's memory, and so honours no other choice.
        if second and cores > 1 and "ENSEMBLE_BACKEND" not in os.environ:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            self._process = context.Process(
                target=_serve, args=(theirs, gc.get_threshold()), daemon=True
            )
            self._process.start()
            theirs.close()
            threading.Thread(target=self._feed, args=(ours,), daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        if self._process is not None:
            self._process.kill()
            self._process.join()

    def now(self, part: Part, fill: Callable[[Part], None]) -> Part:
        """Make a part in this process."""
        self._announce(part)
        return _filled(part, fill)

    def later(self, part: Part, fill: Callable[[Part], None]) -> Future[Part]:
        """Queue a part, which `result` returns."""
        task = _Task(part, fill, Future())
        with self._changed:
            self._waiting.append(task)
            self._changed.notify_all()
        return task.future

    def result(self, future: Future[Part]) -> Part:
        """Work on the queue until it is empty and this part is made."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or future.done())
                if not self._waiting:
                    return future.result()
                task = self._waiting.pop()
            task.future.set_result(self.now(task.part, task.fill))

    def _feed(self, connection: Connection) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                task = self._waiting.popleft()
            try:
                connection.send((task.part, task.fill))
                self._announce(task.part)
                task.future.set_result(connection.recv())
            except Exception:  # The model cannot be pickled, or the process has ended.
                with self._changed:
                    self._waiting.appendleft(task)
                return
            finally:
                with self._changed:
                    self._changed.notify_all()

    def _announce(self, part: Part) -> None:
        with self._changed:
            self._begun += 1
            if not self._quiet:
                print(f"ensemble: part {self._begun}:", *part.title.split(), file=sys.stderr)


def _filled(part: Part, fill: Callable[[Part], None]) -> Part:
    with part.step("This part"):
        fill(part)
    return part


def _serve(connection: Connection, thresholds: tuple[int, int, int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The first process answers Ctrl-C.
    gc.set_threshold(*thresholds)
    # Idle BLAS threads spin, on cores that the first process needs.
    os.environ.update(JAX_PLATFORMS="cpu", OPENBLAS_NUM_THREADS="1")
    do_without_dask()
    try:
        from tqdm import tqdm

        import ensemble.cli._report._contents  # noqa: F401  While the other process imports it.

        tqdm.set_lock(threading.RLock())  # Its own lock would outlive this process, when killed.
        while True:
            connection.send(_filled(*connection.recv()))
    except Exception:
        return  # The first process makes the part again, and reports whatever goes wrong.
