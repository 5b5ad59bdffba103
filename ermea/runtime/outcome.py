"""Where a solve has got to: a value that each pass of the loop makes anew."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.estimation.coefficients import coefficient_error
from ermea.runtime.estimation.estimate import estimate_error
from ermea.runtime.estimation.on_horizon import Estimate
from ermea.runtime.estimation.rounding_trial import rounding_error
from ermea.runtime.linear.steady import Solution
from ermea.runtime.system import Array
from ermea.runtime.truncation.forecast import Step
from ermea.runtime.truncation.horizon import Horizon


@dataclass(frozen=True, eq=False)
class Outcome:
    problem: Problem
    threshold: float
    solution: Solution
    earlier: tuple[Step, ...] = ()

    estimate: Estimate | None = None
    """None if the stopping rule did not need it."""

    rounding: float | None = None
    """The error by rounding, which can cost as much to find as the solution did."""

    coefficients: float | None = None
    """The error by integrals and by separated factors, which is as dear."""

    stopped_by: str = ""
    """Why the threshold could not be raised further, if the goal was missed."""

    kept: KeptSpace | None = None
    """What terms of fourth order act on, where σ has more states and coherences than these."""

    @property
    def space(self) -> KeptSpace:
        return self.solution.generator.space

    @property
    def horizon(self) -> Horizon | None:
        return None if self.estimate is None else self.estimate.horizon

    @property
    def floor(self) -> float:
        """The part of the error that no threshold removes, as far as it is known."""
        return np.nan if self.estimate is None else self.estimate.floor + self.numerical_error

    @property
    def numerical_error(self) -> float:
        """The part of the floor that needs no look beyond the threshold."""
        return (self.rounding or 0.0) + (self.coefficients or 0.0)

    @property
    def error(self) -> float:
        return np.nan if self.estimate is None else self.estimate.truncation + self.floor

    @property
    def history(self) -> tuple[Step, ...]:
        nu_c = abs(self.solution.eigenvalue)
        return (
            *self.earlier,
            Step(self.threshold, (self.kept or self.space).unknowns, nu_c, self.error),
        )

    def guess_on(self, space: KeptSpace) -> Array:
        """The best state that is known, on another space."""
        if self.estimate is None:
            return self.space.carry(self.solution.x, space)
        return self.estimate.space.carry(self.estimate.x, space)

    def without_horizon(self) -> Outcome:
        """That of other coefficients is of no further use, and takes much memory."""
        return replace(self, estimate=self.estimate and replace(self.estimate, horizon=None))

    def with_estimate(self) -> Outcome:
        if self.estimate is not None:
            return self
        return replace(self, estimate=estimate_error(self.problem, self.threshold, self.solution))

    def with_coefficients(self) -> Outcome:
        if self.coefficients is not None:
            return self
        return replace(self, coefficients=coefficient_error(self.solution))

    def with_rounding(self) -> Outcome:
        if self.rounding is not None:
            return self
        return replace(self, rounding=rounding_error(self.solution, self.problem.options.tolerance))
