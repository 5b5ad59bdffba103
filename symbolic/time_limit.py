"""A limit on the time of symbolic work, which holds in any thread and on any system."""

from __future__ import annotations

import ctypes
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import mpmath

Result = TypeVar("Result")

SECONDS = 8.0
"""What one call of the public interface may take."""

_INTERVAL = 0.05
_this_thread = threading.local()


class _Watch:
    """Raises an exception in the thread that made it, as Ctrl-C would, once a limit has passed.

    Signals reach only the main thread of a POSIX system, and a child process costs more than most
    proofs. Nested limits share one watch: a thread that is just starting would get the exception.
    """

    def __init__(self) -> None:
        self.limits: tuple[tuple[float, type[BaseException]], ...] = ()
        self.firing, self.stop = threading.Lock(), threading.Event()
        self._worker, self._caller = threading.get_ident(), sys._getframe(1)
        with suppress(RuntimeError):  # Where no thread can start, work without a limit.
            threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        # It goes on firing, since a bare `except` may swallow the exception.
        while not self.stop.wait(_INTERVAL):
            with self.firing:
                passed = [kind for deadline, kind in self.limits if deadline < time.monotonic()]
                if passed and not self._is_importing():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(self._worker), ctypes.py_object(passed[0])
                    )

    def _is_importing(self) -> bool:
        """sympy imports on first use, and half an import would break every later proof."""
        for frame, _ in traceback.walk_stack(sys._current_frames()[self._worker]):
            if frame is self._caller:
                break
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                return True
        return False


def within(seconds: float, work: Callable[[], Result]) -> Result:
    """The result of `work`, or a `TimeoutError`."""
    if (watch := getattr(_this_thread, "watch", None)) is None:
        watch = _this_thread.watch = _Watch()
        try:
            return within(seconds, work)
        finally:
            _this_thread.watch = None
            watch.stop.set()

    class Expired(BaseException):
        """No `except Exception` stops it, and no other limit takes it for its own."""

    outer, precision = watch.limits, mpmath.mp.prec
    try:
        try:
            watch.limits = (*outer, (time.monotonic() + seconds, Expired))
            return work()
        finally:
            watch.limits = outer
            with watch.firing:
                _take_pending_exception()
    except Expired:
        mpmath.mp.prec = precision
        raise TimeoutError(f"no result within {seconds:.2g} s") from None


def in_time(task: str, work: Callable[[], Result]) -> Result:
    """The result of `work`, or a `ValueError` that names the task."""
    try:
        return within(SECONDS, work)
    except TimeoutError as error:
        raise ValueError(f"cannot {task}: {error}. Write the coefficients more simply") from None


def _take_pending_exception() -> None:
    """The interpreter raises one on entering a function."""
