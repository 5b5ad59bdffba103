"""A preconditioner for pumps that are as fast as H, as in a driven cavity.

Then no coherence turns faster than it decays, and the eigenbasis is of no help. But a rate that
does not depend on energy leaves H and the jumps sparse among the occupations, where an LU
factorisation is cheap. It takes every rate as constant, and the iteration mends the difference.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ermea.runtime.assembly.folding import UNFOLDED
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.couplings import Couplings
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.resources import memory_limit
from ermea.runtime.spectra.spectrum import Spectrum
from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED, NOISE, RESOLUTION

# With fewer pairs for each state, the elimination in the eigenbasis is as sparse.
_FEWEST_PAIRS = 8

# Past these, the matrix itself takes longer to build than an iteration without it.
_MOST_UNKNOWNS, _LONGEST_ROW = 400_000, 60


def pump_mixes_levels(spectrum: Spectrum, couplings: Couplings) -> bool:
    """Whether a pump is among the fastest couplings, and outpaces the spacing of the levels."""
    if not couplings.drive.is_pumped or not spectrum.is_plain:
        return False
    strength = couplings.strength[~couplings.drive.thermal[couplings.reservoir]].max()
    energies = spectrum.energies(max(spectrum.dimensions, key=spectrum.dimensions.__getitem__))
    return bool(
        10 * strength >= couplings.strongest and strength * len(energies) > np.ptp(energies)
    )


class SparseEquation(NamedTuple):
    matrix: sparse.csr_array

    work: float
    """About the operations that its factorisation takes."""

    @classmethod
    def of(cls, generator: Generator) -> SparseEquation | None:
        """None if it is of no use, or too large."""
        space = generator.space
        few = space.size < _FEWEST_PAIRS * space.state_count
        if few or not pump_mixes_levels(space.spectrum, generator.couplings):
            return None
        plain = space.is_whole and space.gap == np.inf and space.folding is UNFOLDED
        if not plain or space.size > _MOST_UNKNOWNS or (matrix := _matrix(generator)) is None:
            return None
        place, elements = np.argsort(reverse_cuthill_mckee(abs(matrix))), matrix.tocoo()
        band = float(np.abs(place[elements.row] - place[elements.col]).max())
        return (
            cls(matrix, space.size * band**2) if 64 * space.size * band < memory_limit() else None
        )


def _matrix(generator: Generator) -> sparse.csr_array | None:
    """On σ among the occupations, laid out like the pairs."""
    space, spectrum = generator.space, generator.space.spectrum
    drifts, parts = {}, []
    for sector, block in space.blocks.items():
        vectors, energies = spectrum.vectors(sector, block.count), spectrum.energies(sector)
        drifts[block] = -1j * _thinned((vectors * (energies - energies[0])) @ vectors.conj().T)
    for source, target, link, _ in generator.cut_links:
        assert target is not None
        weights, identity = np.square(np.abs(link.L)), np.eye(source.count)
        flux = generator.flux[link.ends.couplings][:, space.diagonal[source.states]].sum(axis=1)
        for k, total, weight in zip(
            link.ends.couplings, flux, weights.sum(axis=(0, 2)), strict=True
        ):
            jump = generator.couplings.all[k].operator.polynomial
            L = _thinned(spectrum.act(jump, target.sector, source.sector, identity))
            if L.nnz**2 > _LONGEST_ROW * space.size:
                return None
            rate = abs(total) / (weight or 1.0)
            drifts[source] = drifts[source] - rate / 2 * (L.conj().T @ L)
            parts.append((target, source, rate * sparse.kron(L, L.conj(), "coo")))
    if (
        sum(2 * drift.nnz * block.count for block, drift in drifts.items())
        > _LONGEST_ROW * space.size
    ):
        return None
    parts += [(x, x, sparse.kronsum(drift.conj(), drift, "coo")) for x, drift in drifts.items()]
    placed = [(x.data, x.row + to.pairs.start, x.col + of.pairs.start) for to, of, x in parts]
    values, *places = map(np.concatenate, zip(*placed, strict=True))
    return sparse.csr_array((values, tuple(places)), (space.size,) * 2)


def _thinned(matrix: Array) -> sparse.csr_array:
    return sparse.csr_array(np.where(np.abs(matrix) > RESOLUTION * np.abs(matrix).max(), matrix, 0))


class SparseSolver:
    """It serves only where there is a single steady state, by a wide margin."""

    exact = has_dark_states = cancelled = False
    trust = CANCELLED

    def __init__(self, equation: SparseEquation, generator: Generator) -> None:
        space, self._fastest = generator.space, float(np.abs(generator.decay).max())
        self._space, places = space, (0 * space.diagonal, space.diagonal)
        trace = sparse.csr_array(
            (np.full(space.state_count, self._fastest), places), equation.matrix.shape
        )
        try:
            self._factors = splu(sparse.csc_array(equation.matrix + trace))
        except RuntimeError:
            raise ConvergenceError("the generator is singular") from None
        probe = np.random.default_rng(0).normal(size=space.size)
        jumps = self._fastest * np.abs(self._factors.solve(probe + 0j)).max()
        if not jumps * NOISE < 1:
            raise ConvergenceError("the generator is nearly singular")
        source = np.zeros(space.size, complex)
        source[0] = self._fastest
        self._state = pack(_rotated(space, self._factors.solve(source), back=True))

    def steady_state(self) -> Array:
        return self._state

    def solve_traceless(self, b: Array) -> Array:
        space = self._space
        solved = self._factors.solve(_rotated(space, space.unpack(b), back=False))
        x = space.pack_half(_rotated(space, solved, back=True) / 2)
        x -= space.trace(x) * self._state
        return x


def _rotated(space: KeptSpace, sigma: Array, *, back: bool) -> Array:
    """From the eigenstates to the occupations, or back."""
    parts = []
    for sector, block in space.blocks.items():
        vectors = space.spectrum.vectors(sector, block.count)
        turn = vectors.conj().T if back else vectors
        parts.append((turn @ sigma[block.pairs].reshape(block.count, -1) @ turn.conj().T).ravel())
    return np.concatenate(parts)
