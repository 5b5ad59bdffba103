"""The subspaces that neither H nor any channel leaves, whatever symmetry keeps them apart.

Each holds a steady state of its own. Rounding would mix the eigenvectors of two of them wherever
their energies come close, so they are found first, on the hidden modes alone. A generic element
of the algebra that acts there has every eigenvector inside one subspace.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ermea.runtime.charges import Sector
from ermea.runtime.spectra.fock import BitTerms, Operator, configurations
from ermea.runtime.spectra.hidden_modes import HiddenModes, OutOfReachError, hidden_modes
from ermea.runtime.spectra.spaces import FockSpace, GroupSpace
from ermea.runtime.system import Array, JumpOperator
from ermea.runtime.terms import amplitudes_of
from ermea.runtime.tolerances import MOST_NOISE

_FACTORS_IN_A_WORD = 4
_FEW_HIDDEN, _MOST_HIDDEN = 10, 12


class Symmetry:
    """Numbers the subspaces. Equivalent ones, as a non-Abelian group has, get a number each."""

    def __init__(self, space: GroupSpace, hidden: HiddenModes) -> None:
        self._space, self._mask = space, hidden.mask
        self._rotations = [_Rotation(rotation) for rotation in hidden.rotations]
        masks = _subsets(hidden.mask)
        sectors = [space.sector_of(mask) for mask in masks.tolist()]
        self._rows = {s: np.flatnonzero([s == t for t in sectors]) for s in dict.fromkeys(sectors)}
        self._masks = masks
        operators = [Operator(terms).sparse(masks, masks) for terms in hidden.factors]
        spans = list(self._rows.values())
        # Real vectors are cheaper, but a rotation without a mirror needs complex ones.
        trials = (_decomposed(operators, spans, hidden.slack, unit) for unit in (0, 1j))
        self._bases, self._labels = max(trials, key=lambda trial: int(trial[1].max()))
        self.count = int(self._labels.max()) + 1

    @classmethod
    def find(
        cls, terms: BitTerms, space: FockSpace, jumps: Sequence[JumpOperator], gate: float
    ) -> Symmetry | None:
        """Of the symmetries of any kind and those that map modes to modes, the finer one."""
        rows = [amplitudes_of(jump, space.modes) for jump in jumps]
        if not isinstance(space, GroupSpace) or any(row is None for row in rows):
            return None
        channels = np.array(rows)
        any_kind = hidden_modes(terms, space, channels, gate, by_degree=False)
        if any_kind is None:
            return None
        of_modes = hidden_modes(terms, space, channels, gate, by_degree=True)
        if of_modes and of_modes.mask.bit_count() > _MOST_HIDDEN:
            raise OutOfReachError
        found = [cls(space, of_modes)] if of_modes else []
        if any_kind.mask.bit_count() <= _FEW_HIDDEN:
            found.append(cls(space, any_kind))
        return max((s for s in found if s.count > 1), key=lambda s: s.count, default=None)

    def matrix(self, sector: Sector, vectors: Array) -> Array:
        """The operator whose eigenvalue is a subspace's number, between some states."""
        tensor, later = vectors, 1
        for rotation, count in zip(self._rotations[::-1], sector[::-1], strict=True):
            tensor = rotation.undo(tensor, later, count)
            later *= tensor.shape[1]
        rotated, basis = tensor.reshape(vectors.shape), self._space.basis(sector)
        matrix: Array = np.zeros((vectors.shape[1],) * 2)
        for rows, hidden_basis in zip(self._rows.values(), self._bases, strict=True):
            reached = basis[basis & self._mask == self._masks[rows[0]]] & ~self._mask
            if len(reached):
                places = np.searchsorted(basis, self._masks[rows, None] | reached)
                parts = hidden_basis.conj().T @ rotated[places].reshape(len(rows), -1)
                parts = (parts * np.sqrt(self._labels[rows, None])).reshape(-1, vectors.shape[1])
                matrix = matrix + parts.conj().T @ parts
        return matrix


class _Rotation:
    """A change of a group's modes, as turns of two neighbours and then a phase for each mode."""

    def __init__(self, unitary: Array) -> None:
        self._turns: list[tuple[int, Array]] = []
        rest, size = unitary.copy(), len(unitary)
        for column in range(size):
            for mode in reversed(range(column, size - 1)):
                a, b = rest[mode : mode + 2, column]
                if b:
                    turn = np.array([[np.conj(a), np.conj(b)], [-b, a]]) / np.hypot(abs(a), abs(b))
                    rest[mode : mode + 2] = turn @ rest[mode : mode + 2]
                    self._turns.append((mode, turn))
        self._phases = np.diagonal(rest).conj()

    def undo(self, vectors: Array, leading: int, count: int) -> Array:
        """Components in the new modes, on the axis that follows one of length `leading`."""
        masks = configurations(len(self._phases), count)
        tensor = vectors.reshape(leading, len(masks), -1)
        tensor = tensor.astype(np.result_type(tensor, self._phases))
        for mode, ((a, b), (c, d)) in self._turns:
            low, high = (np.flatnonzero(masks >> mode & 3 == bits) for bits in (1, 2))
            first, second = tensor[:, low], tensor[:, high]
            tensor[:, low], tensor[:, high] = a * first + b * second, c * first + d * second
        filled = masks[:, None] >> np.arange(len(self._phases)) & 1
        tensor *= np.where(filled, self._phases, 1).prod(axis=1)[:, None]
        return tensor


