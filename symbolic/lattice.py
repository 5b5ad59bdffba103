"""The quotient of the integer vectors by a lattice, as a product of cyclic groups."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations, product
from operator import mul

Vector = tuple[int, ...]


@dataclass
class CyclicFactor:
    """One coordinate of the quotient."""

    weights: Vector
    """A vector's coordinate is its dot product with these."""

    modulus: int
    """0 if the coordinate is an integer."""

    unit: Vector
    """A vector that has 1 for this coordinate, and 0 for the others."""

    def reduced(self, values: Iterable[int]) -> Vector:
        return tuple(x % self.modulus if self.modulus else x for x in values)

    def plus(self, times: int, other: CyclicFactor) -> Vector:
        return tuple(x + times * y for x, y in zip(self.weights, other.weights, strict=True))

    def add(self, times: int, other: CyclicFactor) -> None:
        """A change of basis."""
        self.weights = self.plus(times, other)
        other.unit = tuple(y - times * x for x, y in zip(self.unit, other.unit, strict=True))

    def negate(self) -> None:
        self.weights, self.unit = tuple(-x for x in self.weights), tuple(-x for x in self.unit)


def dot(first: Sequence[int], second: Sequence[int]) -> int:
    total: int = sum(map(mul, first, second))
    return total


def quotient(size: int, lattice: Iterable[Vector]) -> list[CyclicFactor]:
    """Coordinates that agree for two vectors exactly if these differ by one of the lattice.

    The integer coordinates come first. Weights are small, and not negative where that can be.
    """
    units = [tuple(int(i == j) for j in range(size)) for i in range(size)]
    factors = [CyclicFactor(unit, 0, unit) for unit in units]
    for vector in lattice:
        relation = [dot(factor.weights, vector) for factor in factors]
        if any(x % f.modulus if f.modulus else x for x, f in zip(relation, factors, strict=True)):
            factors = _divided(factors, relation)
    _simplify(factors)
    return sorted(factors, key=lambda f: (f.modulus, [not x for x in f.weights], f.weights))


def _divided(factors: list[CyclicFactor], relation: list[int]) -> list[CyclicFactor]:
    """With one more relation: Smith's elimination, on a matrix that is otherwise diagonal."""
    columns = range(len(factors))
    rows = [[f.modulus * (j == k) for j in columns] for k, f in enumerate(factors) if f.modulus]
    rows.append(relation)
    for factor in factors:
        factor.modulus = 0
    while entries := [(abs(x), i, j) for i, row in enumerate(rows) for j, x in enumerate(row) if x]:
        _, i, j = min(entries)
        pivot = rows.pop(i)
        for row in rows:
            times = row[j] // pivot[j]
            row[:] = [x - times * y for x, y in zip(row, pivot, strict=True)]
        for k in columns:
            if k != j and (times := pivot[k] // pivot[j]):
                factors[k].add(-times, factors[j])
                for row in (*rows, pivot):
                    row[k] -= times * row[j]
        if any(row[j] for row in rows) or sum(map(bool, pivot)) > 1:
            rows.append(pivot)
        else:
            factors[j].modulus = abs(pivot[j])
    for factor in factors:
        factor.weights = factor.reduced(factor.weights)
    return [factor for factor in factors if factor.modulus != 1]


def _simplify(factors: list[CyclicFactor]) -> None:
    """Add one coordinate to another for as long as that makes it plainer."""
    changed = True
    while changed:
        changed = False
        for (factor, other), sign in product(permutations(factors, 2), (1, -1)):
            if other.modulus % factor.modulus if factor.modulus else other.modulus:
                continue
            while _cost(factor.reduced(factor.plus(sign, other))) < _cost(factor.weights):
                factor.add(sign, other)
                factor.weights, changed = factor.reduced(factor.weights), True
    for factor in factors:
        if (sum(factor.weights), next(filter(None, factor.weights))) < (0, 0):
            factor.negate()


def _cost(weights: Vector) -> tuple[int, int]:
    """How much has the wrong sign, and the whole size."""
    size = sum(map(abs, weights))
    return size - abs(sum(weights)), size
