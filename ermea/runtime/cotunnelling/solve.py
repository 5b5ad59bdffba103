"""A steady state at fourth order, with its error.

A virtual state holds a weight of about Γ/2πΔ, and what it passes on at second order is as large as
the cotunnelling current. So the second order acts on every state and coherence. The threshold and
the window say what the fourth order acts on, and `search.py` finds how much of that it needs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.cotunnelling.known import SecondOrder
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.scales import cotunnelling_rate, first_accuracy, kept_space
from ermea.runtime.cotunnelling.search import Search
from ermea.runtime.errors import TooLargeError
from ermea.runtime.estimation.coefficients import coefficient_error
from ermea.runtime.estimation.on_horizon import Estimate
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution
from ermea.runtime.outcome import Outcome
from ermea.runtime.stopping import INTEGRAL_LIMIT
from ermea.runtime.tolerances import SIZEABLE, SUM_ROUNDING
from ermea.runtime.truncation.forecast import Step
from ermea.runtime.truncation.thresholds import choose_space

_MOST_UNKNOWNS = 3_000_000
# The error of a current falls in steps as the Fermi function gets more exact, so aim well below.
_AIM = 0.01
_SLOW_MODE = "Some states relax too slowly to stand clear of rounding, as near a symmetry."
_SMALL_ENERGY = "The energy currents are so far below Γ² that rounding limits them."
_UNSETTLED = "The iteration on the terms of fourth order did not settle: the series may fail here."


def solve_with_cotunnelling(problem: Problem, tolerance: float) -> Outcome:
    """Under `threshold`, the error by what that leaves out waits for `with_truncation_error`."""
    space = choose_space(problem, problem.virtual_threshold)
    if space.unknowns > _MOST_UNKNOWNS:
        raise TooLargeError(
            f"at fourth order, {space.kept:,} states have {space.unknowns:,} unknowns, and the "
            f"limit is {_MOST_UNKNOWNS:,}: use Lorentzian leads and a `virtual_threshold`"
        )
    with threads_for(space):
        second = SecondOrder(assemble(problem, space), cotunnelling_rate(problem, space))
        accuracy = first_accuracy(tolerance)
        while True:
            outcome = _outcome(Search(problem, second, tolerance, accuracy))
            rounding = outcome.rounding or 0.0
            left = 0.95 * tolerance - outcome.solution.error - rounding
            excess = (outcome.coefficients or 0.0) / max(left, tolerance / 10, rounding)
            if excess <= 1 or accuracy == SUM_ROUNDING or outcome.stopped_by == _UNSETTLED:
                break
            accuracy = max(accuracy * _AIM / excess, SUM_ROUNDING)
    return outcome if problem.options.threshold is not None else with_truncation_error(outcome)


def _outcome(search: Search) -> Outcome:
    problem, steps = search.problem, []
    for last in search.passes():
        steps.append(
            Step(last.threshold, kept_space(problem, last.threshold).unknowns, 0.0, last.error)
        )
    plain = replace(last.solution, generator=search.second.generator)
    coefficients = search.expansion_error(last) + coefficient_error(plain)
    readings = Readings.of(last.solution)
    of_energy, slow = float(readings.energy_error()), last.known.rounding_error(readings)
    cause = _SLOW_MODE if slow > of_energy else _SMALL_ENERGY
    cause = cause if slow + of_energy > coefficients / 100 else INTEGRAL_LIMIT
    return Outcome(
        problem,
        last.threshold if problem.options.threshold is None else problem.options.threshold,
        replace(last.solution, error=last.solution.error + last.error),
        # The first is before any threshold, and the last is this outcome.
        earlier=tuple(steps[1:-1]),
        rounding=slow + of_energy,
        coefficients=coefficients,
        stopped_by=cause if search.is_settled(last) else _UNSETTLED,
        kept=kept_space(problem, last.threshold),
    )


def with_truncation_error(outcome: Outcome) -> Outcome:
    """That by the user's thresholds, from a solve without them."""
    problem, solution, space = outcome.problem, outcome.solution, outcome.space
    truncation, cause = 0.0, outcome.stopped_by
    if not kept_space(problem).is_whole:
        options = replace(problem.options, threshold=None, virtual_threshold=None)
        try:
            truncation = _distance(
                solution, replace(problem, options=options, virtual_threshold=np.inf)
            )
            if truncation > problem.options.tolerance / 2:
                cause = "The states above virtual_threshold count: raise it."
        except TooLargeError:
            truncation, cause = np.inf, "The states above virtual_threshold are too many to try."
    floor = solution.error + float(ErrorNorm(solution.generator, solution.x).rounding)
    estimate = Estimate(truncation, floor, space, solution.x)
    return replace(outcome, estimate=estimate, stopped_by=cause)


def _distance(solution: Solution, problem: Problem) -> float:
    """From another problem's solution, which is no more exact than it takes to see that."""
    for tolerance in sorted({SIZEABLE, problem.options.tolerance}, reverse=True):
        other = solve_with_cotunnelling(problem, tolerance)
        carried = solution.generator.space.carry(solution.x, other.space)
        own = Readings.of(solution)._replace(x=carried)
        distance = float(Readings.of(other.solution).distance(own))
        if other.error < distance / 2:
            break
    # An error is also measured against the value that has it.
    return (distance + other.error) / (1 - min(distance, 0.5))
