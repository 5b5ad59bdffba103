"""How a job reaches another process, and what runs there."""

from __future__ import annotations

import inspect
import linecache
import math
import os
import pickle
import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import ermea
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.resources import memory_allowance, single_thread
from ermea.solving import kernel_of
from ermea.sweeps.points import Job, Points, Solved


def pack(job: Job, source: str | None) -> bytes:
    """The job for another process. Without generated source, the equation is a built-in."""
    equation = job.kernel.name, job.kernel.source_hash, source
    try:
        content = pickle.dumps((equation, _portable(job.model), job.options, job.lead_count))
    except (AttributeError, TypeError, pickle.PicklingError) as error:
        raise TypeError(f"this model cannot be sent to other processes: {error}") from None
    return ermea.__version__.encode() + b"\n" + content


def module_source(function: Callable[..., object]) -> str:
    """The text of the generated module that defines a function; empty if it is gone."""
    return "".join(linecache.getlines(inspect.getfile(function)))


@dataclass(frozen=True)
class _ModelSource:
    """Unpickles as the `MODEL` of this text, whose module a worker may be unable to import."""

    text: str
    source_hash: str

    def __reduce__(self) -> tuple[Callable[[str, str], CompiledModel], tuple[str, str]]:
        return _load_model, (self.text, self.source_hash)


def _portable(model: CompiledModel) -> CompiledModel | _ModelSource:
    function = model.leads
    is_generated = getattr(function, "__globals__", {}).get("MODEL") is model
    if not is_generated or function.__module__.startswith(("ermea.generated.", "__main__")):
        return model
    text = module_source(function)
    return _ModelSource(text, model.source_hash) if text else model


def _load_model(text: str, source_hash: str) -> CompiledModel:
    from ermea.codegen import load_source  # Not above, since it loads sympy.

    model: CompiledModel = load_source(text).MODEL
    if model.source_hash != source_hash:
        raise RuntimeError("the model's module has changed on disk since it was imported")
    return model


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Job:
    version, _, content = packed.partition(b"\n")
    if version.decode() != ermea.__version__:
        raise RuntimeError(f"a worker has ermea {ermea.__version__}, not {version.decode()}")
    try:
        (equation, source_hash, source), model, options, lead_count = pickle.loads(content)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(f"a worker cannot import a part of the model: {error}") from None
    if source is not None:
        from ermea.codegen import load_source  # Not above, since it loads sympy.

        equation = load_source(source)
    kernel = kernel_of(equation)
    if kernel.source_hash != source_hash:
        raise RuntimeError(f"a worker has another version of the equation {kernel.name!r}")
    return Job(kernel, model, options, lead_count)


_one_at_a_time = threading.Lock()


def solve_packed(packed: bytes, points: Points) -> Solved:
    # The threads of a Dask worker would share the cached spectra, and the limit on BLAS threads.
    with _one_at_a_time, single_thread():
        return _unpack(packed).solve(points)


def solve_on_dask(packed: bytes, points: Points) -> Solved:
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit or math.inf
    with memory_allowance(limit, "the Dask worker's memory_limit"):
        return solve_packed(packed, points)


def serve() -> None:
    """Read a packed job and then points from stdin. Answer each with a result or an exception."""
    # The pipes move out of the way of any library that prints, or looks at stdin.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    requests: queue.SimpleQueue[Points] = queue.SimpleQueue()

    def listen() -> None:
        try:
            jobs.put(pickle.load(incoming))
            while True:
                requests.put(pickle.load(incoming))
        finally:
            # The pipe closes however the parent ends, so that no worker outlives it.
            os._exit(0)

    def reply(message: object) -> None:
        try:
            replies.write(pickle.dumps(message))
            replies.flush()
        except OSError:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    packed = jobs.get()
    reply("ready")
    while True:
        try:
            reply(solve_packed(packed, requests.get()))
        except Exception as error:
            reply(error)
