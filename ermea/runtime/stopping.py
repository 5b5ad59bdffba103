"""The three rules by which a solve stops, and how each raises the threshold until then."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.errors import ConvergenceWarning
from ermea.runtime.outcome import Outcome
from ermea.runtime.separation.ranks import RANK_LIMIT, next_rank
from ermea.runtime.tolerances import CANCELLED, DEFAULT_RTOL, FINEST_RTOL, FIXED_RTOL
from ermea.runtime.truncation.outlook import outlook
from ermea.runtime.truncation.thresholds import first_threshold, threshold_above

# Aim below the tolerance, since a near miss costs a whole step.
_AIM = 0.5
_GROWTH = 1.2
_GROSS_ERROR = 0.1
INTEGRAL_LIMIT = "The integrals in the equation are no more exact than that."
_QUADRATURE_LIMIT = (
    "Sums over the states that are not computed limit it: raise rtol, or pass spectrum='dense'."
)


@dataclass(frozen=True)
class Rule:
    """As it is here, it serves the option `threshold`: one pass, and no estimate."""

    problem: Problem
    start: float

    linear_rtol: float = FIXED_RTOL
    """How closely the equation is solved on each kept space."""

    needs_estimate = False

    coefficient_share = 0.8
    """The part of the tolerance that inexact coefficients may take."""

    def judge(self, outcome: Outcome) -> Outcome | float:
        """The outcome to stop at, or else the next threshold."""
        return outcome

    def refined(self, outcome: Outcome) -> Rule | None:
        """The rule for more exact coefficients, if these are known to be too rough."""
        allowed = self.coefficient_share * self.problem.options.tolerance
        if (excess := (outcome.coefficients or 0.0) / allowed) <= 1:
            return None
        space = outcome.horizon.equation.generator.space if outcome.horizon else outcome.space
        problem = next_rank(self.problem, space, excess)
        return None if problem is None else replace(self, problem=problem)

    def after_failure(self, threshold: float) -> float | None:
        """Where to go on if a generator has no single slowest mode; None to give up."""
        return None

    def conclude(self, outcome: Outcome) -> tuple[Outcome, list[ConvergenceWarning]]:
        """The outcome with as much of its error as the rule answers for, and any shortfall."""
        outcome = outcome.with_rounding()
        error = outcome.solution.error + outcome.numerical_error
        return outcome, _missed(outcome, error, DEFAULT_RTOL)


class _Growing(Rule):
    def after_failure(self, threshold: float) -> float | None:
        space = self.problem.space(self.problem.ranking.below(threshold))
        if threshold == self.problem.virtual_threshold or space.is_whole:
            return None
        return threshold_above(self.problem, threshold, 2 * space.kept)


class _UntilLeakIsSmall(_Growing):
    """The option `delta`."""

    def judge(self, outcome: Outcome) -> Outcome | float:
        delta, space = self.problem.options.delta or 0.0, outcome.space
        if abs(outcome.solution.eigenvalue) < delta or space.is_whole:
            return outcome
        return threshold_above(self.problem, outcome.threshold, int(_GROWTH * space.kept) + 1)

    def conclude(self, outcome: Outcome) -> tuple[Outcome, list[ConvergenceWarning]]:
        if outcome.stopped_by:
            text = f"ν_c is {abs(outcome.solution.eigenvalue):.2g}, which is not below delta"
            return outcome.with_rounding(), [ConvergenceWarning(f"{text}. {outcome.stopped_by}")]
        outcome, missed = super().conclude(outcome.with_estimate())
        if outcome.error > _GROSS_ERROR:
            text = f"ν_c is below delta, yet the estimated relative error is {outcome.error:.2g}"
            missed = [ConvergenceWarning(f"{text}: use `rtol`")]
        return outcome, missed


class _UntilErrorIsSmall(_Growing):
    """The option `rtol`."""

    needs_estimate = True
    coefficient_share = 0.5

    def judge(self, outcome: Outcome) -> Outcome | float:
        problem, estimate, floor = self.problem, outcome.estimate, outcome.floor
        assert estimate is not None
        rtol = problem.options.tolerance
        # Past a floor that cannot be lowered, a higher threshold gains little.
        goal = rtol - floor if floor < rtol else floor
        if estimate.truncation <= goal:
            if estimate.quadrature > floor / 2:
                return replace(outcome, stopped_by=_QUADRATURE_LIMIT)
            if (
                outcome.horizon
                and outcome.horizon.unseen
                and estimate.floor > max(CANCELLED, floor / 2)
            ):
                return replace(outcome, stopped_by=outcome.horizon.unseen.value)
            return outcome
        if outcome.threshold >= problem.virtual_threshold:
            cause = "The threshold has reached virtual_threshold: raise that."
            return replace(outcome, stopped_by=cause)
        assert estimate.profile is not None
        history, kept = outcome.history, outcome.space.kept
        cost = outlook(problem).forecast(estimate.profile, history, _AIM * goal)
        # Forecasts that keep missing give way to steps that are sure to get somewhere.
        fewest = kept * _GROWTH if len(history) > 3 else kept
        return outlook(problem).rounded_up(threshold_above(problem, cost, int(fewest) + 1))

    def conclude(self, outcome: Outcome) -> tuple[Outcome, list[ConvergenceWarning]]:
        outcome = outcome.with_rounding()
        return outcome, _missed(outcome, outcome.error, self.problem.options.tolerance)


def stopping_rule(problem: Problem) -> Rule:
    options = problem.options
    linear_rtol = max(0.05 * options.tolerance, FINEST_RTOL)
    fixed_rtol = FIXED_RTOL if problem.links.separation is None else linear_rtol
    if options.threshold is not None:
        return Rule(problem, options.threshold, fixed_rtol)
    if options.delta is not None:
        return _UntilLeakIsSmall(
            problem, threshold_above(problem, problem.ranking.lowest_cost, 1), fixed_rtol
        )
    return _UntilErrorIsSmall(problem, first_threshold(problem), linear_rtol)


def _missed(outcome: Outcome, error: float, goal: float) -> list[ConvergenceWarning]:
    if error <= goal:
        return []
    cause = outcome.stopped_by or "Rounding, or an iteration that stalled, allows no better."
    if (outcome.coefficients or 0.0) > error / 3 and not outcome.problem.cotunnelling:
        cause = INTEGRAL_LIMIT if outcome.problem.links.separation is None else RANK_LIMIT
    text = f"the estimated relative error is {error:.2g}, where {goal:.2g} was the goal. {cause}"
    return [ConvergenceWarning(text)]
