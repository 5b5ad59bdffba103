"""ERMEA at fourth order.

A virtual state holds a weight of about Γ/Δ, and what it passes on at second order is as large as
the cotunnelling current. So the second order acts on every state and coherence. The threshold and
the window say what the fourth order acts on, and the loop finds out how much of that it needs:

    choose     the part of σ on which the terms are not known, below a threshold
    apply      the terms to it, as one more direction                       terms.py
    solve      with the directions that are known                           known.py
    estimate   from the change that this made
    grow       the threshold, until it holds every state
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.cotunnelling.errors import FINER, Readings, effect_of, first_accuracy
from ermea.runtime.cotunnelling.known import Known, SecondOrder
from ermea.runtime.cotunnelling.scales import acted_on, cotunnelling_rate, thresholds
from ermea.runtime.cotunnelling.terms import Image, Terms
from ermea.runtime.errors import TooLargeError
from ermea.runtime.estimation.coefficients import coefficient_error
from ermea.runtime.estimation.on_horizon import Estimate
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, iterate
from ermea.runtime.outcome import Outcome
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array
from ermea.runtime.tolerances import FINEST_RTOL, SIZEABLE, SUM_ROUNDING
from ermea.runtime.truncation.forecast import Step
from ermea.runtime.truncation.thresholds import choose_space

_log = logging.getLogger(__name__)

_MOST_UNKNOWNS = 3_000_000
_BYTES_PER_ELEMENT = 32
# Up to this many elements, it is quicker to apply the terms to each than to iterate.
_FEW = 40
_MOST_PASSES = 60
# The damping of `SecondOrder`, and the decay of a slow state, beside the rate of cotunnelling.
_FAINT, _SLOW = 1e-6, 3.0
_SAFETY = 10.0
_ROUGHEST = 0.01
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
        second = SecondOrder(assemble(problem, space), _FAINT * cotunnelling_rate(problem, space))
        accuracy, earlier = first_accuracy(tolerance), ()
        while True:
            outcome = _Search(problem, second, tolerance, accuracy).outcome(earlier)
            excess = (outcome.coefficients or 0.0) / (tolerance / 2)
            if excess <= 1 or accuracy <= SUM_ROUNDING or outcome.stopped_by:
                break
            accuracy, earlier = max(accuracy * FINER / excess, SUM_ROUNDING), outcome.history
    if problem.options.threshold is not None:
        return replace(outcome, estimate=None)
    return outcome if space.is_whole else with_truncation_error(outcome)


def with_truncation_error(outcome: Outcome) -> Outcome:
    """From a solve without the user's thresholds."""
    problem, solution, space = outcome.problem, outcome.solution, outcome.space
    truncation, cause = 0.0, outcome.stopped_by
    if outcome.kept is None or not outcome.kept.is_whole:
        options = replace(problem.options, threshold=None, virtual_threshold=None)
        free = replace(problem, options=options, virtual_threshold=np.inf)
        cause = "The states above virtual_threshold count: raise it."
        try:
            truncation = _distance(solution, free)
        except TooLargeError:
            truncation, cause = np.inf, "The states above virtual_threshold are too many to try."
    floor = solution.error + float(ErrorNorm(solution.generator, solution.x).rounding)
    estimate = Estimate(truncation, floor, space, solution.x)
    return replace(outcome, estimate=estimate, stopped_by=cause)


def _distance(solution: Solution, problem: Problem) -> float:
    """The other solve is no more exact than it takes to see the difference."""
    distance = 0.0
    for tolerance in sorted({SIZEABLE, problem.options.tolerance}, reverse=True):
        other = solve_with_cotunnelling(problem, tolerance)
        carried = solution.generator.space.carry(solution.x, other.space)
        distance = Readings.of(other.solution).distance(Readings.of(solution), carried)
        if other.error < distance / 2:
            break
    # An error is also measured against the value that has it.
    return (distance + other.error) / (1 - min(distance, 0.5))


