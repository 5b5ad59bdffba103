"""All eigenpairs of a large Hermitian matrix below a rising energy.

The method is subspace iteration with Chebyshev filters. It works on a block that is wider than the
wanted states, so that degenerate levels are no special case, and stops only in a gap.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ermea.runtime.errors import ConvergenceError
from ermea.runtime.spectra.eigenstates import eigenpairs
from ermea.runtime.spectra.lanczos import Survey, nothing_below
from ermea.runtime.spectra.tall_blocks import (
    Matrix,
    in_chunks,
    inner,
    orthonormalise,
    project_out,
    random_vectors,
    rescaled,
)
from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED, ERROR_FLOOR, MOST_NOISE, SUM_ROUNDING

BLOCK_COPIES = 6
"""How many arrays of the block's size are alive at once."""

# These three are fractions of the spectrum's width.
_RESIDUAL = ERROR_FLOOR
_WIDE_GAP = 5e-4
_LEAST_LEAD = 2e-3

_MAX_ROUNDS = 300
_MAX_DEGREE = 100
_MAX_RESTARTS = 4
_QUICK_PROOF_STEPS = 200
_PROOF_STEPS = 20_000


class LowStates(NamedTuple):
    """Converged eigenpairs, in the order found. Every other eigenvalue is above `floor`.

    `spare` holds approximations to the next states, to start from when more are wanted.
    """

    energies: Array
    vectors: Array
    spare: Array
    floor: float

    @classmethod
    def none(cls, size: int, dtype: DTypeLike, floor: float) -> LowStates:
        return cls(np.empty(0), np.empty((size, 0), dtype), np.empty((size, 0), dtype), floor)

    def plus(self, energies: Array, vectors: Array, spare: Array, floor: float) -> LowStates:
        energies = np.concatenate([self.energies, energies])
        return LowStates(energies, np.hstack([self.vectors, vectors]), spare.copy(), floor)


def block_width(count: float) -> int:
    """How many vectors it takes to find `count` states quickly."""
    return int(1.4 * count) + 8


