"""The generator as users see it: a complex matrix on the kept elements of σ."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import LinearOperator

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.errors import TooLargeError
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array

_LARGEST_SPECTRUM = 20_000


class Superoperator:
    """K(𝓔). Element j of a vector is σ[rows[j], columns[j]], counting through `state.states`."""

    def __init__(self, generator: Generator, x: Array) -> None:
        self._generator, self._space = generator, generator.space
        self.rows, self.columns = self._space.row, self._space.column
        self.steady_vector = self._space.unpack(x)

    def _unpacking(self) -> csr_array:
        """The unitary matrix from packed vectors to elements of σ."""
        identity = eye_array(self._space.size, format="csr")
        return (0.5 + 0.5j) * identity + (0.5 - 0.5j) * identity[self._space.transposed]

    def sparse(self) -> csr_array:
        """K as a SciPy sparse array."""
        unpacking = self._unpacking()
        return csr_array(unpacking @ self._generator.matrix() @ unpacking.conj().T)

    def operator(self) -> LinearOperator:
        """K as a `LinearOperator`, which builds no matrix."""
        unpacking, apply = self._unpacking(), self._generator.apply

        def multiply(vector: Array) -> Array:
            packed = unpacking.conj().T @ vector.ravel()
            result: Array = unpacking @ (apply(packed.real) + 1j * apply(packed.imag))
            return result

        return LinearOperator((self._space.size,) * 2, matvec=multiply, dtype=complex)

    def eigenvalues(self) -> Array:
        """All eigenvalues of K, from the one nearest zero outwards."""
        if self._space.size > _LARGEST_SPECTRUM:
            raise TooLargeError(
                f"the spectrum of {self._space.size:,} unknowns is past the limit of "
                f"{_LARGEST_SPECTRUM:,}: lower the threshold, or give `operator()` to an iterative "
                "eigensolver"
            )
        values = np.linalg.eigvals(self._generator.matrix().toarray()).astype(complex)
        return values[np.argsort(np.abs(values))]

    def __repr__(self) -> str:
        return (
            f"<Superoperator on {self._space.size:,} elements of {self._space.state_count} states>"
        )


def product_basis(generator: Superoperator) -> Array:
    """Its states along the last axis, with one more for each mode. S_z descends, as is usual."""
    space, spectrum = generator._space, generator._space.spectrum
    modes, levels = spectrum.modes, [mode.levels for mode in spectrum.modes.all]
    purpose = f"{space.state_count:,} states in a tensor product of {math.prod(levels):,}"
    require_memory(32.0 * math.prod(levels) * space.state_count, purpose, "Use `state.expect`.")
    basis = np.zeros((*levels, space.state_count), complex)
    for sector, block in space.blocks.items():
        places = (modes.occupations(spectrum.basis(sector), mode) for mode in range(len(modes)))
        basis[..., block.states][tuple(places)] = spectrum.vectors(sector, block.count)
    return np.flip(basis, tuple(modes.of_kind("spin")))
