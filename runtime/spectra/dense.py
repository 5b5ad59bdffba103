"""The complete spectrum, by dense diagonalisation of every sector."""

from __future__ import annotations

import numpy as np

from ermea.runtime.spectra.eigenbasis import Jump, Potentials, Spectrum, Transitions
from ermea.runtime.spectra.eigenstates import diagonalise
from ermea.runtime.spectra.fock import FockSpace, Sector
from ermea.runtime.system import Array, Polynomial

_SPARE_COLUMNS = 16


class DenseSpectrum(Spectrum):
    complete = True
    _noise, _residual = 1e-13, 2e-15

    def __init__(self, hamiltonian: Polynomial, space: FockSpace, channels: Array) -> None:
        super().__init__(hamiltonian, space, channels)
        for sector in self._sectors:
            matrix = self._hamiltonian.dense(space.basis(sector), space.basis(sector))
            self._states[sector] = diagonalise(matrix, space, sector, self._is_symmetric(sector))
        energies = np.concatenate([states.energies for states in self._states.values()])
        self._set_scale(float(abs(energies).max()))
        for sector, states in self._states.items():
            self._states[sector] = self._aligned(
                states.levelled(self._level_width, self._offset), sector
            )
        self._ground = np.array([self.energies(sector)[0] for sector in space.sectors])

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
