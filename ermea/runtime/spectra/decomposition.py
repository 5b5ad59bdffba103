"""The smallest subspaces that some matrices and their adjoints never leave.

A generic Hermitian element of the algebra that they generate has every eigenvector inside one
subspace, and another generic element shows which of these vectors belong together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from ermea.runtime.system import Array
from ermea.runtime.tolerances import MOST_NOISE

_FACTORS_IN_A_WORD = 4
# Eigenvalues closer than this part of the largest are left for the next element to part, since
# their eigenvectors are less sure.
_CLEAR_GAPS = (1e-4, 1e-4, 0.0)


class Decomposition(NamedTuple):
    bases: list[Array]
    """One for each span of rows."""

    labels: Array
    """The subspace of each basis vector, at the row that has its place in the span."""


def decomposed(
    operators: Sequence[sparse.csr_array], spans: Sequence[Array], slack: float
) -> Decomposition:
    """With every vector inside one span. `slack` is the relative error of the operators."""
    order, trials = np.concatenate(spans), []
    # Real vectors are cheaper, but a rotation without a mirror needs complex ones.
    for unit in (0, 1j):
        search = _Search(_Algebra(operators, order, unit), list(map(len, spans)), slack)
        labels = np.empty(len(order), int)
        labels[order] = search.subspaces()
        trials.append(Decomposition(search.bases, labels))
        if not search.is_degenerate:
            break
    return max(trials, key=lambda trial: int(trial.labels.max()))


class _Algebra:
    """Draws combinations of the operators and their adjoints, with rows in a given order."""

    def __init__(self, operators: Sequence[sparse.csr_array], order: Array, unit: complex) -> None:
        self.size, self._unit, self._rng = len(order), unit, np.random.default_rng(0)
        place, rows, columns, values = np.argsort(order), [], [], []
        for operator in (x.tocoo() for x in operators if x.count_nonzero()):
            scaled = operator.data / np.bincount(operator.col, np.abs(operator.data)).max()
            rows += [place[operator.row], place[operator.col]]
            columns += [place[operator.col], place[operator.row]]
            values += [scaled, scaled.conj()]
        # The identity comes last.
        steps = np.arange(self.size)
        self._rows, self._columns = (np.concatenate([*x, steps]) for x in (rows, columns))
        self._values = np.concatenate([*values, np.zeros(self.size)])
        self._counts = [*map(len, values), self.size]

    def element(self, constant: float = 0.0) -> sparse.csr_array:
        """One of norm up to 1, plus a constant."""
        real, imaginary = self._rng.normal(size=(2, len(self._counts)))
        values = self._values * np.repeat(real + self._unit * imaginary, self._counts)
        values /= np.bincount(self._columns, np.abs(values)).max() or 1.0
        values[-self.size :] = constant
        return sparse.csr_array((values, (self._rows, self._columns)), (self.size,) * 2)


class _Search:
    """A level is a run of basis vectors that no element has told apart."""

    def __init__(self, algebra: _Algebra, sizes: Sequence[int], slack: float) -> None:
        self._slack, self._edges = slack, np.cumsum([0, *sizes])
        self._spans = [slice(*span) for span in pairwise(self._edges.tolist())]
        self.bases: list[Array] = [np.eye(size) for size in sizes]
        self._starts = np.zeros(algebra.size + 1, bool)
        self._starts[self._edges] = True
        self._noise = np.full(algebra.size, slack)
        for gap in _CLEAR_GAPS:
            if self.is_degenerate:
                word = [algebra.element(0.2) for _ in range(_FACTORS_IN_A_WORD)]
                for k in range(len(sizes)):
                    self._split(k, word, gap)
        self._noise = np.minimum(self._noise, max(MOST_NOISE, 30 * slack))
        self._coupling = algebra.element()

    @property
    def is_degenerate(self) -> bool:
        return not self._starts.all()

    def _split(self, k: int, word: Sequence[sparse.csr_array], gap: float) -> None:
        """Diagonalise a word within each level of one span."""
        span = self._spans[k]
        edges = np.flatnonzero(self._starts[span.start : span.stop + 1]).tolist()
        levels = [slice(start, end) for start, end in pairwise(edges) if end - start > 1]
        if not levels:
            return
        image = self._padded(k, np.hstack([self.bases[k][:, level] for level in levels]))
        for factor in word:
            image = factor @ image
        basis = self.bases[k] = self.bases[k].astype(image.dtype, copy=False)
        error, scale = self._slack * np.abs(image).sum(axis=0).max(), np.abs(image[span]).max()
        rest, starts, noise = image[span], self._starts[span], self._noise[span]
        is_new = len(edges) == 2  # The basis is the identity until it is split.
        for level in levels:
            own, rest = np.hsplit(rest, [level.stop - level.start])
            half = own if is_new else basis[:, level].conj().T @ own
            values, turn = np.linalg.eigh(half + half.conj().T)
            steps = np.diff(values, prepend=-np.inf, append=np.inf)
            cuts = np.flatnonzero(steps > max(100 * error, gap * scale))
            if len(cuts) > 2:
                basis[:, level] = turn if is_new else basis[:, level] @ turn
                starts[level.start + cuts[:-1]] = True
                nearest = np.minimum(steps[cuts[:-1]], steps[cuts[1:]])
                noise[level] += error / np.repeat(nearest, np.diff(cuts))

    def _padded(self, k: int, columns: Array) -> Array:
        padded = np.zeros((self._edges[-1], columns.shape[1]), columns.dtype)
        padded[self._spans[k]] = columns
        return padded

    def _blocks(self) -> Iterator[tuple[int, int, Array]]:
        """The coupling between the bases of two spans, wherever it is not 0."""
        for j, basis in enumerate(self.bases):
            image = self._coupling @ self._padded(j, basis)
            reached = np.logical_or.reduceat(image.any(axis=1), self._edges[:-1])
            for i in np.flatnonzero(reached).tolist():
                yield i, j, self.bases[i].conj().T @ image[self._spans[i]]

    def subspaces(self) -> Array:
        """The number of each basis vector's."""
        if self.is_degenerate:
            self._align()
        links = []
        for i, j, block in self._blocks():
            noise = np.maximum.outer(self._noise[self._spans[i]], self._noise[self._spans[j]])
            links.append(np.argwhere(np.abs(block) > noise) + self._edges[[i, j]])
        rows, columns = np.concatenate([np.zeros((1, 2), int), *links]).T
        graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), self._coupling.shape)
        return np.asarray(connected_components(graph, directed=False)[1])

    def _align(self) -> None:
        """Rotate degenerate levels so that the k-th vector of one couples to the k-th of the next.

        Such a level has one vector in each of several equivalent subspaces.
        """
        blocks = {(i, j): block for i, j, block in self._blocks()}
        edges = np.flatnonzero(self._starts)
        owners = np.searchsorted(self._edges, edges[:-1], "right") - 1
        starts, sizes = edges[:-1] - self._edges[owners], np.diff(edges)
        # Follow the strongest couplings, whose directions are surest. A root joins the trees.
        root = len(sizes)
        links = [(np.full(root, root), np.arange(root), np.full(root, self._noise.max()))]
        for (i, j), block in blocks.items():
            if (j, i) in blocks and i <= j:
                rows, columns = np.flatnonzero(owners == i), np.flatnonzero(owners == j)
                strength = np.minimum(np.abs(block), np.abs(blocks[j, i].T))
                strength = np.maximum.reduceat(strength, starts[rows])
                strength = np.maximum.reduceat(strength, starts[columns], axis=1)
                alike = (sizes[rows, None] == sizes[columns]) & (sizes[columns] > 1)
                a, b = np.nonzero(alike & (strength > self._noise.max()))
                links.append((rows[a], columns[b], strength[a, b]))
        rows, columns, strength = map(np.concatenate, zip(*links, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        tree = minimum_spanning_tree(sparse.csr_array((1 / strength, places), (root + 1,) * 2))
        order, parents = breadth_first_order(tree, root, directed=False)
        members = list(map(slice, starts, starts + sizes))
        turns: dict[int, Array] = {}
        for level, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            if parent != root:
                block = blocks[owners[level], owners[parent]][members[level], members[parent]]
                left, _, right = np.linalg.svd(block @ turns[parent] if parent in turns else block)
                turns[level], basis = left @ right, self.bases[owners[level]]
                basis[:, members[level]] = basis[:, members[level]] @ turns[level]
