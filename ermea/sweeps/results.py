"""The results of a sweep as they come in, and the dataset that they make."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import xarray

from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array
from ermea.sweeps.columns import BY_POINT, CURRENTS, MESSAGES, NOT_COMPUTED
from ermea.sweeps.plan import ELECTRONVOLTS, Plan, join_complex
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
        for name in plan.grid.values.keys() & plan.columns.reserved:
            raise ValueError(
                f"parameter {name!r} has the name of a variable of the result: rename the symbol"
            )
        for name in {*plan.grid.values, *plan.columns.reserved}.intersection(plan.columns.means):
            raise ValueError(f"expect: the result has {name!r} already, so choose another name")
        size, width = plan.grid.size, plan.columns.width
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
        plan, grid, columns = self.plan, self.plan.grid, self.plan.columns
        numbers = self.numbers.reshape(*grid.shape, -1)
        values = {name: numbers[..., at] for name, at in columns.places.items()}
        variables = {
            name: ((*grid.axes, dimension), values[name], {"long_name": CURRENTS[name]})
            for name, dimension in columns.currents.items()
        }
        if plan.energy_unit and columns.leads:
            amperes = AMPERES_PER_ELECTRONVOLT * ELECTRONVOLTS[plan.energy_unit] * values["current"]
            attributes = {"long_name": "particle current into the system, times e", "units": "A"}
            variables["current_amperes"] = (*grid.axes, "lead"), amperes, attributes
        for name in columns.means:
            variables[name] = grid.axes, _mean(values[name]), {"long_name": name}
        for name, meaning in BY_POINT.items():
            variables[name] = grid.axes, values[name][..., 0], {"long_name": meaning}
        for name, messages in zip(MESSAGES, (self.failures, self.warnings), strict=True):
            texts = messages.texts().reshape(grid.shape)
            variables[name] = grid.axes, texts, {"long_name": MESSAGES[name]}
        names = {dimension: list(names) for dimension, names in columns.dimensions.items()}
        return xarray.Dataset(variables, {**grid.values, **names}, dict(plan.attributes))


def _mean(parts: Array) -> Array:
    """Real, if that of every point with a result is. That of a Hermitian operator is so exactly."""
    real, imaginary = parts[..., 0], parts[..., 1]
    return join_complex(real, imaginary) if np.nan_to_num(imaginary).any() else real
