"""Occupation-number bases, and fermionic operators as bit operations on them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, combinations, compress, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ermea.runtime.charges import Charges, ChargeStep, Sector
from ermea.runtime.system import Array, Ladder, Polynomial

BitTerms = dict[tuple[int, int], complex]
"""Coefficients by the bit masks of (creators, annihilators), each in ascending order."""

_PAIRS_AT_ONCE = 1 << 21


class Entries(NamedTuple):
    """Matrix elements. Those at the same place add up."""

    rows: Array
    columns: Array
    values: Array


class Operator:
    """A normal-ordered polynomial that acts on bit masks."""

    def __init__(self, terms: BitTerms) -> None:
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

    def elements(self, target: Array, source: Array) -> Iterator[Entries]:
        """The matrix in pieces, between two sorted bases. Every image must lie in `target`."""
        step, split = max(1, _PAIRS_AT_ONCE // len(source)), self._diagonal_count
        if split:
            parts = self._diagonal_parts(len(source))
            diagonal = np.asarray(sum(self._values[p] @ self._acts(p, source) for p in parts))
            yield Entries(np.searchsorted(target, source), np.arange(len(source)), diagonal)
        for start in range(split, len(self.terms), step):
            acting = np.flatnonzero(self._acts(slice(start, start + step), source))
            term, columns = np.divmod(acting, len(source))
            term += start
            states = source[columns]
            rows = np.searchsorted(target, states ^ self._toggled[term])
            yield Entries(rows, columns, self._values[term] * signs(states & self._strings[term]))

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

    def sparse(self, target: Array, source: Array) -> csr_array:
        matrix = csr_array((len(target), len(source)), dtype=self.dtype)
        for rows, columns, values in self.elements(target, source):
            places = rows.astype(np.int32), columns.astype(np.int32)
            matrix += csr_array((values, places), shape=matrix.shape)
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
        self.charges = Charges.counting(groups)
        self.modes = [mode for group in groups for mode in group]
        self.sizes = tuple(map(len, groups))
        self._bit = {mode: bit for bit, mode in enumerate(self.modes)}
        self.starts = (0, *accumulate(self.sizes[:-1]))
        self._masks = [(2**n - 1) << s for n, s in zip(self.sizes, self.starts, strict=True)]
        self._bases: dict[Sector, Array] = {}

    @cached_property
    def dimensions(self) -> dict[Sector, int]:
        return {
            sector: math.prod(map(math.comb, self.sizes, sector))
            for sector in product(*(range(size + 1) for size in self.sizes))
        }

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

    def terms(self, polynomial: Polynomial) -> BitTerms:
        """The polynomial on this space's bits, with like terms joined."""
        terms: BitTerms = {}
        values = np.asarray(polynomial.coefficients).tolist()
        for (creators, annihilators), value in zip(polynomial.terms, values, strict=True):
            (made, sign), (gone, other) = self._sort(creators), self._sort(annihilators)
            if value and sign and other:
                terms[made, gone] = terms.get((made, gone), 0) + sign * other * value
        return terms

    def step(self, made: int, gone: int) -> ChargeStep:
        """That of a term."""
        return self.charges.step(self.sector_of(made), self.sector_of(gone))

    def ladder(self, operator: Ladder) -> Operator:
        values = {1 << self._bit[m]: value for m, value in enumerate(operator.amplitudes) if value}
        if operator.entering:
            return Operator({(bit, 0): value.conjugate() for bit, value in values.items()})
        return Operator({(0, bit): value for bit, value in values.items()})

    def target(self, operator: Ladder, source: Sector) -> Sector:
        """The sector that a ladder operator leads to."""
        charges = self.charges
        steps = set(compress(charges.of_mode, operator.amplitudes))
        if len(steps) != 1:
            raise ValueError(f"the channel {operator.amplitudes} must lie in one group of modes")
        step = steps.pop()
        return charges.moved(source, step if operator.entering else charges.reverse(step))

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
