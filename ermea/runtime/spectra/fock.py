"""Occupation-number bases, and fermionic operators as bit operations on them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ermea.runtime.system import Array, Polynomial

Sector = tuple[int, ...]
"""The number of particles in each group of modes."""

Terms = dict[tuple[int, int], Any]
"""Coefficients by the bit masks of (creators, annihilators), each in ascending order."""

_PAIRS_AT_ONCE = 1 << 21
_FLIP_TOLERANCE = 1e-14


class Elements(NamedTuple):
    """Matrix elements. Those at the same place add up."""

    rows: Array
    columns: Array
    values: Array


class Operator:
    """A normal-ordered polynomial that acts on bit masks."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        keys = sorted(terms, key=lambda key: key[0] != key[1])
        self._diagonal_count = sum(made == gone for made, gone in keys)
        values = np.array([terms[key] * _own_sign(*key) for key in keys], complex)
        self._values = values if values.imag.any() else values.real
        self.dtype = self._values.dtype
        table = [(made | gone, gone, made ^ gone, _string(made ^ gone)) for made, gone in keys]
        self._touched, self._filled, self._toggled, self._strings = (
            np.array(table, np.int64).reshape(-1, 4).T
        )

    def elements(self, target: Array, source: Array) -> Iterator[Elements]:
        """The matrix in pieces, between two sorted bases. Every image must lie in `target`."""
        step, split = max(1, _PAIRS_AT_ONCE // len(source)), self._diagonal_count
        if split:
            parts = self._diagonal_parts(len(source))
            diagonal: Any = sum(self._values[part] @ self._acts(part, source) for part in parts)
            yield Elements(np.searchsorted(target, source), np.arange(len(source)), diagonal)
        for start in range(split, len(self.terms), step):
            acting = np.flatnonzero(self._acts(slice(start, start + step), source))
            term, columns = np.divmod(acting, len(source))
            term += start
            states = source[columns]
            rows = np.searchsorted(target, states ^ self._toggled[term])
            yield Elements(rows, columns, self._values[term] * signs(states & self._strings[term]))

    def diagonal_sizes(self, basis: Array) -> Array:
        """For each state, the summed moduli of the diagonal terms that act on it."""
        sizes = np.zeros(len(basis))
        for part in self._diagonal_parts(len(basis)):
            sizes += np.abs(self._values[part]) @ self._acts(part, basis)
        return sizes

    def _diagonal_parts(self, states: int) -> Iterator[slice]:
        step, end = max(1, _PAIRS_AT_ONCE // states), self._diagonal_count
        return (slice(start, min(start + step, end)) for start in range(0, end, step))

    def dense(self, target: Array, source: Array) -> Array:
        matrix = np.zeros(len(target) * len(source), self.dtype)
        for rows, columns, values in self.elements(target, source):
            np.add.at(matrix, rows * len(source) + columns, values)
        return matrix.reshape(len(target), len(source))

    def sparse(self, target: Array, source: Array) -> Any:
        matrix = sparse.csr_array((len(target), len(source)), dtype=self.dtype)
        for rows, columns, values in self.elements(target, source):
            places = rows.astype(np.int32), columns.astype(np.int32)
            matrix += sparse.csr_array((values, places), shape=matrix.shape)
        return matrix

    def apply(self, target: Array, source: Array, vectors: Array) -> Array:
        small = len(target) * len(source) <= 128 * 128
        image: Array = (self.dense if small else self.sparse)(target, source) @ vectors
        return image

    def _acts(self, terms: slice, states: Array) -> Array:
        """For each term and state, whether the term leaves anything of the state."""
        acts: Array = states & self._touched[terms, None] == self._filled[terms, None]
        return acts


class FockSpace:
    """The sectors of some groups of modes.

    Bits are numbered group by group, whatever the order of the modes. A sector is then a plain
    tensor product of its groups, and the first group's index runs fastest.
    """

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self.modes = [mode for group in groups for mode in group]
        if sorted(self.modes) != list(range(len(self.modes))):
            raise ValueError(f"the groups {groups} must hold each of the modes 0, 1, ... once")
        self.sizes = tuple(map(len, groups))
        self._bit = {mode: bit for bit, mode in enumerate(self.modes)}
        self.starts = (0, *accumulate(self.sizes[:-1]))
        self._masks = [(2**n - 1) << s for n, s in zip(self.sizes, self.starts, strict=True)]
        self._bases: dict[Sector, Array] = {}

    @cached_property
    def sectors(self) -> list[Sector]:
        return list(product(*(range(size + 1) for size in self.sizes)))

    def dimension(self, sector: Sector) -> int:
        pairs = zip(self.sizes, sector, strict=True)
        return math.prod(math.comb(size, count) if count >= 0 else 0 for size, count in pairs)

    def sector_of(self, mask: int) -> Sector:
        return tuple((mask & group).bit_count() for group in self._masks)

    def basis(self, sector: Sector) -> Array:
        """The sector's bit masks, ascending."""
        if sector not in self._bases:
            masks = configurations(self.sizes[0], sector[0])
            for size, count, start in zip(self.sizes, sector, self.starts, strict=True):
                if start:
                    masks = ((configurations(size, count)[:, None] << start) | masks).ravel()
            self._bases[sector] = masks
        return self._bases[sector]

    def in_mode_order(self, sector: Sector) -> tuple[Array, Array]:
        """The basis with bit m for mode m, and the signs that reordering the creators gives."""
        basis = self.basis(sector)
        masks, phases = np.zeros_like(basis), np.ones(len(basis))
        for bit, mode in enumerate(self.modes):
            filled = basis >> bit & 1
            phases *= signs(filled * (masks >> mode))
            masks |= filled << mode
        return masks, phases

    def terms(self, polynomial: Polynomial) -> Terms:
        """The polynomial on this space's bits, with like terms joined."""
        terms: Terms = {}
        values = np.asarray(polynomial.coefficients).tolist()
        for (creators, annihilators), value in zip(polynomial.terms, values, strict=True):
            (made, sign), (gone, other) = self._sort(creators), self._sort(annihilators)
            if value and sign and other:
                terms[made, gone] = terms.get((made, gone), 0) + sign * other * value
        return terms

    def conserves(self, made: int, gone: int) -> bool:
        """Whether a term leaves every group's particle number as it is."""
        return all((made & m).bit_count() == (gone & m).bit_count() for m in self._masks)

    def step(self, made: int, gone: int) -> Sector:
        """What a term adds to each group's particle number."""
        return tuple((made & m).bit_count() - (gone & m).bit_count() for m in self._masks)

    def ladder(self, amplitudes: Array, entering: bool) -> Operator:
        """Σ_m amplitudes[m] c_m, or its adjoint."""
        values = {1 << self._bit[m]: value for m, value in enumerate(amplitudes.tolist()) if value}
        if entering:
            return Operator({(bit, 0): value.conjugate() for bit, value in values.items()})
        return Operator({(0, bit): value for bit, value in values.items()})

    def target(self, amplitudes: Array, entering: bool, source: Sector) -> Sector:
        """The sector that a channel leads to."""
        mask = sum(1 << self._bit[mode] for mode in np.flatnonzero(amplitudes).tolist())
        steps = [(1 if entering else -1) * bool(mask & group) for group in self._masks]
        if sum(map(abs, steps)) != 1:
            raise ValueError(f"the channel {amplitudes} must lie in exactly one group of modes")
        return tuple(count + step for count, step in zip(source, steps, strict=True))

    def flip(self, terms: Terms) -> tuple[int, ...] | None:
        """The permutation of modes that swaps two groups, if it leaves the terms unchanged."""
        if len(self.sizes) != 2 or self.sizes[0] != self.sizes[1]:
            return None
        size, low = self.sizes[0], self._masks[0]
        for (made, gone), value in terms.items():
            # Creators and annihilators have the same count in each group, so their signs cancel.
            image = (made >> size | (made & low) << size, gone >> size | (gone & low) << size)
            if abs(terms.get(image, 0) - value) > _FLIP_TOLERANCE * abs(value):
                return None
        return tuple(self.modes[self._bit[mode] - size] for mode in range(2 * size))

    def flipped(self, sector: Sector, vectors: Array) -> Array:
        """Columns of the sector (u, d) after the flip, in the sector (d, u)."""
        up, down = (math.comb(self.sizes[0], count) for count in sector)
        swapped = vectors.reshape(down, up, -1).swapaxes(0, 1).reshape(vectors.shape)
        return -swapped if sector[0] * sector[1] % 2 else swapped

    def parity_basis(self, sector: Sector, parity: int) -> Any:
        """Orthonormal columns that span one eigenspace of the flip in a sector (k, k)."""
        return _pair_basis(math.comb(self.sizes[0], sector[0]), parity * (-1) ** sector[0])

    def _sort(self, modes: Sequence[int]) -> tuple[int, int]:
        """The mask of a product of like operators, and the sign of sorting it; 0 if it vanishes."""
        mask, swaps = 0, 0
        for mode in modes:
            bit = self._bit[mode]
            if mask >> bit & 1:
                return 0, 0
            swaps += (mask >> bit).bit_count()
            mask |= 1 << bit
        return mask, -1 if swaps % 2 else 1


@cache
def configurations(size: int, count: int) -> Array:
    """All masks with `count` of `size` bits set, ascending."""
    bits = [1 << bit for bit in range(size)]
    masks = np.sort(np.fromiter(map(sum, combinations(bits, count)), np.int64))
    masks.flags.writeable = False
    return masks


def signs(masks: Array) -> Array:
    """−1 where an odd number of bits is set, else 1."""
    result: Array = 1.0 - 2.0 * (np.bitwise_count(masks) & 1)
    return result


@cache
def _pair_basis(size: int, symmetry: int) -> Any:
    """A basis of the (anti)symmetric square matrices, flattened. Sparse unless it is tiny."""
    i, j = np.triu_indices(size, 0 if symmetry > 0 else 1)
    weights = np.where(i == j, 0.5, math.sqrt(0.5))
    rows = np.concatenate([i * size + j, j * size + i]).astype(np.int32)
    columns = np.tile(np.arange(len(i), dtype=np.int32), 2)
    values = np.concatenate([weights, symmetry * weights])
    basis = sparse.csr_array((values, (rows, columns)), shape=(size * size, len(i)))
    return basis.toarray() if size <= 6 else basis


def _string(mask: int) -> int:
    """The product of the Jordan-Wigner strings of the bits in `mask`."""
    string = 0
    while mask:
        lowest = mask & -mask
        string ^= lowest - 1
        mask ^= lowest
    return string


def _own_sign(made: int, gone: int) -> int:
    """The sign that a term has beside the one that its strings pick up from the state."""
    # On the state `gone` itself, the annihilators give the sign of reversing their order.
    count = gone.bit_count()
    return -1 if (count * (count - 1) // 2 + (gone & _string(made ^ gone)).bit_count()) % 2 else 1
