"""Piecewise polynomials: fitted as Chebyshev series, evaluated as short power series."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING


@cache
def chebyshev_fit(terms: int) -> Array:
    """The matrix from a row of values at `chebpts1(terms)` to Chebyshev coefficients."""
    matrix = 2 / terms * chebyshev.chebvander(chebyshev.chebpts1(terms), terms - 1)
    matrix[:, 0] /= 2
    return matrix


@cache
def subdivision(series_terms: int, pieces: int, terms: int) -> Array:
    """The matrix from a Chebyshev series to power series in 0 ≤ t ≤ 1 on equal pieces of it."""
    nodes = (1 + chebyshev.chebpts1(terms)) / 2
    points = 2 * (np.arange(pieces)[:, None] + nodes) / pieces - 1
    values = chebyshev.chebvander(points, series_terms - 1).transpose(2, 0, 1)
    # Row k is T_k(2t − 1), by the recurrence.
    powers = np.zeros((terms, terms))
    powers[0, 0], powers[1, :2] = 1, (-1, 2)
    for k in range(2, terms):
        powers[k] = 4 * np.roll(powers[k - 1], 1) - 2 * powers[k - 1] - powers[k - 2]
    return np.asarray((values @ chebyshev_fit(terms) @ powers).reshape(series_terms, -1))


def horner(table: Array, row: Array, t: Array) -> Array:
    """Σ_k table[row, k] t^k."""
    coefficients = table.take(row.astype(np.intp, copy=False), axis=0, mode="clip")
    value: Array = coefficients[..., -1] * t
    for k in range(table.shape[1] - 2, 0, -1):
        value += coefficients[..., k]
        value *= t
    value += coefficients[..., 0]
    return value


class Locator:
    """Finds the last of the ascending `nodes` at or below each value (the first, if none is).

    A uniform grid answers most look-ups, several times faster than a binary search.
    """

    def __init__(self, nodes: Array) -> None:
        self._nodes = nodes
        self._next = np.r_[nodes[1:], np.nan]
        self._last_bucket = min(32 * len(nodes), 2**21)
        self._scale = self._last_bucket / (nodes[-1] - nodes[0])
        counts = np.bincount(self._bucket(nodes[1:]), minlength=self._last_bucket + 1)
        self._first = np.where(counts > 1, -1, np.cumsum(counts) - counts).astype(np.int32)

    def _bucket(self, values: Array) -> Array:
        position = (values - self._nodes[0]) * self._scale
        return np.asarray(position.clip(0, self._last_bucket).astype(np.intp))

    def __call__(self, values: Array) -> Array:
        index = self._first.take(self._bucket(values)).astype(np.intp)
        crowded = np.flatnonzero(index < 0)
        index += values >= self._next.take(index)
        index[crowded] = np.searchsorted(self._nodes[1:], values[crowded], side="right")
        return index


def _octaves(x: Array) -> Array:
    """±log₂(1 + |x|), straight between whole values: a float's bits, which cost no logarithm."""
    size = np.abs(x)
    size += 1
    octaves: Array = size.view(np.int64) - np.float64(1).view(np.int64)
    octaves = octaves * 2.0**-52
    np.copysign(octaves, x, out=octaves)
    return octaves


def _from_octaves(octaves: Array) -> Array:
    fraction, whole = np.modf(np.abs(octaves))
    x: Array = np.copysign(np.ldexp(1 + fraction, whole.astype(np.intc)) - 1, octaves)
    return x


class Interpolant:
    """A quicker way to a function: quintics on a grid that widens from `center` in steps of two.

    It is NaN where a piece fails its check, around the points to `avoid`, and beyond `reach`.
    It is good nearly to rounding, since some equations subtract its values at close points.
    """

    _PIECES = 128
    _RTOL = 3 * SUM_ROUNDING

    def __init__(
        self,
        function: Callable[[Array], Array],
        center: float,
        width: float,
        reach: float,
        avoid: Array,
    ) -> None:
        self._center, self._width = center, width
        self._middle = int(self._PIECES * np.log2(1 + reach / width))
        u = np.arange(-6 * self._middle, 6 * self._middle + 1) / (6 * self._PIECES)
        values = function(center + width * _from_octaves(u))
        samples = np.lib.stride_tricks.sliding_window_view(values, 7)[::6]
        nodes = np.array([0, 1, 2, 4, 5, 6])
        fit = np.linalg.inv(np.vander(nodes / 6, increasing=True)).T
        # The fit has large entries, so only the small change over a piece goes through it.
        self._table = (samples[:, nodes] - samples[:, :1]) @ fit
        self._table[:, 0] = samples[:, 0]
        error = np.abs(self._table @ 0.5 ** np.arange(6) - samples[:, 3])
        good = error <= self._RTOL * np.abs(values[np.isfinite(values)]).max(initial=0)
        avoided = self._PIECES * _octaves((avoid - center) / width) + self._middle
        good[avoided.astype(int)] = False
        # A piece that holds a singularity may pass by chance, but its neighbours do not.
        self._table[~np.r_[False, good[:-2] & good[1:-1] & good[2:], False]] = np.nan

    def __call__(self, x: Array) -> Array:
        u = x - self._center
        u *= 1 / self._width
        u = _octaves(u)
        u *= self._PIECES
        piece = np.floor(u)
        u -= piece
        piece += self._middle
        return horner(self._table, piece, u)
