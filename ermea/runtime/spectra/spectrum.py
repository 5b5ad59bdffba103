"""What the solver needs of a Hamiltonian: states by sector, and jump operators between them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ermea.runtime.charges import Sector
from ermea.runtime.modes import Modes
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.spectra.mirror import NO_MIRROR
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.tolerances import NOISE, SUM_ROUNDING

if TYPE_CHECKING:
    from ermea.runtime.spectra.symmetry import Symmetry

Potentials = Sequence[float] | Array
"""What a unit of each charge takes from a state's cost."""

Counts = Mapping[Sector, int]
"""How many of its lowest states each sector contributes."""


class Transitions(NamedTuple):
    """The energies of some states a, and ⟨a|L|b⟩."""

    energies: Array
    matrix: Array


class Spectrum(ABC):
    """The eigenstates of a Hamiltonian. The cost of a state is E − potentials · sector.

    The defaults are those of a spectrum that knows every state, and no symmetry.
    """

    complete = True
    """Whether every state is known from the start. `outlook.py` alone asks."""

    resolution: float
    """No level is wider than this. Within a sector, a level's energies are exactly equal."""

    symmetry: Symmetry | None = None
    """What keeps subspaces apart, if H and the jump operators share any symmetry."""

    searched = True
    """False if a symmetry may have been missed, since the search was too costly."""

    mirror = NO_MIRROR

    noise = 10 * SUM_ROUNDING
    """Matrix elements below this fraction of an operator's norm are rounding errors."""

    residual = SUM_ROUNDING / 5
    """The residual of an eigenvector, relative to the width of its sector's spectrum."""

    def __init__(self, modes: Modes, dimensions: Counts) -> None:
        self.modes, self.charges, self.dimensions = modes, modes.charges, dimensions
        self.state_count = sum(dimensions.values())
        self._numbers = np.array(list(dimensions), float)
        self.most_charge = float(np.abs(self._numbers).sum(axis=1).max())

    @abstractmethod
    def states(self, sector: Sector) -> Eigenstates:
        """The known ones, ascending. States once known never change."""

    @abstractmethod
    def transitions(
        self,
        operator: JumpOperator,
        source: Sector,
        columns: int,
        *,
        rough: bool = False,
        gap: float = math.inf,
    ) -> Transitions:
        """From the first states b of `source`. The arrays are read-only.

        The rows are the known states of the target sector, then pseudo-states that stand for all
        others in sums over smooth functions of energy. They hold for two states b that no step in
        energy above `gap` divides. `rough` gives cruder ones, to estimate their error with.
        """

    @abstractmethod
    def lowest(self, potentials: Potentials) -> float:
        """The least cost of any state."""

    @abstractmethod
    def basis(self, sector: Sector) -> Array:
        """The masks of `Modes` that go with the rows of `vectors`."""

    @abstractmethod
    def vectors(self, sector: Sector, count: int) -> Array:
        """The first states as columns, with Jordan-Wigner signs in the order of the modes."""

    @abstractmethod
    def act(self, polynomial: Polynomial, target: Sector, source: Sector, vectors: Array) -> Array:
        """The part in `target` of what any operator makes of columns on the `basis` of `source`."""

    @property
    def is_plain(self) -> bool:
        """Whether it knows every state, and no symmetry."""
        return self.complete and self.symmetry is None and self.mirror is NO_MIRROR

    def extend(self, potentials: Potentials, limit: float) -> None:  # noqa: B027
        """Make every state known whose cost is below `limit`."""

    def exclusive(self) -> AbstractContextManager[object]:
        """Within this, no other thread makes more states known."""
        return nullcontext()

    def free_limit(self, limit: float) -> float:
        """The highest cost up to which states come for the price of those below `limit`."""
        return math.inf

    def require_every_state(self, reason: str, advice: str) -> None:  # noqa: B027
        """Refuse what cannot do with the low states."""

    def merged(self, states: Eigenstates) -> Array:
        """Which states the method put into one level, though it could tell them apart."""
        return np.zeros(len(states.energies), bool)

    def energies(self, sector: Sector) -> Array:
        return self.states(sector).energies

    def ground_energy(self, sector: Sector) -> float:
        return float(self.energies(sector)[0])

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
            if len((states := self.states(sector)).energies)
            and states.energies[0] - shift <= limit + states.widths[0] + 4 * math.ulp(limit)
        )

    def matrix(self, polynomial: Polynomial, sector: Sector, count: int) -> Array:
        """Any operator among the first `count` states of a sector."""
        vectors = self.vectors(sector, count)
        matrix: Array = vectors.conj().T @ self.act(polynomial, sector, sector, vectors)
        return matrix

    def blur(self, states: Eigenstates) -> Array:
        """For each state, the part of an operator's norm below which an element counts as 0."""
        mixing = TYPICAL * states.errors / states.gaps()
        # Closer levels mix too much for that, and interfere through elements of any size.
        return np.where(mixing < NOISE, np.maximum(mixing, self.noise), 0.0)

    def least_elements(self, target: Sector, source: Sector, columns: slice) -> Array:
        """The same for each pair of a target and a source state."""
        rows = self.blur(self.states(target))[:, None]
        others = self.blur(self.states(source))[columns]
        least: Array = np.maximum(rows, others) * (rows > 0) * (others > 0)
        return least

    def _shifts(self, potentials: Potentials) -> dict[Sector, float]:
        shifts = (self._numbers @ np.asarray(potentials, float)).tolist()
        return dict(zip(self.dimensions, shifts, strict=True))
