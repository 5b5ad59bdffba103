"""Piecewise polynomials: fitted as Chebyshev series, evaluated as short power series."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ermea.runtime.system import Array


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
