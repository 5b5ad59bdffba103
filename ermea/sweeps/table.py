"""The results of a sweep as they come in, and the dataset that they make."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray

from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array
from ermea.sweeps.plan import ELECTRONVOLTS, Plan

BY_LEAD = {
    "current": "particle current into the system",
    "energy_current": "energy current into the system",
    "heat_current": "heat current into the system",
}
BY_POINT = {
    "particles": "particle number",
    "purity": "purity",
    "coherence": "l1 coherence",
    "dimension": "number of unknowns",
    "threshold": "threshold",
    "error": "estimated relative error",
}
MESSAGES = {"failure": "why the point has no result", "warning": "doubts about the result"}
NAMES = (*BY_LEAD, "current_amperes", *BY_POINT, *MESSAGES, "lead")

NOT_COMPUTED = "not computed yet"

_CHARGE, _PLANCK = 1.602176634e-19, 6.62607015e-34
AMPERES_PER_ELECTRONVOLT = 2 * math.pi * _CHARGE**2 / _PLANCK
"""With ħ = 1, a particle current is an energy: this is e²/ħ times one volt."""


class Chunk(NamedTuple):
    """The results at some points. `numbers` has a row for each: BY_LEAD's, then BY_POINT's."""

    indices: Array
    numbers: Array
    failure: list[str]
    warning: list[str]

    @classmethod
    def from_columns(cls, indices: Array, columns: Mapping[str, Array], leads: int) -> Chunk:
        by_lead = [np.broadcast_to(columns[name], (len(indices), leads)) for name in BY_LEAD]
        numbers = np.column_stack([*by_lead, *(columns[name] for name in BY_POINT)])
        return cls(indices, numbers, columns["failure"].tolist(), columns["warning"].tolist())


def row_width(plan: Plan) -> int:
    return len(BY_LEAD) * len(plan.leads) + len(BY_POINT)


class Table:
    """A row for each point of a plan."""

    def __init__(self, plan: Plan) -> None:
        for name in plan.grid.values.keys() & NAMES:
            raise ValueError(
                f"parameter {name!r} has the name of a variable of the result: rename the symbol"
            )
        size, width = plan.grid.size, row_width(plan)
        # Beside the table, a file is encoded in memory, and each point has a few indices.
        require_memory(
            8.0 * size * (3 * width + 16),
            f"a sweep of {size:,} points",
            "Use fewer values, or split an axis over several sweeps.",
        )
        self.plan = plan
        self.done = np.zeros(size, bool)
        self.numbers = np.full((size, width), np.nan)
        self.failure, self.warning = np.empty((2, size), object)
        self.failure[:], self.warning[:] = NOT_COMPUTED, ""

    def add(self, chunk: Chunk) -> None:
        self.numbers[chunk.indices] = chunk.numbers
        self.failure[chunk.indices] = np.array(chunk.failure, object)
        self.warning[chunk.indices] = np.array(chunk.warning, object)
        self.done[chunk.indices] = True

    def to_dataset(self) -> xarray.Dataset:
        plan, grid = self.plan, self.plan.grid
        numbers = self.numbers.reshape(*grid.shape, -1)
        *by_lead, by_point = np.split(
            numbers, len(plan.leads) * np.arange(1, len(BY_LEAD) + 1), axis=-1
        )
        variables: dict[str, tuple[tuple[str, ...], Array, dict[str, str]]] = {}
        for (name, meaning), values in zip(BY_LEAD.items(), by_lead, strict=True):
            variables[name] = (*grid.axes, "lead"), values, {"long_name": meaning}
        if plan.energy_unit:
            scale = AMPERES_PER_ELECTRONVOLT * ELECTRONVOLTS[plan.energy_unit]
            attributes = {"long_name": "particle current into the system, times e", "units": "A"}
            variables["current_amperes"] = (*grid.axes, "lead"), scale * by_lead[0], attributes
        for column, (name, meaning) in enumerate(BY_POINT.items()):
            variables[name] = grid.axes, by_point[..., column], {"long_name": meaning}
        for name, meaning in MESSAGES.items():
            variables[name] = (
                grid.axes,
                getattr(self, name).reshape(grid.shape),
                {"long_name": meaning},
            )
        coordinates: dict[str, Any] = {**grid.values, "lead": list(plan.leads)}
        return xarray.Dataset(variables, coordinates, dict(plan.attributes))