@dataclass(frozen=True, eq=False)
class _Search:
    """For the steady state, with one expansion of the Fermi function."""

    problem: Problem
    second: SecondOrder
    tolerance: float
    accuracy: float

    @cached_property
    def _space(self) -> KeptSpace:
        return self.second.generator.space

    @cached_property
    def _kept(self) -> Array:
        """The elements of σ that the options let the terms act on."""
        return acted_on(self.problem, self._space) & self.second.reached

    @cached_property
    def _thresholds(self) -> list[float]:
        return thresholds(self._space, self.problem.virtual_threshold)

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.problem, self._space, self.accuracy)

    def _terms_below(self, threshold: float, accuracy: float) -> Terms:
        if len(self._thresholds) == 1 and accuracy >= self.accuracy:
            return self._terms  # It has its integrals at hand.
        return Terms(self.problem, self._space, accuracy, self.problem.ranking.below(threshold))

    def outcome(self, earlier: tuple[Step, ...]) -> Outcome:
        first = self._on_single_elements()
        known, solution = first, self._solved(first)
        thresholds, error, sensitivity, rough = list(self._thresholds), 0.0, 0.0, 0.0
        threshold, steps = thresholds[-1], list(earlier)
        for _ in range(_MOST_PASSES):
            if not self._unknown(known, solution.x).any():
                break
            threshold, before = thresholds[0], solution
            # Terms that left states out are of no use beside those that do not.
            renewed = len(steps) == len(earlier) or steps[-1].threshold < threshold
            known, rough = (first, 0.0) if renewed else (known, rough)
            direction = self._unknown(known, before.x, threshold)
            expected = max(sensitivity, self._least_sensitivity(before)) * self._weight(direction)
            accuracy = max(
                self.accuracy, _ROUGHEST * self.tolerance / max(expected, self.tolerance)
            )
            if direction.any():
                vectors = direction[None] / np.linalg.norm(direction)
                image = self._terms_below(threshold, accuracy).apply(vectors[None])
                known = known.extended(vectors, image)
                solution = self._solved(known, before.x)
            change = Readings.of(solution).distance(Readings.of(before), before.x)
            if direction.any() and (not renewed or len(steps) == len(earlier)):
                # A change by rounding alone says nothing of what the next direction would do.
                seen = max(change - solution.error - before.error, 0.0) / self._weight(direction)
                sensitivity = max(sensitivity, seen)
            if accuracy > self.accuracy and len(self._thresholds) > 1:
                rough += _SAFETY * accuracy * max(change, sensitivity * self._weight(direction))
            rest = self._weight(self._unknown(known, solution.x))
            error = _SAFETY * max(sensitivity, self._least_sensitivity(solution)) * rest + rough
            if len(thresholds) > 1:
                error += change
                del thresholds[0]
            _log.info("estimate: %.2g, after a change of %.2g below %g", error, change, threshold)
            steps.append(Step(threshold, self._kept_space(threshold).unknowns, 0.0, error))
            if error <= max(self.tolerance / 2, solution.error):
                break
        else:
            return replace(
                self._report(known, solution, error, threshold, steps[:-1]), stopped_by=_UNSETTLED
            )
        return self._report(
            known, solution, error, threshold, steps[:-1] if len(steps) > len(earlier) else steps
        )

    def _report(
        self, known: Known, solution: Solution, error: float, threshold: float, steps: list[Step]
    ) -> Outcome:
        plain = replace(solution, generator=self.second.generator)
        coefficients = self._expansion_error(known, solution) + coefficient_error(plain)
        solution = replace(solution, error=solution.error + error)
        floor = solution.error + float(ErrorNorm(solution.generator, solution.x).rounding)
        estimate = Estimate(0.0, floor, self._space, solution.x)
        fixed = self.problem.options.threshold
        return Outcome(
            self.problem,
            threshold if fixed is None else fixed,
            solution,
            tuple(steps),
            estimate,
            rounding=0.0,
            coefficients=coefficients,
            kept=self._kept_space(threshold if fixed is None else fixed),
        )

    def _kept_space(self, threshold: float) -> KeptSpace:
        fixed = self.problem.options.threshold
        limit = threshold if fixed is None else min(fixed, threshold)
        return choose_space(self.problem, limit).with_gap(self.problem.options.gap)

    def _on_single_elements(self) -> Known:
        """All of them if they are few. Otherwise those that the second order does not damp."""
        space, generator, known = self._space, self.second.generator, Known.nowhere(self.second)
        rate = cotunnelling_rate(self.problem, space)
        slow = np.abs(generator.decay) < _SLOW * rate
        slow = slow[space.row] & slow[space.column] & self.second.reached
        slow &= np.abs(space.splitting) <= self.problem.couplings.level_width
        few = self._kept.sum() <= _FEW and len(self._thresholds) == 1
        if (chosen := self._kept if few else self._kept & slow).any():
            vectors = _unit_vectors(chosen)
            known = known.extended(vectors, self._terms.apply(vectors[None]))
        # Without cotunnelling, a slow state above the threshold would gather all the weight.
        above = slow & ~acted_on(self.problem, space, any_splitting=True)
        return known.draining(_unit_vectors(above), rate) if above.any() else known

    def _solved(self, known: Known, guess: Array | None = None) -> Solution:
        start = known.solver.steady_state() if guess is None else guess
        return iterate(
            known.generator, known.solver, start, max(0.02 * self.tolerance, FINEST_RTOL)
        )

    def _unknown(self, known: Known, x: Array, threshold: float = np.inf) -> Array:
        space, x = self._space, x * self._kept
        if threshold < self._thresholds[-1]:
            below = space.cost < threshold
            x *= below[space.row] & below[space.column]
        rest = known.unknown_part(x)
        return rest * (np.linalg.norm(rest) > SUM_ROUNDING * np.linalg.norm(x))

    def _weight(self, x: Array) -> float:
        """Populations add up in what they do, and coherences mostly do not."""
        return float(np.abs(x[self._space.diagonal]).sum() + np.linalg.norm(x))

    def _least_sensitivity(self, solution: Solution) -> float:
        """The error from a unit of weight that lacks its cotunnelling, as far as can be told."""
        scale = Readings.of(solution).scale[: len(self.problem.couplings.leads)]
        return float(cotunnelling_rate(self.problem, self._space) / scale.min() / _SAFETY)

    def _expansion_error(self, known: Known, solution: Solution) -> float:
        """From the change that a finer one makes. Low states suffice to show it."""
        threshold, x = self._thresholds[0], solution.x - known.unknown_part(solution.x)
        vectors = (x * self._kept)[None, None]
        finer = self._terms_below(threshold, FINER * self.accuracy)
        if len(self._thresholds) == 1:
            usual = known.image(vectors[0, 0])
        else:
            usual = self._terms_below(threshold, self.accuracy).apply(vectors)
        found = finer.apply(vectors)
        difference = Image(*(new[0, 0] - old[0, 0] for new, old in zip(found, usual, strict=True)))
        return 2 * effect_of(difference, solution)


def _unit_vectors(chosen: Array) -> Array:
    count = int(chosen.sum())
    purpose = f"the fourth order on {count:,} slow elements of σ"
    require_memory(_BYTES_PER_ELEMENT * count * len(chosen), purpose, "Set or narrow `window`.")
    vectors = np.zeros((count, len(chosen)))
    vectors[np.arange(count), np.flatnonzero(chosen)] = 1
    return vectors
