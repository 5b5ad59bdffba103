"""The kept elements of σ, and how they are laid out in one real vector.

The unknown for the ordered pair (a, b) is Re σ_ab + Im σ_ab. This packing is real, keeps the
Frobenius inner product, and puts the populations on the pairs (a, a).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ermea.runtime.assembly.subspaces import Subspaces
from ermea.runtime.system import Array

if TYPE_CHECKING:
    from ermea.runtime.assembly.landscape import Landscape
    from ermea.runtime.spectra.eigenstates import Eigenstates
    from ermea.runtime.spectra.spectrum import Sector

# Smaller matrix products cost more in calls than they save in arithmetic.
_TILE = 16

NO_COHERENCES = -1.0
"""A gap that puts every state in a cluster of its own, degenerate or not."""


def cluster_edges(energies: Array, gap: float) -> Array:
    """Where clusters start, and the last one ends: a step in energy above `gap` starts one."""
    steps = np.flatnonzero(energies[1:] - energies[:-1] > gap)
    return np.concatenate(([0], steps + 1, [len(energies)]))


def cluster_means(energies: Array, gap: float) -> Array:
    """For each state, the mean energy of its cluster."""
    edges = cluster_edges(energies, gap)
    sizes = np.diff(edges)
    return np.repeat(np.add.reduceat(energies, edges[:-1]) / sizes, sizes)


def count_unknowns(landscape: Landscape, counts: Mapping[Sector, int], gap: float) -> int:
    """The size of a space, without building it."""
    energies = landscape.spectrum.energies
    return sum(
        int(np.square(np.diff(cluster_edges(energies(sector)[:count], gap))).sum())
        for sector, count in counts.items()
    )


def _pairs(edges: Array) -> tuple[Array, Array, Array]:
    """The row and column of every element of diagonal blocks, and index[row] + column."""
    sizes = np.diff(edges)
    width = np.repeat(sizes, sizes)
    index = np.cumsum(width) - width - np.repeat(edges[:-1], sizes)
    row = np.repeat(np.arange(edges[-1]), width)
    return row, np.arange(len(row)) - index[row], index


@dataclass(frozen=True, eq=False)
class Block:
    """The kept states of one sector, and the pairs among them, counted within the sector."""

    sector: Sector
    edges: Array
    states: slice
    pairs: slice
    row: Array
    column: Array
    row_index: Array

    @classmethod
    def of(
        cls, sector: Sector, energies: Array, gap: float, first_state: int, first_pair: int
    ) -> Block:
        edges = cluster_edges(energies, gap)
        row, column, row_index = _pairs(edges)
        states = slice(first_state, first_state + len(energies))
        pairs = slice(first_pair, first_pair + len(row))
        return cls(sector, edges, states, pairs, row, column, row_index)

    @property
    def count(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def transposed(self) -> Array:
        transposed: Array = self.row_index[self.column] + self.row
        return transposed

    @cached_property
    def tiles(self) -> list[tuple[slice, slice]]:
        """Runs of whole clusters, as states and as a place in a buffer of square matrices."""
        edges = [0]
        for start, end in pairwise(self.edges.tolist()):
            if end - edges[-1] > _TILE and start > edges[-1]:
                edges.append(start)
        edges.append(self.count)
        places = [0, *np.cumsum(np.diff(edges) ** 2).tolist()]
        return [
            (slice(*states), slice(*place))
            for states, place in zip(pairwise(edges), pairwise(places), strict=True)
        ]

    @cached_property
    def in_tiles(self) -> Array | slice:
        """The place of each pair in the buffer of tiles."""
        if len(self.tiles) == len(self.edges) - 1:
            return slice(None)
        edges = np.array([0, *(states.stop for states, _ in self.tiles)])
        places: Array = _pairs(edges)[2][self.row] + self.column
        return places

    def tiled(self, values: Array) -> list[Array]:
        """Values on the pairs as dense diagonal blocks, with zeros between the clusters."""
        if not isinstance(self.in_tiles, slice):
            buffer = np.zeros(self.tiles[-1][1].stop, values.dtype)
            buffer[self.in_tiles] = values
            values = buffer
        return [
            values[place].reshape(states.stop - states.start, -1) for states, place in self.tiles
        ]

    def dense(self, values: Array, count: int | None = None) -> Array:
        """Values on the pairs as a matrix among the first `count` states."""
        count = self.count if count is None else min(count, self.count)
        end = int(np.searchsorted(self.row, count))
        inside = np.flatnonzero(self.column[:end] < count)
        matrix = np.zeros((count, count, *values.shape[1:]), values.dtype)
        matrix[self.row[inside], self.column[inside]] = values[inside]
        return matrix


class Space:
    """The lowest states of some sectors, with every coherence inside a cluster.

    Sectors are ordered by particle number, which makes the generator block tridiagonal.

    A folded space serves a system that is symmetric under a spin flip. It holds a sector and its
    mirror image in one block, as their sum. Folding is exact for everything that the flip leaves
    alone.
    """

    def __init__(
        self, landscape: Landscape, counts: Mapping[Sector, int], gap: float, folded: bool = False
    ) -> None:
        self.landscape, self.counts, self.gap, self.folded = landscape, counts, gap, folded
        self.blocks: dict[Sector, Block] = {}
        self.state_count = self.size = 0
        for sector in sorted(counts, key=lambda sector: (sum(sector), sector)):
            if self.home(sector) == sector:
                energies = landscape.spectrum.energies(sector)[: counts[sector]]
                block = Block.of(sector, energies, gap, self.state_count, self.size)
                self.blocks[sector] = block
                self.state_count, self.size = block.states.stop, block.pairs.stop

    def home(self, sector: Sector) -> Sector:
        """The sector whose block holds this one."""
        return max(sector, sector[::-1]) if self.folded else sector

    def link_copies(self, sector: Sector) -> int:
        """2 where the up and the down links of a sector are mirror images into one block."""
        return 2 if self.folded and sector == sector[::-1] else 1

    @cached_property
    def row(self) -> Array:
        return np.concatenate([b.row + b.states.start for b in self.blocks.values()])

    @cached_property
    def column(self) -> Array:
        return np.concatenate([b.column + b.states.start for b in self.blocks.values()])

    @cached_property
    def transposed(self) -> Array:
        return np.concatenate([b.transposed + b.pairs.start for b in self.blocks.values()])

    @cached_property
    def diagonal(self) -> Array:
        """The place of each state's population."""
        return np.flatnonzero(self.row == self.column)

    @cached_property
    def energy(self) -> Array:
        return np.concatenate(
            [self.landscape.energies(sector)[: b.count] for sector, b in self.blocks.items()]
        )

    @cached_property
    def particles(self) -> Array:
        return np.repeat([sum(s) for s in self.blocks], [b.count for b in self.blocks.values()])

    @cached_property
    def state_copies(self) -> Array:
        """For each state, 2 if it also stands for its mirror image, and otherwise 1."""
        copies = [1 + (self.folded and sector != sector[::-1]) for sector in self.blocks]
        return np.repeat(copies, [block.count for block in self.blocks.values()])

    @cached_property
    def cost(self) -> Array:
        cost: Array = self.energy - self.landscape.mu * self.landscape.lift(self.particles)
        return cost

    @cached_property
    def ground_level(self) -> Array:
        """The populations of an even mixture of the states that cost least."""
        lowest = self.cost.min()
        weights = (self.cost <= lowest + self.landscape.resolution(lowest)) * self.state_copies
        populations: Array = weights / weights.sum()
        return populations

    def by_state(self, values: Callable[[Eigenstates], Array]) -> Array:
        """Something that the spectrum knows of each state."""
        states = self.landscape.spectrum.states
        return np.concatenate([values(states(s))[: b.count] for s, b in self.blocks.items()])

    @cached_property
    def subspace(self) -> Array:
        return self.by_state(lambda states: states.subspaces)

    @cached_property
    def subspaces(self) -> Subspaces:
        return Subspaces(self)

    @cached_property
    def splitting(self) -> Array:
        """E_a − E_b for each pair (a, b), which no gate changes."""
        energy = self.by_state(lambda states: states.energies)
        splitting: Array = energy[self.row] - energy[self.column]
        # A long-lived coherence feels even a splitting that is too small to tell two levels by.
        if self.gap > 0 and (erased := self.by_state(lambda states: states.erased)).any():
            splitting += erased[self.row] - erased[self.column]
        return splitting

    def unpack(self, x: Array) -> Array:
        """The elements of σ on the pairs."""
        other = x[self.transposed]
        sigma = np.empty(x.shape, complex)
        np.add(x, other, out=sigma.real)
        np.subtract(x, other, out=sigma.imag)
        sigma *= 0.5
        return sigma

    def pack_half(self, half: Array) -> Array:
        """The vector of half + half†."""
        whole = half.take(self.transposed)
        np.conjugate(whole, out=whole)
        whole += half
        return pack(whole)

    @cached_property
    def allowed(self) -> Array:
        """False for the coherences that a symmetry forbids in a steady state.

        A folded generator feeds those between an even and an odd state, since it sees only one of
        each two mirror images.
        """
        allowed = np.ones(self.size, bool)
        if self.landscape.spectrum.symmetry:
            allowed = self.subspace[self.row] == self.subspace[self.column]
        for sector, block in self.blocks.items():
            if self.link_copies(sector) > 1:
                parity = np.diagonal(self.landscape.spectrum.flip_matrix(sector, block.count))
                allowed[block.pairs] &= parity[block.row] == parity[block.column]
        return allowed

    def unfold(self, x: Array) -> tuple[Space, Array]:
        """The same state with a block for every sector."""
        if not self.folded:
            return self, x
        whole = Space(self.landscape, self.counts, self.gap)
        shares = [
            x[self.blocks[self.home(sector)].pairs] / len({sector, sector[::-1]})
            for sector in whole.blocks
        ]
        return whole, np.concatenate(shares)

    def trace(self, x: Array) -> Array:
        trace: Array = x[self.diagonal].sum(axis=0)
        return trace

    def matrices(self, x: Array) -> dict[Sector, Array]:
        sigma = self.unpack(x)
        return {sector: block.dense(sigma[block.pairs]) for sector, block in self.blocks.items()}

    def lowest_eigenvalue(
        self, x: Array, leading: int | None = None, below: float = np.inf
    ) -> Array:
        """Of σ, with coherences among the `leading` states of each sector only.

        The result is exact only where it is less than `below`.
        """
        lowest: Array = x[self.diagonal].min(axis=0)
        sigma = self.unpack(x)
        for block in self.blocks.values():
            if len(block.row) > block.count:
                matrix = np.moveaxis(block.dense(sigma[block.pairs], leading), (0, 1), (-2, -1))
                # Gershgorin's discs clear most matrices far more cheaply than eigenvalues do.
                diagonal = np.diagonal(matrix, axis1=-2, axis2=-1).real
                suspect = (2 * diagonal - np.abs(matrix).sum(axis=-1)).min(axis=-1) < below
                bound = np.full(suspect.shape, np.inf)
                bound[suspect] = np.linalg.eigvalsh(matrix[suspect])[:, 0]
                lowest = np.minimum(lowest, bound)
        return lowest

    def places_in(self, larger: Space) -> Array:
        """Where the pairs of this space are in one that holds them all."""
        places = []
        for sector, block in self.blocks.items():
            other = larger.blocks[sector]
            places.append(other.pairs.start + other.row_index[block.row] + block.column)
        return np.concatenate(places)

    def carry(self, x: Array, other: Space) -> Array:
        """A vector of this space in another: cut where that is smaller, and padded with zeros."""
        carried = np.zeros(other.size)
        if other.size < self.size:
            carried[:] = x[other.places_in(self)]
        else:
            carried[self.places_in(other)] = x
        return carried


def pack(hermitian: Array) -> Array:
    """The vector of a Hermitian matrix on the pairs; its dot product with σ's is Tr(Qσ)."""
    return hermitian.real + hermitian.imag if np.iscomplexobj(hermitian) else hermitian
