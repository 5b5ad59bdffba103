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
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.cotunnelling.known import Known, SecondOrder
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.scales import (
    among,
    bulk_cost,
    kept_space,
    thresholds,
    virtual_weights,
)
from ermea.runtime.cotunnelling.terms import HigherTerms, Image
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
_SAFETY, _MISSED = 20.0, 2.0
# The part of the tolerance that the passes may take. The rest is for the Fermi function.
_SHARE = 0.75
# The first try at the error of the Fermi function on all but single elements, and its steps.
_ROUGH, _FINER = 1e-3, 0.01
# If thresholds would have to lower the error by more than this, it pays to skip to the last.
_GAIN = 10.0


class Progress(NamedTuple):
    """What a pass gives. Its error has four parts."""

    known: Known
    solution: Solution
    threshold: float

    lag: float
    """By the part of σ below the threshold on which the terms are still unknown."""

    tail: float = 0.0
    """By the part above it."""

    truncation: float = 0.0
    """By the virtual states above it."""

    roughness: float = 0.0
    """By the expansion of the Fermi function to `accuracy` only, on all but single elements."""

    accuracy: float = 0.0

    sensitivity: float = 0.0
    """The largest change that the terms were seen to make, for a unit of weight."""

    @property
    def error(self) -> float:
        return self.lag + self.tail + self.truncation + self.roughness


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
        lag = np.inf if self._unknown(known, solution.x).any() else 0.0
        last = first = Progress(known, solution, top, lag)
        yield first
        lowest, *higher = self._thresholds_for(solution.x)
        for _ in range(_MOST_PASSES):
            if self.is_settled(last):
                return
            # Passes are cheapest at the lowest threshold, so the lag is best removed there.
            enough = max(self.tolerance / 4, last.truncation * (last.threshold > lowest))
            if last is first:
                last = self._first_direction(first._replace(threshold=lowest))
            elif higher and last.lag <= enough:
                overstated = _SAFETY * _GAIN if last.threshold == lowest else 1.0
                if last.truncation > overstated * _GAIN * self.tolerance:
                    del higher[:-1]
                # Terms that left states out are of no use beside those that do not.
                anew = last._replace(known=first.known, threshold=higher.pop(0), truncation=0.0)
                last = self._next(anew, anew.threshold, doubt=2.0)
            else:
                last = self._caught_up(last, lowest, enough)
            yield last

    def is_settled(self, last: Progress) -> bool:
        return last.error <= max(_SHARE * self.tolerance, last.solution.error)

    def _first_direction(self, first: Progress) -> Progress:
        """It finds how rough an expansion will do. A small model gains more by keeping its own."""
        accuracy = self._accuracy if self._is_small else max(_ROUGH, self._accuracy)
        while True:
            found = self._next(first._replace(accuracy=accuracy), first.threshold, doubt=_SAFETY)
            if accuracy == self._accuracy:
                return found
            solution, known = found.solution, found.known
            x = first.known.unknown_part(solution.x - known.unknown_part(solution.x))
            finer = self._terms_for(first.threshold, accuracy, trial=True).apply(x[None, None])
            # The rules of the higher thresholds are others, whose errors scatter.
            roughness = 3 * _effect(finer.less(known.image(x)), solution)
            if roughness <= self.tolerance / 8:
                return found._replace(roughness=roughness)
            accuracy = max(accuracy * _FINER * self.tolerance / roughness, self._accuracy)

    def _caught_up(self, last: Progress, lowest: float, enough: float) -> Progress:
        """A small lag may do with the lowest threshold's states, if it lies mostly among them."""
        if lowest < last.threshold and last.lag < 10 * _SAFETY * enough:
            lag = self._unknown(last.known, self._below(last.solution.x, last.threshold))
            if 2 * self._weight(lag - self._below(lag, lowest)) < self._weight(lag):
                found = self._next(last, lowest, doubt=0.5)
                allowed = max(1.5 * enough, 0.9 * _SHARE * self.tolerance)
                if found.truncation + found.roughness < allowed:
                    return found
        return self._next(last, last.threshold, doubt=0.5)

    def _next(self, last: Progress, virtual: float, *, doubt: float) -> Progress:
        """The states above `virtual` are taken to add `doubt` times the change of this pass."""
        known, before, threshold = last.known, last.solution, last.threshold
        solution, sensitivity, change = before, last.sensitivity, 0.0
        if weight := self._weight(
            direction := self._unknown(known, self._below(before.x, threshold))
        ):
            vectors = direction[None] / np.linalg.norm(direction)
            image = self._terms_for(virtual, last.accuracy).apply(vectors[None])
            known = known.extended(vectors, image)
            solution = self._solved(known, before.x)
            change = float(Readings.of(solution).distance(Readings.of(before)))
            # A change by rounding alone says nothing of what the next direction would do.
            sensitivity = max(sensitivity, (change - solution.error - before.error) / weight)
        # The terms take the part of the direction above `virtual` for 0.
        missed = _MISSED * sensitivity * self._weight(direction - self._below(direction, virtual))
        below = self._below(solution.x, threshold)
        factor = _SAFETY * self._sensitivity(solution, sensitivity)
        found = last._replace(
            known=known,
            solution=solution,
            lag=factor * self._weight(self._unknown(known, below)),
            tail=factor * self._weight(self._unknown(known, solution.x - below)),
            truncation=last.truncation + missed + doubt * change * (virtual < self._thresholds[-1]),
            sensitivity=sensitivity,
        )
        _log.info(
            "estimate: %.2g below %.6g, after a change of %.2g", found.error, threshold, change
        )
        return found

    def expansion_error(self, last: Progress) -> float:
        """From the change that a finer expansion of the Fermi function makes."""
        solution, space = last.solution, self._space
        x = (solution.x - last.known.unknown_part(solution.x)) * self._kept
        terms = partial(self._terms_for, self._thresholds_for(solution.x)[0], self._accuracy)
        if self._is_small:
            usual = last.known.image(x)
        else:
            # The bulk of σ and of its virtual states suffice to show it.
            x = self._below(x, space.ranking.just_above(bulk_cost(space, x[space.diagonal])))
            usual = terms().apply(x[None, None])
        finer = terms(trial=True)
        seen = _effect(finer.apply(x[None, None]).less(usual), solution)
        # By chance the usual expansion may be as good as the finer one.
        return 2 * seen + float(Readings.of(solution).energy_error(finer.rule.error))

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

    def _thresholds_for(self, x: Array) -> list[float]:
        """Below the bulk of its virtual states, two thresholds could agree and both be wrong."""
        if self._is_small:
            return self._thresholds
        lowest = bulk_cost(self._space, virtual_weights(self.second.generator, x))
        return [threshold for threshold in self._thresholds if threshold > lowest]

    def _terms_for(self, virtual: float, accuracy: float, *, trial: bool = False) -> HigherTerms:
        if (virtual, accuracy, trial) == (self._thresholds[-1], self._accuracy, False):
            return self._terms  # A small model has its integrals stored.
        counts = self.problem.ranking.below(virtual)
        return HigherTerms(self.problem, self._space, accuracy, counts, trial=trial)

    def _solved(self, known: Known, guess: Array | None = None) -> Solution:
        start = known.solver.steady_state() if guess is None else guess
        if known.solver.exact:
            # After this step, the iteration mostly has only to confirm the state.
            start = start - known.solver.solve_traceless(known.generator.residual(start))
        start = self.second.normalised(start)
        return iterate(
            known.generator, known.solver, start, max(0.02 * self.tolerance, FINEST_RTOL)
        )

    def _below(self, x: Array, threshold: float) -> Array:
        below = self._space.cost < threshold
        return np.asarray(x * (below[self._space.row] & below[self._space.column]))

    def _unknown(self, known: Known, x: Array) -> Array:
        rest = known.unknown_part(x := x * self._kept)
        return rest if np.linalg.norm(rest) > SUM_ROUNDING * np.linalg.norm(x) else 0 * rest

    def _weight(self, x: Array) -> float:
        """Populations add up in what they do, and coherences mostly do not."""
        return float(np.abs(x[self._space.diagonal]).sum() + np.linalg.norm(x))

    def _sensitivity(self, solution: Solution, seen: float) -> float:
        """It may seem small by chance, but hardly smaller than the rate of cotunnelling says."""
        scale = Readings.of(solution).scale[: len(self.problem.couplings.leads)]
        return max(seen, self.second.rate / float(scale.min()) / 10)


def _effect(image: Image, solution: Solution) -> float:
    """The relative change of a steady state by further terms, which make this image of it."""
    image = image.map(lambda values: values[0, 0])
    try:
        change = solution.respond(-image.change, rtol=0.1)
    except ConvergenceError:
        return 1.0
    return float(Readings.of(solution).effect(change, image))


def _unit_vectors(chosen: Array) -> Array:
    count = int(chosen.sum())
    purpose = f"the fourth order on {count:,} slow elements of σ"
    require_memory(_BYTES_PER_ELEMENT * count * len(chosen), purpose, "Set or narrow `window`.")
    vectors = np.zeros((count, len(chosen)))
    vectors[np.arange(count), np.flatnonzero(chosen)] = 1
    return vectors
