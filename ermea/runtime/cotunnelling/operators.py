"""Operators that make one step in the charges, as a matrix from each sector.

A matrix has the axes (point, vector, channel, row, column, node), and one of length 1 broadcasts.
It holds the first rows and columns only, and is 0 beyond them: that is what makes a σ among few
low states cheap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ermea.runtime.charges import Sector
from ermea.runtime.system import Array

CHANNEL, ROW, COLUMN, NODE = 2, 3, 4, 5

# From this size on, one product of transposed matrices beats one for each row.
_LARGE = 24


@dataclass(frozen=True, eq=False, slots=True)
class BySector:
    """The `Operator` of `lines.py`."""

    parts: dict[Sector, tuple[Sector, Array]]
    """By the sector of the columns: that of the rows, and the matrix."""

    def map(self, function: Callable[[Sector, Sector, Array], Array]) -> BySector:
        """With a function of the sectors of rows and columns, and the matrix, in its place."""
        return BySector({c: (r, function(r, c, x)) for c, (r, x) in self.parts.items()})

    def adjoint(self) -> BySector:
        parts = self.parts.items()
        return BySector({r: (c, x.swapaxes(ROW, COLUMN).conj()) for c, (r, x) in parts})

    def __matmul__(self, other: BySector) -> BySector:
        return self.times(other, _product)

    def times(self, other: BySector, product: Callable[[Array, Array], Array]) -> BySector:
        own = self.parts
        return BySector(
            {
                column: (own[middle][0], product(own[middle][1], matrix))
                for column, (middle, matrix) in other.parts.items()
                if middle in own
            }
        )

    def __add__(self, other: BySector) -> BySector:
        return self._combined(other, np.add)

    def __sub__(self, other: BySector) -> BySector:
        return self._combined(other, np.subtract)

    def __neg__(self) -> BySector:
        return -1 * self

    def __rmul__(self, factor: complex) -> BySector:
        return self.map(lambda _, __, matrix: factor * matrix)

    def _combined(self, other: BySector, operation: np.ufunc) -> BySector:
        parts = dict(self.parts)
        for column, (row, second) in other.parts.items():
            if column not in parts:
                parts[column] = row, second if operation is np.add else -second
            elif (first := parts[column][1]).shape[ROW:NODE] == second.shape[ROW:NODE]:
                parts[column] = row, operation(first, second)
            else:
                total = np.zeros(tuple(map(max, first.shape, second.shape)), complex)
                corner(total, first)[...] = first
                operation(corner(total, second), second, out=corner(total, second))
                parts[column] = row, total
        return BySector(parts)


def corner(matrix: Array, like: Array) -> Array:
    """As many of its first rows and columns as another has."""
    return matrix[:, :, :, : like.shape[ROW], : like.shape[COLUMN]]


def _product(left: Array, right: Array) -> Array:
    inner = min(left.shape[COLUMN], right.shape[ROW])
    left, right = left[:, :, :, :, :inner], right[:, :, :, :inner]
    if inner == 1:
        return np.asarray(left * right)
    if left.shape[NODE] > 1 and inner >= _LARGE:
        transposed = right.swapaxes(ROW, COLUMN), np.ascontiguousarray(left.swapaxes(ROW, COLUMN))
        return _product(*transposed).swapaxes(ROW, COLUMN)
    if left.shape[NODE] > 1:
        return _matmul(right[:, :, :, None, :, :, 0].swapaxes(-1, -2), left)
    flat = _matmul(left[..., 0], right.reshape(*right.shape[:COLUMN], -1))
    return flat.reshape(*flat.shape[:COLUMN], *right.shape[COLUMN:])


def product_over_channels(left: Array, right: Array) -> Array:
    """The sum over the channels of the product of two matrices."""
    total: Array = _product(left[:, :, :1], right[:, :, :1])
    for k in range(1, max(left.shape[CHANNEL], right.shape[CHANNEL])):
        total += _product(
            *(x[:, :, k : k + 1] if x.shape[CHANNEL] > 1 else x for x in (left, right))
        )
    return total


def _matmul(left: Array, right: Array) -> Array:
    """A real matrix acts on real and imaginary parts alike, at half the cost."""
    if left.dtype == float and right.dtype == complex and right.strides[-1] == right.itemsize:
        return np.asarray(left @ right.view(float)).view(complex)
    return np.asarray(left @ right)
