"""The special functions that emitted code calls, under their names in sympy.

mpmath defines each one on the whole complex plane. SciPy stands in for it on the part where it
is tested to agree. Stored modules import these names, so none is ever removed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import mpmath
import numpy as np
from scipy import special as sp

from ermea.runtime.formulas import integration
from ermea.runtime.formulas.function import MathFunction, Number, Operation
from ermea.runtime.system import Array
from ermea.runtime.tolerances import HALF_THE_DIGITS, SUM_ROUNDING

_ULPS = 200.0
_HIGHEST_ORDER = 30
_LONGEST_SUM = 2000


def _anywhere(exact: Callable[..., Number], fast: Operation) -> MathFunction:
    return MathFunction(exact, fast, ulps=_ULPS)


def _on(
    exact: Callable[..., Number],
    fast: Operation,
    domain: Callable[..., Array | bool] = lambda *_: True,
    *,
    any_last: bool = False,
) -> MathFunction:
    """`fast` serves real arguments within `domain`. With `any_last`, the last may be complex."""

    def restricted(*arrays: Array) -> Array:
        real = arrays[:-1] if any_last else arrays
        inputs = [*(x.real for x in real), *arrays[len(real) :]]
        inside = reduce(np.logical_and, (x.imag == 0 for x in real), domain(*inputs))
        return np.where(inside, fast(*(np.where(inside, x, 1) for x in inputs)), np.nan)

    return MathFunction(exact, restricted, ulps=_ULPS)


def _is_order(n: Array) -> Array:
    return np.asarray((n == np.round(n)) & (n >= 0) & (n <= _HIGHEST_ORDER))


def _is_natural(n: Number) -> bool:
    return bool(mpmath.isint(n) and n.real >= 0)


# Error functions and exponential integrals


def _erfinv(x: Number) -> Number:
    if x.imag:
        raise ValueError("erfinv takes real numbers")
    return mpmath.erfinv(x.real)


def _erfcinv(x: Number) -> Number:
    with mpmath.extraprec(max(0, -mpmath.mag(x)) if x else 0):
        return _erfinv(1 - x)


erf = _anywhere(mpmath.erf, sp.erf)
erfc = _anywhere(mpmath.erfc, sp.erfc)
erfi = _anywhere(mpmath.erfi, sp.erfi)
erfinv = _on(_erfinv, sp.erfinv)
erfcinv = _on(_erfcinv, sp.erfcinv)
fresnels = _on(mpmath.fresnels, lambda x: sp.fresnel(x)[0])
fresnelc = _on(mpmath.fresnelc, lambda x: sp.fresnel(x)[1])
Si = _on(mpmath.si, lambda x: sp.sici(x)[0])
Shi = _on(mpmath.shi, lambda x: sp.shichi(x)[0])
Ci = _on(mpmath.ci, lambda x: sp.sici(x)[1] + 1j * np.pi * (x < 0))
Chi = _on(mpmath.chi, lambda x: sp.shichi(x)[1] + 1j * np.pi * (x < 0))
Ei = _on(mpmath.ei, sp.expi)
li = MathFunction(mpmath.li)
expint = _on(
    mpmath.expint,
    lambda n, z: np.where(n == 1, sp.exp1(z + 0j), sp.expn(n.astype(int), z.real)),
    lambda n, z: (n == 1) | (_is_order(n) & (z.imag == 0) & (z.real > 0)),
    any_last=True,
)

# The gamma and zeta functions


def _psi(n: int, z: Number) -> Number:
    """By reflection, since mpmath would walk all the way from a negative z."""
    if z.real > -_HIGHEST_ORDER:
        return mpmath.psi(n, z)
    part = z - mpmath.floor(z.real)
    periodic = mpmath.psi(n, part) - (-1) ** n * mpmath.psi(n, 1 - part)
    return (-1) ** n * mpmath.psi(n, 1 - z) + periodic


def _zeta(s: Number, a: Number, derivative: int = 0) -> Number:
    return mpmath.zeta(s, a, derivative) if a.real > -_LONGEST_SUM else mpmath.nan


def _polygamma(n: Number, z: Number) -> Number:
    """At an order that is no natural number, sympy takes Espinosa and Moll's function."""
    if _is_natural(n):
        return mpmath.nan if _is_natural(-z) else _psi(int(n.real), z)
    if n == -1:
        return mpmath.loggamma(z) - mpmath.log(2 * mpmath.pi) / 2
    weight = mpmath.euler + mpmath.digamma(-n)
    return (_zeta(n + 1, z, 1) + weight * _zeta(n + 1, z)) * mpmath.rgamma(-n)


