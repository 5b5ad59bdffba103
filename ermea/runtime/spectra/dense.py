"""The complete spectrum, by dense diagonalisation of every sector."""

from __future__ import annotations

import numpy as np

from ermea.runtime.spectra.eigenbasis import Jump, Potentials, Spectrum, Transitions
from ermea.runtime.spectra.eigenstates import Eigenstates, eigenpairs, joined
from ermea.runtime.spectra.fock import FockSpace, Sector
from ermea.runtime.spectra.polish import Range
from ermea.runtime.system import Array, Polynomial

_SPARE_COLUMNS = 16


class DenseSpectrum(Spectrum):
    complete = True
    _noise, residual = 1e-13, 2e-15

    def __init__(
        self, hamiltonian: Polynomial, space: FockSpace, channels: Array, gate: float
    ) -> None:
        super().__init__(hamiltonian, space, channels, gate)
        found = {sector: self._diagonalised(sector) for sector in self._sectors}
        self._set_scale(float(abs(np.concatenate([s.energies for s in found.values()])).max()))
        self._states = {sector: states.levelled(self._offset) for sector, states in found.items()}
        self._ground = np.array([self.energies(sector)[0] for sector in space.sectors])

    def _diagonalised(self, sector: Sector) -> Eigenstates:
        """If the flip is a symmetry of the sector, each state has a definite parity."""
        basis, found = self._space.basis(sector), {}
        matrix = self._hamiltonian.dense(basis, basis)
        for parity in self._parities(sector):
            if parity:
                half = self._space.parity_basis(sector, parity)
                energies, vectors = eigenpairs(half.T @ matrix @ half)
                found[parity] = energies, half @ vectors
            else:
                found[1] = eigenpairs(matrix)
        top = max(energies[-1] for energies, _ in found.values())
        known = Range(min(energies[0] for energies, _ in found.values()), top, following=top)
        polished = self._polisher(sector)
        return joined([polished(*pairs, parity, known) for parity, pairs in found.items()])

    def lowest(self, potentials: Potentials) -> float:
        return float((self._ground - self._numbers @ np.asarray(potentials, float)).min())

    def extend(self, potentials: Potentials, limit: float) -> None:
        """Every state is known already."""

    def _compute(self, jump: Jump, target: Sector, columns: int) -> Transitions:
        energies = self.energies(target)
        reverse = self._cache.get(jump._replace(entering=not jump.entering, source=target))
        if reverse is not None and reverse.matrix.shape[1] == len(energies):
            return Transitions(energies, np.ascontiguousarray(reverse.matrix.conj().T))
        earlier = [self._cache[jump].matrix] if jump in self._cache else []
        new = slice(earlier[0].shape[1] if earlier else 0, columns * 3 // 2 + _SPARE_COLUMNS)
        matrix = self._overlaps(jump, target, self._image(jump, target, new), new)
        return Transitions(energies, np.hstack([*earlier, matrix]))
