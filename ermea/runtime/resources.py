"""The memory that this process may use, and BLAS threads."""

from __future__ import annotations

import mmap
import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from ermea.runtime.cgroups import cgroup_memory
from ermea.runtime.errors import TooLargeError

GIB = 2.0**30
_FALLBACK_MEMORY = 8 * GIB
_USABLE_SHARE = 0.75
_ROOT = Path("/")


class _Allowance(NamedTuple):
    size: float
    origin: str


_granted: ContextVar[tuple[_Allowance, ...]] = ContextVar("granted", default=())


def memory_limit() -> float:
    """Bytes that one task may use: `ERMEA_MEMORY_GB`, or three quarters of the least allowance."""
    return _chosen_limit() or _USABLE_SHARE * _least_allowance().size


def require_memory(size: float, purpose: str, advice: str) -> None:
    """Refuse work that needs `size` bytes if they are not there."""
    limit = memory_limit()
    if size > limit:
        origin = "" if _chosen_limit() else f"{_USABLE_SHARE:.0%} of {_least_allowance().origin}; "
        raise TooLargeError(
            f"{purpose} needs about {size / GIB:.3g} GB of memory, and the limit is "
            f"{limit / GIB:.3g} GB ({origin}ERMEA_MEMORY_GB sets it). {advice}"
        )


@contextmanager
def memory_allowance(size: float, origin: str) -> Iterator[None]:
    """Let this thread respect a limit that the system does not know of. Errors name `origin`."""
    token = _granted.set((*_granted.get(), _Allowance(size, origin)))
    try:
        yield
    finally:
        _granted.reset(token)


def _chosen_limit() -> float | None:
    setting = os.environ.get("ERMEA_MEMORY_GB")
    if setting is None:
        return None
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * GIB
    raise ValueError(f"ERMEA_MEMORY_GB must be a positive number, not {setting!r}")


def _least_allowance() -> _Allowance:
    return min(*_system_allowances(int(time.monotonic())), *_process_allowances(), *_granted.get())


@lru_cache(maxsize=1)
def _system_allowances(second: int) -> tuple[_Allowance, _Allowance]:
    """These take many files to read, so the answer of one `second` serves until the next."""
    import psutil  # Not above, since it takes 10 ms.

    machine = _FALLBACK_MEMORY
    with suppress(OSError):
        machine = psutil.virtual_memory().total
    return (
        _Allowance(machine, "the machine's memory"),
        _Allowance(cgroup_memory(_ROOT), "the cgroup limit of this job or container"),
    )


if sys.platform == "win32":

    def _process_allowances() -> Iterator[_Allowance]:
        yield from ()

else:
    import resource

    # With each limit, the column of /proc/self/statm that counts against it.
    _PROCESS_LIMITS = (
        (resource.RLIMIT_AS, 0, "the address space left under RLIMIT_AS, or ulimit -v"),
        (resource.RLIMIT_DATA, 5, "the memory left under RLIMIT_DATA, or ulimit -d"),
    )

    def _process_allowances() -> Iterator[_Allowance]:
        for kind, column, origin in _PROCESS_LIMITS:
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield _Allowance(max(limit - _mapped(column), 0), origin)


def _mapped(column: int) -> int:
    """Bytes that this process has mapped, or 0 if unknown. psutil takes twice as long."""
    try:
        descriptor = os.open(f"{_ROOT}/proc/self/statm", os.O_RDONLY)
    except OSError:
        return 0
    try:
        return int(os.read(descriptor, 256).split()[column]) * mmap.PAGESIZE
    finally:
        os.close(descriptor)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded first)

    return ThreadpoolController()


def single_thread() -> AbstractContextManager[object]:
    """Run BLAS on one thread: on small matrices, threads cost far more than they gain."""
    limiter: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limiter


def blas_threads() -> int:
    """How many threads BLAS may use at this moment."""
    libraries = _controller().select(user_api="blas").info()
    return min((int(each["num_threads"]) for each in libraries), default=1)


def threads_if(worthwhile: bool) -> AbstractContextManager[object]:
    return nullcontext() if worthwhile else single_thread()
