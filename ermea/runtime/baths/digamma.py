"""Lamb shifts of bands without edges, whose Matsubara sums are digamma functions.

With Λ(z) = ψ(½ + βz/2π) − log(β/2π), which is log z at zero temperature, a Lorentzian band gives

    S = ρ(e) Re[Λ(i(e − μ)) − Λ(p)] + Re G(e) (Im Λ(p)/π ± ½),   p = half_width + i(center − μ),

for leaving and for entering. A wide band has Re G = 0, and Λ(p) is its infinite constant.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import bernoulli, psi

from ermea.runtime.baths.piecewise import chebyshev_fit, horner, subdivision
from ermea.runtime.system import Array

_TERMS, _PIECES, _PIECE_TERMS = 18, 64, 6
# From this asinh(x / πT) on, Λ is log(|x| + πT) to rounding.
_REACH = 38
# From this |z| / T on, it is log z.
_COLD = 1e8

_STEPS = np.poly(np.arange(0.5, 4) ** 2)
_STEPS_SLOPE = 2 * np.polyder(_STEPS)
_ORDERS = np.arange(14, 0, -2)
_ASYMPTOTIC = np.append((1 - 2.0 ** (1 - _ORDERS)) * bernoulli(14)[_ORDERS] / _ORDERS, 0.0)


def thermal_logarithm(z: Array, temperature: Array) -> Array:
    """Λ(z), for Re z > 0."""
    warm = np.abs(z) < _COLD * temperature
    scale = 2 * np.pi * np.where(warm, temperature, 1.0)
    return np.where(warm, psi(0.5 + z / scale) + np.log(scale), np.log(z))


def half_digamma(w: Array) -> Array:
    """ψ(½ + w) for Re w > −½, in a tenth of the time that SciPy takes."""
    middle = w + 4
    square = middle * middle
    # Eight steps of the recurrence add the logarithmic derivative of one polynomial.
    steps = middle * _polynomial(_STEPS_SLOPE, square) / _polynomial(_STEPS, square)
    far = w + 8
    value = _polynomial(_ASYMPTOTIC, 1 / (far * far))
    value -= steps
    value.real += np.log(far.real**2 + far.imag**2) / 2
    value.imag += np.arctan2(far.imag, far.real)
    return value


def _polynomial(coefficients: Array, x: Array) -> Array:
    """The highest coefficient comes first."""
    value: Array = coefficients[0] * x
    for coefficient in coefficients[1:-1]:
        value += coefficient
        value *= x
    value += coefficients[-1]
    return value


def thermal_logarithm_on_axis(x: Array, temperature: Array) -> Array:
    """Re Λ(ix), in a tenth of the time that ψ takes."""
    size, rounding = np.abs(x), np.pi * temperature
    u = np.fmin(np.arcsinh(size / rounding), _REACH)
    u *= _PIECES
    piece = np.floor(u)
    u -= piece
    value = horner(_excess(), piece, u)
    value += np.log(size + rounding)
    return value


@cache
def _excess() -> Array:
    """Re Λ(ix) − log(|x| + πT), by pieces of u = asinh(|x| / πT)."""
    y = np.sinh(np.arange(_REACH + 1)[:, None] + (1 + chebyshev.chebpts1(_TERMS)) / 2) / 2
    values = psi(0.5 + 1j * y).real - np.log(0.5 + y)
    table = values @ chebyshev_fit(_TERMS) @ subdivision(_TERMS, _PIECES, _PIECE_TERMS)
    return np.asarray(table.reshape(-1, _PIECE_TERMS))
