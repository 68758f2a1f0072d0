"""A time limit that interrupts pure Python code, in any thread."""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Python ignores an exception that lands in a finaliser, so it is sent again at this interval.
_REPEAT = 0.05


class _Interrupt(BaseException):
    """Not an Exception, which SymPy would catch in many places."""


def _send(thread: int, exception: type[BaseException]) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(exception))


def within(seconds: float, work: Callable[[], T]) -> T:
    """The result of `work()`, or TimeoutError once it has run for `seconds`.

    The work has a thread of its own, so that a late interruption cannot hit the caller.
    """
    if seconds <= 0:
        raise TimeoutError
    results: list[T] = []
    errors: list[Exception] = []
    done, watching = threading.Event(), threading.Lock()

    def run() -> None:
        try:
            try:
                results.append(work())
            except Exception as error:
                errors.append(error)
            finally:
                with watching:
                    done.set()
        except _Interrupt:
            pass

    worker = threading.Thread(target=run, name="ensemble-algebra", daemon=True)
    worker.start()
    try:
        done.wait(min(seconds, threading.TIMEOUT_MAX))
    finally:  # Ctrl-C stops the work too.
        while worker.is_alive():
            with watching:
                if not done.is_set() and worker.ident is not None:
                    _send(worker.ident, _Interrupt)
            worker.join(_REPEAT)
    if errors:
        raise errors[0]
    if not results:
        raise TimeoutError
    return results[0]


class Budget:
    """Seconds to share among steps. No step may take more than half of what is left."""

    def __init__(self, seconds: float) -> None:
        self.seconds = self._left = seconds

    def run(self, work: Callable[[], T]) -> T:
        start = time.monotonic()
        try:
            # Below a hundredth of the whole, further halving would only start work to stop it.
            return within(self._left / 2 if self._left > self.seconds / 100 else 0, work)
        finally:
            self._left -= time.monotonic() - start
