"""The machine's memory and BLAS threads."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ermea.runtime.errors import TooLargeError

GIB = 2.0**30
_FALLBACK_MEMORY = 8 * GIB


@cache
def _machine_memory() -> float:
    memory = _FALLBACK_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # A container or a batch job may be allowed less than the machine has.
    with suppress(ValueError, OSError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def memory_limit() -> float:
    """Bytes that one task may use: `ERMEA_MEMORY_GB`, or three quarters of the machine's."""
    setting = os.environ.get("ERMEA_MEMORY_GB")
    if setting is None:
        return 0.75 * _machine_memory()
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * GIB
    raise ValueError(f"ERMEA_MEMORY_GB must be a positive number, not {setting!r}")


def require_memory(size: float, purpose: str, advice: str) -> None:
    """Refuse work that needs `size` bytes if they are not there."""
    limit = memory_limit()
    if size > limit:
        raise TooLargeError(
            f"{purpose} needs about {size / GIB:.3g} GB of memory, and the limit is "
            f"{limit / GIB:.3g} GB (ERMEA_MEMORY_GB sets it). {advice}"
        )


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded first)

    return ThreadpoolController()


def single_thread() -> AbstractContextManager[object]:
    """Run BLAS on one thread: on small matrices, threads cost far more than they gain."""
    limiter: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limiter


def threads_if(worthwhile: bool) -> AbstractContextManager[object]:
    return nullcontext() if worthwhile else single_thread()
