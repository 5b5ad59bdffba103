"""The kept elements of σ, and how they are laid out in one real vector.

The unknown for the ordered pair (a, b) is Re σ_ab + Im σ_ab. This packing is real, keeps the
Frobenius inner product, and puts the populations on the pairs (a, a).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.folding import UNFOLDED, Folding
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.assembly.subspaces import Subspaces
from ermea.runtime.charges import Sector
from ermea.runtime.spectra.eigenstates import Eigenstates
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.system import Array


class KeptSpace:
    """The lowest states of some sectors, with every coherence inside a cluster.

    It allocates nothing until `blocks` is asked for, so its size can be checked first.
    """

    def __init__(
        self, ranking: Ranking, counts: Counts, gap: float, folding: Folding = UNFOLDED
    ) -> None:
        self.ranking, self.counts, self.gap, self.folding = ranking, counts, gap, folding
        self.spectrum, self.batch = ranking.spectrum, ranking.batch
        self.kept = sum(counts.values())
        """The number of states, with both of two that are folded into one."""
        self.is_whole = self.kept == self.spectrum.state_count

    @cached_property
    def unknowns(self) -> int:
        """The number of kept elements of σ, likewise."""
        ranking, counts = self.folding.apart(self.ranking, self.counts)
        parts = [ranking.spectrum.energies(sector)[:count] for sector, count in counts.items()]
        energies = np.concatenate(parts)
        ends = np.append(energies[1:] - energies[:-1] > self.gap, True)
        ends[np.cumsum(list(counts.values())) - 1] = True
        return int(np.square(np.diff(np.flatnonzero(ends), prepend=-1)).sum())

    @cached_property
    def blocks(self) -> dict[Sector, Block]:
        """By the height of their sectors, which makes the generator block tridiagonal."""
        blocks, height = {}, self.spectrum.charges.height
        states = pairs = 0
        for sector in sorted(self.counts, key=lambda sector: (height(sector), sector)):
            if self.folding.home(sector) == sector:
                energies = self.spectrum.energies(sector)[: self.counts[sector]]
                block = blocks[sector] = Block.of(sector, energies, self.gap, states, pairs)
                states, pairs = block.states.stop, block.pairs.stop
        return blocks

    def block_of(self, sector: Sector) -> Block | None:
        """The one that holds a sector, if any of its states are kept."""
        return self.blocks.get(self.folding.home(sector))

    def with_gap(self, gap: float) -> KeptSpace:
        """The same states, in other clusters."""
        return KeptSpace(self.ranking, self.counts, gap, self.folding)

    @cached_property
    def state_count(self) -> int:
        """The number of states in the blocks."""
        return int(next(reversed(self.blocks.values())).states.stop)

    @cached_property
    def size(self) -> int:
        """The length of a vector."""
        return int(next(reversed(self.blocks.values())).pairs.stop)

    @property
    def has_coherences(self) -> bool:
        return self.size > self.state_count

    # By pair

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
    def splitting(self) -> Array:
        """E_a − E_b for each pair (a, b), which no gate changes."""
        energy = self.by_state(lambda states: states.energies)
        splitting: Array = energy[self.row] - energy[self.column]
        # A long-lived coherence feels even a splitting that is too small to tell two levels by.
        if self.gap > 0 and (erased := self.by_state(lambda states: states.erased)).any():
            splitting += erased[self.row] - erased[self.column]
        return splitting

    @cached_property
    def allowed(self) -> Array:
        """False for the coherences that a symmetry forbids in a steady state."""
        allowed = np.ones(self.size, bool)
        if self.spectrum.symmetry:
            allowed = self.subspace[self.row] == self.subspace[self.column]
        for block in self.blocks.values():
            allowed[block.pairs] &= self.folding.allowed(block)
        return allowed

    # By state

    def by_sector(self, value: Callable[[Sector], int]) -> Array:
        """Something that all states of a sector share."""
        return np.repeat(list(map(value, self.blocks)), [b.count for b in self.blocks.values()])

    def by_state(self, values: Callable[[Eigenstates], Array]) -> Array:
        """Something that the spectrum knows of each state."""
        states = self.spectrum.states
        parts = [values(states(sector))[: block.count] for sector, block in self.blocks.items()]
        return self.batch.lift(np.concatenate(parts))

    @cached_property
    def particles(self) -> Array:
        return self.by_sector(self.spectrum.charges.particles_in)

    @cached_property
    def height(self) -> Array:
        return self.by_sector(self.spectrum.charges.height)

    @cached_property
    def multiplicity(self) -> Array:
        """How many states each one stands for."""
        return self.by_sector(self.folding.multiplicity)

    @cached_property
    def energy(self) -> Array:
        return np.concatenate([self.ranking.energies(s)[: b.count] for s, b in self.blocks.items()])

    @cached_property
    def cost(self) -> Array:
        cost: Array = self.energy - np.multiply.outer(self.particles, self.ranking.drive.mu)
        return cost

    @cached_property
    def ground_level(self) -> Array:
        """The populations of an even mixture of the states that cost least."""
        lowest = self.cost.min()
        weights = (self.cost <= lowest + self.ranking.resolution(lowest)) * self.multiplicity
        populations: Array = weights / weights.sum()
        return populations

    @cached_property
    def subspace(self) -> Array:
        return self.by_state(lambda states: states.subspaces)

    @cached_property
    def subspaces(self) -> Subspaces:
        return Subspaces(self)

    # Vectors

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

    def unfold(self, x: Array) -> tuple[KeptSpace, Array]:
        """The same state with a block for every sector."""
        if self.folding is UNFOLDED:
            return self, x
        whole = KeptSpace(*self.folding.apart(self.ranking, self.counts), self.gap)
        return whole, np.concatenate([*self.folding.shares(self.blocks, whole.blocks, x)])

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

    def places_in(self, larger: KeptSpace) -> Array:
        """Where the pairs of this space are in one that holds them all."""
        places = []
        for sector, block in self.blocks.items():
            other = larger.blocks[sector]
            places.append(other.pairs.start + other.row_index[block.row] + block.column)
        return np.concatenate(places)

    def carry(self, x: Array, other: KeptSpace) -> Array:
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
