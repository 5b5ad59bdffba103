"""The known eigenstates of a sector, and dense diagonalisation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ermea.runtime.spectra.fock import FockSpace, Sector
from ermea.runtime.system import Array


class Eigenstates(NamedTuple):
    """Energies, vectors as columns, and eigenvalues of the flip (1 where it does not apply)."""

    energies: Array
    vectors: Array
    parities: Array

    def levelled(self, resolution: float, offset: float) -> Eigenstates:
        """In ascending order, with one energy for each degenerate level, moved by `offset`."""
        energies, vectors, parities = self
        if len(energies) > 1 and (energies[1:] - energies[:-1]).min() <= resolution:
            order = np.argsort(energies, kind="stable")
            level = np.zeros(len(order), int)
            level[order[1:]] = np.cumsum(np.diff(energies[order]) > resolution)
            energies = (np.bincount(level, energies) / np.bincount(level))[level]
            order = np.argsort(level, kind="stable")
            energies, vectors, parities = energies[order], vectors.take(order, 1), parities[order]
        return Eigenstates(*map(read_only, (energies + offset, vectors, parities)))

    def first(self, count: int) -> Eigenstates:
        return Eigenstates(self.energies[:count], self.vectors[:, :count], self.parities[:count])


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


def diagonalise(matrix: Array, space: FockSpace, sector: Sector, symmetric: bool) -> Eigenstates:
    """All states of a sector. If the flip is a symmetry of it, each has a definite parity."""
    if not symmetric:
        return Eigenstates(*eigenpairs(matrix), np.ones(len(matrix)))
    if len(matrix) == 1:
        return Eigenstates(matrix[0].real, np.ones_like(matrix), np.array([(-1.0) ** sector[0]]))
    parts = []
    for parity in (1, -1):
        basis = space.parity_basis(sector, parity)
        energies, vectors = eigenpairs(basis.T @ matrix @ basis)
        parts.append(Eigenstates(energies, basis @ vectors, np.full(len(energies), float(parity))))
    return joined(parts)
