"""Operators as bit operations on occupation-number states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ermea.runtime.modes import Modes
from ermea.runtime.system import Array

BitTerms = dict[tuple[int, int], complex]
"""Coefficients by (creators, annihilators), each in ascending order and packed like a state."""

_PAIRS_AT_ONCE = 1 << 21


class Entries(NamedTuple):
    """Matrix elements. Those at the same place add up."""

    rows: Array
    columns: Array
    values: Array


class MaskOperator:
    """A normal-ordered polynomial that acts on masks. Without `modes`, each bit is a fermion."""

    def __init__(self, terms: BitTerms, modes: Modes | None = None) -> None:
        self.terms, self._projected = terms, bool(modes and modes.limits)
        keys = sorted(terms, key=lambda key: key[0] != key[1])
        self._diagonal_count = sum(made == gone for made, gone in keys)
        self._ladders = [] if modes is None else _ladders(keys, modes)
        fermions = -1 if modes is None else modes.fermion_bits
        odd = [(made & fermions, gone & fermions) for made, gone in keys]
        values = np.array(
            [terms[k] * _own_sign(*x) for k, x in zip(keys, odd, strict=True)], complex
        )
        self._values = values if values.imag.any() else values.real
        self.dtype = self._values.dtype
        self._added = np.array([made - gone for made, gone in keys], np.int64)
        table = [(made | gone, gone, _string(made ^ gone) & fermions) for made, gone in odd]
        self._touched, self._filled, self._strings = np.array(table, np.int64).reshape(-1, 3).T

    def elements(self, target: Array, source: Array) -> Iterator[Entries]:
        """The matrix in pieces, between sorted bases. `target` holds every allowed image."""
        step, split = max(1, _PAIRS_AT_ONCE // len(source)), self._diagonal_count
        if split:
            parts = self._diagonal_parts(len(source))
            diagonal = np.asarray(sum(self._values[p] @ self._factors(p, source) for p in parts))
            yield Entries(np.searchsorted(target, source), np.arange(len(source)), diagonal)
        for start in range(split, len(self.terms), step):
            factors = self._factors(slice(start, start + step), source)
            acting = np.flatnonzero(factors)
            term, columns = np.divmod(acting, len(source))
            term += start
            states = source[columns]
            images = states + self._added[term]
            values = self._values[term] * signs(states & self._strings[term])
            if self._ladders:
                values *= factors.take(acting)
            entries = Entries(np.searchsorted(target, images), columns, values)
            if self._projected:
                allowed = target.take(entries.rows, mode="clip") == images
                entries = Entries(*(array[allowed] for array in entries))
            yield entries

    def diagonal_sizes(self, basis: Array) -> Array:
        """For each state, the summed moduli of the diagonal terms that act on it."""
        sizes = np.zeros(len(basis))
        for part in self._diagonal_parts(len(basis)):
            sizes += np.abs(self._values[part]) @ np.abs(self._factors(part, basis))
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

    def _factors(self, terms: slice, states: Array) -> Array:
        """For each term and state, what the term leaves of the state, but for a fermion's sign."""
        factors: Array = states & self._touched[terms, None] == self._filled[terms, None]
        if self._ladders:
            factors = factors.astype(float)
            for shift, bits, kinds, amplitudes in self._ladders:
                rows = np.flatnonzero(kinds[terms])
                factors[rows] *= amplitudes[kinds[terms][rows, None], states >> shift & bits]
        return factors


class _Ladder(NamedTuple):
    """What the terms of an operator do to one oscillator or spin."""

    shift: int
    bits: int

    kinds: Array
    """For each term, its row of `amplitudes`; 0 if it leaves the mode alone."""

    amplitudes: Array


def _ladders(keys: Sequence[tuple[int, int]], modes: Modes) -> list[_Ladder]:
    ladders = []
    for index in (*modes.of_kind("b"), *modes.of_kind("spin")):
        shift, end = modes.shifts[index : index + 2]
        bits, rows = (1 << end - shift) - 1, {(0, 0): 0}
        powers = ((made >> shift & bits, gone >> shift & bits) for made, gone in keys)
        kinds = [rows.setdefault(both, len(rows)) for both in powers]
        if len(rows) > 1:
            amplitudes = np.array([modes[index].amplitudes(*both) for both in rows])
            ladders.append(_Ladder(shift, bits, np.array(kinds), amplitudes))
    return ladders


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
