"""The eigenvalues of Γ, the part of the generator's Choi matrix on traceless operators.

Γ_ab,cd needs a and c in one cluster, and b and d in one. So it is block diagonal, with a block
for each pair of clusters, and is never built whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.link import Link
from ermea.runtime.assembly.products import gain_block
from ermea.runtime.errors import TooLargeError
from ermea.runtime.system import Array
from ermea.runtime.tolerances import ERROR_FLOOR, SUM_ROUNDING

_LOW_RANK_FROM = 48
_LARGEST_DENSE_BLOCK = 5000
_LARGEST_LOSS_CLUSTER = 120


class ChoiSummary(NamedTuple):
    negative: float
    """The sum of the moduli of Γ's negative eigenvalues."""

    positive: float

    along_identity: float
    """Σ ⟨1|C|1⟩/⟨1|1⟩ over the clusters' identity operators."""


def summarise(generator: Generator) -> ChoiSummary:
    negative = positive = 0.0
    for blocks in _gamma_blocks(generator):
        eigenvalues = np.linalg.eigvalsh(blocks)
        negative -= eigenvalues[eigenvalues < 0].sum()
        positive += eigenvalues[eigenvalues > 0].sum()
    along_identity = 0.0
    for block in generator.space.blocks.values():
        if generator.links.kernels[0].drift is not None:
            along_identity += 2 * generator.drift[block.pairs][block.row == block.column].real.sum()
        else:
            width = np.repeat(np.diff(block.edges), np.diff(block.edges))[block.row]
            elements = generator.loss_elements(block, block.row, block.row, block.column)
            along_identity += 2 * (elements.real / width).sum()
    return ChoiSummary(float(negative), float(positive), float(along_identity))


def _gamma_blocks(generator: Generator) -> Iterator[Array]:
    """Stacks of matrices that have Γ's non-zero eigenvalues between them."""
    for source, target, _, link in generator.cut_links:
        if target is None:
            continue
        for targets, sources in product(_clusters_by_size(target), _clusters_by_size(source)):
            if targets.shape[1] * sources.shape[1] < _LOW_RANK_FROM:
                yield _dense_blocks(generator, link, targets, sources)
            else:
                for rows, columns in product(targets, sources):
                    yield _large_block(generator, link, rows, columns)
    if generator.links.kernels[0].drift is None:
        for block in generator.space.blocks.values():
            for start, end in pairwise(block.edges):
                if end - start > 1:
                    yield _loss_block(generator, block, np.arange(start, end))


def _clusters_by_size(block: Block) -> list[Array]:
    """For each size of cluster, the states of those clusters, a row each."""
    starts, sizes = block.edges[:-1], np.diff(block.edges)
    return [starts[sizes == size][:, None] + np.arange(size) for size in np.unique(sizes)]


def _dense_blocks(generator: Generator, link: Link, targets: Array, sources: Array) -> Array:
    (many_t, m_t), (many_s, m_s) = targets.shape, sources.shape
    a, c = (x.ravel() for x in np.broadcast_arrays(targets[:, :, None], targets[:, None, :]))
    b, d = (x.ravel() for x in np.broadcast_arrays(sources[:, :, None], sources[:, None, :]))
    summand = generator.links.kernels[0].gain_elements
    gain = gain_block(summand, link, a, c, b, d) + gain_block(summand, link, c, a, d, b).conj()
    gain = gain.reshape(many_t, m_t, m_t, many_s, m_s, m_s).transpose(0, 3, 1, 4, 2, 5)
    return gain.reshape(many_t * many_s, m_t * m_s, m_t * m_s)


def _large_block(generator: Generator, link: Link, rows: Array, columns: Array) -> Array:
    """If the gain factorises, the block lies in the span of the filters, and a few rows fix it."""
    size = len(rows) * len(columns)
    filters = np.concatenate([array[rows][:, :, columns] for array in link.filters], axis=1)
    vectors = filters.transpose(0, 2, 1).reshape(size, -1)
    norms = np.linalg.norm(vectors, axis=0)
    if not norms.any():
        return np.zeros((1, 1))
    basis = linalg.orth(vectors[:, norms > 0] / norms[norms > 0], rcond=SUM_ROUNDING)
    rank = basis.shape[1]
    pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1][:rank]
    # Check that on further elements, drawn where the jump operators are large.
    weight = np.abs(link.L[rows][:, :, columns]).sum(axis=1).ravel()
    probes = np.argsort(-weight * np.random.default_rng(0).random(size))[:24]
    chosen = np.concatenate((pivots, probes))
    a, b = rows[chosen // len(columns)], columns[chosen % len(columns)]
    i, j = np.indices((len(chosen), len(chosen))).reshape(2, -1)
    half = np.concatenate(
        [
            np.diagonal(
                gain_block(generator.links.kernels[0].gain_elements, link, a[p], a[q], b[p], b[q])
            )
            for p, q in zip(np.split(i, len(chosen)), np.split(j, len(chosen)), strict=True)
        ]
    ).reshape(len(chosen), -1)
    sample = half + half.conj().T
    inverse = np.linalg.inv(basis[pivots])
    core: Array = inverse @ sample[:rank, :rank] @ inverse.conj().T
    misfit = np.abs(basis[chosen] @ core @ basis[chosen].conj().T - sample).max()
    if generator.links.kernels[0].gain is not None and misfit <= ERROR_FLOOR * np.abs(sample).max():
        return core
    _refuse_past(size, _LARGEST_DENSE_BLOCK, generator)
    return _dense_blocks(generator, link, rows[None], columns[None])


def _loss_block(generator: Generator, block: Block, states: Array) -> Array:
    """A loss that depends on σ's frequency is no Gσ + σG†, and leaves a part of itself in Γ."""
    size = len(states)
    _refuse_past(size, _LARGEST_LOSS_CLUSTER, generator)
    d, b, z = states[np.indices((size,) * 3).reshape(3, -1)]
    loss = generator.loss_elements(block, d, b, z).reshape(size * size, size)
    diagonals = np.zeros((size * size, size), complex)
    diagonals[:: size + 1] = np.eye(size)
    identity = np.eye(size).ravel()
    factors = np.hstack((loss, diagonals))
    factors -= np.outer(identity, identity @ factors) / size
    left, right = np.hsplit(np.linalg.qr(factors, mode="r"), 2)
    return left @ right.conj().T + right @ left.conj().T  # type: ignore[no-any-return]


def _refuse_past(size: int, limit: int, generator: Generator) -> None:
    if size > limit:
        raise TooLargeError(
            f"Γ of {generator.links.name} has full rank, and a block of size {size:,} is past "
            f"the limit of {limit:,}. Set or narrow `window`."
        )
