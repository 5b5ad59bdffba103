"""The eigenvalues of Γ, the part of the generator's Choi matrix on traceless operators.

Γ_ab,cd needs a and c in one cluster, and b and d in one. So it is block diagonal, with a block
for each pair of clusters, and is never built whole. In the block of a cluster with itself, the
jumps within it meet the loss, and what lies along the cluster's identity is no part of Γ.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.link import Link
from ermea.runtime.assembly.products import gain_block, gain_list
from ermea.runtime.errors import TooLargeError
from ermea.runtime.system import Array
from ermea.runtime.tolerances import ERROR_FLOOR, SUM_ROUNDING

_LOW_RANK_FROM = 48
_LARGEST_DENSE_BLOCK = 5000
_LARGEST_LOSS_CLUSTER = 120
_PROBES = 24


class ChoiSummary(NamedTuple):
    negative: float
    """The sum of the moduli of Γ's negative eigenvalues."""

    positive: float

    along_identity: float
    """Σ ⟨1|C|1⟩/⟨1|1⟩ over the clusters' identity operators."""


class _Factored(NamedTuple):
    """A block of the Choi matrix, as vectors @ core @ vectors†."""

    vectors: Array
    core: Array


def summarise(generator: Generator) -> ChoiSummary:
    joining: dict[tuple[Block, Block], list[Link]] = defaultdict(list)
    for source, target, _, link in generator.cut_links:
        if target is not None:
            joining[target, source].append(link)
    negative = positive = along_identity = 0.0
    for blocks in _gamma_blocks(generator, joining):
        eigenvalues = np.linalg.eigvalsh(blocks)
        negative -= eigenvalues[eigenvalues < 0].sum()
        positive += eigenvalues[eigenvalues > 0].sum()
    for block in generator.space.blocks.values():
        row, column = block.row, block.column
        half = generator.loss_elements(block, row, row, column)
        for link in joining[block, block]:
            half = half + gain_list(link.kernel.gain_elements, link, row, column, row, column)
        width = np.repeat(np.diff(block.edges), np.diff(block.edges))[row]
        along_identity += 2 * (half.real / width).sum()
    return ChoiSummary(float(negative), float(positive), float(along_identity))


def _gamma_blocks(
    generator: Generator, joining: dict[tuple[Block, Block], list[Link]]
) -> Iterator[Array]:
    """Stacks of matrices that have Γ's non-zero eigenvalues between them."""
    for (target, source), links in joining.items():
        for targets, sources in product(_clusters_by_size(target), _clusters_by_size(source)):
            apart = (targets[:, :1] != sources[:, 0]) | (target is not source)
            if targets.shape[1] * sources.shape[1] < _LOW_RANK_FROM:
                yield _dense_blocks(links, targets, sources)[apart.ravel()]
            else:
                for i, j in np.argwhere(apart):
                    yield _gain_between(generator, links, targets[i], sources[j]).core
    for block in generator.space.blocks.values():
        for start, end in pairwise(block.edges):
            if end - start > 1:
                states = np.arange(start, end)
                yield _own_block(generator, joining.get((block, block), []), block, states)


def _clusters_by_size(block: Block) -> list[Array]:
    """For each size of cluster, the states of those clusters, a row each."""
    starts, sizes = block.edges[:-1], np.diff(block.edges)
    return [starts[sizes == size][:, None] + np.arange(size) for size in np.unique(sizes)]


def _dense_blocks(links: Sequence[Link], targets: Array, sources: Array) -> Array:
    (many_t, m_t), (many_s, m_s) = targets.shape, sources.shape
    a, c = (x.ravel() for x in np.broadcast_arrays(targets[:, :, None], targets[:, None, :]))
    b, d = (x.ravel() for x in np.broadcast_arrays(sources[:, :, None], sources[:, None, :]))
    gain = np.zeros((len(a), len(b)), complex)
    for link in links:
        gain += gain_block(link.kernel.gain_elements, link, a, c, b, d)
        gain += gain_block(link.kernel.gain_elements, link, c, a, d, b).conj()
    gain = gain.reshape(many_t, m_t, m_t, many_s, m_s, m_s).transpose(0, 3, 1, 4, 2, 5)
    return gain.reshape(many_t * many_s, m_t * m_s, m_t * m_s)


