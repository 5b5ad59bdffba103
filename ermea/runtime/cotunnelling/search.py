"""ERMEA at fourth order: the terms are applied to as little of σ as the tolerance allows.

choose     the part of σ below a threshold on which the terms are not known
apply      the terms to it, as one more direction                  terms.py
solve      with the directions that are known                      known.py
estimate   from the change that this made, and what is left
grow       the threshold, until it holds every state               scales.py
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.cotunnelling.known import Known, SecondOrder
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.scales import among, kept_space, lowest_threshold, thresholds
from ermea.runtime.cotunnelling.terms import HigherTerms
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.steady import Solution, iterate
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array
from ermea.runtime.tolerances import FINEST_RTOL, SUM_ROUNDING

_log = logging.getLogger(__name__)

# Up to this many elements, it is quicker to apply the terms to each than to iterate.
_FEW = 20
_MOST_PASSES = 60
_BYTES_PER_ELEMENT = 80
# A state is slow if the second order empties it no faster than this times cotunnelling would.
_SLOW = 3.0
_SAFETY = 20.0
# The error of the Fermi function, for a direction whose whole effect is about the tolerance.
_ROUGHEST = 0.01


class Progress(NamedTuple):
    """What a pass gives."""

    known: Known
    solution: Solution
    threshold: float
    error: float

    sensitivity: float = 0.0
    """The largest change that the terms were seen to make, for a unit of weight."""

    roughness: float = 0.0
    """The part of the error from directions on which the terms are known roughly."""


class Search:
    """`accuracy` is that to which the Fermi function is expanded."""

    def __init__(
        self, problem: Problem, second: SecondOrder, tolerance: float, accuracy: float
    ) -> None:
        self.problem, self.second = problem, second
        self.tolerance, self._accuracy = tolerance, accuracy
        self._space = space = second.generator.space
        self._kept = among(kept_space(problem), space) & second.reached
        self._thresholds = thresholds(space, problem.virtual_threshold)
        self._is_small = len(self._thresholds) == 1
        self._terms = HigherTerms(problem, space, accuracy)

    def passes(self) -> Iterator[Progress]:
        """The first has the terms on single elements only, with every virtual state."""
        known, top = self._on_single_elements(), self._thresholds[-1]
        solution = self._solved(known)
        error = np.inf if self._unknown(known, solution.x).any() else 0.0
        last = first = Progress(known, solution, top, error)
        yield first
        lowest = -np.inf if self._is_small else lowest_threshold(self.second.generator, solution.x)
        rising = (threshold for threshold in self._thresholds if threshold > lowest)
        for threshold in islice(chain(rising, repeat(top)), _MOST_PASSES):
            if self.is_settled(last):
                return
            if last.threshold < threshold:
                # Terms that left states out are of no use beside those that do not.
                last = last._replace(known=first.known, roughness=0.0)
            yield (last := self._next(last, threshold))

    def is_settled(self, last: Progress) -> bool:
        return last.error <= max(self.tolerance / 2, last.solution.error)

    def _next(self, last: Progress, threshold: float) -> Progress:
        known, before, _, _, sensitivity, roughness = last
        solution, change = before, 0.0
        if weight := self._weight(direction := self._unknown(known, before.x, threshold)):
            accuracy = self._accuracy_for(weight * self._sensitivity(before, sensitivity))
            vectors = direction[None] / np.linalg.norm(direction)
            known = known.extended(
                vectors, self._terms_for(threshold, accuracy).apply(vectors[None])
            )
            solution = self._solved(known, before.x)
            change = float(Readings.of(solution).distance(Readings.of(before)))
            # A change by rounding alone says nothing of what the next direction would do.
            sensitivity = max(sensitivity, (change - solution.error - before.error) / weight)
            if accuracy > self._accuracy:
                roughness += _SAFETY * accuracy * sensitivity * weight
        rest = self._weight(self._unknown(known, solution.x))
        error = _SAFETY * self._sensitivity(solution, sensitivity) * rest + roughness
        if threshold < self._thresholds[-1]:
            # What the higher states would add is taken to be less than what the last ones did.
            error += change * (_SAFETY if last.error == np.inf else 2)
        _log.info("estimate: %.2g, after a change of %.2g below %.6g", error, change, threshold)
        return Progress(known, solution, threshold, error, sensitivity, roughness)

    def expansion_error(self, last: Progress) -> float:
        """From the change that a finer expansion of the Fermi function makes."""
        solution, terms = (
            last.solution,
            partial(HigherTerms, self.problem, self._space, self._accuracy),
        )
        x = (solution.x - last.known.unknown_part(solution.x)) * self._kept
        if self._is_small:
            finer, usual = terms(trial=True).apply(x[None, None]), last.known.image(x)
        else:
            # The low states suffice to show it.
            lowest = lowest_threshold(self.second.generator, solution.x)
            low = self.problem.ranking.below(next(t for t in self._thresholds if t > lowest))
            finer, usual = (terms(low, trial=trial).apply(x[None, None]) for trial in (True, False))
        difference = finer.less(usual).map(lambda values: values[0, 0])
        try:
            change = solution.respond(-difference.change, rtol=0.1)
        except ConvergenceError:
            return 1.0
        return 2 * float(Readings.of(solution).effect(change, difference))

    def _on_single_elements(self) -> Known:
        """All of them if they are few. Otherwise those that the second order hardly damps."""
        space, second, known = self._space, self.second, Known.nowhere(self.second)
        slow = np.abs(second.generator.decay) < _SLOW * second.rate
        slow = slow[space.row] & slow[space.column] & second.reached
        slow &= np.abs(space.splitting) <= self.problem.couplings.level_width
        chosen = self._kept if self._is_small and self._kept.sum() <= _FEW else self._kept & slow
        if chosen.any():
            vectors = _unit_vectors(chosen)
            known = known.extended(vectors, self._terms.apply(vectors[None]))
        # Without cotunnelling, a slow state above the threshold would gather all the weight.
        above = slow & ~among(kept_space(self.problem).with_gap(np.inf), space)
        return known.draining(_unit_vectors(above)) if above.any() else known

    def _terms_for(self, threshold: float, accuracy: float) -> HigherTerms:
        if threshold == self._thresholds[-1] and accuracy == self._accuracy:
            return self._terms
        return HigherTerms(
            self.problem, self._space, accuracy, self.problem.ranking.below(threshold)
        )

    def _accuracy_for(self, effect: float) -> float:
        """A small model gains more by keeping its integrals than by rougher ones."""
        allowed = _ROUGHEST * self.tolerance / max(_SAFETY * effect, self.tolerance)
        return self._accuracy if self._is_small else max(allowed, self._accuracy)

    def _solved(self, known: Known, guess: Array | None = None) -> Solution:
        start = known.solver.steady_state() if guess is None else guess
        if known.solver.exact:
            # After this step, the iteration mostly has only to confirm the state.
            start = start - known.solver.solve_traceless(known.generator.residual(start))
        start = self.second.normalised(start)
        return iterate(
            known.generator, known.solver, start, max(0.02 * self.tolerance, FINEST_RTOL)
        )

    def _unknown(self, known: Known, x: Array, threshold: float = np.inf) -> Array:
        space, x = self._space, x * self._kept
        below = space.cost < threshold
        rest = known.unknown_part(x * (below[space.row] & below[space.column]))
        return rest if np.linalg.norm(rest) > SUM_ROUNDING * np.linalg.norm(x) else 0 * rest

    def _weight(self, x: Array) -> float:
        """Populations add up in what they do, and coherences mostly do not."""
        return float(np.abs(x[self._space.diagonal]).sum() + np.linalg.norm(x))

    def _sensitivity(self, solution: Solution, seen: float) -> float:
        """It may seem small by chance, but hardly smaller than the rate of cotunnelling says."""
        scale = Readings.of(solution).scale[: len(self.problem.couplings.leads)]
        return max(seen, self.second.rate / float(scale.min()) / 10)


def _unit_vectors(chosen: Array) -> Array:
    count = int(chosen.sum())
    purpose = f"the fourth order on {count:,} slow elements of σ"
    require_memory(_BYTES_PER_ELEMENT * count * len(chosen), purpose, "Set or narrow `window`.")
    vectors = np.zeros((count, len(chosen)))
    vectors[np.arange(count), np.flatnonzero(chosen)] = 1
    return vectors
