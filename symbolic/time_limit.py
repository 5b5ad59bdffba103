"""A limit on the time of symbolic work, which holds in any thread and on any system."""

from __future__ import annotations

import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import mpmath

Result = TypeVar("Result")

SECONDS = 8.0
"""What one call of the public interface may take."""

_REPEAT = 0.05


def within(seconds: float, work: Callable[[], Result]) -> Result:
    """The result of `work`, or a `TimeoutError`.

    A watching thread raises an exception in this one, as Ctrl-C would. Signals reach only the
    main thread of a POSIX system, and a child process costs more than most proofs.
    """

    class Expired(BaseException):
        """No `except Exception` stops it, and no other limit takes it for its own."""

    worker, precision = threading.get_ident(), mpmath.mp.prec
    running, busy, firing = True, threading.Lock(), threading.Lock()

    def watch() -> None:
        wait = seconds
        while not busy.acquire(timeout=wait):
            wait = _REPEAT  # A bare `except` may swallow the exception.
            with firing:
                if running and not _is_importing(worker, until=caller):
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(worker), ctypes.py_object(Expired)
                    )

    caller = sys._getframe()
    busy.acquire()
    try:
        try:
            with suppress(RuntimeError):  # Where no thread can start, work without a limit.
                threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            running = False
            try:
                with firing:
                    _take_pending_exception()
            finally:
                busy.release()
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


def _is_importing(thread: int, *, until: object) -> bool:
    """sympy imports on first use, and half an import would break every later proof."""
    for frame, _ in traceback.walk_stack(sys._current_frames()[thread]):
        if frame is until:
            break
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
    return False
