"""Steady states at many parameter points: in batches where possible, and else one by one."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.batches import FAILURES, solve_batches
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.errors import ConvergenceWarning
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.solver import solve_quietly
from ermea.runtime.system import Array
from ermea.sweeps.columns import BY_POINT, Columns
from ermea.sweeps.means import Mean, parameters_of
from ermea.sweeps.remarks import Message, Remark

Points = Mapping[str, Array]
"""For each parameter, its value at each point."""


class Answers(NamedTuple):
    """What came of some points: a row of numbers for each, and messages by row."""

    numbers: Array
    failures: dict[int, Message]
    warnings: dict[int, Message]

    @classmethod
    def blank(cls, count: int, columns: Columns) -> Answers:
        return cls(np.full((count, columns.width), np.nan), {}, {})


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
    columns: Columns
    means: Mapping[str, Mean] = field(default_factory=dict)

    def solve(self, points: Points) -> Solved:
        """A point that fails is NaN, and leaves the others sound."""
        start, count = time.perf_counter(), max(map(len, points.values()), default=1)
        answers, places = Answers.blank(count, self.columns), self.columns.places
        alone = np.ones(count, bool)
        operators = {name: mean.operator for name, mean in self.means.items()}
        batches = solve_batches(
            self.kernel, self.model, points, self.options, operators, parameters_of(self.means)
        )
        distinct: dict[Message, Message] = {}  # Thousands of points may share a message.
        for batch in batches:
            alone[batch.rows] = False
            for name, place in places.items():
                answers.numbers[batch.rows, place] = self._cells(name, batch.columns[name], place)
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
                answers.numbers[row, places[name]] = self._cells(name, value, places[name])
            if doubts:
                answers.warnings[row] = doubts
        return Solved(answers, time.perf_counter() - start, batched=bool(batches))

    def _cells(self, name: str, values: ArrayLike, place: slice) -> Array:
        """The values of a variable as real numbers, in a row for each point."""
        if name in self.means:
            values = np.stack([np.real(values), np.imag(values)], axis=-1)
        return np.reshape(values, (-1, place.stop - place.start))

    def _solve_alone(self, point: Mapping[str, object]) -> tuple[dict[str, ArrayLike], Message]:
        state = solve_quietly(self.kernel, self.model, point, self.options)
        values = {name: getattr(state, name) for name in BY_POINT if name != "error"}
        values |= {name: list(getattr(state, name).values()) for name in self.columns.currents}
        values |= {name: state.expect(mean.operator) for name, mean in self.means.items()}
        doubts = tuple(map(Remark.of, state.warnings))
        try:
            values["error"] = state.error
        except FAILURES as error:
            doubts += (Remark(ConvergenceWarning, f"the error could not be estimated: {error}"),)
        return values, doubts