class Eigensolver:
    """`reserve` is called with a number of vectors before that many are allocated."""

    def __init__(
        self,
        matrix: Matrix,
        survey: Survey,
        rng: np.random.Generator,
        reserve: Callable[[int], None],
    ) -> None:
        self._matrix, self._survey, self._rng, self._reserve = matrix, survey, rng, reserve
        self._size = matrix.shape[0]
        magnitude = max(abs(survey.bottom), abs(survey.top))
        self._tolerance = _RESIDUAL * survey.width + SUM_ROUNDING * magnitude

    def extend(self, states: LowStates, target: float) -> LowStates:
        """Add states until the floor is at least `target`. The earlier ones stay as they are."""
        if target >= self._survey.top:
            return self.diagonalise(states)
        if not states.spare.size and self._proves(states.vectors, target, _QUICK_PROOF_STEPS):
            return states._replace(floor=target)
        for _ in range(_MAX_RESTARTS):
            states = self._converge(states, target)
            if states.floor == math.inf or self._proves(states.vectors, states.floor, _PROOF_STEPS):
                return states
            # The block has missed a state, so its spare vectors are no use.
            states, target = states._replace(spare=states.spare[:, :0]), states.floor
        raise ConvergenceError(
            f"the eigensolver could not verify that it has every state below {target:.6g}; "
            "spectrum='dense' needs no iteration"
        )

    def diagonalise(self, states: LowStates) -> LowStates:
        """Add all other states, by dense diagonalisation."""
        self._reserve(BLOCK_COPIES * self._size)
        known, count = states.vectors, self._size - len(states.energies)
        matrix = self._apply(np.eye(self._size, dtype=known.dtype))
        # Lift the known states above all others.
        matrix += (
            known * (self._survey.top + self._survey.width - states.energies)
        ) @ known.conj().T
        energies, vectors = eigenpairs(matrix)
        return states.plus(energies[:count], vectors[:, :count], known[:, :0], math.inf)

    def _proves(self, known: Array, energy: float, steps: int) -> bool:
        return nothing_below(self._matrix, known, energy, steps, self._rng)

    def _converge(self, states: LowStates, target: float) -> LowStates:
        known, block, old = states.vectors, states.spare, len(states.energies)
        width = max(block_width(max(old, 0.7 * self._survey.count_below(target))) - old, 8)
        for _ in range(_MAX_ROUNDS):
            width = max(width, block.shape[1])
            if 3 * (old + width) > self._size:
                return self.diagonalise(states)
            self._reserve(BLOCK_COPIES * width + 2 * old)
            if width > block.shape[1]:
                block = np.hstack([block, self._newcomers(known, block, width - block.shape[1])])
            energies, block, residuals = self._rayleigh_ritz(known, block)
            count, floor = self._cut(energies, target)
            pending = residuals > self._tolerance
            if count < len(energies):
                settled = residuals[count] < (energies[count] - floor) / 2
                if settled and not pending[:count].any():
                    return states.plus(energies[:count], block[:, :count], block[:, count:], floor)
            width = max(width, block_width(old + count) - old)
            if energies[-1] - floor < _LEAST_LEAD * self._survey.width:
                width = max(width, block_width(len(energies)))
            elif width < 1.1 * len(energies):
                width = len(energies)
            if pending.any():
                edge = max(energies[-1], floor + _LEAST_LEAD * self._survey.width)
                worst = residuals[:count].max(initial=self._tolerance) / self._tolerance
                degree = self._degree(edge, energies[pending][0], floor, worst)
                block[:, pending] = self._filter(block[:, pending], edge, degree)
        raise ConvergenceError(
            f"the states below {target:.6g} did not converge in {_MAX_ROUNDS} rounds; "
            "spectrum='dense' needs no iteration"
        )

    def _newcomers(self, known: Array, block: Array, count: int) -> Array:
        """Random vectors, filtered until they lie near the low end of what is still missing."""
        survey = self._survey
        total = known.shape[1] + block.shape[1] + count
        beyond = np.searchsorted(np.cumsum(survey.counts), 2 * total)
        edge = min(survey.nodes[min(beyond, len(survey.nodes) - 1)], survey.top - survey.width / 2)
        vectors = random_vectors(self._rng, self._size, count, known.dtype)
        degree = min(_MAX_DEGREE, math.ceil(12 / self._rate(edge, survey.bottom)))
        return self._filter(project_out(known, vectors), edge, degree)

    def _rayleigh_ritz(self, known: Array, block: Array) -> tuple[Array, Array, Array]:
        """Ritz values, Ritz vectors and residual norms, in the block's span outside `known`."""
        block = project_out(known, project_out(known, block))
        block /= np.linalg.norm(block, axis=0)
        block, _ = orthonormalise(block, CANCELLED, known)
        image = self._apply(block)
        energies, rotation = eigenpairs(inner(block, image))
        block, image = block @ rotation, image @ rotation
        image -= block * energies
        return energies, block, np.linalg.norm(project_out(known, image), axis=0)

    def _cut(self, energies: Array, target: float) -> tuple[int, float]:
        """How many Ritz values precede the first clear gap above `target`, and a floor in it."""
        starts = np.maximum(np.concatenate([[target], energies]), target)
        gaps = energies - starts[:-1]
        spacing = (energies[-1] - energies[0]) / len(energies)
        wide = _WIDE_GAP * self._survey.width
        clear = np.flatnonzero(gaps > np.clip(2 * spacing, wide / 20, wide))
        if not len(clear):
            return len(energies), float(starts[-1])
        return int(clear[0]), float(starts[clear[0]] + gaps[clear[0]] / 20)

    def _rate(self, edge: float, energy: float) -> float:
        """The log of what one degree of the filter multiplies a state below `edge` by."""
        return math.acosh(1 + 2 * max(edge - energy, 0) / (self._survey.top - edge)) + MOST_NOISE

    def _degree(self, edge: float, lowest: float, floor: float, worst: float) -> int:
        """Enough to shrink residuals by `worst`, unless low states would then swamp the block."""
        needed = max(math.log(10 * worst) / self._rate(edge, floor), 10)
        safe = min(13 / self._rate(edge, lowest), 27 / self._rate(edge, self._survey.bottom))
        return math.ceil(min(needed, safe, _MAX_DEGREE))

    def _filter(self, vectors: Array, edge: float, degree: int) -> Array:
        """Apply the Chebyshev polynomial that stays within ±1 from `edge` to the spectrum's top."""
        centre, radius = (self._survey.top + edge) / 2, (self._survey.top - edge) / 2
        doubled = rescaled(self._matrix, centre, radius / 2)

        def polynomial(previous: Array) -> Array:
            current: Array = doubled @ previous / 2
            for _ in range(degree - 1):
                image = doubled @ current
                image -= previous
                previous, current = current, image
            return current

        return in_chunks(polynomial, vectors)

    def _apply(self, vectors: Array) -> Array:
        return in_chunks(self._matrix.__matmul__, vectors)
