"""The complete spectrum, by dense diagonalisation of every sector."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ermea.runtime.charges import Sector
from ermea.runtime.spectra.eigenstates import Eigenstates, eigenpairs, joined
from ermea.runtime.spectra.fock_spectrum import FockSpectrum
from ermea.runtime.spectra.polish import Range
from ermea.runtime.spectra.spaces import FockSpace
from ermea.runtime.spectra.spectrum import Potentials, Transitions
from ermea.runtime.spectra.transition_cache import TransitionKey
from ermea.runtime.system import JumpOperator, Polynomial
from ermea.runtime.terms import adjoint

_SPARE_COLUMNS = 16


class DenseSpectrum(FockSpectrum):
    def __init__(
        self, hamiltonian: Polynomial, space: FockSpace, jumps: Sequence[JumpOperator], gate: float
    ) -> None:
        super().__init__(hamiltonian, space, jumps, gate)
        found = {sector: self._diagonalised(sector) for sector in self._sectors}
        self._set_scale(float(abs(np.concatenate([s.energies for s in found.values()])).max()))
        self._states = {sector: states.levelled(self._offset) for sector, states in found.items()}
        self._ground = np.array([self.energies(sector)[0] for sector in self.dimensions])

    def _diagonalised(self, sector: Sector) -> Eigenstates:
        """If the mirror maps the sector to itself, each state has a definite parity."""
        basis, found = self._space.basis(sector), {}
        matrix = self._hamiltonian.dense(basis, basis)
        for parity in self.mirror.parities(sector):
            if (half := self.mirror.half(sector, parity)) is not None:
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

    def _key(
        self, operator: JumpOperator, source: Sector, rough: bool, gap: float
    ) -> TransitionKey:
        """There are no pseudo-states for the last two to shape."""
        return TransitionKey(operator, source, False, math.inf)

    def _compute(self, key: TransitionKey, target: Sector, columns: int) -> Transitions:
        energies = self.energies(target)
        back = key._replace(operator=adjoint(key.operator), source=target)
        reverse = self._cache.get(back)
        if reverse is not None and reverse.matrix.shape[1] == len(energies):
            return Transitions(energies, np.ascontiguousarray(reverse.matrix.conj().T))
        earlier = [] if (known := self._cache.get(key)) is None else [known.matrix]
        new = slice(earlier[0].shape[1] if earlier else 0, columns * 3 // 2 + _SPARE_COLUMNS)
        matrix = self._overlaps(key, target, self._image(key, target, new), new)
        return Transitions(energies, np.hstack([*earlier, matrix]))
