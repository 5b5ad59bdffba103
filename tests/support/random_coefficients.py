"""Random coefficients, each as a sympy expression and as a function in mpmath.

The two are built side by side, so that the numbers owe nothing to sympy or to the prover.
"""

import operator
import random
from typing import NamedTuple

import mpmath
import sympy
from sympy import I, Rational

from ermea.symbolic import Variant, cluster_mean, nu, rate, shift, w1, w2

mp = mpmath.MPContext()
mp.dps = 120
NO_VALUE = (ArithmeticError, ValueError, TypeError, mpmath.libmp.NoConvergence)
# Two of them bear the names of the prover's own symbols.
PARAMETERS = {
    "a": sympy.Symbol("a"),
    "β": sympy.Symbol("β", positive=True),
    "ω3": sympy.Symbol("ω3", real=True),
    "k": sympy.Symbol("k", integer=True),
}


class Term(NamedTuple):
    """`value` takes a dict of numbers, with the functions "rate" and "shift" among them."""

    expression: sympy.Expr
    value: object


def apply(symbolic, numeric, *terms):
    def value(point):
        result = numeric(*(term.value(point) for term in terms))
        if not abs(result) < 1e70:
            raise OverflowError
        return result

    return Term(symbolic(*(term.expression for term in terms)), value)


def both(function, *terms):
    return apply(function, function, *terms)


def number(value):
    top, bottom = Rational(str(value)).as_numer_denom()
    return Term(sympy.sympify(value), lambda _: mp.mpf(int(top)) / int(bottom))


def unknown(name, expression):
    return Term(expression, lambda point: point[name])


def bath(function, term):
    return Term(
        function(term.expression), lambda point: point[function.__name__](term.value(point))
    )


class RoundingError(ValueError):
    """The judge does not decide on a sign that may be rounding."""


def sign(x):
    if x and abs(x) < 1e-100:
        raise RoundingError
    return mp.sign(x)


def delta(first, second):
    """It names a case, so on the way to a limit it keeps the value that it has there."""

    def value(point):
        point = point.get("approaching", point)
        return 1 - sign(first.value(point) - second.value(point)) ** 2

    return Term(sympy.KroneckerDelta(first.expression, second.expression), value)


def moderate(function):
    def limited(x):
        if abs(x) > 300:
            raise OverflowError
        return function(x)

    return limited


W1, W2, NU = unknown("w1", w1), unknown("w2", w2), unknown("nu", nu)
M1, M2, MNU = (unknown(f"mean {x}", cluster_mean(x)) for x in (w1, w2, nu))
GAP = both(operator.sub, W1, W2)
CONSTANTS = [
    *map(number, (1, 2, -1, Rational(1, 2))),
    *(unknown(*item) for item in PARAMETERS.items()),
]
REAL_FUNCTIONS = [
    *((getattr(sympy, x), getattr(mp, x)) for x in ("sin", "cos", "tanh", "atan", "sinc", "erf")),
    (sympy.exp, moderate(mp.exp)),
    (sympy.cosh, moderate(mp.cosh)),
    (sympy.Abs, abs),
    (sympy.sign, sign),
    (sympy.Heaviside, lambda x: (1 + sign(x)) / 2),
    (lambda x: sympy.besselj(0, x), moderate(mp.j0)),
    (lambda x: x**2, lambda x: x**2),
    (lambda x: 1 / (1 + x**2), lambda x: 1 / (1 + x**2)),
]
REAL_OF_TWO = [
    *((f, f) for f in (operator.add, operator.sub, operator.mul, operator.mul)),
    (sympy.Max, max),
    (sympy.Min, min),
    (lambda x, y: sympy.Piecewise((x, x < y), (1, True)), lambda x, y: x if sign(x - y) < 0 else 1),
    (lambda x, y: sympy.Piecewise((y, x >= 0), (x, True)), lambda x, y: y if sign(x) >= 0 else x),
]
# Of a real number, these may be complex or infinite.
WILD_FUNCTIONS = [
    *(
        (getattr(sympy, x), getattr(mp, x))
        for x in ("sqrt", "log", "asin", "acosh", "atanh", "coth")
    ),
    (sympy.loggamma, moderate(mp.loggamma)),
    (sympy.gamma, moderate(mp.gamma)),
    (sympy.Ci, moderate(mp.ci)),
    (sympy.LambertW, mp.lambertw),
    (
        lambda x: sympy.uppergamma(Rational(1, 3), x),
        moderate(lambda x: mp.gammainc(mp.mpf(1) / 3, x)),
    ),
    (lambda x: x ** Rational(1, 3), mp.cbrt),
    (lambda x: 1 / x, lambda x: 1 / x),
    (lambda x: sympy.exp(I * x), mp.expj),
    (lambda x: I * x, lambda x: mp.j * x),
    (lambda x: 1 / sympy.sqrt(1 + I * x), lambda x: 1 / mp.sqrt(1 + mp.j * x)),
]
# Each is 0/0 or the like at x = 0. Some have no limit there.
SINGULAR = [
    lambda m, x: m.sin(x) / x,
    lambda m, x: m.sin(abs(x)) ** 2 / x**2,
    lambda m, x: m.sin(abs(x)) / x,
    lambda m, x: m.tanh(abs(x)) / abs(x),
    lambda m, x: x * m.coth(x),
    lambda m, x: (1 - m.cos(x)) / x**2,
    lambda m, x: (1 - m.exp(-abs(x))) / abs(x),
    lambda m, x: x / (m.exp(x) - 1),
    lambda m, x: m.sign(x) * m.erf(x) / abs(x),
    lambda m, x: m.sign(x) ** 2 * m.sin(x) / x,
    lambda m, x: m.exp(-1 / x**2),
    lambda m, x: m.atan(1 / x),
    lambda m, x: m.atan(1 / x**2),
    lambda m, x: x * m.log(abs(x)),
    lambda m, x: x * m.sin(1 / x),
    lambda m, x: m.cos(1 / x),
    lambda m, x: m.coth(x) - 1 / x,
    lambda m, x: m.sin(m.sqrt(abs(x))) / m.sqrt(abs(x)),
]
# Pairs that are equal for all real x and y, or only nearly so.
LOOKALIKES = [
    (lambda m, x, y: m.sin(x) ** 2 + m.cos(x) ** 2, lambda m, x, y: 1 + 0 * x),
    (lambda m, x, y: m.sign(x) ** 2, lambda m, x, y: 1 + 0 * x),
    (lambda m, x, y: m.sign(x) * x, lambda m, x, y: abs(x)),
    (lambda m, x, y: m.sign(x) * m.sign(y), lambda m, x, y: m.sign(x * y)),
    (lambda m, x, y: m.sqrt(x) * m.sqrt(y), lambda m, x, y: m.sqrt(x * y)),
    (lambda m, x, y: m.log(x) + m.log(y), lambda m, x, y: m.log(x * y)),
    (lambda m, x, y: m.atan(m.tan(x)), lambda m, x, y: x),
    (lambda m, x, y: abs(x) + abs(y), lambda m, x, y: abs(x + y)),
    (lambda m, x, y: abs(x + y) ** 2, lambda m, x, y: x**2 + 2 * x * y + y**2),
    (lambda m, x, y: m.sinh(x + y), lambda m, x, y: m.sinh(x) * m.cosh(y) + m.cosh(x) * m.sinh(y)),
    (lambda m, x, y: m.sinc(x) * x, lambda m, x, y: m.sin(x)),
    (lambda m, x, y: m.sign(x) ** 2 * m.sinc(x), lambda m, x, y: m.sinc(x)),
]


