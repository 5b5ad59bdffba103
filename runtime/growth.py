"""ERMEA: raise the threshold until the answer is good enough."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ermea.runtime.accuracy import Yardstick
from ermea.runtime.direct import DIRECT_LIMIT
from ermea.runtime.errors import ConvergenceError, TooLargeError
from ermea.runtime.horizon import Estimate, Horizon, horizon_extent
from ermea.runtime.problem import Problem
from ermea.runtime.steady import Solution, find_steady_state
from ermea.runtime.system import Array

FIXED_TOLERANCE = 1e-9
"""How closely the equation is solved on a kept space that no `rtol` chose."""

# Aim below the tolerance, since a near miss costs a whole step.
_AIM = 0.5
_PAPER_STEP = 1.2


class Step(NamedTuple):
    """One threshold of a solve. `error` is NaN where the stopping rule did not need it."""

    threshold: float
    dimension: int
    nu_c: float
    error: float


@dataclass
class Run:
    """The steps of a solve, and where it has got to."""

    problem: Problem
    history: list[Step] = field(default_factory=list)
    horizon: Horizon | None = None
    estimate: Estimate | None = None

    stopped_by: str = ""
    """Why the threshold could not be raised further, if the goal was missed."""

    solution: Solution = field(init=False)

    def solve_at(self, threshold: float, tolerance: float = FIXED_TOLERANCE) -> None:
        problem = self.problem
        counts = problem.kept_states(threshold)
        problem.look_beyond(threshold)
        with problem.threads(counts):
            generator = problem.generator(counts)
            guess = None
            if self.history:
                known, x = self.solution.generator.space, self.solution.x
                if self.horizon is not None and self.estimate is not None:
                    known, x = self.horizon.generator.space, self.estimate.x
                guess = known.carry(x, generator.space)
            self.solution = find_steady_state(generator, tolerance, guess)
        self.estimate = None
        nu_c = abs(self.solution.eigenvalue)
        self.history.append(Step(threshold, problem.unknowns(counts), nu_c, np.nan))

    def solve_from(self, threshold: float, tolerance: float) -> float:
        """Solve at the first threshold from this one up that has a single slowest mode."""
        problem = self.problem
        while True:
            threshold = min(threshold, problem.virtual_threshold)
            try:
                self.solve_at(threshold, tolerance)
            except ConvergenceError:
                counts = problem.kept_states(threshold)
                if (
                    threshold == problem.virtual_threshold
                    or problem.unknowns(counts) > DIRECT_LIMIT
                ):
                    raise
                threshold = threshold_above(problem, threshold, sum(counts.values()) + 1)
            else:
                return threshold

    @property
    def keeps_everything(self) -> bool:
        return self.problem.holds_every_state(self.solution.generator.space.counts)

    def assess(self) -> Estimate:
        """The error of the last step."""
        if self.estimate is not None:
            return self.estimate
        solution, step = self.solution, self.history[-1]
        if self.keeps_everything:
            floor = solution.error + float(Yardstick(solution.generator, solution.x).rounding)
            self.horizon = None
            self.estimate = Estimate(0.0, floor, solution.x, np.zeros(0), np.zeros(0))
        else:
            extent = horizon_extent(self.problem, step.threshold)
            if self.horizon is None or extent.limit > self.horizon.limit:
                self.horizon = Horizon(self.problem, extent)
            with self.problem.threads(self.horizon.counts):
                self.estimate = self.horizon.assess(solution)
        self.history[-1] = step._replace(error=self.estimate.error)
        return self.estimate


def converge(problem: Problem) -> Run:
    run, options = Run(problem), problem.options
    if options.threshold is not None:
        run.solve_at(options.threshold)
    elif options.delta is not None:
        _until_leak_is_below(run, options.delta)
    else:
        _until_error_is_below(run, options.tolerance)
    return run


def _until_leak_is_below(run: Run, delta: float) -> None:
    problem = run.problem
    threshold = threshold_above(problem, problem.landscape.lowest_cost, 1)
    while True:
        threshold = run.solve_from(threshold, FIXED_TOLERANCE)
        if run.history[-1].nu_c < delta or run.keeps_everything:
            return
        kept = sum(run.solution.generator.space.counts.values())
        threshold = threshold_above(problem, threshold, int(_PAPER_STEP * kept) + 1)


def _until_error_is_below(run: Run, rtol: float) -> None:
    problem, landscape = run.problem, run.problem.landscape
    threshold = np.inf if problem.is_small else landscape.lowest_cost + landscape.reach
    tolerance = max(0.01 * rtol, 1e-13)
    while True:
        before = dict(vars(run), history=list(run.history))
        try:
            threshold = run.solve_from(threshold, tolerance)
            estimate = run.assess()
        except TooLargeError as error:
            if not before["history"]:
                raise
            vars(run).update(before, stopped_by=f"The next step is too large: {error}")
            return
        # Past a floor that cannot be lowered, a higher threshold gains little.
        goal = rtol - estimate.floor if estimate.floor < rtol else estimate.floor
        if estimate.truncation <= goal:
            run.stopped_by = "" if run.horizon is None else run.horizon.unseen
            return
        if threshold >= problem.virtual_threshold:
            run.stopped_by = "The threshold has reached virtual_threshold: raise that."
            return
        assert run.horizon is not None
        threshold = _predict(estimate, threshold, run.horizon, _AIM * goal)
        kept = sum(run.solution.generator.space.counts.values())
        threshold = threshold_above(problem, threshold, kept + 1)


def _predict(estimate: Estimate, threshold: float, horizon: Horizon, goal: float) -> float:
    """The cost of the last state that is needed for an error of `goal`."""
    enough = np.flatnonzero((estimate.remaining <= goal) & (estimate.costs >= threshold))
    if len(enough):
        return float(estimate.costs[enough[0]])
    if horizon.limit == np.inf:
        return np.inf
    # The error falls about exponentially with the threshold.
    span, left = horizon.limit - threshold, estimate.remaining[-1]
    with np.errstate(all="ignore"):
        spans = np.log(left / goal) / np.log(estimate.truncation / left)
    most = 1.5 if horizon.problem.landscape.spectrum.complete else 0.5
    return float(horizon.limit + span * (min(spans, most) if spans >= 0 else 0.0))


def threshold_above(problem: Problem, cost: float, fewest: int) -> float:
    """A threshold between two levels that keeps the states up to `cost`, and `fewest` at least."""
    landscape = problem.landscape
    resolution = landscape.spectrum.resolution
    if cost == np.inf:
        return cost
    step = landscape.reach if np.isfinite(landscape.reach) else 1e9 * resolution
    step /= 8
    while True:
        limit = np.inf if landscape.spectrum.complete else cost + step
        costs: Array = landscape.sorted_costs(limit)
        last = max(int(np.searchsorted(costs, cost + resolution)), fewest) - 1
        if len(costs) == 2 ** len(problem.system.labels):
            limit = np.inf
        costs = np.append(costs, limit)
        gaps = last + np.flatnonzero(np.diff(costs[last:]) > 10 * resolution)
        if len(gaps):
            return float(costs[gaps[0]] + costs[gaps[0] + 1]) / 2
        if limit == np.inf:
            return limit
        step *= 1.5
