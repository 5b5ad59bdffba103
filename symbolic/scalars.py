"""Exact numbers, removable singularities and sample values of scalar expressions."""

from __future__ import annotations

import cmath
import random
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from ermea.symbolic.language import BathFunction, cluster_mean

NOT_FINITE = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)
_LONGEST_LIMIT = 4


def exact(expression: Any) -> Any:
    """Floats as fractions: a simple one within rounding, such as 1/3, or else the decimal."""

    def fraction(number: float) -> Any:
        simple = Fraction(number).limit_denominator(10_000)
        close = abs(simple - number) <= 1e-15 * abs(number)
        return sympy.Rational(simple if close else repr(number))

    return expression.xreplace({x: fraction(float(x)) for x in expression.atoms(sympy.Float)})


def is_plain(symbol: Any) -> bool:
    """Whether nothing says if the symbol is real or complex."""
    declared = symbol.is_complex is not None or symbol.is_extended_real is not None
    return bool(symbol.is_commutative) and not declared


def as_real(symbol: Any) -> Any:
    return sympy.Symbol(symbol.name, **{**symbol.assumptions0, "real": True})


def assumptions(symbols: Iterable[Any]) -> tuple[tuple[str, str], ...]:
    """What sympy may have relied on, and values must therefore obey, as (name, property)."""
    properties = ("nonnegative", "nonpositive", "integer", "real")
    found = {(x.name, key) for x in symbols for key in properties if x.assumptions0.get(key)}
    return tuple(sorted(found))


def resolve_conjugates(expression: Any) -> Any:
    """Conjugate what sympy leaves: Bessel functions, and logarithms and powers of rates."""

    def resolve(argument: Any) -> Any:
        if isinstance(argument, sympy.besselj | sympy.besseli):
            order, x = argument.args
            if order.is_integer:
                return argument.func(order, resolve_conjugates(sympy.conjugate(x)))
        if argument.is_Pow or isinstance(argument, sympy.log):
            base = argument.args[0]
            calls = (x for x in base.atoms(sympy.Function) if x.is_nonnegative)
            if base.xreplace({x: sympy.Dummy(positive=True) for x in calls}).is_nonnegative:
                return base ** sympy.conjugate(argument.exp) if argument.is_Pow else argument
        return sympy.conjugate(argument)

    return expression.replace(sympy.conjugate, resolve)


def restrict(expression: Any, symbol: Any, value: Any) -> Any:
    """The expression at symbol = value. Where that is 0/0, its limit by l'Hôpital's rule."""
    result = expression.xreplace({symbol: value})
    if not result.has(*NOT_FINITE):
        return result
    if expression.is_Mul or expression.is_Add:
        result = expression.func(*(restrict(part, symbol, value) for part in expression.args))
        if not result.has(*NOT_FINITE):
            return result
    fraction = sympy.together(expression).as_numer_denom()
    for _ in range(_LONGEST_LIMIT + 1):
        top, bottom = (sympy.expand(part.subs(symbol, value).doit()) for part in fraction)
        if top != 0 or bottom != 0:
            return top / bottom
        fraction = [part.diff(symbol) for part in fraction]
    return sympy.nan


def sample_points(expression: Any, count: int, *, positive: bool = False) -> Iterator[Sample]:
    """Reproducible values for all that is unknown in an expression, on several scales."""
    for seed in range(count):
        yield Sample(expression, seed, positive=positive)


class Sample:
    """Fractions in place of symbols and unknown functions, each within its assumptions."""

    def __init__(self, expression: Any, seed: int, *, positive: bool) -> None:
        self._random = random.Random(seed)
        self._positive = positive
        self._scale = (1, sympy.Rational(1, 10), 1, 10)[seed % 4]
        self.values: dict[Any, Any] = {}
        for unknown in sympy.ordered(expression.free_symbols | expression.atoms(cluster_mean)):
            self.values[unknown] = self._draw(unknown, self._scale if unknown.is_real else 1)

    def number(self, expression: Any) -> complex | None:
        """The value, or None if it is undefined or cannot be told from zero."""
        if expression.has(sympy.Derivative, sympy.Integral, sympy.Sum):
            return None
        try:
            value = expression.xreplace(self.values).replace(is_unknown_call, self._value_of)
            number = complex(value.evalf(20, strict=True))
        except (TypeError, ValueError, ArithmeticError):
            return None
        return number if cmath.isfinite(number) else None

    def _value_of(self, call: Any) -> Any:
        call = call.func(*map(sympy.expand, call.args))
        if call not in self.values:
            self.values[call] = self._draw(call, 1)
        return self.values[call]

    def _draw(self, unknown: Any, scale: Any) -> Any:
        size, other = (scale * sympy.Rational(self._random.randint(5, 199), 100) for _ in range(2))
        whole = self._random.randint(1, 6)
        reals = [size, sympy.Integer(whole), sympy.Integer(whole + 1), sympy.sqrt(2) * size]
        signs = (1, -1) if self._positive or self._random.random() < 0.5 else (-1, 1)
        candidates = [size + sympy.I * other, *(sign * x for x in reals for sign in signs)]
        known = {fact: getattr(unknown, f"is_{fact}") for fact in _FACTS}
        facts = {fact: holds for fact, holds in known.items() if holds is not None}
        for candidate in [*candidates, sympy.I * size, sympy.S.Zero]:
            if all(getattr(candidate, f"is_{fact}") == holds for fact, holds in facts.items()):
                return candidate
        return sympy.nan


_FACTS = (
    *("extended_real", "imaginary", "rational", "integer", "even", "prime"),
    *("extended_positive", "extended_negative", "zero"),
)


def is_unknown_call(expression: Any) -> bool:
    return isinstance(expression, BathFunction | AppliedUndef)