def _fast_polygamma(n: Array, z: Array) -> Array:
    """Recurrence to a large real part, and there the asymptotic series."""
    if not n.any():
        return np.asarray(sp.psi(z))
    steps, far = 40, z + 40
    total = sum((1 / (z + k)) ** (n + 1) for k in range(steps))
    series = 1 / n + 0.5 / far
    for k, number in enumerate(sp.bernoulli(20)[2::2], 1):
        series = series + number * sp.poch(n + 1, 2 * k - 1) / math.factorial(2 * k) / far ** (
            2 * k
        )
    total = total + series * (1 / far) ** n
    return np.asarray(np.where(n == 0, sp.psi(z), (-1) ** (n + 1) * sp.gamma(n + 1) * total))


def _harmonic(n: Number, order: Number = 1) -> Number:
    if _is_natural(n) and n.real <= _LONGEST_SUM:
        return mpmath.fsum(mpmath.power(k, -order) for k in range(1, int(n.real) + 1))
    with mpmath.extraprec(max(0, -mpmath.mag(n))):
        if order == 1:
            return mpmath.harmonic(n)
        if order.real < -_HIGHEST_ORDER:  # the two terms cancel beyond any precision
            return mpmath.nan
        return mpmath.zeta(order) - _zeta(order, n + 1)


def _binomial(n: Number, k: Number) -> Number:
    return mpmath.mpf(0) if mpmath.isint(k) and k.real < 0 else mpmath.binomial(n, k)


def _betainc(a: Number, b: Number, lower: Number, upper: Number) -> Number:
    return mpmath.betainc(a, b, lower, upper) if a.real > 0 and b.real > 0 else mpmath.nan


def _bernoulli(n: Number, x: Number = 1) -> Number:
    if _is_natural(n):
        return mpmath.bernpoly(int(n.real), x)
    return -n * _zeta(1 - n, x)


def _lowergamma(s: Number, z: Number) -> Number:
    # mpmath's own swaps the limits of the integral for a negative z, and never returns.
    return mpmath.power(z, s) / s * mpmath.hyp1f1(s, s + 1, -z)


def _factorial2(n: Number) -> Number:
    return mpmath.fac2(n) if mpmath.isint(n) else mpmath.nan


