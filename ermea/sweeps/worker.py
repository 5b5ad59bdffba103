"""How a job reaches another process, and what runs there."""

from __future__ import annotations

import io
import math
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import cast

import ermea
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.kernel import Kernel
from ermea.runtime.resources import memory_allowance, single_thread
from ermea.solving import EquationLike, kernel_of
from ermea.sources import PortableKernel, load_module, module_source
from ermea.sweeps.points import Job, Points, Solved

_Reduced = tuple[Callable[..., object], tuple[object, ...]]


def pack(job: Job) -> bytes:
    """The job for another process."""
    content = io.BytesIO()
    try:
        _Packer(content).dump(replace(job, model=cast(CompiledModel, _portable(job.model))))
    except (AttributeError, TypeError, pickle.PicklingError) as error:
        raise TypeError(f"this model cannot be sent to other processes: {error}") from None
    return ermea.__version__.encode() + b"\n" + content.getvalue()


class _Packer(pickle.Pickler):
    """Sends each equation as its kernel, so that no worker has to prove a variant again."""

    def reducer_override(self, value: object) -> _Reduced:
        symbolic = sys.modules.get("ermea.symbolic")
        kinds = () if symbolic is None else (symbolic.Variant, symbolic.Expansion)
        if isinstance(value, (Kernel, *kinds)):
            return PortableKernel(kernel_of(cast("EquationLike", value))).__reduce__()
        return cast(_Reduced, NotImplemented)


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
    model: CompiledModel = load_module(text).MODEL
    if model.source_hash != source_hash:
        raise RuntimeError("the model's module has changed on disk since it was imported")
    return model


@lru_cache(maxsize=1)
def _unpack(packed: bytes) -> Job:
    version, _, content = packed.partition(b"\n")
    if version.decode() != ermea.__version__:
        raise RuntimeError(f"a worker has ermea {ermea.__version__}, not {version.decode()}")
    try:
        job: Job = pickle.loads(content)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(f"a worker cannot import a part of the model: {error}") from None
    return job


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
