"""A symmetry of H that swaps sectors in pairs, so that one of each pair need be diagonalised."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ermea.runtime.charges import Sector
from ermea.runtime.modes import Modes
from ermea.runtime.spectra.fock import BitTerms
from ermea.runtime.spectra.spaces import FockSpace, GroupSpace
from ermea.runtime.system import Array, JumpOperator
from ermea.runtime.terms import jump_operator
from ermea.runtime.tolerances import HALF_THE_DIGITS, SUM_ROUNDING

if TYPE_CHECKING:
    from ermea.runtime.spectra.symmetry import Symmetry


class Mirror:
    """As it is here, it changes nothing."""

    def image(self, sector: Sector) -> Sector:
        """Of a sector, of a step in the charges, or of anything else that has one for each."""
        return sector

    def stored(self, sector: Sector) -> Sector:
        """The one of a sector and its image that stands for both."""
        return sector

    def operator(self, operator: JumpOperator) -> JumpOperator:
        return operator

    def vectors(self, sector: Sector, vectors: Array) -> Array:
        """Columns of a sector as columns of its image."""
        return vectors

    def parities(self, sector: Sector) -> tuple[int, ...]:
        """The mirror's eigenvalues in a sector, or only 0 if it does not split the sector."""
        return (0,)

    def half(self, sector: Sector, parity: int) -> sparse.csr_array | None:
        """Orthonormal columns that span the states of one parity; None for the whole sector."""
        return None


NO_MIRROR = Mirror()


class SpinFlip(Mirror):
    """Swaps two groups of modes. The states of (d, u), d < u, are the flipped ones of (u, d)."""

    def __init__(self, space: GroupSpace) -> None:
        self._space, self._size = space, space.sizes[0]
        partner = dict(zip(space.order, np.roll(space.order, self._size).tolist(), strict=True))
        self.permutation = tuple(partner[mode] for mode in sorted(partner))

    def image(self, sector: Sector) -> Sector:
        return sector[::-1]

    def stored(self, sector: Sector) -> Sector:
        return sector[::-1] if sector[0] < sector[1] else sector

    def operator(self, operator: JumpOperator) -> JumpOperator:
        return _permuted(operator, self.permutation, self._space.modes)

    def vectors(self, sector: Sector, vectors: Array) -> Array:
        up, down = (math.comb(self._size, count) for count in sector)
        swapped = vectors.reshape(down, up, -1).swapaxes(0, 1).reshape(vectors.shape)
        return -swapped if sector[0] * sector[1] % 2 else swapped

    def parities(self, sector: Sector) -> tuple[int, ...]:
        if sector[0] != sector[1]:
            return (0,)
        return (1, -1) if 0 < sector[0] < self._size else ((-1) ** sector[0],)

    def half(self, sector: Sector, parity: int) -> sparse.csr_array | None:
        if not parity:
            return None
        return _pair_basis(math.comb(self._size, sector[0]), parity * (-1) ** sector[0])

    def keeps_terms(self, terms: BitTerms) -> bool:
        size, low = self._size, (1 << self._size) - 1
        for (made, gone), value in terms.items():
            # Creators and annihilators have the same count in each group, so their signs cancel.
            image = (made >> size | (made & low) << size, gone >> size | (gone & low) << size)
            if abs(terms.get(image, 0) - value) > SUM_ROUNDING * abs(value):
                return False
        return True

    def keeps_subspaces(self, symmetry: Symmetry) -> bool:
        rng = np.random.default_rng(0)
        for sector, size in self._space.dimensions.items():
            vectors = rng.normal(size=(size, 2)) / size**0.5
            flipped = symmetry.matrix(self.image(sector), self.vectors(sector, vectors))
            if np.abs(flipped - symmetry.matrix(sector, vectors)).max() > HALF_THE_DIGITS:
                return False
        return True


def find_mirror(terms: BitTerms, space: FockSpace, symmetry: Symmetry | None) -> Mirror:
    if (
        not isinstance(space, GroupSpace)
        or len(space.sizes) != 2
        or space.sizes[0] != space.sizes[1]
    ):
        return NO_MIRROR
    flip = SpinFlip(space)
    holds = flip.keeps_terms(terms) and (symmetry is None or flip.keeps_subspaces(symmetry))
    return flip if holds else NO_MIRROR


@lru_cache(maxsize=256)
def _permuted(operator: JumpOperator, images: tuple[int, ...], modes: Modes) -> JumpOperator:
    def moved(factors: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(images[mode] for mode in factors)

    return jump_operator((((moved(a), moved(b)), value) for (a, b), value in operator), modes)


@cache
def _pair_basis(size: int, symmetry: int) -> sparse.csr_array:
    """A basis of the (anti)symmetric square matrices, flattened. Sparse unless it is tiny."""
    i, j = np.triu_indices(size, 0 if symmetry > 0 else 1)
    weights = np.where(i == j, 0.5, math.sqrt(0.5))
    rows = np.concatenate([i * size + j, j * size + i]).astype(np.int32)
    columns = np.tile(np.arange(len(i), dtype=np.int32), 2)
    values = np.concatenate([weights, symmetry * weights])
    basis = sparse.csr_array((values, (rows, columns)), shape=(size * size, len(i)))
    return basis.toarray() if size <= 6 else basis
