"""From an eigensolver's output to eigenstates that are as accurate as their own energies allow.

An eigensolver's errors go with the whole width of a spectrum. Under a huge repulsion, that is far
more than the low levels deserve, so these are diagonalised once more among themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ermea.runtime.spectra.eigenstates import Eigenstates, eigenpairs, joined
from ermea.runtime.system import Array
from ermea.runtime.tolerances import EPSILON, RESOLUTION, SUM_ROUNDING

# Energies are one level if they differ by less than RESOLUTION of the range they were found in,
# and this part of the terms that they sum, whose rounding is better known.
_TERM_RESOLUTION = 3 * SUM_ROUNDING
_ROUNDING = 2 * EPSILON
# States stand apart if the gap above them is this many times their own scale.
_WALL = 1e3


class Range(NamedTuple):
    """The ends of the spectrum that some states come from, and where its next state may be."""

    bottom: float
    top: float
    following: float = np.inf


@dataclass(frozen=True)
class Polisher:
    """For one sector."""

    hamiltonian: Callable[[Array], Array]
    """Multiplies vectors."""

    term_sizes: Array
    """For each row of a vector, the summed moduli of the terms on H's diagonal."""

    subspace_matrix: Callable[[Array], Array] | None
    """If there is a symmetry: between vectors, the operator that numbers its subspaces."""

    def __call__(self, energies: Array, vectors: Array, parity: int, known: Range) -> Eigenstates:
        """The energies ascend, and end at a gap."""
        spread = known.top - known.bottom
        tiers = []
        while count := self._below_wall(energies, known, spread):
            gap = np.append(energies, known.following)[count] - energies[count - 1]
            if count < len(energies):
                tiers.append(self._tier(energies[count:], vectors[:, count:], parity, spread))
            low = vectors[:, :count]
            image = self.hamiltonian(low)
            energies, rotation = eigenpairs(low.conj().T @ image)
            vectors, known = low @ rotation, Range(min(energies[0], known.bottom), energies[-1])
            # What the vectors hold of the states above counts with its square.
            residual = np.linalg.norm(image @ rotation - vectors * energies, axis=0).max()
            spread = max(known.top - known.bottom, residual**2 / gap / _ROUNDING)
        tiers.append(self._tier(energies, vectors, parity, spread))
        return joined(tiers[::-1])

    @staticmethod
    def _below_wall(energies: Array, known: Range, spread: float) -> int:
        """How many states lie under the highest gap that dwarfs them; 0 if there is none."""
        if not len(energies) or _WALL * _TERM_RESOLUTION * abs(energies[0]) > RESOLUTION * spread:
            return 0
        gaps = np.diff(energies, append=known.following)
        scale = energies - known.bottom + np.abs(energies) * (_TERM_RESOLUTION / RESOLUTION)
        walls = np.flatnonzero((gaps > _WALL * scale) & (gaps > spread / _WALL) & (gaps < np.inf))
        return int(walls[-1]) + 1 if len(walls) else 0

    def _tier(self, energies: Array, vectors: Array, parity: int, spread: float) -> Eigenstates:
        ones, subspaces = np.ones(len(energies)), np.zeros(len(energies), int)
        if self.subspace_matrix is not None and len(energies):
            energies, rotation, subspaces = _separated(energies, self.subspace_matrix(vectors))
            vectors = vectors @ rotation
        size = (self.term_sizes @ np.square(np.abs(vectors))).max(initial=0.0)
        errors = _ROUNDING * (spread + size) * ones
        widths = (RESOLUTION * spread + _TERM_RESOLUTION * size) * ones
        rest = errors, widths, 0 * ones, np.zeros_like(subspaces)
        return Eigenstates(energies, vectors, parity * ones, subspaces, *rest)


def _separated(energies: Array, subspace_matrix: Array) -> tuple[Array, Array, Array]:
    """Energies, vectors and subspaces of states that each lie in one subspace."""
    numbers, rotation = np.linalg.eigh(subspace_matrix)
    subspaces, new = np.rint(numbers).astype(int), np.empty(len(energies))
    for subspace in np.unique(subspaces):
        inside = subspaces == subspace
        basis = rotation[:, inside]
        new[inside], turn = np.linalg.eigh(basis.conj().T * (energies - energies[0]) @ basis)
        rotation[:, inside] = basis @ turn
    order = np.argsort(new)
    return energies[0] + new[order], rotation[:, order], subspaces[order]
