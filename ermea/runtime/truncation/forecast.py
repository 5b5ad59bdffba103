"""How the error falls with the threshold. A wrong forecast costs time, never accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.clusters import NO_COHERENCES
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.linear.direct import DirectSolver
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.resources import single_thread
from ermea.runtime.system import Array

# On benzene, the error estimate is about this many times the flux through the states left out.
_ERROR_PER_FLUX = 10.0
# The error falls faster than exponentially with the threshold.
_STEEPENING = 1.12


class Step(NamedTuple):
    """One threshold of a solve. `error` is NaN where the stopping rule did not need it."""

    threshold: float
    dimension: int
    nu_c: float
    error: float


class Profile(NamedTuple):
    """The error to expect if the states up to each of `costs` were kept, as seen below `limit`."""

    costs: Array
    errors: Array
    limit: float

    @classmethod
    def of(cls, space: KeptSpace, shares: Array, beyond: float, limit: float) -> Profile:
        """From each unknown's share in the error, and that of the states beyond the limit."""
        order = np.argsort(space.cost)
        # States ascend within a sector, so a pair enters the kept space with its later state.
        by_state = np.bincount(np.maximum(space.row, space.column), shares)[order]
        tail = np.append(np.cumsum(by_state[::-1])[-2::-1], 0.0)
        return cls(space.cost[order], tail + beyond, limit)

    def at(self, cost: float) -> float:
        return float(self.errors[max(int(np.searchsorted(self.costs, cost)) - 1, 0)])

    def cost_for(self, goal: float, threshold: float, reach: float) -> float:
        """The cost of the last state that is needed, extrapolated if it lies beyond the limit."""
        enough = np.flatnonzero((self.errors <= goal) & (self.costs >= threshold))
        if len(enough):
            return float(self.costs[enough[0]])
        if self.limit == np.inf:
            return np.inf
        # Close to the limit, the profile lacks the states that it would feed.
        low = max(threshold, self.limit - max(2 * reach, (self.limit - threshold) / 2))
        middle = (low + self.limit) / 2
        with np.errstate(all="ignore"):
            slope = _STEEPENING * np.log(np.divide(self.at(low), self.at(middle))) / (middle - low)
            cost = middle + np.log(self.at(middle) / goal) / slope
        span = self.limit - threshold
        return float(min(cost, self.limit + 2 * span) if cost > self.limit else self.limit)


def scout(problem: Problem, limit: float) -> Profile:
    """The rate equation between the populations is cheap, and shows how far the flux climbs."""
    space = problem.space(problem.ranking.below(limit)).with_gap(NO_COHERENCES)
    with single_thread():
        generator = Generator(problem.links, space)
        x = DirectSolver(generator, reflect=True).steady_state()
    norm = ErrorNorm(generator, x)
    beyond = abs(generator.leak @ x) / norm.flux_scale.max()
    shares = np.abs(x) * norm.weights()
    return Profile.of(space, _ERROR_PER_FLUX * shares, _ERROR_PER_FLUX * beyond, limit)