gamma = _anywhere(mpmath.gamma, sp.gamma)
loggamma = _anywhere(mpmath.loggamma, lambda z: sp.loggamma(z + 0j if (z.real < 0).any() else z))
polygamma = _on(
    _polygamma, _fast_polygamma, lambda n, z: _is_order(n) & (z.real > -20), any_last=True
)
uppergamma = _on(
    mpmath.gammainc,
    lambda s, x: sp.gamma(s) * sp.gammaincc(s, x),
    lambda s, x: (s > 0) & (s < _HIGHEST_ORDER) & (x >= 0) & ((x < 600) | (x == np.inf)),
)
lowergamma = _on(
    _lowergamma,
    lambda s, x: sp.gamma(s) * sp.gammainc(s, x),
    lambda s, x: (s > 0) & (s < _HIGHEST_ORDER) & (x > HALF_THE_DIGITS),
)
beta = _on(mpmath.beta, sp.beta, lambda a, b: (a > 0) & (b > 0) & (a + b < 100))
betainc = MathFunction(_betainc)
betainc_regularized = MathFunction(
    lambda a, b, *limits: _betainc(a, b, *limits) / mpmath.beta(a, b)
)
binomial = _on(_binomial, sp.binom, lambda n, k: (k >= 0) & (n >= k) & (n < 100))
RisingFactorial = _on(mpmath.rf, sp.poch, lambda x, k: (x > 0) & (k >= 0) & (x + k < 100))
FallingFactorial = MathFunction(mpmath.ff)
factorial2 = MathFunction(_factorial2)
harmonic = MathFunction(_harmonic)
bernoulli = MathFunction(_bernoulli)
zeta = _on(
    _zeta,
    lambda s, a: np.where(a == 1, sp.zeta(s), sp.zeta(s, a)),
    lambda s, a: (a == 1) | ((s > 1) & (a > 0)),
)
polylog = MathFunction(mpmath.polylog)
LambertW = _on(
    lambda z, k: mpmath.lambertw(z, int(k.real)) if mpmath.isint(k) else mpmath.nan,
    lambda z, k: sp.lambertw(z, k.astype(int), tol=SUM_ROUNDING),
    lambda z, k: (k == np.round(k)) & (np.abs(z + 1 / math.e) > 0.01) & (z != 0),
)

# Bessel, Airy and elliptic functions


def _bessel(exact: Callable[..., Number], fast: Operation) -> MathFunction:
    """For a negative real argument SciPy gives NaN unless the value is real."""

    def anywhere(order: Array, z: Array) -> Array:
        value = fast(order, z)
        if not np.isnan(value).any():
            return np.asarray(value)
        return np.asarray(np.where(np.isnan(value), fast(order, z + 0j), value))

    return _on(
        exact,
        anywhere,
        lambda order, z: (np.abs(order) <= _HIGHEST_ORDER) & (np.abs(z) < 1e6),
        any_last=True,
    )


def _spherical(cylindrical: Callable[..., Number], order: Number, z: Number) -> Number:
    return mpmath.sqrt(mpmath.pi / 2) / mpmath.sqrt(z) * cylindrical(order + 0.5, z)


def _jn(order: Number, z: Number) -> Number:
    if not z and _is_natural(order):
        return mpmath.mpf(order == 0)
    return _spherical(mpmath.besselj, order, z)


def _hankel(exact: Callable[..., Number], fast: Operation) -> MathFunction:
    def with_spare_bits(order: Number, z: Number) -> Number:
        # mpmath adds two functions that grow with Im z to get one that decays.
        if abs(z.imag) > 1000:
            return mpmath.nan
        with mpmath.extraprec(int(3 * abs(z.imag))):
            return exact(order, z)

    return _bessel(with_spare_bits, fast)


def _airy(exact: Callable[..., Number], index: int) -> MathFunction:
    return _on(lambda z: exact(z, index % 2), lambda x: sp.airy(x)[index], lambda x: abs(x) < 100)


besselj = _bessel(mpmath.besselj, sp.jv)
bessely = _bessel(mpmath.bessely, sp.yv)
besseli = _bessel(mpmath.besseli, sp.iv)
besselk = _bessel(mpmath.besselk, sp.kv)
hankel1 = _hankel(mpmath.hankel1, sp.hankel1)
hankel2 = _hankel(mpmath.hankel2, sp.hankel2)
jn = MathFunction(_jn)
yn = MathFunction(lambda order, z: _spherical(mpmath.bessely, order, z))
airyai, airyaiprime = _airy(mpmath.airyai, 0), _airy(mpmath.airyai, 1)
airybi, airybiprime = _airy(mpmath.airybi, 2), _airy(mpmath.airybi, 3)
elliptic_k = _on(mpmath.ellipk, sp.ellipk)
elliptic_e = MathFunction(mpmath.ellipe)
elliptic_f = MathFunction(mpmath.ellipf)

