"""The known eigenstates of a sector, and dense diagonalisation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ermea.runtime.system import Array

TYPICAL = 0.2
"""An element of H between two states is off by up to this part of their `errors`."""


class Eigenstates(NamedTuple):
    """Each array has the states along its last axis."""

    energies: Array
    vectors: Array

    parities: Array
    """Eigenvalues of the mirror, and 1 where it does not apply."""

    subspaces: Array
    """Which of the subspaces that a symmetry keeps apart; 0 if there is none."""

    errors: Array
    """The rounding error of each energy."""

    widths: Array
    """Energies closer than this are one level."""

    erased: Array
    """What `levelled` took from each energy, where that is more than rounding."""

    member: Array
    """Which sector of a bundle; 0 if the sector is no bundle."""

    def levelled(self, offset: float) -> Eigenstates:
        """In ascending order, with one energy for each degenerate level, moved by `offset`."""
        states = self
        if len(self.energies) > 1 and np.diff(self.energies).min() <= self.widths.max():
            order = np.argsort(self.energies, kind="stable")
            widths, level = self.widths[order], np.zeros(len(order), int)
            apart = np.diff(self.energies[order]) > np.maximum(widths[1:], widths[:-1])
            level[order[1:]] = np.cumsum(apart)
            energies = (np.bincount(level, self.energies) / np.bincount(level))[level]
            erased = self.erased + self.energies - energies
            erased[np.abs(erased) < self.errors] = 0
            states = self._replace(energies=energies, erased=erased)
            states = states.take(np.argsort(level, kind="stable"))
        return Eigenstates(*map(read_only, states._replace(energies=states.energies + offset)))

    def gaps(self) -> Array:
        """The distance from each state to the nearest other level of its own sector."""
        order = np.argsort(self.member, kind="stable")
        energies, member = self.energies[order], self.member[order]
        steps = np.full(len(order) + 1, np.inf)
        np.subtract(energies[1:], energies[:-1], out=steps[1:-1], where=member[1:] == member[:-1])
        level, between = np.cumsum(steps[:-1] != 0), steps[steps != 0]
        gaps = np.empty(len(order))
        gaps[order] = np.minimum(between[level - 1], between[level])
        return gaps

    def take(self, which: Array | slice) -> Eigenstates:
        if isinstance(which, slice):
            return Eigenstates(*(array[..., which] for array in self))
        return Eigenstates(*(array.take(which, axis=-1) for array in self))

    def first(self, count: int) -> Eigenstates:
        return self.take(slice(count))


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def joined(parts: Sequence[Eigenstates]) -> Eigenstates:
    if len(parts) == 1:
        return parts[0]
    return Eigenstates(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Like `eigh`, but a large constant on the diagonal costs no accuracy. Overwrites `matrix`."""
    centre = matrix[0, 0].real if len(matrix) else 0.0
    matrix.flat[:: len(matrix) + 1] -= centre
    energies, vectors = np.linalg.eigh(matrix)
    return energies + centre, vectors
