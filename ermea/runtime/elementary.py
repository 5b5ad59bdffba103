"""Roots, logarithms, inverse functions, steps and conditions, with sympy's values on the cuts.

A condition is 1 where it holds, 0 where it does not, and NaN where it has no meaning.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.formulas.function import MathFunction, Number
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING


def _complete(exact: Callable[..., Number], fast: Callable[..., ArrayLike]) -> MathFunction:
    return MathFunction(exact, fast, complete=True)


def _step(exact: Callable[..., Number], fast: Callable[..., ArrayLike]) -> MathFunction:
    return MathFunction(exact, fast, complete=True, steps=True)


def _of_reals(
    exact: Callable[..., Number], fast: Callable[..., ArrayLike], *, steps: bool = True
) -> MathFunction:
    """A function that has no value at a complex argument."""

    def on_numbers(*numbers: Number) -> Number:
        real = all(x.imag == 0 and not mpmath.isnan(x) for x in numbers)
        return mpmath.mpf(exact(*(x.real for x in numbers))) if real else mpmath.nan

    def on_arrays(*arrays: Array) -> Array:
        reals = [np.where(x.imag, np.nan, x.real) if np.iscomplexobj(x) else x for x in arrays]
        result = np.asarray(fast(*reals), float)
        unknown = reduce(np.logical_or, map(np.isnan, reals))
        return np.where(unknown, np.nan, result) if unknown.any() else result

    return MathFunction(on_numbers, on_arrays, complete=True, steps=steps)


def _complex(real: Array, imaginary: Array) -> Array:
    """Unlike a sum, this keeps the sign of a zero."""
    z = np.empty(np.shape(real), complex)
    z.real, z.imag = real, imaginary
    return z


def _cut_beyond_one(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """sympy takes the cut above 1 from below, and the one below −1 from above."""

    def on_cuts(z: Array) -> Array:
        if not np.iscomplexobj(z) and not (np.abs(z) > 1).any():
            return function(z)
        return function(_complex(z.real, np.where(z.imag, z.imag, np.copysign(0, -z.real))))

    return on_cuts


def _cut_beyond_i(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """sympy takes the cut above i from the right, and the one below −i from the left."""

    def on_cuts(z: Array) -> Array:
        if not np.iscomplexobj(z):
            return function(z)
        return function(_complex(np.where(z.real, z.real, np.copysign(0, z.imag)), z.imag))

    return on_cuts


def _of_inverse(
    exact: Callable[..., Number], function: MathFunction, at_zero: complex
) -> MathFunction:
    return _complete(
        lambda z: exact(z) if z else mpmath.mpmathify(1) * at_zero,
        lambda z: np.where(z == 0, at_zero, function(1 / z)),
    )


def _power(base: Array, exponent: Array) -> Array:
    if ((base.real < 0) & (exponent != np.round(exponent))).any():
        base = base.astype(complex)
    # NumPy's complex power of a real number is not quite real.
    real = (base.imag == 0) & (exponent.imag == 0)
    real &= (base.real >= 0) | (exponent == np.round(exponent))
    return np.where(real, base.real**exponent.real, base**exponent)


def _by_parts(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda z: _complex(function(z.real), function(z.imag))


def of_real(function: Callable[[Array], Array], argument: ArrayLike) -> Array:
    """A rate or a shift at a computed frequency: NaN where that is complex, or NaN itself."""
    w = np.asarray(argument)
    unknown = np.isnan(w) | (np.abs(w.imag) > SUM_ROUNDING * np.abs(w.real))
    return np.where(unknown, np.nan, function(np.where(unknown, 0.0, w.real)))


sqrt = _complete(mpmath.sqrt, np.emath.sqrt)
log = _complete(mpmath.log, np.emath.log)
expm1 = _complete(mpmath.expm1, np.expm1)
log1p = MathFunction(mpmath.log1p, lambda z: np.where(z.imag, np.nan, np.log1p(z.real)))
power = _complete(mpmath.power, _power)
sinc = _complete(mpmath.sinc, lambda z: np.where(z == 0, 1, np.sin(z) / z))
arg = _complete(
    lambda z: mpmath.arg(z) if z else mpmath.nan, lambda z: np.where(z, np.angle(z), np.nan)
)

asin = _complete(mpmath.asin, _cut_beyond_one(np.arcsin))
acos = _complete(mpmath.acos, _cut_beyond_one(np.arccos))
atanh = _complete(mpmath.atanh, _cut_beyond_one(np.arctanh))
atan = _complete(mpmath.atan, _cut_beyond_i(np.arctan))
asinh = _complete(mpmath.asinh, _cut_beyond_i(np.arcsinh))
acosh = _complete(mpmath.acosh, lambda z: np.arccosh(z + 0j if (z.real < 1).any() else z))
acot = _of_inverse(mpmath.acot, atan, np.pi / 2)
acoth = _of_inverse(mpmath.acoth, atanh, 0.5j * np.pi)
asec = _of_inverse(mpmath.asec, acos, np.nan)
acsc = _of_inverse(mpmath.acsc, asin, np.nan)
asech = _of_inverse(mpmath.asech, acosh, np.inf)
acsch = _of_inverse(mpmath.acsch, asinh, np.nan)


atan2 = _of_reals(
    lambda y, x: mpmath.atan2(y, x) if x or y else mpmath.nan,
    lambda y, x: arg(_complex(*np.broadcast_arrays(x, y))),
    steps=False,
)

Min = _of_reals(min, np.minimum, steps=False)
Max = _of_reals(max, np.maximum, steps=False)
floor = _step(mpmath.floor, _by_parts(np.floor))
ceiling = _step(mpmath.ceil, _by_parts(np.ceil))
sign = _step(mpmath.sign, np.sign)
Heaviside = _of_reals(lambda x, at_zero: x > 0 if x else at_zero, np.heaviside)
less = _of_reals(operator.lt, np.less)
less_equal = _of_reals(operator.le, np.less_equal)
equal = _step(
    lambda x, y: mpmath.nan if mpmath.isnan(x) or mpmath.isnan(y) else mpmath.mpf(x == y),
    lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, x == y),
)
both = _step(lambda x, y: x and y and x * y, lambda x, y: np.where((x == 0) | (y == 0), 0, x * y))
either = _step(
    lambda x, y: mpmath.mpf(1) if 1 in (x, y) else x + y,
    lambda x, y: np.where((x == 1) | (y == 1), 1, x + y),
)

snap = _complete(
    lambda x, blur: mpmath.mpf(0) if abs(x) <= blur.real < mpmath.inf else x,
    lambda x, blur: np.where((np.abs(x) <= blur) & (blur < np.inf), 0, x),
)
"""0 for a difference that the rounding of the energies explains, and else the difference."""

where = _complete(
    lambda condition, x, y: x if condition == 1 else y if condition == 0 else mpmath.nan,
    lambda condition, x, y: np.where(condition == 1, x, np.where(condition == 0, y, np.nan)),
)
