"""The equation, as far as its terms of fourth order are known.

They are dear to apply, so they are known on a few directions of σ only, and everything else sees
the second order alone. That is a matrix of low rank beside a generator that we can solve.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.low_symmetry import connected_parts
from ermea.runtime.analysis.observables import current_rows
from ermea.runtime.assembly.counting import Counted
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.terms import Image
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.direct import DirectSolver
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE

# Unknowns. The factorisation serves so many solves that it pays on more than usual.
_MOST_ELIMINATED = 3000
_FAINT, _RESOLVED = 1e-6, 0.1


class SecondOrder:
    """The generator of second order, with a faint return of everything to the lowest level.

    In blockade some states do not decay by it at all. That `damping` keeps its inverse finite, and
    is taken back wherever the fourth order is known. `rate` is about that of cotunnelling.
    """

    def __init__(self, generator: Generator, rate: float) -> None:
        self.generator, self.rate, space = generator, rate, generator.space
        self.damping = damping = _FAINT * rate
        self.solver = DirectSolver(generator, exact=space.size <= _MOST_ELIMINATED, damping=damping)
        _ = generator.leak, generator.drift  # Found once here, they serve every corrected copy.
        self.ground = np.zeros(space.size)
        self.ground[space.diagonal] = space.ground_level
        self._part = connected_parts(generator)
        self._traces = np.bincount(self._part, space.ground_level)
        reached = self._traces[self._part] > 0
        self.reached: Array = reached[space.row] & reached[space.column] & space.allowed
        """The elements of σ that the lowest level may lead to."""

    def returned(self, x: Array) -> Array:
        """The change of x if all of it went back to the lowest level that it is connected with."""
        diagonal, change = self.generator.space.diagonal, -x
        change[diagonal] += self._filling(x) * self.ground[diagonal]
        return change

    def traceless(self, source: Array, x: Array) -> Array:
        """Less the multiple of a state that has its trace, and within what is reached."""
        source = source * self.reached
        return np.asarray(source - self._filling(source)[self.generator.space.row] * x)

    def normalised(self, x: Array) -> Array:
        filling = self._filling(x)[self.generator.space.row]
        return np.divide(x, filling, out=np.zeros(len(x)), where=self.reached)

    def _filling(self, x: Array) -> Array:
        """For each state, the trace of its part over that which belongs there."""
        traces = np.bincount(self._part, x[self.generator.space.diagonal])
        return np.asarray(traces / np.where(self._traces, self._traces, 1))[self._part]


class Directions(NamedTuple):
    """Orthonormal vectors, a row each, and what the terms of fourth order make of them."""

    vectors: Array
    changes: Array
    """With the damping taken back."""

    particles: Array
    energy: Array

    responses: Array
    """The second order's solver on `changes`."""


