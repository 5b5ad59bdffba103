"""ERMEA: raise the threshold until the answer is good enough."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import Space
from ermea.runtime.errors import ConvergenceError, TooLargeError
from ermea.runtime.linear.accuracy import Yardstick
from ermea.runtime.linear.rounding import rounding_error
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.spectra.polish import RESOLUTION
from ermea.runtime.system import Array
from ermea.runtime.truncation.forecast import Step, forecast
from ermea.runtime.truncation.horizon import Estimate, Extent, Horizon, horizon_extent, near_extent
from ermea.runtime.truncation.virtual_feed import shift_feeds_coherences, virtual_flux

FIXED_TOLERANCE = 1e-9
"""How closely the equation is solved on a kept space that no `rtol` chose."""

# Aim below the tolerance, since a near miss costs a whole step.
_AIM = 0.5
_MINOR_SHARE = 0.2
_ROUNDING_LEVEL = 1e-7
_STEP = 1.2
_QUADRATURE_LIMIT = (
    "Sums over the states that are not computed limit it: raise rtol, or pass spectrum='dense'."
)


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

    _rounding: float | None = None

    def solve_at(self, threshold: float, tolerance: float, *, look_ahead: bool = False) -> None:
        """Take one step. If its error will be asked for, `look_ahead` shares work with that."""
        problem = self.problem
        counts = problem.kept_states(threshold)
        problem.look_beyond(threshold)
        known = self._best_state()
        with problem.threads(counts):
            horizon = self._horizon_for(threshold) if look_ahead else None
            generator = problem.generator(counts, larger=horizon.generator if horizon else None)
            guess = None if known is None else known[0].carry(known[1], generator.space)
            larger = horizon.solver if horizon and problem.virtual_threshold == np.inf else None
            self.solution = find_steady_state(generator, tolerance, guess, larger)
        self.estimate = self._rounding = None
        nu_c = abs(self.solution.eigenvalue)
        self.history.append(Step(threshold, problem.unknowns(counts), nu_c, np.nan))

    def _best_state(self) -> tuple[Space, Array] | None:
        if self.estimate is not None:
            return self.estimate.space, self.estimate.x
        return (self.solution.generator.space, self.solution.x) if self.history else None

    def _horizon_for(self, threshold: float) -> Horizon | None:
        problem = self.problem
        if problem.holds_every_state(problem.kept_states(threshold)):
            self.horizon = None
        else:
            # After a near miss, the old horizon is still far enough.
            least = horizon_extent(problem, threshold, share=0.7).limit
            if self.horizon is None or self.horizon.limit < least:
                self.horizon = Horizon(problem, horizon_extent(problem, threshold))
        return self.horizon

    def solve_from(self, threshold: float, tolerance: float, *, look_ahead: bool) -> float:
        """Solve at the first threshold from this one up that has a single slowest mode."""
        problem = self.problem
        while True:
            threshold = min(threshold, problem.virtual_threshold)
            try:
                self.solve_at(threshold, tolerance, look_ahead=look_ahead)
            except ConvergenceError:
                counts = problem.kept_states(threshold)
                if threshold == problem.virtual_threshold or problem.holds_every_state(counts):
                    raise
                threshold = threshold_above(problem, threshold, 2 * sum(counts.values()))
            else:
                return threshold

    @property
    def keeps_everything(self) -> bool:
        return self.problem.holds_every_state(self.solution.generator.space.counts)

    @property
    def rounding(self) -> float:
        """The error that rounding in the eigenstates and in K leaves in the last step."""
        if self._rounding is None:
            with self.problem.threads(self.solution.generator.space.counts):
                self._rounding = rounding_error(self.solution, self.problem.options.tolerance)
        return self._rounding

    def assess(self, *, with_rounding: bool = True) -> Estimate:
        """The error of the last step. Its rounding can cost as much to find as the step did."""
        if self.estimate is None:
            self.estimate = self._quick_estimate() or self._full_estimate()
        estimate = self.estimate
        if with_rounding:
            estimate = replace(estimate, floor=estimate.floor + self.rounding)
        self.history[-1] = self.history[-1]._replace(error=estimate.error)
        return estimate

    def _quick_estimate(self) -> Estimate | None:
        """Without a window the horizon holds every state. A large error shows on far fewer."""
        problem = self.problem
        if self.horizon is not None or problem.gap < np.inf or self.keeps_everything:
            return None
        horizon = Horizon(problem, near_extent(problem, self.history[-1].threshold))
        with problem.threads(horizon.counts):
            estimate = horizon.assess(self.solution)
        return estimate if estimate.floor <= _MINOR_SHARE * estimate.truncation else None

    def _full_estimate(self) -> Estimate:
        solution, horizon = self.solution, self._horizon_for(self.history[-1].threshold)
        if horizon is None:
            floor = solution.error + float(Yardstick(solution.generator, solution.x).rounding)
            return Estimate(0.0, floor, solution.generator.space, solution.x)
        with self.problem.threads(horizon.counts):
            return self._with_virtual_feed(horizon, horizon.assess(solution))

    def _with_virtual_feed(self, horizon: Horizon, estimate: Estimate) -> Estimate:
        """Add what the Lamb shift feeds beyond the horizon, which widens until that is small."""
        problem = self.problem
        if horizon.unseen or horizon.limit == np.inf or not shift_feeds_coherences(problem):
            return estimate
        flux = virtual_flux(problem, self.solution)
        sensitivity = horizon.error_per_flux(estimate.x)
        allowance = _MINOR_SHARE * max(problem.options.tolerance, estimate.truncation)
        if sensitivity * flux.at(horizon.limit) > allowance:
            cost = flux.cost_for(allowance / sensitivity, horizon.limit, reach=0.0)
            self.horizon = horizon = Horizon(problem, Extent(threshold_above(problem, cost, 1)))
            estimate = horizon.assess(self.solution)
        beyond = sensitivity * flux.at(horizon.limit)
        return replace(estimate, truncation=estimate.truncation + float(beyond))


def converge(problem: Problem) -> Run:
    run, options = Run(problem), problem.options
    if options.threshold is not None:
        run.solve_at(options.threshold, FIXED_TOLERANCE)
    elif options.delta is not None:
        _until_leak_is_below(run, options.delta)
    else:
        _until_error_is_below(run, options.tolerance)
    return run


def _until_leak_is_below(run: Run, delta: float) -> None:
    problem = run.problem
    threshold = threshold_above(problem, problem.landscape.lowest_cost, 1)
    while True:
        threshold = run.solve_from(threshold, FIXED_TOLERANCE, look_ahead=False)
        if run.history[-1].nu_c < delta or run.keeps_everything:
            return
        kept = sum(run.solution.generator.space.counts.values())
        threshold = threshold_above(problem, threshold, int(_STEP * kept) + 1)


def _until_error_is_below(run: Run, rtol: float) -> None:
    problem, landscape = run.problem, run.problem.landscape
    threshold = np.inf if problem.is_small else landscape.lowest_cost + landscape.reach
    tolerance = max(0.05 * rtol, 1e-13)
    while True:
        before = dict(vars(run), history=list(run.history))
        try:
            threshold = run.solve_from(threshold, tolerance, look_ahead=True)
            estimate = run.assess(with_rounding=False)
            if estimate.truncation <= rtol:
                estimate = run.assess()
        except TooLargeError as error:
            if not before["history"]:
                raise
            vars(run).update(before, stopped_by=f"The next step is too large: {error}")
            return
        # Past a floor that cannot be lowered, a higher threshold gains little.
        goal = rtol - estimate.floor if estimate.floor < rtol else estimate.floor
        if estimate.truncation <= goal:
            if estimate.quadrature > estimate.floor / 2:
                run.stopped_by = _QUADRATURE_LIMIT
            elif run.horizon is not None and estimate.floor > _ROUNDING_LEVEL:
                run.stopped_by = run.horizon.unseen
            return
        if threshold >= problem.virtual_threshold:
            run.stopped_by = "The threshold has reached virtual_threshold: raise that."
            return
        assert estimate.profile is not None
        threshold = forecast(problem, estimate.profile, run.history, _AIM * goal)
        kept = sum(run.solution.generator.space.counts.values())
        # Forecasts that keep missing give way to steps that are sure to get somewhere.
        fewest = kept * _STEP if len(run.history) > 3 else kept
        threshold = threshold_above(problem, threshold, int(fewest) + 1)


def threshold_above(problem: Problem, cost: float, fewest: int) -> float:
    """A threshold between two levels that keeps the states up to `cost`, and `fewest` at least."""
    landscape = problem.landscape
    if cost == np.inf:
        return cost
    resolution = landscape.resolution(cost)
    step = landscape.reach if np.isfinite(landscape.reach) else 1e9 * landscape.spectrum.resolution
    step /= 8
    while True:
        limit = np.inf if landscape.spectrum.complete else cost + step
        costs = landscape.all_costs[:-1] if limit == np.inf else landscape.sorted_costs(limit)
        last = max(int(np.searchsorted(costs, cost + resolution)), fewest) - 1
        if len(costs) == 2 ** len(problem.system.labels):
            limit = np.inf
        costs = np.append(costs, limit)
        widths = resolution + RESOLUTION * np.abs(costs[last:-1] - cost)
        gaps = last + np.flatnonzero(np.diff(costs[last:]) > 10 * widths)
        if len(gaps):
            return float(costs[gaps[0]] + costs[gaps[0] + 1]) / 2
        if limit == np.inf:
            return limit
        step *= 1.5
