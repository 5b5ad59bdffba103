"""A spectrum on the occupations of the modes, whichever method finds its states."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ermea.runtime.charges import Sector
from ermea.runtime.spectra.eigenstates import Eigenstates
from ermea.runtime.spectra.hidden_modes import OutOfReachError
from ermea.runtime.spectra.mirror import find_mirror
from ermea.runtime.spectra.polish import Polisher
from ermea.runtime.spectra.sector_hamiltonian import sector_hamiltonian
from ermea.runtime.spectra.spaces import FockSpace
from ermea.runtime.spectra.spectrum import Spectrum, Transitions
from ermea.runtime.spectra.symmetry import find_symmetry
from ermea.runtime.spectra.transition_cache import TransitionCache, TransitionKey
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.terms import norm_of
from ermea.runtime.tolerances import EPSILON, RESOLUTION


class FockSpectrum(Spectrum):
    """It holds the states of the sectors that the mirror calls stored."""

    def __init__(
        self, hamiltonian: Polynomial, space: FockSpace, jumps: Sequence[JumpOperator], gate: float
    ) -> None:
        super().__init__(space.modes, space.dimensions)
        terms = space.terms(hamiltonian)
        if not np.isfinite(hamiltonian.coefficients).all():
            raise ValueError("the Hamiltonian has a coefficient that is NaN or infinite")
        if any(any(space.step(*masks)) for masks in terms):
            raise ValueError("the Hamiltonian does not conserve the charges")
        self._offset = float(terms.pop((0, 0), 0.0).real)
        self._space, self._hamiltonian, self._gate = space, space.operator(terms), gate
        self.searched = False
        with suppress(OutOfReachError):
            if jumps:
                self.symmetry, self.searched = find_symmetry(hamiltonian, space, jumps, gate), True
        self.mirror = find_mirror(terms, space, self.symmetry)
        self._sectors = [s for s in space.dimensions if self.mirror.stored(s) == s]
        self._states: dict[Sector, Eigenstates] = {}
        self._cache = TransitionCache()

    @abstractmethod
    def _compute(self, key: TransitionKey, target: Sector, columns: int) -> Transitions:
        """At least `columns` columns of a jump between two stored sectors."""

    @property
    def nbytes(self) -> int:
        """About the memory that it holds."""
        states = sum(array.nbytes for states in self._states.values() for array in states)
        return states + self._cache.nbytes + 8 * self.state_count

    def states(self, sector: Sector) -> Eigenstates:
        return self._states[self.mirror.stored(sector)]

    def basis(self, sector: Sector) -> Array:
        return self._space.in_mode_order(sector)[0]

    def vectors(self, sector: Sector, count: int) -> Array:
        self._require_known(sector, count)
        stored, vectors = self.mirror.stored(sector), self.states(sector).vectors[:, :count]
        if stored != sector:
            vectors = self.mirror.vectors(stored, vectors)
        signed: Array = self._space.in_mode_order(sector)[1][:, None] * vectors
        return signed

    def act(self, polynomial: Polynomial, target: Sector, source: Sector, vectors: Array) -> Array:
        return self._space.act(polynomial, target, source, vectors)

    def transitions(
        self,
        operator: JumpOperator,
        source: Sector,
        columns: int,
        *,
        rough: bool = False,
        gap: float = math.inf,
    ) -> Transitions:
        energies, matrix = self._transitions(self._key(operator, source, rough, gap), columns)
        return Transitions(energies, matrix[:, :columns])

    def _key(
        self, operator: JumpOperator, source: Sector, rough: bool, gap: float
    ) -> TransitionKey:
        return TransitionKey(operator, source, rough, gap)

    def _transitions(self, key: TransitionKey, columns: int) -> Transitions:
        found = self._cache.get(key)
        if found is None or found.matrix.shape[1] < columns:
            self._require_known(key.source, columns)
            found = self._derive(key, columns)
            self._cache.put(key, found)
        return found

    def _derive(self, key: TransitionKey, columns: int) -> Transitions:
        """Reduce a jump to one whose first coefficient is 1, between sectors that are stored."""
        source, mirror, (_, pivot) = key.source, self.mirror, key.operator[0]
        target = self._space.target(key.operator, source)
        if abs(pivot - 1) > 4 * EPSILON:
            unit = key._replace(operator=key.operator.over(pivot))
            energies, matrix = self._transitions(unit, columns)
            return Transitions(energies, matrix * (pivot if pivot.imag else pivot.real))
        # A spin flip may lead from a stored sector to one that is not, and so does its image.
        no_better = mirror.stored(target) == target or mirror.image(source) != source
        if mirror.stored(source) == source and no_better:
            return self._compute(key, target, columns)
        image = key._replace(operator=mirror.operator(key.operator), source=mirror.image(source))
        energies, matrix = self._transitions(image, columns)
        if mirror.image(source) == source:
            matrix = matrix * self.states(source).parities[: matrix.shape[1]]
        if mirror.image(target) == target:
            parities, matrix = self.states(target).parities, matrix.copy()
            matrix[: len(parities)] *= parities[:, None]
        return Transitions(energies, matrix)

    def _image(self, key: TransitionKey, target: Sector, columns: slice) -> Array:
        """L|b⟩ in the occupation basis."""
        bases = self._space.basis(target), self._space.basis(key.source)
        vectors = self.states(key.source).vectors[:, columns]
        return self._space.jump(key.operator).apply(*bases, vectors)

    def _overlaps(self, key: TransitionKey, target: Sector, image: Array, columns: slice) -> Array:
        """The known states' share of `image`, with exact zeros where selection rules hold."""
        matrix: Array = self.states(target).vectors.conj().T @ image
        noise = self.least_elements(target, key.source, columns)
        matrix[abs(matrix) < noise * norm_of(key.operator, self.modes)] = 0
        if self.symmetry:
            subspaces = self.states(key.source).subspaces[columns]
            matrix[self.states(target).subspaces[:, None] != subspaces] = 0
        return matrix

    def _polisher(self, sector: Sector) -> Polisher:
        space, symmetry = self._space, self.symmetry
        gates = self._gate * self.charges.particles_in(sector)
        return Polisher(
            lambda vectors: sector_hamiltonian(self._hamiltonian, space, sector) @ vectors,
            self._hamiltonian.diagonal_sizes(space.basis(sector)) + gates,
            None if symmetry is None else partial(symmetry.matrix, sector),
        )

    def _set_scale(self, scale: float) -> None:
        """Fix the resolution from the largest |energy| without the identity term."""
        self.resolution = RESOLUTION * scale + 2 * math.ulp(self._offset)

    def _require_known(self, sector: Sector, count: int) -> None:
        known = len(self.energies(sector))
        if not 0 <= count <= known:
            raise ValueError(
                f"{count} states of the sector {sector} are wanted, but {known} are known"
            )
