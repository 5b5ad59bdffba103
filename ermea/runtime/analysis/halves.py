"""Whether a kernel's terms make up one Hermitian generator, before any adjoint is added.

The solver adds the adjoint to each half that a kernel returns, so its K is Hermitian whatever the
halves are. But a kernel states the other half too. The rate of jumps Q fixes the loss on the right
of σ as −σ(Q + G), which is the adjoint of Gσ only if Q + G + G† = 0. And a term that factorises
is there twice: as products, and element by element.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.generator import CutLink, Generator
from ermea.runtime.assembly.link import Link
from ermea.runtime.assembly.products import LinkProducts, gain_block, sum_over_targets
from ermea.runtime.kernel import ElementFunction
from ermea.runtime.system import Array
from ermea.runtime.tolerances import MOST_NOISE

# Elements cost more than products, so in a large sector a sample stands for the rest.
_TRACED_COHERENCES = 256
_PROBED_PAIRS = 16


class Halves:
    """The faults of a kernel on a kept space that is not folded."""

    def __init__(self, generator: Generator) -> None:
        self._generator, self._space = generator, generator.space

    @cached_property
    def antihermitian(self) -> float:
        """The largest norm of (C − C†)/2, over the ways to take the other half from the kernel."""
        with np.errstate(all="ignore"):
            squares = (
                self._choi_square(*self._gain_defect),
                self._choi_square(self._flux_defect, np.ones(self._space.size)),
                sum(sum(self._mismatches(cut)) for cut in self._generator.cut_links) / 4,
            )
        return float(np.sqrt(np.max(squares)))

    @cached_property
    def column_traces(self) -> Array:
        """Of K on the pairs. The leak gives them without cancellation, if the kernel is sound."""
        space, (defect, weight) = self._space, self._gain_defect
        rounding = MOST_NOISE * np.abs(self._generator.drift).max()
        faults = np.where(np.abs(defect) > rounding, weight * defect, 0)
        traces: Array = faults - space.unpack(self._generator.leak)
        return traces

    def _choi_square(self, defect: Array, weight: Array) -> float:
        """‖(C − C†)/2‖² of σ ↦ σ defect, at the phase of the defect that makes it largest."""
        total = 0.0
        for block in self._space.blocks.values():
            values, sizes = defect[block.pairs], np.diff(block.edges)
            traces = np.add.reduceat(values[block.row == block.column], block.edges[:-1])
            weights = weight[block.pairs] * np.repeat(sizes, sizes)[block.row]
            total += (weights @ np.abs(values) ** 2 + np.sum(np.abs(traces) ** 2)) / 2
        return total

    @cached_property
    def _flux_defect(self) -> Array:
        """Q + G + G†, with Q as the kernel's flux gives it."""
        drift, defect = np.zeros((2, self._space.size), complex)
        for source, _, link, _ in self._generator.cut_links:
            if len(link.L):
                products = LinkProducts(link, source)
                defect[source.pairs] += link.kernel.flux(link.filters, products).sum(axis=0)
                drift[source.pairs] += self._traced_loss(link, source, slice(None))
        total: Array = defect + drift + drift[self._space.transposed].conj()
        return total

    @cached_property
    def _gain_defect(self) -> tuple[Array, Array]:
        """The same with Q as the trace of the gain, and how many pairs each one stands for."""
        half, weight = np.zeros(self._space.size, complex), np.zeros(self._space.size)
        for block in self._space.blocks.values():
            coherences = np.flatnonzero(block.row != block.column)
            chosen = _sample(block, coherences, _TRACED_COHERENCES)
            weight[block.pairs][chosen] = len(coherences) / max(len(chosen), 1)
        weight[self._space.diagonal] = 1
        for source, _, _, link in self._generator.cut_links:
            if len(link.L):
                chosen = np.flatnonzero(weight[source.pairs])
                with np.errstate(all="ignore"):
                    gain = _traced(link.kernel.gain_elements, link, source, chosen)
                    half[source.pairs][chosen] += gain + self._traced_loss(link, source, chosen)
        return half + half[self._space.transposed].conj(), weight

    def _traced_loss(self, link: Link, source: Block, chosen: Array | slice) -> Array:
        """G, or what takes its place in the trace if the loss depends on σ's frequency."""
        kernel = link.kernel
        if kernel.drift is not None:
            drift: Array = kernel.drift(link.filters, LinkProducts(link, source)).sum(axis=0)
            return drift[chosen]
        assert kernel.loss_elements is not None
        return _traced(kernel.loss_elements, link, source, chosen)

    def _mismatches(self, cut: CutLink) -> Iterator[float]:
        """Estimates of ‖products − elements‖², for the gain and for the loss, from a random σ."""
        kernel, (source, target, virtual, kept) = cut.virtual.kernel, cut
        size = len(source.row)
        chosen = _sample(source, np.arange(size), _PROBED_PAIRS)
        sigma = np.zeros(size, complex)
        sigma[chosen] = np.exp(2j * np.pi * np.random.default_rng(0).random(len(chosen)))
        sigma = (sigma + sigma[source.transposed].conj()) * np.sqrt(size / len(chosen) / 2)
        tiles, b, z = source.tiled(sigma), source.row[chosen], source.column[chosen]
        if kernel.gain is not None and target is not None:
            elements = gain_block(kernel.gain_elements, kept, target.row, target.column, b, z)
            half = kernel.gain(kept.filters, tiles, LinkProducts(kept, source, target))
            yield _whole_square(half - elements @ sigma[chosen], target)
        if kernel.loss is not None and kernel.loss_elements is not None and len(virtual.L):
            half = kernel.loss(virtual.filters, tiles, LinkProducts(virtual, source)).sum(axis=0)
            output, k = np.nonzero(source.column[:, None] == z)
            indices = source.row[output], b[k], z[k]
            rates = sum_over_targets(kernel.loss_elements, virtual.filters, virtual, *indices)
            np.subtract.at(half, output, rates.sum(axis=0) * sigma[chosen][k])
            yield _whole_square(half, source)


def _sample(block: Block, pairs: Array, count: int) -> Array:
    """Up to `count` of these pairs, and their transposes."""
    chosen = np.random.default_rng(0).permutation(pairs)[:count]
    return np.union1d(chosen, block.transposed[chosen])


def _traced(summand: ElementFunction, link: Link, source: Block, chosen: Array | slice) -> Array:
    d, b = source.row[chosen], source.column[chosen]
    total: Array = sum_over_targets(summand, link.filters, link, d, b, d).sum(axis=0)
    return total


def _whole_square(half: Array, block: Block) -> float:
    return float(np.sum(np.abs(half + half[block.transposed].conj()) ** 2))
