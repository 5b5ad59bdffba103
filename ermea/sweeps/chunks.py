"""Deals the points of a sweep out in chunks that take about a second."""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from ermea.runtime.system import Array
from ermea.sweeps.executors import Executor, WorkerDiedError
from ermea.sweeps.plan import Plan
from ermea.sweeps.points import Answers, Solved
from ermea.sweeps.remarks import Remark
from ermea.sweeps.results import Chunk

_log = logging.getLogger(__name__)

_SECONDS_PER_CHUNK = 1.0
_TRIAL_CHUNK, _SHORT_CHUNK, _LONG_CHUNK = 4, 16, 16384
_FEW_STATES = 64
_DEATHS_PER_POINT = 2
_FATAL = Remark(RuntimeError, "the worker process died twice at this point, perhaps out of memory")


def first_size(state_count: int) -> int:
    """One point shows the cost. Where that is surely low, a few also show whether they batch."""
    return _TRIAL_CHUNK if state_count <= _FEW_STATES else 1


def next_size(solved: int, seconds: float, *, batched: bool) -> int:
    """The size of the next chunk, after one took `seconds`. Failed points say nothing of cost."""
    per_point = max(seconds / max(solved, 1), 1e-9)
    # Points that are solved one by one gain nothing from a long chunk, and their cost can rise
    # steeply along an axis.
    longest = _LONG_CHUNK if batched else _SHORT_CHUNK
    return max(1, min(int(_SECONDS_PER_CHUNK / per_point), longest))


def solve_chunks(plan: Plan, pending: Array, executor: Executor, size: int) -> Iterator[Chunk]:
    """Solve the pending points, `size` of them at first, and yield them as they finish."""
    running: dict[Future[Solved], Array] = {}
    again: deque[Array] = deque()
    deaths: Counter[int] = Counter()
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
            indices = running.pop(future)
            try:
                answers, seconds, batched = executor.result(future)
            except WorkerDiedError:
                _log.info("a worker died with %d points", indices.size)
                if indices.size > 1:
                    again.extend(np.array_split(indices, 2))
                    continue
                deaths[int(indices[0])] += 1
                if deaths[int(indices[0])] < _DEATHS_PER_POINT:
                    again.append(indices)
                    continue
                answers = Answers.blank(1, plan.columns)._replace(failures={0: (_FATAL,)})
            else:
                _log.debug("%d points in %.3g s, batched: %s", indices.size, seconds, batched)
                size = next_size(indices.size - len(answers.failures), seconds, batched=batched)
            yield Chunk(indices, answers)
