"""What every spectrum offers: states by sector, and operators between them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ermea.runtime.resources import GIB, memory_limit
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates, read_only
from ermea.runtime.spectra.fock import FockSpace, Operator, Sector
from ermea.runtime.spectra.hidden_modes import OutOfReachError
from ermea.runtime.spectra.polish import RESOLUTION, Polisher
from ermea.runtime.spectra.sector_hamiltonian import sector_hamiltonian
from ermea.runtime.spectra.symmetry import Symmetry
from ermea.runtime.system import Array, Polynomial

Potentials = Sequence[float] | Array

_MOST_NOISE = 1e-10
_ENTRY_OVERHEAD = 1000


class Jump(NamedTuple):
    """A channel's operator from one sector."""

    amplitudes: tuple[complex, ...]
    entering: bool
    source: Sector
    rough: bool
    gap: float


class Transitions(NamedTuple):
    energies: Array
    matrix: Array


class Spectrum(ABC):
    """The eigenstates of a Hamiltonian. The cost of a state is E − Σ_g potentials[g] N_g."""

    complete: bool
    """Whether every state of every sector is known."""

    resolution: float
    """No level is wider than this. Within a sector, a level's energies are exactly equal."""

    symmetry: Symmetry | None
    """What keeps subspaces apart, if H and the channels share any symmetry."""

    searched: bool
    """False if a symmetry may have been missed, since the search was too costly."""

    flip: tuple[int, ...] | None
    """The permutation of modes that swaps the two groups, if there are two and H is invariant.

    The states of the sector (d, u), d < u, are then the flipped states of (u, d).
    """

    _noise: float
    """Matrix elements below this fraction of a channel's norm are rounding errors."""

    residual: float
    """The residual of an eigenvector, relative to the width of its sector's spectrum."""

    def __init__(
        self, hamiltonian: Polynomial, space: FockSpace, channels: Array, gate: float
    ) -> None:
        terms = space.terms(hamiltonian)
        if not np.isfinite(hamiltonian.coefficients).all():
            raise ValueError("the Hamiltonian has a coefficient that is NaN or infinite")
        if not all(space.conserves(*masks) for masks in terms):
            raise ValueError("the Hamiltonian does not conserve the particle number of each group")
        self._offset = float(terms.pop((0, 0), 0.0).real)
        self._space = space
        self._hamiltonian = Operator(terms)
        self.flip = space.flip(terms)
        self._gate = gate
        self.symmetry, self.searched = None, False
        with suppress(OutOfReachError):
            if len(channels):
                self.symmetry, self.searched = Symmetry.find(terms, space, channels, gate), True
        if self.flip and self.symmetry and not self.symmetry.survives_flip():
            self.flip = None
        self._sectors = [sector for sector in space.sectors if not self._is_mirror(sector)]
        self._numbers = np.array(space.sectors, float)
        self._states: dict[Sector, Eigenstates] = {}
        self._cache: OrderedDict[Jump, Transitions] = OrderedDict()
        self._cache_size = 0
        self._cache_limit = min(2 * GIB, memory_limit() / 8)

    @abstractmethod
    def lowest(self, potentials: Potentials) -> float:
        """The least cost of any state."""

    @abstractmethod
    def extend(self, potentials: Potentials, limit: float) -> None:
        """Make every state known whose cost is below `limit`."""

    @abstractmethod
    def _compute(self, jump: Jump, target: Sector, columns: int) -> Transitions:
        """At least `columns` columns of a jump between two sectors that are not mirrors."""

    def below(self, potentials: Potentials, limit: float) -> dict[Sector, int]:
        """How many states cost less than `limit`, in each sector that has any."""
        self.extend(potentials, limit)
        counts = {
            sector: int(np.count_nonzero(self.energies(sector) - shift < limit))
            for sector, shift in self._shifts(potentials).items()
        }
        return {sector: count for sector, count in counts.items() if count}

    def ground_width(self, potentials: Potentials) -> float:
        """The width of the level that costs least, whichever sectors it has states in."""
        limit = self.lowest(potentials)
        return max(
            float(states.widths[0])
            for sector, shift in self._shifts(potentials).items()
            if len((states := self._known(sector)).energies)
            and states.energies[0] - shift <= limit + states.widths[0] + 4 * math.ulp(limit)
        )

    def ground_energy(self, sector: Sector) -> float:
        """The least energy in a sector."""
        return float(self.energies(sector)[0])

    def dimension(self, sector: Sector) -> int:
        return self._space.dimension(sector)

    def energies(self, sector: Sector) -> Array:
        """The known energies, ascending. States once known never change."""
        return self._known(sector).energies

    def states(self, sector: Sector) -> Eigenstates:
        """All that is known of them. A mirror sector gives those of its image."""
        return self._known(sector)

    def basis(self, sector: Sector) -> Array:
        """The occupations that go with the rows of `vectors`. Bit m is mode m."""
        return self._space.in_mode_order(sector)[0]

    def vectors(self, sector: Sector, count: int) -> Array:
        """The first states as columns, with Jordan-Wigner signs in the order of the modes."""
        signs = self._space.in_mode_order(sector)[1]
        vectors: Array = signs[:, None] * self._vectors(sector, count)
        return vectors

    def matrix(self, polynomial: Polynomial, sector: Sector, count: int) -> Array:
        """Any operator among the first `count` states of a sector."""
        vectors = self.vectors(sector, count)
        matrix: Array = vectors.conj().T @ self.act(polynomial, sector, sector, vectors)
        return matrix

    def act(self, polynomial: Polynomial, target: Sector, source: Sector, vectors: Array) -> Array:
        """The part in `target` of what any operator makes of columns on the `basis` of `source`."""
        space, step = self._space, tuple(t - s for t, s in zip(target, source, strict=True))
        terms = space.terms(polynomial)
        operator = Operator({key: terms[key] for key in terms if space.step(*key) == step})
        after, before = (space.in_mode_order(sector)[1][:, None] for sector in (target, source))
        image: Array = operator.apply(space.basis(target), space.basis(source), before * vectors)
        image *= after
        return image

    def flip_matrix(self, sector: Sector, count: int) -> Array:
        """The flip among the first states of a sector (k, k). It is diagonal, with entries ±1."""
        if not self._is_symmetric(sector):
            raise ValueError(f"the flip is not a symmetry of the sector {sector}")
        return np.diag(self._first(sector, count).parities)

    def transitions(
        self,
        amplitudes: Array,
        entering: bool,
        source: Sector,
        columns: int,
        *,
        rough: bool = False,
        gap: float = math.inf,
    ) -> tuple[Array, Array]:
        """The energies of the states a, and ⟨a|op|b⟩ for the first states b of `source`.

        op is Σ_m amplitudes[m] c_m, or its adjoint if `entering`. The rows are the known states of
        the target sector, then pseudo-states that stand for all others in sums over smooth
        functions of energy. `rough` gives cruder pseudo-states, to estimate their error with.
        They hold for two states b that no step in energy above `gap` divides.
        The arrays are read-only.
        """
        if self.complete:
            rough, gap = False, math.inf
        jump = Jump(tuple(amplitudes.tolist()), entering, source, rough, gap)
        energies, matrix = self._transitions(jump, columns)
        return energies, matrix[:, :columns]

    def _transitions(self, jump: Jump, columns: int) -> Transitions:
        found = self._cache.get(jump)
        if found is not None and found.matrix.shape[1] >= columns:
            self._cache.move_to_end(jump)
            return found
        self._first(jump.source, columns)
        return self._remember(jump, self._derive(jump, columns))

    def _derive(self, jump: Jump, columns: int) -> Transitions:
        """Reduce a jump to one whose first amplitude is 1, between sectors that are stored."""
        target = self._target(jump)
        pivot = next(filter(None, jump.amplitudes))
        if abs(pivot - 1) > 1e-15:
            unit = tuple(value / pivot for value in jump.amplitudes)
            energies, matrix = self._transitions(jump._replace(amplitudes=unit), columns)
            pivot = pivot if pivot.imag else pivot.real
            return Transitions(energies, matrix * (pivot.conjugate() if jump.entering else pivot))
        if self.flip and (self._is_mirror(jump.source) or self._is_mirror(target)):
            flipped = tuple(jump.amplitudes[mode] for mode in self.flip)
            mirror = jump._replace(amplitudes=flipped, source=jump.source[::-1])
            energies, matrix = self._transitions(mirror, columns)
            if self._is_symmetric(jump.source):
                matrix = matrix * self._known(jump.source).parities[: matrix.shape[1]]
            if self._is_symmetric(target):
                parities, matrix = self._known(target).parities, matrix.copy()
                matrix[: len(parities)] *= parities[:, None]
            return Transitions(energies, matrix)
        return self._compute(jump, target, columns)

    def _target(self, jump: Jump) -> Sector:
        return self._space.target(np.array(jump.amplitudes), jump.entering, jump.source)

    def _image(self, jump: Jump, target: Sector, columns: slice) -> Array:
        """op|b⟩ in the occupation basis."""
        operator = self._space.ladder(np.array(jump.amplitudes), jump.entering)
        bases = self._space.basis(target), self._space.basis(jump.source)
        return operator.apply(*bases, self._known(jump.source).vectors[:, columns])

    def _overlaps(self, jump: Jump, target: Sector, image: Array, columns: slice) -> Array:
        """The known states' share of `image`, with exact zeros where selection rules hold."""
        matrix: Array = self._known(target).vectors.conj().T @ image
        noise = self.least_elements(target, jump.source, columns)
        matrix[abs(matrix) < noise * math.hypot(*map(abs, jump.amplitudes))] = 0
        if self.symmetry:
            subspaces = self._known(jump.source).subspaces[columns]
            matrix[self._known(target).subspaces[:, None] != subspaces] = 0
        return matrix

    def blur(self, sector: Sector) -> Array:
        """For each known state, the part of a channel's norm below which an element counts as 0."""
        states = self._known(sector)
        mixing = TYPICAL * states.errors / states.gaps()
        # Closer levels mix too much for that, and interfere through elements of any size.
        return np.where(mixing < _MOST_NOISE, np.maximum(mixing, self._noise), 0.0)

    def least_elements(self, target: Sector, source: Sector, columns: slice) -> Array:
        """The same for each pair of a target and a source state."""
        rows, others = self.blur(target)[:, None], self.blur(source)[columns]
        least: Array = np.maximum(rows, others) * (rows > 0) * (others > 0)
        return least

    def _polisher(self, sector: Sector) -> Polisher:
        space, symmetry = self._space, self.symmetry
        return Polisher(
            lambda vectors: sector_hamiltonian(self._hamiltonian, space, sector) @ vectors,
            self._hamiltonian.diagonal_sizes(space.basis(sector)) + self._gate * sum(sector),
            None if symmetry is None else partial(symmetry.matrix, sector),
        )

    def _parities(self, sector: Sector) -> tuple[int, ...]:
        """The eigenvalues of the flip in a sector, or 0 if it is no symmetry of the sector."""
        if not self._is_symmetric(sector):
            return (0,)
        return (1, -1) if self.dimension(sector) > 1 else ((-1) ** sector[0],)

    def _remember(self, jump: Jump, transitions: Transitions) -> Transitions:
        self._forget(jump)
        self._cache[jump] = Transitions(*map(read_only, transitions))
        self._cache_size += transitions.matrix.nbytes + _ENTRY_OVERHEAD
        while self._cache_size > self._cache_limit and len(self._cache) > 1:
            self._forget(next(iter(self._cache)))
        return transitions

    def _forget(self, jump: Jump) -> None:
        if jump in self._cache:
            self._cache_size -= self._cache.pop(jump).matrix.nbytes + _ENTRY_OVERHEAD

    def _set_scale(self, scale: float) -> None:
        """Fix the resolution from the largest |energy| without the identity term."""
        self.resolution = RESOLUTION * scale + 2 * math.ulp(self._offset)

    def _shifts(self, potentials: Potentials) -> dict[Sector, float]:
        shifts = (self._numbers @ np.asarray(potentials, float)).tolist()
        return dict(zip(self._space.sectors, shifts, strict=True))

    def _is_mirror(self, sector: Sector) -> bool:
        return self.flip is not None and sector[0] < sector[1]

    def _is_symmetric(self, sector: Sector) -> bool:
        return self.flip is not None and sector[0] == sector[1]

    def _stored(self, sector: Sector) -> Sector:
        return sector[::-1] if self._is_mirror(sector) else sector

    def _known(self, sector: Sector) -> Eigenstates:
        return self._states[self._stored(sector)]

    def _first(self, sector: Sector, count: int) -> Eigenstates:
        states = self._known(sector)
        if not 0 <= count <= len(states.energies):
            raise ValueError(
                f"{count} states of the sector {sector} are wanted, "
                f"but {len(states.energies)} are known"
            )
        return states.first(count)

    def _vectors(self, sector: Sector, count: int) -> Array:
        vectors = self._first(sector, count).vectors
        return self._space.flipped(sector[::-1], vectors) if self._is_mirror(sector) else vectors
