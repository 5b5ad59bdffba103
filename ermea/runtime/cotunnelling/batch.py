"""The steady states of a small model at many points.

The terms are applied to every element with a rough expansion of the Fermi function, which gives a
matrix to invert. Two steps with finer ones, each on the state alone, then refine the solution.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.cotunnelling.known import WithCurrents
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.scales import among, first_accuracy
from ermea.runtime.cotunnelling.terms import HigherTerms
from ermea.runtime.linear.batch import stacked_matrix
from ermea.runtime.system import Array


class _Inverse:
    """Of K, with the trace in place of the first population's equation, which the rest imply."""

    def __init__(self, second: Generator, terms: Array) -> None:
        space, self._fastest = second.space, second.couplings.strongest
        self._chosen = chosen = np.flatnonzero(space.allowed)
        self._matrix = np.moveaxis(stacked_matrix(second, chosen), -1, 0)
        self._matrix += terms[:, chosen[:, None], chosen]
        self._matrix[:, 0] = self._fastest * (space.row == space.column)[chosen]
        self._inverse = np.linalg.inv(self._matrix)

    def solve(self, source: Array, trace: float = 0.0) -> Array:
        """The x of this trace with K x + source = 0."""
        x, right = np.zeros(source.shape), -source[self._chosen]
        right[0] = trace * self._fastest
        x[self._chosen] = _times(self._inverse, right)
        return x

    def residual(self, x: Array) -> Array:
        """K x."""
        change = np.zeros(x.shape)
        change[self._chosen] = _times(self._matrix, x[self._chosen])
        return change


def states_with_cotunnelling(problem: Problem, second: Generator) -> tuple[Generator, Array, Array]:
    """A generator with their currents, the packed states, and the error of each."""
    space, accuracy = second.space, first_accuracy(problem.options.tolerance)
    kept = among(space.with_gap(problem.options.gap), space) & space.allowed
    vectors = np.eye(space.size)[kept]
    rough = HigherTerms(problem, space, accuracy**0.5).apply(vectors[None])
    rough = rough.map(lambda image: image.swapaxes(1, 2) @ vectors)
    inverse = _Inverse(second, rough.change)
    x = inverse.solve(space.batch.zeros(space.size), trace=1.0)

    trace, steps = (space.row == space.column)[:, None], []
    for trial in (False, True):
        terms = HigherTerms(problem, space, accuracy, trial=trial)
        found = terms.apply((x.T * kept)[:, None])
        missing = found.map(lambda image: image[:, 0].T).less(rough.map(partial(_times, x=x)))
        x = x + inverse.solve(inverse.residual(x) + missing.change)
        # As functionals, the currents that the rough terms miss are multiples of the trace.
        flows = zip(rough[1:], missing[1:], strict=True)
        currents = (np.moveaxis(known, 0, -1) + rest[:, None] * trace for known, rest in flows)
        steps.append(Readings.under(WithCurrents(second, *currents), x))

    before, last = steps
    slow = np.max([last.effect(inverse.solve(b)) for b in last.rounding_sources()], axis=0)
    energy = last.energy_error() + last.energy_error(terms.rule.error)
    return last.generator, x, last.distance(before) + slow + energy


def _times(matrices: Array, x: Array) -> Array:
    """Matrices have the points first, and vectors last."""
    return np.asarray((matrices @ x.T[..., None])[..., 0].T)
