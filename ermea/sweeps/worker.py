"""The part of a sweep that runs where the points are solved."""

from __future__ import annotations

import inspect
import linecache
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import ermea
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.resources import single_thread
from ermea.runtime.system import Array
from ermea.solving import kernel_of
from ermea.sweeps.points import solve_points

Points = Mapping[str, Array]


class Solved(NamedTuple):
    columns: Mapping[str, Array]
    seconds: float


@dataclass(frozen=True)
class Job:
    """What all points of a sweep share."""

    kernel: Kernel
    model: CompiledModel
    options: Options

    def solve(self, points: Points) -> Solved:
        start = time.perf_counter()
        columns = solve_points(self.kernel, self.model, dict(points), self.options)
        return Solved(columns, time.perf_counter() - start)

    def pack(self, source: str | None) -> bytes:
        """The job for another process. Without generated source, the equation is a built-in."""
        equation = self.kernel.name, self.kernel.source_hash, source
        try:
            content = pickle.dumps((equation, _portable(self.model), self.options))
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
        (equation, source_hash, source), model, options = pickle.loads(content)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(f"a worker cannot import a part of the model: {error}") from None
    if source is not None:
        from ermea.codegen import load_source  # Not above, since it loads sympy.

        equation = load_source(source)
    kernel = kernel_of(equation)
    if kernel.source_hash != source_hash:
        raise RuntimeError(f"a worker has another version of the equation {kernel.name!r}")
    return Job(kernel, model, options)


_one_at_a_time = threading.Lock()


def solve_packed(packed: bytes, points: Points) -> Solved:
    # The threads of a Dask worker would share the cached spectra, and the limit on BLAS threads.
    with _one_at_a_time, single_thread():
        return _unpack(packed).solve(points)


def serve() -> None:
    """Read a packed job and then points from stdin. Answer each with a result or an exception."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            # The pipe closes however the parent ends, so that no worker outlives it.
            os._exit(0)

    def reply(message: object) -> None:
        pickle.dump(message, replies)
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    packed = requests.get()
    reply("ready")
    while True:
        try:
            reply(solve_packed(packed, requests.get()))
        except Exception as error:
            reply(error)
