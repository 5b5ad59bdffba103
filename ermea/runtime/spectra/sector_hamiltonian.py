"""A sector's Hamiltonian as something to multiply blocks of vectors with."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ermea.runtime.charges import Sector
from ermea.runtime.resources import require_memory
from ermea.runtime.spectra.fock import BitTerms, MaskOperator
from ermea.runtime.spectra.spaces import FockSpace, GroupSpace
from ermea.runtime.spectra.tall_blocks import Matrix
from ermea.runtime.system import Array

_SAMPLED_COLUMNS = 64
_FEW_ELEMENTS = 3_000_000
_SHORT_ROW = 40


class ProductHamiltonian:
    """H = Σ_k A_k ⊗ B_k, where A_k acts on the first group of modes and B_k on all others.

    Only the factors are stored. With general two-body terms that is a thousandth of the matrix.
    """

    def __init__(self, hamiltonian: MaskOperator, space: GroupSpace, sector: Sector) -> None:
        basis, mask = space.basis(sector), 2 ** space.sizes[0] - 1
        size = math.comb(space.sizes[0], sector[0])
        first, others = basis[:size] & mask, basis[::size] & ~mask
        self._shape = len(others), size
        self._dtype = hamiltonian.dtype
        alone: BitTerms = {}
        partners: dict[tuple[int, int], BitTerms] = defaultdict(dict)
        for (made, gone), value in hamiltonian.terms.items():
            own, rest = (made & mask, gone & mask), (made & ~mask, gone & ~mask)
            if rest == (0, 0):
                alone[own] = value
            else:
                # The other groups' creators move past the first group's annihilators.
                partners[own][rest] = value * (-1) ** (rest[0].bit_count() * own[1].bit_count())
        self._alone = MaskOperator(alone).sparse(first, first)
        self._pairs = [
            (elements, MaskOperator(terms).sparse(others, others))
            for own, terms in partners.items()
            for elements in MaskOperator({own: 1.0}).elements(first, first)
            if len(elements.rows)
        ]

    def __call__(self, vectors: Array) -> Array:
        others, size = self._shape
        tensor = vectors.reshape(others, size, -1).astype(np.result_type(vectors, self._dtype))
        image = self._alone @ tensor.swapaxes(0, 1).reshape(size, -1)
        result = np.ascontiguousarray(image.reshape(size, others, -1).swapaxes(0, 1), tensor.dtype)
        for (rows, columns, signs), partner in self._pairs:
            part = tensor.take(columns, axis=1)
            part *= signs[:, None]
            result[:, rows] += (partner @ part.reshape(others, -1)).reshape(part.shape)
        return result.reshape(vectors.shape)


def sector_hamiltonian(
    hamiltonian: MaskOperator,
    space: FockSpace,
    sector: Sector,
    half: sparse.csr_array | None = None,
) -> Matrix:
    """H in a sector, or in the part of it that the columns of `half` span."""
    basis = space.basis(sector)
    sample = basis[:: max(1, len(basis) // _SAMPLED_COLUMNS)]
    row_length = hamiltonian.sparse(basis, sample).nnz / len(sample)
    elements = row_length * len(basis)
    large = row_length > _SHORT_ROW and elements > _FEW_ELEMENTS
    if large and isinstance(space, GroupSpace) and len(space.sizes) > 1:
        apply = ProductHamiltonian(hamiltonian, space, sector)
        matrix = LinearOperator((len(basis),) * 2, apply, matmat=apply, dtype=hamiltonian.dtype)
        if half is None:
            return matrix
        return aslinearoperator(half.T) @ matrix @ aslinearoperator(half)
    require_memory(
        3 * elements * (hamiltonian.dtype.itemsize + 4),
        f"The Hamiltonian of the sector {sector}",
        "Use fewer modes or fewer terms.",
    )
    matrix = hamiltonian.sparse(basis, basis)
    return matrix if half is None else sparse.csr_array(half.T @ matrix @ half)
