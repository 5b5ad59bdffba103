"""A lower bound on ν_p(t) = ‖exp(Kt)‖ − 1, in the norm that the trace norm induces.

The norm is attained on a pure state, but finding that state is a non-convex problem. A see-saw
between the state and a witness climbs to a local maximum from a few starts.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import expm_multiply

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.charges import Sector
from ermea.runtime.system import Array

_DENSE_LIMIT = 3000
_ROUNDS = 12
_STARTS = 24


class PositivityBound(NamedTuple):
    """ν_p(t) is at least `lower_bound`, which the pure state `vector` of `sector` attains.

    The vector is given on the sector's kept eigenstates.
    """

    lower_bound: float
    sector: Sector
    vector: Array


class _Clusters:
    """Functions of a packed Hermitian matrix, through the eigenvalues of its clusters."""

    def __init__(self, space: KeptSpace) -> None:
        self.space = space
        self.all = [
            (block, start, end, block.pairs.start + block.row_index[start] + start)
            for block in space.blocks.values()
            for start, end in pairwise(block.edges.tolist())
        ]
        self.sizes = np.array([end - start for _, start, end, _ in self.all])
        firsts = np.array([first for *_, first in self.all])
        self._by_size = [
            (which, firsts[which, None, None] + np.arange(size * size).reshape(size, size))
            for size in np.unique(self.sizes)
            for which in [np.flatnonzero(self.sizes == size)]
        ]

    def projector(self, cluster: int, vector: Array) -> Array:
        first = self.all[cluster][3]
        x = np.zeros(self.space.size)
        x[first : first + len(vector) ** 2] = pack(np.outer(vector, vector.conj())).ravel()
        return x

    def lowest(self, x: Array) -> tuple[int, Array]:
        """The cluster and the eigenvector of the lowest eigenvalue that a coherence can lower."""
        sigma, found = self.space.unpack(x), []
        for which, places in self._by_size:
            values, vectors = np.linalg.eigh(sigma[places])
            k = int(np.argmin(values[:, 0]))
            found.append((values[k, 0], int(which[k]), vectors[k, :, 0]))
        return min(found[1:] if len(found) > 1 and self.sizes.min() == 1 else found)[1:]

    def norm_and_sign(self, x: Array) -> tuple[float, Array]:
        sigma, sign, norm = self.space.unpack(x), np.empty(len(x)), 0.0
        for _, places in self._by_size:
            values, vectors = np.linalg.eigh(sigma[places])
            norm += np.abs(values).sum()
            signs = np.where(values < 0, -1.0, 1.0)[:, None, :]
            sign[places] = pack((vectors * signs) @ vectors.conj().swapaxes(1, 2))
        return float(norm), sign


def positivity_bound(generator: Generator, time: float) -> PositivityBound:
    if not 0 <= time < np.inf:
        raise ValueError(f"the time must be finite and not negative, but is {time}")
    space, clusters = generator.space, _Clusters(generator.space)
    forward, backward = _propagators(generator, time)

    def each(function: Callable[[Array], Array], columns: Array) -> Array:
        return np.column_stack([function(column) for column in columns.T])

    def lowest_projector(x: Array) -> Array:
        return clusters.projector(*clusters.lowest(x))

    # Start in the lowest clusters that hold coherences, where negative eigenvalues arise.
    costs = [space.cost[block.states.start + start] for block, start, _, _ in clusters.all]
    ranked = np.lexsort((costs, clusters.sizes == 1))[: max(1, (clusters.sizes > 1).sum())]
    rng = np.random.default_rng(0)
    starts: list[tuple[int, Array]] = []
    for cluster in np.resize(ranked, _STARTS).tolist():
        vector = rng.normal(size=(clusters.sizes[cluster], 2)) @ [1, 1j]
        starts.append((cluster, vector / np.linalg.norm(vector)))
    states = np.column_stack([clusters.projector(*start) for start in starts])
    best: tuple[float, int, Array] = (-np.inf, 0, np.zeros(0))
    for round_ in range(2 * _ROUNDS):
        images = forward(states)
        norms, signs = zip(*map(clusters.norm_and_sign, images.T), strict=True)
        k = int(np.argmax(norms))
        best = max(best, (norms[k], *starts[k]), key=lambda entry: entry[0])
        # The norm is flat while an image is positive, so first push its lowest eigenvalue down.
        witnesses = each(lowest_projector, images) if round_ < _ROUNDS else -np.column_stack(signs)
        starts = [clusters.lowest(column) for column in backward(witnesses).T]
        states = np.column_stack([clusters.projector(*start) for start in starts])
    ground = int(np.argmin(costs))
    vector = np.eye(clusters.sizes[ground])[0]
    norm = clusters.norm_and_sign(forward(clusters.projector(ground, vector)))[0]
    norm, cluster, vector = max(best, (norm, ground, vector), key=lambda entry: entry[0])
    block, start, end, _ = clusters.all[cluster]
    return PositivityBound(norm - 1, block.sector, np.pad(vector, (start, block.count - end)))


def _propagators(
    generator: Generator, time: float
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """exp(Kt), and its adjoint, which on packed vectors is the transpose."""
    exponent = generator.matrix() * time
    if generator.space.size > _DENSE_LIMIT:
        transposed = exponent.T.tocsr()
        return lambda x: expm_multiply(exponent, x), lambda x: expm_multiply(transposed, x)
    dense = linalg.expm(exponent.toarray())
    return lambda x: dense @ x, lambda x: dense.T @ x