@dataclass(frozen=True, eq=False)
class Known:
    second: SecondOrder
    directions: Directions

    @classmethod
    def nowhere(cls, second: SecondOrder) -> Known:
        generator = second.generator
        size, channels, reservoirs = generator.space.size, *map(len, current_rows(generator))
        widths = size, size, channels, reservoirs, size
        return cls(second, Directions(*(np.zeros((0, width)) for width in widths)))

    def extended(self, vectors: Array, image: Image) -> Known:
        """With more directions, and their image at the one point."""
        second = self.second
        changes, particles, energy = (each[0] for each in image)
        changes = changes - second.damping * np.array([*map(second.returned, vectors)])
        responses = np.array([*map(second.solver.solve_traceless, changes)])
        more = vectors, changes, particles, energy, responses
        return Known(second, Directions(*map(np.vstack, zip(self.directions, more, strict=True))))

    def draining(self, vectors: Array) -> Known:
        """With directions that go back to the lowest level, in place of what the terms would do."""
        changes = self.second.rate * np.array([*map(self.second.returned, vectors)])
        flows = (np.zeros((1, len(vectors), each.shape[1])) for each in self.directions[2:4])
        return self.extended(vectors, Image(changes[None], *flows))

    def image(self, x: Array) -> Image:
        """That of a vector among the directions."""
        shares = self.directions.vectors @ x
        change, particles, energy = (shares @ each for each in self.directions[1:4])
        change += self.second.damping * self.second.returned(x)
        return Image(*(each[None, None] for each in (change, particles, energy)))

    def unknown_part(self, x: Array) -> Array:
        vectors = self.directions.vectors
        for _ in range(2):
            x = x - vectors @ x @ vectors
        return x

    def rounding_error(self, readings: Readings) -> float:
        """That of a steady state by its slowest mode; infinite if rounding hides that."""
        second, solve = self.second, self.solver.solve_traceless
        sources = (second.traceless(b, readings.x) for b in readings.rounding_sources())
        change = max(map(solve, sources), key=readings.effect)
        if (error := float(readings.effect(change))) < _FAINT / 10:
            return error
        # The damping, or rounding beside it, may be all that limits the change.
        source = self.generator.apply(change)
        source -= second.damping * second.returned(self.unknown_part(change))
        missed = np.linalg.norm(solve(source) - change) / np.linalg.norm(change)
        return error if self.solver.exact and missed < _RESOLVED else np.inf

    @cached_property
    def generator(self) -> Generator:
        return _CorrectedGenerator(self)

    @cached_property
    def solver(self) -> _CorrectedSolver:
        return _CorrectedSolver(self)


class WithCurrents(Generator):
    """One of second order, with more currents as functionals: by channel, and by reservoir."""

    def __init__(self, second: Generator, particles: Array, energy: Array) -> None:
        leads, (net, size, gross) = len(second.couplings.leads), second.counted
        more = np.concatenate((second.couplings.channels_by_reservoir(particles)[:leads], energy))
        vars(self).update(vars(second))
        self._plain = second
        self.channel_flux = second.channel_flux + particles
        self.energy_flux = second.energy_flux + energy
        self.counted = Counted(net + more[: len(net)], size + np.abs(more[: len(net)]), gross)

    @property
    def second_order(self) -> Generator:
        return self._plain


class _CorrectedGenerator(WithCurrents):
    """Its products have the known terms too. Its rates and elements do not."""

    def __init__(self, known: Known) -> None:
        vectors, _, particles, energy, _ = known.directions
        super().__init__(known.second.generator, particles.T @ vectors, energy.T @ vectors)
        self._second, self._directions = known.second, known.directions

    def apply(self, x: Array) -> Array:
        return self._second.generator.apply(x) + self._added(x)

    def residual(self, x: Array) -> Array:
        return self._second.generator.residual(x) + self._added(x)

    def _added(self, x: Array) -> Array:
        known: Array = self._directions.vectors @ x @ self._directions.changes
        return known + self._second.damping * self._second.returned(x)


class _CorrectedSolver:
    """That of the second order, with Woodbury's formula for the known terms."""

    cancelled = has_dark_states = False

    def __init__(self, known: Known) -> None:
        self._known, self._plain = known, known.second.solver
        self.exact, self.trust = self._plain.exact, max(self._plain.trust, SIZEABLE)
        vectors, responses = known.directions.vectors, known.directions.responses
        # Slow states make this ill-conditioned. A solve then leaves a small residual, which is
        # all that is needed, and a product with the inverse does not.
        self._among_known = np.eye(len(vectors)) + vectors @ responses.T

    def solve_traceless(self, b: Array) -> Array:
        directions, x = self._known.directions, self._plain.solve_traceless(b)
        try:
            x -= np.linalg.solve(self._among_known, directions.vectors @ x) @ directions.responses
        except np.linalg.LinAlgError:
            raise ConvergenceError("the equation has no single steady state") from None
        return x

    def steady_state(self) -> Array:
        ground = self._known.second.ground
        return ground - self.solve_traceless(self._known.generator.residual(ground))
