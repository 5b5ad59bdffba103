"""The results of a sweep as they come in, and the dataset that they make."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import xarray

from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array
from ermea.sweeps.columns import (
    BY_LEAD,
    BY_POINT,
    MESSAGES,
    NAMES,
    NOT_COMPUTED,
    row_places,
    row_width,
)
from ermea.sweeps.plan import ELECTRONVOLTS, Plan
from ermea.sweeps.points import Answers
from ermea.sweeps.remarks import Messages, Remark

_CHARGE, _PLANCK = 1.602176634e-19, 6.62607015e-34
AMPERES_PER_ELECTRONVOLT = 2 * math.pi * _CHARGE**2 / _PLANCK
"""With ħ = 1, a particle current is an energy: this is e²/ħ times one volt."""


class Chunk(NamedTuple):
    """Some points of the grid, and what came of them."""

    indices: Array
    answers: Answers


class Results:
    """A row of numbers, a failure and warnings for each point of a plan."""

    def __init__(self, plan: Plan) -> None:
        for name in plan.grid.values.keys() & NAMES:
            raise ValueError(
                f"parameter {name!r} has the name of a variable of the result: rename the symbol"
            )
        size, width = plan.grid.size, row_width(len(plan.leads))
        # Beside the numbers, a file is encoded in memory, and each point has a few indices.
        require_memory(
            8.0 * size * (3 * width + 16),
            f"a sweep of {size:,} points",
            "Use fewer values, or split an axis over several sweeps.",
        )
        self.plan = plan
        self.done = np.zeros(size, bool)
        self.numbers = np.full((size, width), np.nan)
        self.failures = Messages(size, (Remark(None, NOT_COMPUTED),))
        self.warnings = Messages(size)

    def add(self, chunk: Chunk) -> None:
        self.numbers[chunk.indices] = chunk.answers.numbers
        self.failures.put(chunk.indices, chunk.answers.failures)
        self.warnings.put(chunk.indices, chunk.answers.warnings)
        self.done[chunk.indices] = True

    def to_dataset(self) -> xarray.Dataset:
        plan, grid = self.plan, self.plan.grid
        numbers = self.numbers.reshape(*grid.shape, -1)
        values = {name: numbers[..., at] for name, at in row_places(len(plan.leads)).items()}
        values["failure"] = self.failures.texts().reshape(grid.shape)
        values["warning"] = self.warnings.texts().reshape(grid.shape)
        by_lead = (*grid.axes, "lead")
        variables = {
            name: (by_lead, values[name], {"long_name": meaning})
            for name, meaning in BY_LEAD.items()
        }
        if plan.energy_unit:
            scale = AMPERES_PER_ELECTRONVOLT * ELECTRONVOLTS[plan.energy_unit]
            attributes = {"long_name": "particle current into the system, times e", "units": "A"}
            variables["current_amperes"] = by_lead, scale * values["current"], attributes
        for name, meaning in (BY_POINT | MESSAGES).items():
            variables[name] = grid.axes, values[name], {"long_name": meaning}
        coordinates = {**grid.values, "lead": list(plan.leads)}
        return xarray.Dataset(variables, coordinates, dict(plan.attributes))