# Orthogonal polynomials, and their hypergeometric continuations to a real degree


def _polynomial(exact: Callable[..., Number], fast: Operation) -> MathFunction:
    def on_numbers(n: Number, *rest: Number) -> Number:
        # Without zeroprec, mpmath gives up at a root.
        return mpmath.nan if n.imag else exact(n, *rest, zeroprec=4 * mpmath.mp.prec)

    return _on(
        on_numbers,
        lambda n, *rest: fast(n.astype(int), *rest),
        lambda n, *rest: reduce(np.logical_and, (x > 0 for x in rest[:-1]), _is_order(n)),
    )


def _with_weights(
    continued: Callable[..., Number], term: Callable[..., Number]
) -> Callable[..., Number]:
    """A family with parameters: the sum of its terms, or its continuation where that is regular."""

    def exact(n: Number, *rest: Number, zeroprec: int) -> Number:
        if _is_natural(n) and n <= _LONGEST_SUM:
            with mpmath.extraprec(4 * int(n)):
                return mpmath.fsum(term(int(n), k, *rest) for k in range(int(n) + 1))
        regular = n > 0 and all(not x.imag and x > -0.5 for x in rest[:-1])
        return continued(n, *rest, zeroprec=zeroprec) if regular else mpmath.nan

    return exact


def _laguerre_term(n: int, k: int, a: Number, x: Number) -> Number:
    return _binomial(n + a, mpmath.mpf(n - k)) * (-x) ** k / mpmath.factorial(k)


def _gegenbauer_term(n: int, k: int, a: Number, x: Number) -> Number:
    if a == -1:  # sympy has 0 there, which is not the limit
        return mpmath.nan
    if 2 * k > n:
        return 0
    weight = (-1) ** k * mpmath.rf(a, n - k) / mpmath.factorial(k) / mpmath.factorial(n - 2 * k)
    return weight * (2 * x) ** (n - 2 * k)


def _jacobi_term(n: int, k: int, a: Number, b: Number, x: Number) -> Number:
    weight = mpmath.binomial(n + a, n - k) * mpmath.binomial(n + b, k)
    return weight * ((x - 1) / 2) ** k * ((x + 1) / 2) ** (n - k)


def _assoc_legendre(n: Number, m: Number, x: Number) -> Number:
    if n.imag or not mpmath.isint(m):
        return mpmath.nan
    n = max(n, -1 - n)  # Legendre's equation is the same for both.
    if _is_natural(n) and abs(m) <= n:
        n, k = int(n), abs(int(m))
        derivative = gegenbauer.exact(mpmath.mpf(n - k), k + mpmath.mpf(0.5), x) * mpmath.fac2(
            2 * k - 1
        )
        weight = (-1) ** k if m >= 0 else mpmath.factorial(n - k) / mpmath.factorial(n + k)
        return weight * mpmath.sqrt(1 - x**2) ** k * derivative
    return mpmath.legenp(n, m, x, zeroprec=4 * mpmath.mp.prec)


legendre = _polynomial(mpmath.legendre, sp.eval_legendre)
chebyshevt = _polynomial(mpmath.chebyt, sp.eval_chebyt)
chebyshevu = _polynomial(mpmath.chebyu, sp.eval_chebyu)
hermite = _polynomial(mpmath.hermite, sp.eval_hermite)
laguerre = _polynomial(lambda n, x, **options: mpmath.hyp1f1(-n, 1, x, **options), sp.eval_laguerre)
assoc_laguerre = _polynomial(_with_weights(mpmath.laguerre, _laguerre_term), sp.eval_genlaguerre)
gegenbauer = _polynomial(_with_weights(mpmath.gegenbauer, _gegenbauer_term), sp.eval_gegenbauer)
jacobi = _polynomial(_with_weights(mpmath.jacobi, _jacobi_term), sp.eval_jacobi)
assoc_legendre = MathFunction(_assoc_legendre)

integral = integration.integral
