"""Steady states at many parameter points: in batches where possible, and else one by one."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ermea.runtime.batches import FAILURES, solve_batches
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.errors import ConvergenceWarning
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.solver import solve_quietly
from ermea.runtime.system import Array
from ermea.sweeps.columns import BY_LEAD, BY_POINT, row_places, row_width
from ermea.sweeps.remarks import Message, Remark

Points = Mapping[str, Array]
"""For each parameter, its value at each point."""


class Answers(NamedTuple):
    """What came of some points: a row of numbers for each, and messages by row."""

    numbers: Array
    failures: dict[int, Message]
    warnings: dict[int, Message]

    @classmethod
    def blank(cls, count: int, leads: int) -> Answers:
        return cls(np.full((count, row_width(leads)), np.nan), {}, {})


class Solved(NamedTuple):
    """Answers, and what they cost."""

    answers: Answers
    seconds: float

    batched: bool
    """Whether points were solved together, so that more of them at once would be cheaper."""


@dataclass(frozen=True)
class Job:
    """What all points of a sweep share."""

    kernel: Kernel
    model: CompiledModel
    options: Options
    lead_count: int

    def solve(self, points: Points) -> Solved:
        """A point that fails is NaN, and leaves the others sound."""
        start, count = time.perf_counter(), max(map(len, points.values()), default=1)
        answers, places = Answers.blank(count, self.lead_count), row_places(self.lead_count)
        alone = np.ones(count, bool)
        batches = solve_batches(self.kernel, self.model, points, self.options)
        distinct: dict[Message, Message] = {}  # Thousands of points may share a message.
        for batch in batches:
            alone[batch.rows] = False
            for name, place in places.items():
                answers.numbers[batch.rows, place] = batch.columns[name]
            for row, warnings in batch.warnings.items():
                message = tuple(map(Remark.of, warnings))
                answers.warnings[int(row)] = distinct.setdefault(message, message)
        for row in np.flatnonzero(alone).tolist():
            try:
                values, doubts = self._solve_alone({name: v[row] for name, v in points.items()})
            except FAILURES as error:
                answers.failures[row] = (Remark.of(error),)
                continue
            for name, value in values.items():
                answers.numbers[row, places[name]] = value
            if doubts:
                answers.warnings[row] = doubts
        return Solved(answers, time.perf_counter() - start, batched=bool(batches))

    def _solve_alone(self, point: Mapping[str, object]) -> tuple[dict[str, object], Message]:
        state = solve_quietly(self.kernel, self.model, point, self.options)
        values = {name: getattr(state, name) for name in BY_POINT if name != "error"}
        values |= {name: list(getattr(state, name).values()) for name in BY_LEAD}
        doubts = tuple(map(Remark.of, state.warnings))
        try:
            values["error"] = state.error
        except FAILURES as error:
            doubts += (Remark(ConvergenceWarning, f"the error could not be estimated: {error}"),)
        return values, doubts
