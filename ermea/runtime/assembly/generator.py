"""The generator K on a kept space: as a matrix-free map, and element by element."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ermea.runtime.assembly.clusters import NO_COHERENCES, Block
from ermea.runtime.assembly.counting import Counted, count_currents
from ermea.runtime.assembly.link import Filters, Link
from ermea.runtime.assembly.links import Links
from ermea.runtime.assembly.pieces import ChosenPairs, Piece, add_products, packed, split_by_block
from ermea.runtime.assembly.products import LinkProducts, gain_block, gain_list, sum_over_targets
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.kernel import Kernel, Products
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array

_Tiles = dict[Block, list[Array]]
_Selection = dict[Block, ChosenPairs]
_Sum = Callable[[Kernel], Callable[[Filters, Products], Array]]
"""Picks one of a kernel's sums over target states."""


class CutLink(NamedTuple):
    """A link between the blocks of a kept space, cut at the two thresholds."""

    source: Block
    target: Block | None

    virtual: Link
    """To every state that the loss sums over."""

    kept: Link
    """To the kept states."""


class Generator:
    """K(𝓔), acting on packed vectors. It loses the trace that jumps out of the space.

    `larger` is the same generator on more states, whose sums over target states are reused.
    With `coherent`, links and drift have their Lamb shift even if the space has no coherences.
    """

    def __init__(
        self,
        links: Links,
        space: KeptSpace,
        virtual_threshold: float = np.inf,
        *,
        rough: bool = False,
        larger: Generator | None = None,
        coherent: bool = False,
    ) -> None:
        self.links, self.space = links, space
        self.couplings, self.virtual_threshold = links.couplings, virtual_threshold
        self._rough, self._larger = rough, larger
        coherent |= space.has_coherences
        self.cut_links = [
            self._cut(block, link)
            for sector, block in space.blocks.items()
            for link in links.leaving(space, sector, block.count, coherent=coherent, rough=rough)
        ]

    def _cut(self, source: Block, link: Link) -> CutLink:
        space, sector = self.space, link.ends.target
        if self.virtual_threshold < np.inf:
            limit = space.ranking.energy_limit(sector, self.virtual_threshold)
            link = link.part(slice(np.searchsorted(link.targets.own, limit)), slice(None))
        target = space.block_of(sector)
        count = 0 if target is None else target.count
        kept = link if count == len(link.L) else link.part(slice(count), slice(None))
        return CutLink(source, target, link, kept)

    @property
    def second_order(self) -> Generator:
        """Without any terms of fourth order."""
        return self

    @property
    def approximate(self) -> bool:
        """Whether its sums over target states rest on pseudo-states."""
        return any(cut.virtual.ends.approximate for cut in self.cut_links)

    @cached_property
    def _rate_equation(self) -> Generator | None:
        """K among the populations, where it has to be computed apart.

        The Lamb shift cancels from these rates. With complex jump operators it does so only to
        rounding, which would swamp a rate that blockade has made exponentially small.
        """
        shifted = self.links.lamb_shift and not all(x.shift_in_rates for x in self.links.kernels)
        if not shifted or not self.space.has_coherences:
            return None
        if not any(np.iscomplexobj(cut.virtual.L) for cut in self.cut_links):
            return None
        return self.among_populations()

    def among_populations(self) -> Generator:
        """The rate equation on the same states."""
        populations = self.space.with_gap(NO_COHERENCES)
        return Generator(self.links, populations, self.virtual_threshold, rough=self._rough)

    # Sums over the target states

    @cached_property
    def _products(self) -> list[tuple[CutLink, LinkProducts]]:
        cuts = [cut for cut in self.cut_links if len(cut.virtual.L)]
        return [(cut, LinkProducts(cut.virtual, cut.source)) for cut in cuts]

    def _by_coupling(self, function: _Sum) -> Array:
        table = self.space.batch.zeros(len(self.couplings), self.space.size)
        with np.errstate(all="ignore"):
            for cut, products in self._products:
                values = function(cut.virtual.kernel)(cut.virtual.filters, products)
                table[cut.virtual.ends.couplings, cut.source.pairs] = pack(values)
        if self._rate_equation is not None:
            table[:, self.space.diagonal] = self._rate_equation._by_coupling(function)
        return self._finite(table)

    @cached_property
    def flux(self) -> Array:
        """flux[k] @ x is the rate of jumps through coupling k."""
        if self._larger is not None:
            return self._larger.flux.take(self.space.places_in(self._larger.space), axis=1)
        return self._by_coupling(attrgetter("flux"))

    @cached_property
    def channel_flux(self) -> Array:
        """channel_flux[k] @ x is the particle current of channel k."""
        # In and out cancel for each element of σ, before the sum over them adds its rounding.
        return self.couplings.by_channel(self.flux, self.couplings.particles)

    @cached_property
    def counted(self) -> Counted:
        return count_currents(self)

    @cached_property
    def energy_flux(self) -> Array:
        """energy_flux[r] @ x is the power that reservoir r brings in."""
        if self._larger is not None:
            return self._larger.energy_flux.take(self.space.places_in(self._larger.space), axis=1)
        return self.couplings.by_reservoir(self._by_coupling(attrgetter("energy_flux")))

    @cached_property
    def channel_leak(self) -> Array:
        """channel_leak[k] @ x is the rate of jumps through channel k out of the space."""
        channel = self.couplings.channel
        leak = self.space.batch.zeros(channel.max() + 1, self.space.size)
        with np.errstate(all="ignore"):
            for source, _, link, kept in self.cut_links:
                if len(link.L) > len(kept.L):
                    beyond = link.part(slice(len(kept.L), None), slice(None))
                    flux = link.kernel.flux(beyond.filters, LinkProducts(beyond, source))
                    for k, values in zip(channel[link.ends.couplings], pack(flux), strict=True):
                        leak[k, source.pairs] += values
        if self._rate_equation is not None:
            leak[:, self.space.diagonal] = self._rate_equation.channel_leak
        return self._finite(leak)

    @cached_property
    def leak(self) -> Array:
        """leak @ x = −Tr(Kx), free of the cancellation in that trace."""
        leak: Array = self.channel_leak.sum(axis=0)
        return leak

    @cached_property
    def decay(self) -> Array:
        """The total rate of jumps from each state, with those that end in it again."""
        decay: Array = self.flux[:, self.space.diagonal].sum(axis=0)
        return decay

    @cached_property
    def drift(self) -> Array:
        """G on the pairs, without H. If the loss depends on σ's frequency: at frequency 0."""
        space = self.space
        if not self._lossy:
            return self._plain_drift
        if self._larger is not None:
            return self._larger.drift.take(space.places_in(self._larger.space))
        drift = self._plain_drift.copy()
        with np.errstate(all="ignore"):
            if not space.batch.is_present and self._loss_factorises:
                drift += self._loss(self._tiles((space.row == space.column).astype(complex)))
            else:
                for block in space.blocks.values():
                    column = block.column
                    drift[block.pairs] += self._lossy_elements(block, block.row, column, column)
        if self._rate_equation is not None:
            drift.real[space.diagonal] = -self.decay / 2
        return self._finite(drift)

    @cached_property
    def _plain_drift(self) -> Array:
        """That of the kernels which have one."""
        space = self.space
        if self._larger is not None:
            return self._larger._plain_drift.take(space.places_in(self._larger.space))
        drift = space.batch.zeros(space.size, dtype=complex)
        with np.errstate(all="ignore"):
            for (source, _, link, _), products in self._products:
                if link.kernel.drift is not None:
                    drift[source.pairs] += link.kernel.drift(link.filters, products).sum(axis=0)
        if self._rate_equation is not None:
            drift.real[space.diagonal] = self._rate_equation._plain_drift.real
        return self._finite(drift)

    @cached_property
    def _lossy(self) -> list[CutLink]:
        """The links whose loss depends on σ's frequency, and so is no drift."""
        return [cut for cut, _ in self._products if cut.virtual.kernel.drift is None]

    @property
    def _loss_factorises(self) -> bool:
        return all(kernel.drift or kernel.loss for kernel in self.links.kernels)

    def own_frequencies(self) -> Array:
        """For each pair, the complex rate at which it would turn and decay on its own."""
        space = self.space
        own = self.drift[space.diagonal]
        frequencies: Array = own[space.row] + own.conj()[space.column] - 1j * space.splitting
        for block, target, _, link in self.cut_links:
            # A jump that leaves both states as they are gives back part of what it takes.
            if target is block and np.diagonal(link.L, axis1=0, axis2=2).any():
                pairs = block.row, block.column
                with np.errstate(all="ignore"):
                    half = gain_list(link.kernel.gain_elements, link, *pairs, *pairs)
                frequencies[block.pairs] += half + half[block.transposed].conj()
        return frequencies

    def _finite(self, values: Array) -> Array:
        if not np.isfinite(values.sum()):
            for cut in self.cut_links:
                for fault in cut.virtual.baths.faults.values():
                    raise ValueError(fault)
            raise ValueError(
                f"a coefficient of {self.links.name} is not finite at one of this model's "
                f"transitions, with the parameters {dict(self.links.params)}. It has a pole there, "
                "a Lamb shift that diverges at a band edge, or no limit at zero temperature"
            )
        return values

    # The matrix-free map

    def apply(self, x: Array) -> Array:
        """K x."""
        space = self.space
        sigma = space.unpack(x)
        tiles = self._tiles(sigma)
        half = sigma * self._rotation
        self._add_gain(half, sigma, tiles)
        for block, drifts in self._drift_tiles.items():
            product = [(g @ tile).ravel() for g, tile in zip(drifts, tiles[block], strict=True)]
            half[block.pairs] += np.concatenate(product)[block.in_tiles]
        if self._lossy and self._loss_factorises:
            half += self._loss(tiles)
        elif self._lossy:
            add_products(half, self._stored_loss, sigma)
        return space.pack_half(half)

    def residual(self, x: Array) -> Array:
        """K x for a nearly steady x, with more care for the small rates."""
        if self._rate_equation is None:
            return self.apply(x)
        diagonal, populations = self.space.diagonal, np.zeros(len(x))
        populations[diagonal] = x[diagonal]
        change = self.apply(populations)
        change[diagonal] = self._rate_equation.apply(x[diagonal])
        return change + self.apply(x - populations)

    def gain(self, x: Array) -> Array:
        """The LσL† terms of K x."""
        sigma = self.space.unpack(x)
        half = np.zeros_like(sigma)
        self._add_gain(half, sigma, self._tiles(sigma))
        return self.space.pack_half(half)

    def _tiles(self, values: Array) -> _Tiles:
        return {block: block.tiled(values[block.pairs]) for block in self.space.blocks.values()}

    def _add_gain(self, half: Array, sigma: Array, tiles: _Tiles) -> None:
        for (source, target, _, link), products in self._gain_products:
            assert target is not None
            assert link.kernel.gain is not None
            half[target.pairs] += link.kernel.gain(link.filters, tiles[source], products)
        if all(kernel.gain for kernel in self.links.kernels):
            return
        if self._larger is None:
            add_products(half, self._stored_gain, sigma)
            return
        places = self.space.places_in(self._larger.space)
        padded, gain = np.zeros((2, self._larger.space.size), complex)
        padded[places] = sigma
        add_products(gain, self._larger._stored_gain, padded)
        half += gain[places]

    @cached_property
    def _gain_products(self) -> list[tuple[CutLink, LinkProducts]]:
        cuts = (cut for cut in self.cut_links if cut.target is not None and cut.kept.kernel.gain)
        return [(cut, LinkProducts(cut.kept, cut.source, cut.target)) for cut in cuts]

    @cached_property
    def _rotation(self) -> Array:
        return -0.5j * self.space.splitting

    @cached_property
    def _drift_tiles(self) -> _Tiles:
        drifts = any(kernel.drift for kernel in self.links.kernels)
        return self._tiles(self._plain_drift) if drifts else {}

    def _loss(self, tiles: _Tiles) -> Array:
        loss = np.zeros(self.space.size, complex)
        for source, _, link, _ in self._lossy:
            assert link.kernel.loss is not None
            by_channel = link.kernel.loss(link.filters, tiles[source], LinkProducts(link, source))
            loss[source.pairs] += by_channel.sum(axis=0)
        return loss

    # Terms that do not factorise cost too much to evaluate at every step, so they are stored.

    @cached_property
    def _stored_gain(self) -> list[Piece]:
        cuts = [cut for cut in self.cut_links if cut.kept.kernel.gain is None]
        everything = self._select(np.arange(self.space.size))
        return [piece for _, _, piece in self._gain_halves(everything, cuts)]

    @cached_property
    def _stored_loss(self) -> list[Piece]:
        everything = self._select(np.arange(self.space.size))
        return [self._loss_half(x, block, self._lossy_elements) for block, x in everything.items()]

    # Explicit elements

    def pieces(self, chosen: Array, *, rotation: bool = True) -> Iterator[Piece]:
        """K among the chosen pairs, which ascend.

        With a pair come its transpose and the populations of its two states.
        """
        selection, rates = self._select(chosen), self._rate_equation
        if rates is not None:
            places = np.flatnonzero((self.space.row == self.space.column)[chosen])
            exact = rates._gain_halves(
                rates._select(self.space.row[chosen[places]]), rates.cut_links
            )
        for target, source, piece in self._gain_halves(selection, self.cut_links):
            values = packed(piece.values, target, source)
            if rates is not None:
                between = np.ix_(target.row == target.column, source.row == source.column)
                values[between] = 2 * next(exact)[2].values.real
            yield piece._replace(values=values)
        for block, part in selection.items():
            piece = self._loss_half(part, block, self.loss_elements)
            steps = np.arange(len(part.row))
            if rotation:
                piece.values[steps, steps] += self._rotation[block.pairs][part.places]
            yield piece._replace(values=packed(piece.values, part, part))

    def matrix(self, *, rotation: bool = True) -> sparse.csr_array:
        """K as a sparse matrix on packed vectors, with or without −i[H, σ]."""
        rows, columns, values = [], [], []
        for piece in self.pieces(np.arange(self.space.size), rotation=rotation):
            row, column = np.nonzero(piece.values)
            rows.append((row + piece.rows.start).astype(np.int32))
            columns.append((column + piece.columns.start).astype(np.int32))
            values.append(piece.values[row, column])
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), places), (self.space.size,) * 2)

    def _select(self, chosen: Array) -> _Selection:
        selection = split_by_block(self.space, chosen)
        sizes = {block: len(part.row) for block, part in selection.items()}
        size = sum(
            sizes.get(r.source, 0) * sizes[r.target] for r in self.cut_links if r.target in sizes
        )
        size += sum(count**2 for count in sizes.values())
        purpose = f"{self.links.name}, element by element on {len(chosen):,} unknowns,"
        require_memory(32.0 * size, purpose, "Set or narrow `window`, or lower the threshold.")
        return selection

    def _gain_halves(
        self, selection: _Selection, cuts: list[CutLink]
    ) -> Iterator[tuple[ChosenPairs, ChosenPairs, Piece]]:
        for cut in cuts:
            source = selection.get(cut.source)
            target = None if cut.target is None else selection.get(cut.target)
            if source is not None and target is not None:
                indices = (target.row, target.column, source.row, source.column)
                with np.errstate(all="ignore"):
                    values = gain_block(cut.kept.kernel.gain_elements, cut.kept, *indices)
                yield target, source, Piece(target.span, source.span, self._finite(values))

    def _loss_half(
        self,
        part: ChosenPairs,
        block: Block,
        elements: Callable[[Block, Array, Array, Array], Array],
    ) -> Piece:
        output, source = np.nonzero(part.column[:, None] == part.column)
        values = self.space.batch.zeros(len(part.row), len(part.row), dtype=complex)
        values[output, source] = elements(
            block, part.row[output], part.row[source], part.column[source]
        )
        return Piece(part.span, part.span, values)

    def loss_elements(self, block: Block, d: Array, b: Array, z: Array) -> Array:
        """The rate from σ_bz to σ_dz in the L†Lσ term."""
        plain: Array = self._plain_drift[block.pairs][block.row_index[d] + b]
        return plain + self._lossy_elements(block, d, b, z) if self._lossy else plain

    def _lossy_elements(self, block: Block, d: Array, b: Array, z: Array) -> Array:
        total = self.space.batch.zeros(len(d), dtype=complex)
        for source, _, link, _ in self._lossy:
            if source is block:
                summand = link.kernel.loss_elements
                assert summand is not None
                with np.errstate(all="ignore"):
                    total += sum_over_targets(summand, link.filters, link, d, b, z).sum(axis=0)
        return self._finite(total)
