"""The subspaces that neither H nor any jump leaves, whatever symmetry keeps them apart.

Each holds a steady state of its own. Rounding would mix the eigenvectors of two of them wherever
their energies come close, so they are found first. For fermions in groups that is done on the
hidden modes alone. Any other model is decomposed as a whole, unless its terms show that there
is nothing to find.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ermea.runtime.charges import Sector
from ermea.runtime.spectra.decomposition import decomposed
from ermea.runtime.spectra.fock import BitTerms, MaskOperator, configurations
from ermea.runtime.spectra.hidden_modes import (
    COEFFICIENT_ROUNDING,
    LEAST_SLACK,
    HiddenModes,
    OutOfReachError,
    by_magnitude,
    hidden_modes,
)
from ermea.runtime.spectra.reached_modes import reaches_every_mode
from ermea.runtime.spectra.spaces import FockSpace, GroupSpace
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.terms import adjoint, amplitudes_of, jump_operator

_FEW_HIDDEN, _MOST_HIDDEN = 10, 12

# A whole space is decomposed up to these: the states of a sector, and states times matrix elements.
_LARGEST_SECTOR, _MOST_WORK = 2100, 5e8
_FEW_STATES = 256


class Symmetry(ABC):
    """Numbers the subspaces. Equivalent ones, as a non-Abelian group has, get a number each."""

    @abstractmethod
    def matrix(self, sector: Sector, vectors: Array) -> Array:
        """The operator whose eigenvalue is a subspace's number, between some states."""


def find_symmetry(
    hamiltonian: Polynomial, space: FockSpace, jumps: Sequence[JumpOperator], gate: float
) -> Symmetry | None:
    """`gate` is an energy that was taken from the levels, and left its rounding on them."""
    if isinstance(space, GroupSpace):
        return _among_hidden_modes(hamiltonian, space, jumps, gate)
    sizes = np.abs(hamiltonian.coefficients)
    least = COEFFICIENT_ROUNDING * max(gate, sizes.max(initial=0.0))
    terms = zip(hamiltonian.terms, hamiltonian.coefficients * (sizes > least), strict=True)
    operators = [jump_operator(terms, space.modes), *jumps]
    if reaches_every_mode(operators, space.modes):
        return None
    return _in_whole_space([space.terms(each.polynomial) for each in operators], space)


def _among_hidden_modes(
    hamiltonian: Polynomial, space: GroupSpace, jumps: Sequence[JumpOperator], gate: float
) -> Symmetry | None:
    """Of the symmetries of any kind and those that map modes to modes, the finer one."""
    operators, rows = [space.terms(hamiltonian)], []
    operators[0].pop((0, 0), None)
    for jump in jumps:
        both = dict.fromkeys((jump, adjoint(jump)))
        linear = [row for x in both if (row := amplitudes_of(x, space.modes)) is not None]
        rows += linear
        operators += [] if linear else [space.terms(x.polynomial) for x in both]
    channels = np.reshape(rows, (len(rows), len(space.modes)))
    any_kind = hidden_modes(operators, space, channels, gate, by_degree=False)
    if any_kind is None:
        return None
    of_modes = hidden_modes(operators, space, channels, gate, by_degree=True)
    if of_modes and of_modes.mask.bit_count() > _MOST_HIDDEN:
        raise OutOfReachError
    found = [_OnHiddenModes(space, of_modes)] if of_modes else []
    if any_kind.mask.bit_count() <= _FEW_HIDDEN:
        found.append(_OnHiddenModes(space, any_kind))
    return max((s for s in found if s.count > 1), key=lambda s: s.count, default=None)


def _in_whole_space(polynomials: Sequence[BitTerms], space: FockSpace) -> Symmetry | None:
    # A symmetry may also change a parity, unless it is that of the fermions.
    families: dict[tuple[object, ...], list[Sector]] = defaultdict(list)
    for sector in space.dimensions:
        integers = (x for x, mod in zip(sector, space.charges.moduli, strict=True) if not mod)
        families[space.charges.is_odd(sector), *integers].append(sector)
    count = space.modes.state_count
    if max(space.dimensions.values()) > _LARGEST_SECTOR or count**2 > _MOST_WORK:
        raise OutOfReachError
    masks = np.sort(np.concatenate(list(map(space.basis, space.dimensions))))
    parts = [space.operator(part) for terms in polynomials for part in by_magnitude(terms)]
    if count > _FEW_STATES:
        sample = masks[:: count // 64 | 1]
        column = sum(part.sparse(masks, sample).nnz for part in parts) / len(sample)
        if column * count**2 > _MOST_WORK:
            raise OutOfReachError
    operators = [part.sparse(masks, masks) for part in parts]
    rows = {sector: np.searchsorted(masks, space.basis(sector)) for sector in space.dimensions}
    spans = [np.concatenate([rows[sector] for sector in x]) for x in families.values()]
    across = len(spans) < len(rows) and max(map(len, spans)) <= _LARGEST_SECTOR
    if across and not decomposed(operators, spans, LEAST_SLACK).labels.any():
        return None
    bases, labels = decomposed(operators, list(rows.values()), LEAST_SLACK)
    if not across and not labels.any():
        return None
    return _OnSectors({s: (basis, labels[rows[s]]) for s, basis in zip(rows, bases, strict=True)})


class _OnSectors(Symmetry):
    """A basis of each sector, with the number of each of its vectors."""

    def __init__(self, bases: Mapping[Sector, tuple[Array, Array]]) -> None:
        self._bases = bases

    def matrix(self, sector: Sector, vectors: Array) -> Array:
        basis, labels = self._bases[sector]
        if not np.ptp(labels):
            return np.asarray(labels[0] * np.eye(vectors.shape[1]))
        parts = basis.conj().T @ vectors
        return np.asarray(parts.conj().T * labels @ parts)


class _OnHiddenModes(Symmetry):
    def __init__(self, space: GroupSpace, hidden: HiddenModes) -> None:
        self._space, self._mask = space, hidden.mask
        self._rotations = [_Rotation(rotation) for rotation in hidden.rotations]
        masks = _subsets(hidden.mask)
        sectors = [space.sector_of(mask) for mask in masks.tolist()]
        self._rows = {s: np.flatnonzero([s == t for t in sectors]) for s in dict.fromkeys(sectors)}
        self._masks = masks
        operators = [MaskOperator(terms).sparse(masks, masks) for terms in hidden.factors]
        self._bases, self._labels = decomposed(operators, list(self._rows.values()), hidden.slack)
        self.count = int(self._labels.max()) + 1

    def matrix(self, sector: Sector, vectors: Array) -> Array:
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