def _gain_between(
    generator: Generator, links: Sequence[Link], rows: Array, columns: Array
) -> _Factored:
    """The gain from one cluster to another. Its vectors are orthonormal."""
    size = len(rows) * len(columns)
    factorises = all(link.kernel.gain for link in links)
    if size >= _LOW_RANK_FROM and (found := _low_rank(links, rows, columns, factorises)):
        return found
    _refuse_past(size, _LARGEST_DENSE_BLOCK, generator)
    return _Factored(np.eye(size), _dense_blocks(links, rows[None], columns[None])[0])


def _low_rank(
    links: Sequence[Link], rows: Array, columns: Array, factorises: bool
) -> _Factored | None:
    """If the gain factorises, the block lies in the span of the filters, and a few rows fix it."""
    size = len(rows) * len(columns)
    filters = [array[rows][:, :, columns] for link in links for array in link.filters]
    vectors = np.concatenate(filters, axis=1).transpose(0, 2, 1).reshape(size, -1)
    norms = np.linalg.norm(vectors, axis=0)
    if not norms.any():
        return _Factored(np.zeros((size, 1)), np.zeros((1, 1)))
    if not factorises:
        return None
    basis = linalg.orth(vectors[:, norms > 0] / norms[norms > 0], rcond=SUM_ROUNDING)
    rank = basis.shape[1]
    pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1][:rank]
    # Check that on further elements, drawn where the jump operators are large.
    draws = np.random.default_rng(0).random(size)
    weights = (np.abs(link.L[rows][:, :, columns]).sum(axis=1).ravel() for link in links)
    chosen = np.concatenate((pivots, *(np.argsort(-x * draws)[:_PROBES] for x in weights)))
    a, b = rows[chosen // len(columns)], columns[chosen % len(columns)]
    i, j = np.indices((len(chosen), len(chosen))).reshape(2, -1)
    halves = [gain_list(x.kernel.gain_elements, x, a[i], a[j], b[i], b[j]) for x in links]
    half = np.sum(halves, axis=0).reshape(len(chosen), -1)
    sample = half + half.conj().T
    inverse = np.linalg.inv(basis[pivots])
    core = inverse @ sample[:rank, :rank] @ inverse.conj().T
    misfit = np.abs(basis[chosen] @ core @ basis[chosen].conj().T - sample).max()
    return _Factored(basis, core) if misfit <= ERROR_FLOOR * np.abs(sample).max() else None


def _own_block(generator: Generator, links: Sequence[Link], block: Block, states: Array) -> Array:
    """That of a cluster with itself."""
    parts = [_gain_between(generator, links, states, states)] if links else []
    if not all(kernel.drift for kernel in generator.links.kernels):
        parts.append(_loss_within(generator, block, states))
    if not parts:
        return np.zeros((1, 1))
    vectors, identity = np.hstack([part.vectors for part in parts]), np.eye(len(states)).ravel()
    traceless = vectors - np.outer(identity, identity @ vectors) / len(states)
    factor = np.asarray(np.linalg.qr(traceless, mode="r"))
    return np.asarray(factor @ linalg.block_diag(*(part.core for part in parts)) @ factor.conj().T)


def _loss_within(generator: Generator, block: Block, states: Array) -> _Factored:
    """A loss that depends on σ's frequency is no Gσ + σG†, and leaves a part of itself in Γ."""
    size = len(states)
    _refuse_past(size, _LARGEST_LOSS_CLUSTER, generator)
    d, b, z = states[np.indices((size,) * 3).reshape(3, -1)]
    loss = generator.loss_elements(block, d, b, z).reshape(size * size, size)
    diagonals = np.zeros((size * size, size))
    diagonals[:: size + 1] = np.eye(size)
    return _Factored(np.hstack((loss, diagonals)), np.roll(np.eye(2 * size), size, axis=0))


def _refuse_past(size: int, limit: int, generator: Generator) -> None:
    if size > limit:
        raise TooLargeError(
            f"Γ of {generator.links.name} has full rank, and a block of size {size:,} is past "
            f"the limit of {limit:,}. Set or narrow `window`."
        )