def _subsets(mask: int) -> Array:
    subsets = np.zeros(1, np.int64)
    for bit in range(mask.bit_length()):
        if mask >> bit & 1:
            subsets = np.concatenate((subsets, subsets | 1 << bit))
    return subsets


def _decomposed(
    operators: Sequence[sparse.csr_array], spans: Sequence[Array], slack: float, unit: complex
) -> tuple[list[Array], Array]:
    """A basis for each span of rows, and the subspace that each basis vector is in."""
    rng, size = np.random.default_rng(0), sum(map(len, spans))

    def generic() -> sparse.csr_array:
        total = sparse.csr_array((size, size))
        for operator in operators:
            total = total + (rng.normal() + unit * rng.normal()) * operator
            total = total + (rng.normal() + unit * rng.normal()) * operator.conj().T
        return total / (abs(total).sum(axis=0).max() or 1.0)

    word = [generic() + 0.2 * sparse.eye_array(size) for _ in range(_FACTORS_IN_A_WORD)]
    bases, levels, noise = [], np.zeros(size, int), np.zeros(size)
    for rows in spans:
        image = sparse.eye_array(size, format="csc")[:, rows].toarray()
        for factor in word:
            image = factor @ image
        values, basis = np.linalg.eigh(image[rows] + image[rows].conj().T)
        error = slack * np.abs(image).sum(axis=0).max()
        steps = np.diff(values, prepend=-np.inf, append=np.inf)
        starts = np.flatnonzero(steps > 100 * error)
        level = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        noise[rows] = (error / np.minimum(steps[starts[:-1]], steps[starts[1:]]))[level]
        levels[rows] = levels.max() + 1 + level
        bases.append(basis)
    noise = np.clip(noise, slack, max(MOST_NOISE, 30 * slack))
    order = np.concatenate(spans)
    coupling = generic()[order][:, order]
    bases = _aligned(coupling, bases, levels[order], noise[order])
    joined = np.abs(_between(coupling, bases)) > np.maximum.outer(noise[order], noise[order])
    labels = np.empty(size, int)
    labels[order] = connected_components(sparse.csr_array(joined), directed=False)[1]
    return bases, labels


def _between(operator: sparse.csr_array, bases: Sequence[Array]) -> Array:
    matrix: Array = operator.toarray().astype(np.result_type(operator.dtype, *bases))
    for span, basis in zip(_spans(bases), bases, strict=True):
        matrix[span] = basis.conj().T @ matrix[span]
        matrix[:, span] = matrix[:, span] @ basis
    return matrix


def _spans(bases: Sequence[Array]) -> list[slice]:
    return [slice(*span) for span in pairwise(np.cumsum([0, *map(len, bases)]))]


def _aligned(
    coupling: sparse.csr_array, bases: Sequence[Array], levels: Array, noise: Array
) -> list[Array]:
    """Rotate degenerate levels so that the k-th vector of one couples to the k-th of the next.

    Such a level has one vector in each of several equivalent subspaces.
    """
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    sizes = np.diff(starts, append=len(levels))
    if sizes.max() == 1:
        return list(bases)
    matrix = _between(coupling, bases)
    strength = np.maximum.reduceat(np.maximum.reduceat(np.abs(matrix), starts), starts, axis=1)
    strength *= (sizes[:, None] == sizes) & (strength > noise.max())
    members = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
    turns = [np.eye(size) for size in sizes]
    # Follow the strongest couplings, whose directions are surest.
    waiting, best, parent = sizes > 1, np.zeros(len(sizes)), np.zeros(len(sizes), int)
    while waiting.any():
        k = int(np.argmax(np.where(waiting, best, -1)))
        if best[k]:
            left, _, right = np.linalg.svd(
                matrix[members[k], members[parent[k]]] @ turns[parent[k]]
            )
            turns[k] = left @ right
        waiting[k] = False
        parent[strength[:, k] > best] = k
        best = np.maximum(best, strength[:, k])
    turn = sparse.block_diag(turns, format="csr")
    return [basis @ turn[span, span] for span, basis in zip(_spans(bases), bases, strict=True)]
