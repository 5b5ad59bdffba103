"""The generator on blocks of σ that belong to two sectors, or to two levels of one.

A jump moves both sides of σ by the same step, so blocks whose sectors differ by the same charges
form a closed system. A kernel sees the two sectors of a block as one, with the direct sum of their
jump operators. The unknowns are complex: the adjoint blocks are implied.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.generator import CutLink, Generator
from ermea.runtime.assembly.link import Energies, Link
from ermea.runtime.assembly.products import LinkProducts, gain_block, sum_over_targets
from ermea.runtime.charges import ChargeStep, Sector, SectorPair
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array

_BYTES_PER_ELEMENT = 64


class Pairs(NamedTuple):
    """Elements of one block, as states counted within each of its two sectors."""

    row: Array
    column: Array


class BlockLinks:
    """The links of a kept space, joined for the two sectors of a block. They are made once."""

    def __init__(self, generator: Generator) -> None:
        self.kernel, self.space = generator.links.kernels[0], generator.space
        self.charges = generator.couplings.charges
        self._generator = Generator(
            generator.links, generator.space, generator.virtual_threshold, coherent=True
        )
        self._leaving: dict[Sector, dict[ChargeStep, CutLink]] = {s: {} for s in self.space.blocks}
        for cut in self._generator.cut_links:
            ends = cut.virtual.ends
            self._leaving[ends.source][self.charges.step(ends.target, ends.source)] = cut
        self._gains: dict[SectorPair, dict[SectorPair, Link]] = {}
        self._losses: dict[SectorPair, list[Link]] = {}

    @cached_property
    def drift(self) -> dict[Sector, Array]:
        """G of each sector. It is zero between clusters."""
        values = self._generator.drift
        return {s: block.dense(values[block.pairs]) for s, block in self.space.blocks.items()}

    def frequencies(self, sectors: SectorPair) -> Array:
        """E_a − E_b for each element of a block."""
        first, second = map(self._energies, sectors)
        frequencies: Array = first[:, None] - second - self._offset(sectors)
        return frequencies

    def resolution(self, sectors: SectorPair) -> Array:
        """For each element of a block: frequencies closer than this to its own are equal to it."""
        states, blocks = self.space.spectrum.states, self.space.blocks
        first, second = (states(sector).widths[: blocks[sector].count] for sector in sectors)
        gates = abs(self._offset(sectors))
        resolution: Array = first[:, None] + second + 16 * math.ulp(gates)
        return resolution

    def gains(self, sectors: SectorPair) -> dict[SectorPair, Link]:
        """By the block that they lead to. The states of the first sector come first."""
        if sectors not in self._gains:
            first, second = (self._leaving[sector] for sector in sectors)
            both = [(first[step].kept, second[step].kept) for step in first if step in second]
            self._gains[sectors] = {
                (left.ends.target, right.ends.target): self._joined(left, sectors[1], right)
                for left, right in both
                if len(left.L) and len(right.L)
            }
        return self._gains[sectors]

    def losses(self, sectors: SectorPair) -> list[Link]:
        """Those that leave the first sector. The second gives only its energies."""
        if sectors not in self._losses:
            links = (cut.virtual for cut in self._leaving[sectors[0]].values())
            self._losses[sectors] = [self._joined(x, sectors[1], None) for x in links if len(x.L)]
        return self._losses[sectors]

    def _energies(self, sector: Sector) -> Array:
        return self.space.spectrum.energies(sector)[: self.space.blocks[sector].count]

    def _offset(self, sectors: SectorPair) -> float:
        """How far the gates raise the second sector above the first."""
        return float(self.space.ranking.offset_between(*sectors[::-1]))

    def _joined(self, left: Link, sector: Sector, right: Link | None) -> Link:
        offset, energies = self._offset((left.ends.source, sector)), self._energies(sector)
        if right is None:
            cuts = self._leaving[sector].values()
            means = next((cut.virtual.sources.mean for cut in cuts), energies)
            nothing = np.zeros((0, len(left.ends.couplings), len(energies)))
            right = replace(
                left.part(slice(0), slice(0)), L=nothing, sources=Energies(energies, means)
            )
        rows, channels, columns = left.L.shape
        L = np.zeros(
            (rows + len(right.L), channels, columns + len(energies)),
            np.result_type(left.L, right.L),
        )
        L[:rows, :, :columns], L[rows:, :, columns:] = left.L, right.L
        sources = _appended(left.sources, right.sources, offset)
        targets = _appended(left.targets, right.targets, offset)
        return replace(left, L=L, sources=sources, targets=targets).filtered()


def _appended(first: Energies, second: Energies, offset: float) -> Energies:
    return Energies(*(np.append(a, b + offset) for a, b in zip(first, second, strict=True)))


class CoherenceGenerator:
    """K + i `carrier` on some elements of blocks with one difference of charges.

    Taking out the frequency `carrier` leaves a slow motion, however fast the elements turn.
    """

    def __init__(self, links: BlockLinks, pairs: Mapping[SectorPair, Pairs]) -> None:
        self._links, self._kernel, self.pairs = links, links.kernel, pairs
        ends = list(accumulate(len(elements.row) for elements in pairs.values()))
        self.spans = dict(zip(pairs, map(slice, [0, *ends], ends), strict=False))
        self.size = ends[-1]
        self.frequency = np.concatenate([links.frequencies(key)[pairs[key]] for key in pairs])
        self.carrier = float(self.frequency.min() + self.frequency.max()) / 2
        # A fermion that jumps passes an odd operator with a change of sign.
        self._sign = -1 if links.charges.is_odd(links.charges.step(*next(iter(pairs)))) else 1

    @property
    def pace(self) -> float:
        """About the largest modulus of an eigenvalue."""
        drift = max(np.abs(self._links.drift[s]).max() for sectors in self.pairs for s in sectors)
        return float(np.ptp(self.frequency) / 2 + 2 * drift)

    def apply(self, x: Array) -> Array:
        """By matrix products if the blocks are whole and the kernel factorises."""
        change: Array = self._by_products(x) if self._factorises else self.matrix @ x
        return change

    # Element by element

    @cached_property
    def matrix(self) -> sparse.csr_array:
        count = sum(
            len(elements.row) * len(self.pairs[target].row)
            for source, elements in self.pairs.items()
            for target in (source, *self._gains(source))
        )
        purpose = f"{self._kernel.name!r}, element by element on {self.size:,} coherences,"
        require_memory(_BYTES_PER_ELEMENT * count, purpose, "Set or narrow `window`.")
        steps = np.arange(self.size)
        with np.errstate(all="ignore"):
            parts = [(steps, steps, self._rotation), *self._elements()]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((self._finite(values), (rows, columns)), (self.size,) * 2)

    def _elements(self) -> Iterator[tuple[Array, Array, Array]]:
        blocks, summand = self._links.space.blocks, self._kernel.gain_elements
        for source, (row, column) in self.pairs.items():
            start = self.spans[source].start
            output, place, values = self._loss_elements(source, row, column)
            yield start + output, start + place, values
            output, place, values = self._loss_elements(source[::-1], column, row)
            yield start + output, start + place, values.conj()
            b, d = row, column + blocks[source[0]].count
            for target, link in self._gains(source).items():
                a, c = self.pairs[target].row, self.pairs[target].column + blocks[target[0]].count
                gain = gain_block(summand, link, a, c, b, d)
                gain = gain + gain_block(summand, link, c, a, d, b).conj()
                output, place = np.nonzero(gain)
                values = self._sign * gain[output, place]
                yield self.spans[target].start + output, start + place, values

    def _loss_elements(
        self, sectors: SectorPair, row: Array, column: Array
    ) -> tuple[Array, Array, Array]:
        """L†Lσ, which acts on the rows within a cluster."""
        block, summand = self._links.space.blocks[sectors[0]], self._kernel.loss_elements
        cluster = np.searchsorted(block.edges, row, side="right")
        output, place = np.nonzero((column[:, None] == column) & (cluster[:, None] == cluster))
        d, b, z = row[output], row[place], column[place] + block.count
        if summand is None:
            return output, place, self._links.drift[sectors[0]][d, b]
        values = np.zeros(len(d), complex)
        for link in self._links.losses(sectors):
            values += sum_over_targets(summand, link.filters, link, d, b, z).sum(axis=0)
        return output, place, values

    # By matrix products

    @cached_property
    def _factorises(self) -> bool:
        return self._links.space.gap == np.inf and self._kernel.factorises

    def _by_products(self, x: Array) -> Array:
        assert self._kernel.gain is not None
        blocks, change = self._links.space.blocks, self._rotation * x
        for source, span in self.spans.items():
            sigma = np.zeros([blocks[sector].count for sector in source], complex)
            sigma[self.pairs[source]] = x[span]
            loss = self._loss(source, sigma) + self._loss(source[::-1], sigma.conj().T).conj().T
            change[span] += loss[self.pairs[source]]
            tiles = [_with_adjoint(sigma)]
            for target, link in self._gains(source).items():
                products = LinkProducts(link, self._joint[source], self._joint[target])
                half = self._kernel.gain(link.filters, tiles, products).reshape(len(link.L), -1)
                a, c = self.pairs[target].row, self.pairs[target].column + blocks[target[0]].count
                change[self.spans[target]] += self._sign * (half[a, c] + half[c, a].conj())
        return self._finite(change)

    def _loss(self, sectors: SectorPair, sigma: Array) -> Array:
        if self._kernel.loss is None:
            loss: Array = self._links.drift[sectors[0]] @ sigma
            return loss
        tile, rows = _with_adjoint(sigma), len(sigma)
        total: Array = np.zeros_like(tile)
        for link in self._links.losses(sectors):
            products = LinkProducts(link, self._joint[sectors])
            total += self._kernel.loss(link.filters, [tile], products).sum(0).reshape(tile.shape)
        return total[:rows, rows:]

    @cached_property
    def _joint(self) -> dict[SectorPair, Block]:
        """The states of both sectors as one cluster."""
        blocks, joint = self._links.space.blocks, {}
        for first, second in self.pairs:
            states = np.zeros(blocks[first].count + blocks[second].count)
            joint[first, second] = joint[second, first] = Block.of(first, states, np.inf, 0, 0)
        return joint

    # What both share

    @cached_property
    def _rotation(self) -> Array:
        rotation: Array = -1j * (self.frequency - self.carrier)
        return rotation

    def _gains(self, source: SectorPair) -> dict[SectorPair, Link]:
        return {key: link for key, link in self._links.gains(source).items() if key in self.pairs}

    def _finite(self, values: Array) -> Array:
        if not np.isfinite(values.sum()):
            raise ValueError(
                f"a coefficient of {self._kernel.name!r} is not finite on one of the initial "
                "state's coherences. It has a pole there, or a Lamb shift that diverges"
            )
        return values


def _with_adjoint(sigma: Array) -> Array:
    """The Hermitian matrix on the states of both sectors that has σ as its upper right block."""
    rows, columns = sigma.shape
    whole = np.zeros((rows + columns,) * 2, complex)
    whole[:rows, rows:], whole[rows:, :rows] = sigma, sigma.conj().T
    return whole
