"""The modes that the leads cannot get at one by one, and what H does to them.

A symmetry of H and of every jump commutes with the modes of the linear ones, the channels. It then
commutes with each factor that multiplies a product of those modes, in H or in another jump. Where
such a factor is linear, it is one more mode that the symmetry leaves alone. Usually all modes are
reached so, and there is no symmetry. This works on the coefficients, each with its own rounding
error, so it is as sure for U/t = 10⁹ as for 1. It is for fermions in groups.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from ermea.runtime.charges import Sector, SectorPair
from ermea.runtime.spectra.fock import BitTerms, configurations
from ermea.runtime.spectra.spaces import GroupSpace
from ermea.runtime.system import Array, real_if_possible
from ermea.runtime.tolerances import EPSILON, MOST_NOISE, RESOLUTION

COEFFICIENT_ROUNDING = 64 * EPSILON
# Coefficients that were rotated or printed are no better than this.
LEAST_SLACK = 2 * RESOLUTION
# Past this, it is better to miss a symmetry, which shows in the error, than to invent one.
_MOST_SLACK = MOST_NOISE
_LARGEST_TABLE = 1500


class OutOfReachError(Exception):
    """The search would cost more than the spectrum."""


class Noisy(NamedTuple):
    """Numbers, and the size of the terms that were summed for each."""

    values: Array
    sizes: Array

    def cleaned(self, slack: float) -> Noisy:
        return Noisy(np.where(np.abs(self.values) > slack * self.sizes, self.values, 0), self.sizes)


_Tables = dict[SectorPair, Noisy]
"""Coefficients as matrices [creators, annihilators], by how many of either each group has."""


class HiddenModes(NamedTuple):
    rotations: Sequence[Array]
    """For each group, new modes as columns, of which the hidden ones come last."""

    mask: int
    """The bits of the hidden modes."""

    factors: Sequence[BitTerms]
    """Polynomials in the hidden modes. A symmetry is whatever commutes with them all."""

    slack: float
    """The relative error of their coefficients."""


def hidden_modes(
    operators: Sequence[BitTerms],
    space: GroupSpace,
    channels: Array,
    gate: float,
    *,
    by_degree: bool,
) -> HiddenModes | None:
    """None if there are none. `operators` starts with H, whose every level has lost a `gate`.

    A symmetry that maps modes to modes commutes with a factor's terms of each degree. To use that,
    `by_degree`, leaves fewer modes hidden and keeps a hopping apart from a far larger repulsion.
    """
    rotations = [np.eye(size) for size in space.sizes]
    reached, slack = [0] * len(space.sizes), LEAST_SLACK
    found = [rows.conj() for rows in np.split(channels[:, space.order], space.starts[1:], axis=1)]
    candidates = [Noisy(rows, np.abs(rows)) for rows in found]
    tables: list[_Tables] = []
    while True:
        before = sum(reached)
        for g, vectors in enumerate(candidates):
            rotation, rank, slack = spanned(vectors, slack)
            rotations[g] = _without_noise(
                np.hstack([rotations[g][:, : reached[g]], rotations[g][:, reached[g] :] @ rotation])
            )
            reached[g] += rank
        if sum(reached) == len(space.modes):
            return None
        tables = tables or [_tables(terms, space) for terms in operators]
        mask = sum(
            (1 << start + size) - (1 << start + count)
            for start, size, count in zip(space.starts, space.sizes, reached, strict=True)
        )
        factors = [
            factor
            for own in (_gated(tables[0], gate * COEFFICIENT_ROUNDING / slack), *tables[1:])
            for factor in _factors(own, space, rotations, mask, slack, by_degree)
        ]
        if sum(reached) == before:
            polynomials, slack = _independent(factors, slack)
            return HiddenModes(rotations, mask, polynomials, slack)
        candidates = [
            _linear(factors, range(start + count, start + size))
            for start, size, count in zip(space.starts, space.sizes, reached, strict=True)
        ]


def spanned(vectors: Noisy, slack: float) -> tuple[Array, int, float]:
    """A unitary matrix whose first columns span the rows; how many those are; and their error.

    Reflections touch only the components that a row has, so that exact zeros stay exact.
    """
    width = vectors.values.shape[1]
    basis, free = np.eye(width), np.ones(width, bool)
    taken: list[int] = []
    given = slack
    while len(vectors.values) and free.any():
        values, sizes = Noisy(vectors.values @ basis.conj(), vectors.sizes @ (basis != 0)).cleaned(
            slack
        )
        values = values * free
        norms, noise = np.linalg.norm(values, axis=1), np.linalg.norm(sizes * (values != 0), axis=1)
        if not norms.any():
            break
        best = int(np.argmax(norms / np.where(noise, noise, 1)))
        direction = values[best] / norms[best]
        pivot = int(np.argmax(np.abs(direction)))
        if np.count_nonzero(direction) > 1:
            slack = min(slack + given * noise[best] / norms[best], _MOST_SLACK)
            normal = direction * (abs(direction[pivot]) / direction[pivot])
            normal[pivot] += 1
            basis = _without_noise(basis - np.outer(basis @ normal, normal.conj() / normal[pivot]))
        free[pivot] = False
        taken.append(pivot)
    return basis[:, [*taken, *np.flatnonzero(free)]], len(taken), slack


def _determinants(rotation: Array, count: int) -> Array:
    """What a change of the modes does to the states of `count` particles in them."""
    occupied = _occupied(len(rotation), count)
    minors = rotation[occupied[:, None, :, None], occupied[None, :, None, :]]
    return _without_noise(np.linalg.det(minors))


@cache
def _occupied(size: int, count: int) -> Array:
    filled = configurations(size, count)[:, None] >> np.arange(size) & 1
    return np.nonzero(filled)[1].reshape(len(filled), count)


def _without_noise(unitary: Array) -> Array:
    return real_if_possible(np.where(np.abs(unitary) > COEFFICIENT_ROUNDING, unitary, 0))


def _tables(terms: BitTerms, space: GroupSpace) -> _Tables:
    by_counts: dict[SectorPair, list[tuple[int, int]]] = defaultdict(list)
    for made, gone in terms:
        by_counts[space.sector_of(made), space.sector_of(gone)].append((made, gone))
    tables = {}
    for counts, keys in by_counts.items():
        if max(space.dimensions[side] for side in counts) > _LARGEST_TABLE:
            raise OutOfReachError
        bases = list(map(space.basis, counts))
        rows, columns = map(np.searchsorted, bases, np.transpose(keys))
        values = np.zeros(list(map(len, bases)), complex)
        values[rows, columns] = [terms[key] for key in keys]
        tables[counts] = Noisy(real_if_possible(values), np.abs(values))
    return tables


def _gated(tables: _Tables, size: float) -> _Tables:
    """A gate leaves its rounding on the levels, though no error in the modes adds to that."""
    return {
        counts: Noisy(values, sizes + size * (sum(counts[0]) == 1) * np.eye(len(sizes)))
        for counts, (values, sizes) in tables.items()
    }


_Factor = dict[tuple[int, int], tuple[complex, float]]
"""A polynomial, with the value and the size of each coefficient."""


def _factors(
    tables: _Tables,
    space: GroupSpace,
    rotations: Sequence[Array],
    hidden: int,
    slack: float,
    by_degree: bool,
) -> list[_Factor]:
    """For each product of reached modes, the polynomial in the hidden ones that multiplies it."""
    factors: dict[tuple[int, ...], _Factor] = defaultdict(dict)

    @cache
    def change(counts: Sector) -> Array:
        return reduce(np.kron, map(_determinants, rotations[::-1], counts[::-1]))

    for counts, table in tables.items():
        left, right = map(change, counts)
        sizes = (left.T != 0) @ table.sizes @ (right != 0)
        values = Noisy(left.conj().T @ table.values @ right, sizes).cleaned(slack).values
        creators, annihilators = (space.basis(side).tolist() for side in counts)
        signs = {mask: _sorting_sign(mask, hidden) for mask in {*creators, *annihilators}}
        for i, j in zip(*(index.tolist() for index in np.nonzero(values)), strict=True):
            made, gone = creators[i], annihilators[j]
            if (made | gone) & hidden:
                passes = (made & hidden).bit_count() * (gone & ~hidden).bit_count()
                value = signs[made] * signs[gone] * (-1) ** passes * values[i, j]
                factor = factors[made & ~hidden, gone & ~hidden, by_degree * sum(counts[0])]
                factor[made & hidden, gone & hidden] = value, sizes[i, j]
    return list(factors.values())


def _sorting_sign(mask: int, hidden: int) -> int:
    """The sign of moving the hidden operators of an ascending product behind the others."""
    bits = (bit for bit in range(mask.bit_length()) if (mask & hidden) >> bit & 1)
    return -1 if sum(((mask & ~hidden) >> bit).bit_count() for bit in bits) % 2 else 1


def _stacked(factors: Iterable[_Factor], keys: Sequence[tuple[int, int]]) -> Noisy:
    rows = [[factor.get(key, (0, 0)) for key in keys] for factor in factors]
    table = np.array(rows, complex).reshape(len(rows), len(keys), 2)
    return Noisy(real_if_possible(table[..., 0]), table[..., 1].real)


def _linear(factors: Iterable[_Factor], bits: Iterable[int]) -> Noisy:
    """The factors that are sums of the creators on these bits."""
    keys = [(1 << bit, 0) for bit in bits]
    return _stacked((factor for factor in factors if factor.keys() <= set(keys)), keys)


def _independent(factors: Iterable[_Factor], slack: float) -> tuple[list[BitTerms], float]:
    """An orthonormal basis of the factors, in which no large term hides a small one."""
    by_step: dict[int, list[_Factor]] = defaultdict(list)
    for factor in factors:
        for part in by_magnitude({key: value for key, (value, _) in factor.items()}):
            made, gone = next(iter(part))
            by_step[made.bit_count() - gone.bit_count()].append({key: factor[key] for key in part})
    polynomials = []
    for alike in by_step.values():
        keys = sorted({key for factor in alike for key in factor})
        basis, rank, slack = spanned(_stacked(alike, keys), slack)
        for column in basis.T[:rank].tolist():
            polynomials.append({key: v for key, v in zip(keys, column, strict=True) if v})
    return polynomials, slack


def by_magnitude(terms: BitTerms) -> Iterator[BitTerms]:
    """Split a polynomial wherever its coefficients are a million times apart."""
    part: BitTerms = {}
    previous = np.inf
    for key in sorted(terms, key=lambda key: abs(terms[key])):
        if abs(terms[key]) > 1e6 * previous:
            yield part
            part = {}
        part[key], previous = terms[key], abs(terms[key])
    if part:
        yield part
