"""Deals the points of a sweep out in chunks that take about a second."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from ermea.runtime.assembly.problem import SMALL
from ermea.runtime.system import Array
from ermea.sweeps.executors import Executor
from ermea.sweeps.plan import Plan
from ermea.sweeps.table import Chunk, row_width

_SECONDS_PER_CHUNK = 1.0
_SHORT_CHUNK, _LONG_CHUNK = 16, 16384
_DEATHS_PER_POINT = 2
_FATAL_POINT = "RuntimeError: the worker process died twice at this point, perhaps out of memory"


def next_size(solved: int, seconds: float, *, batched: bool) -> int:
    """The size of the next chunk, after one took `seconds`. Failed points say nothing of cost."""
    per_point = max(seconds / max(solved, 1), 1e-9)
    # Points that are solved one by one gain nothing from a long chunk, and their cost can rise
    # steeply along an axis.
    longest = _LONG_CHUNK if batched else _SHORT_CHUNK
    return max(1, min(int(_SECONDS_PER_CHUNK / per_point), longest))


def solve_chunks(plan: Plan, pending: Array, executor: Executor) -> Iterator[Chunk]:
    """Solve the pending points, and yield them as they finish."""
    running: dict[Future[Any], Array] = {}
    again: deque[Array] = deque()
    deaths: Counter[int] = Counter()
    size = 1
    while pending.size or again or running:
        capacity = executor.capacity()
        while len(running) < capacity and (pending.size or again):
            if again:
                indices = again.popleft()
            else:
                indices, pending = np.split(
                    pending, [min(size, math.ceil(pending.size / capacity))]
                )
            running[executor.submit(plan.grid.points(indices))] = indices
        # The timeout lets workers that have joined meanwhile get their share.
        for future in wait(running, _SECONDS_PER_CHUNK, FIRST_COMPLETED).done:
            indices, solved = running.pop(future), executor.result(future)
            if solved is not None:
                chunk = Chunk.from_columns(indices, solved.columns, len(plan.leads))
                dimension, threshold = solved.columns["dimension"], solved.columns["threshold"]
                small = bool(np.any((dimension <= SMALL) & np.isinf(threshold)))
                size = next_size(chunk.failure.count(""), solved.seconds, batched=small)
                yield chunk
            elif indices.size > 1:
                again.extend(np.array_split(indices, 2))
            else:
                deaths[int(indices[0])] += 1
                if deaths[int(indices[0])] < _DEATHS_PER_POINT:
                    again.append(indices)
                else:
                    yield Chunk(
                        indices, np.full((1, row_width(plan)), np.nan), [_FATAL_POINT], [""]
                    )