class Careful:
    """mpmath's functions, with a `sign` that minds rounding."""

    def __getattr__(self, name):
        return sign if name == "sign" else getattr(mp, name)


def in_both(formula, *terms):
    return apply(lambda *x: formula(sympy, *x), lambda *x: formula(Careful(), *x), *terms)


def combined(rng, functions, *terms):
    return delta(*terms) if rng.random() < 0.12 else apply(*rng.choice(functions), *terms)


def real_term(rng, leaves, depth):
    if depth <= 0:
        return rng.choice(leaves if rng.random() < 0.75 else CONSTANTS)
    first, kind = real_term(rng, leaves, depth - 1), rng.random()
    if kind < 0.2:
        return bath(rng.choice([rate, rate, shift]), first)
    if kind < 0.55:
        return apply(*rng.choice(REAL_FUNCTIONS), first)
    return combined(rng, REAL_OF_TWO, first, real_term(rng, leaves, rng.randrange(depth)))


def any_term(rng, leaves, depth):
    term = real_term(rng, leaves, depth)
    return apply(*rng.choice(WILD_FUNCTIONS), term) if rng.random() < 0.4 else term


def on_both_points(rng, make):
    """One random function, of the first transition and of the second."""
    seed, depth = rng.random(), rng.randrange(3)
    return [make(random.Random(seed), [x] * 5 + [mean], depth) for x, mean in ((W1, M1), (W2, M2))]


def kernel(rng, depth=1):
    """Often Hermitian, and then often positive."""
    kind = rng.randrange(9 if depth else 6)
    if kind >= 6:
        operation = rng.choice([operator.add, operator.mul, operator.mul, operator.sub])
        return both(operation, kernel(rng, depth - 1), kernel(rng, depth - 1))
    if kind == 0:
        return any_term(rng, [W1, W2, GAP, NU, MNU], 2)
    if kind == 1:
        return both(rng.choice([operator.mul, operator.add]), *on_both_points(rng, any_term))
    if kind == 2:
        return combined(rng, REAL_OF_TWO[:6], *on_both_points(rng, real_term))
    if kind == 3:
        gap = both(operator.sub, *on_both_points(rng, any_term))
        return in_both(rng.choice([lambda m, x: m.cos(x), lambda m, x: m.exp(-(x**2))]), gap)
    gap = rng.choice([GAP, NU, both(operator.sub, *on_both_points(rng, real_term))])
    if kind == 4:
        return in_both(rng.choice(SINGULAR), gap)
    return apply(*rng.choice(REAL_FUNCTIONS + WILD_FUNCTIONS[-3:]), gap)


class Case(NamedTuple):
    jump: Term
    left: Term
    right: Term

    def variant(self):
        jump, left, right = (term.expression for term in self)
        return Variant.from_coefficients("random", jump=jump, left=left, right=right)


def canonical(gamma):
    loss = both(lambda x: -x / 2, gamma)
    return Case(gamma, loss, loss)


def random_case(rng):
    """A variant, and one that may or may not equal it."""
    gamma = kernel(rng)
    if rng.random() < 0.25:
        gamma = both(lambda x, y, z: x * y * z, gamma, delta(W1, W2), bath(rate, W1))
    if rng.random() < 0.2:
        gamma = both(operator.mul, number(0.3), gamma)
    x, y = (real_term(rng, [W1, W2, GAP, NU], rng.randrange(2)) for _ in range(2))
    one, other = (in_both(formula, x, y) for formula in rng.choice(LOOKALIKES))
    twin = both(lambda g, p, q: g + p - q, gamma, one, other)
    case = canonical(gamma)
    if rng.random() < 0.25:
        return case._replace(jump=twin), case
    return case, canonical(twin)
