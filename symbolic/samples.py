"""Reproducible values for all that is unknown in an expression, each within its assumptions."""

from __future__ import annotations

import cmath
import copy
import random
from collections.abc import Iterator
from functools import cache

import sympy
from sympy import Expr, I, Rational

from ermea.symbolic.language import cluster_mean, nu, w1, w2
from ermea.symbolic.numerics import Ball, Evaluator, NoValueError
from ermea.symbolic.scalars import MEANS, Substitution, is_unknown_call

Facts = frozenset[tuple[str, bool]]

_DIGITS = 40
_SCALES = (1, Rational(1, 10), 1, 10, 1, Rational(1, 100), 10, 100)
_LARGEST = 1000
"""Samples stay below this, since special functions and exact powers would be slow."""

_FACTS_OF_CALLS = (
    *("extended_real", "imaginary", "rational", "integer", "even", "prime"),
    *("extended_positive", "extended_negative", "zero"),
)
_FRACTION = Rational(3, 7)
# From the most general kind of number down. True marks those that a fraction multiplies.
_KINDS = (
    (True, (1 + I / 3, 1 - 2 * I, -1 + 3 * I / 2, -1 - I / 2)),
    (True, (1, -1)),
    (False, tuple(k for k in range(-9, 10) if k)),
    (True, (sympy.sqrt(2), -sympy.sqrt(2), sympy.pi, -sympy.pi, I, -I)),
    (False, (0,)),
)
_SPECIAL = (0, 0, 1, 1, -1, 2, Rational(1, 2), Rational(-1, 2))


def sample_points(
    expression: Expr, count: int, *, special: int = 0, positive: bool = False, digits: int = _DIGITS
) -> Iterator[SamplePoint]:
    """Generic points on several scales, then `special` ones where values vanish or coincide."""
    unknowns = list(sympy.ordered(expression.free_symbols | expression.atoms(cluster_mean)))
    for seed in range(count + special):
        yield SamplePoint(unknowns, seed, special=seed >= count, positive=positive, digits=digits)


class SamplePoint(Evaluator):
    """Exact numbers in place of symbols, cluster means and the values of unknown functions."""

    def __init__(
        self, unknowns: list[Expr], seed: int, *, special: bool, positive: bool, digits: int
    ) -> None:
        super().__init__(digits)
        self._random = random.Random(seed)
        self._special, self._positive = special, positive
        self._scale = 1 if special else _SCALES[seed % len(_SCALES)]
        # The samples that `at` makes share these two, and so have one bath.
        self._functions: list[tuple[type, list[Ball], Expr]] = []
        self._calls: list[tuple[SamplePoint, Expr]] = []
        self._values = {x: self._draw(x, self._scale if x.is_real else 1) for x in unknowns}
        self._level_means()

    def at(self, point: Substitution) -> SamplePoint:
        """The same sample with some unknowns moved, or a `NoValueError` if they may not be."""
        if not point:
            return self
        moved = copy.copy(self)
        moved._values, moved._balls = dict(self._values), {}
        for unknown, value in point.items():
            too_large = abs(self.ball(value).middle) > _LARGEST and value not in self._values
            moved._values[unknown] = number = self._exactly(value)
            if too_large or not _obeys(number, _facts(unknown)):
                raise NoValueError
        moved._level_means()
        return moved

    def values(self) -> dict[Expr, Expr]:
        """The symbols' values, and those of the functions at each argument that was met."""
        calls = {
            call.func(*map(sample._exactly, call.args)): sample._value_of(call)
            for sample, call in list(self._calls)
        }
        return self._values | calls

    def number(self, expression: Expr) -> complex | None:
        """The value, or None if it is undefined or cannot be told from zero."""
        try:
            ball = self.ball(expression)
        except NoValueError:
            return None
        number = complex(self.rounded(ball).middle)
        return number if cmath.isfinite(number) and (ball.is_exact or ball.excludes_zero) else None

    def unknown(self, part: Expr) -> Ball | None:
        if part in self._values:
            return self.ball(self._values[part])
        if is_unknown_call(part):
            value = self._value_of(part)
            self._calls.append((self, part))
            return self.ball(value)
        return None

    def _value_of(self, call: Expr) -> Expr:
        """Arguments that may be equal give one value, however they are written."""
        arguments = [self.ball(x) for x in call.args]
        for function, earlier, value in self._functions:
            same = function == call.func and len(earlier) == len(arguments)
            if same and not any(x.excludes_zero for x in map(self.difference, arguments, earlier)):
                return value
        value = self._draw(call, self._random.choice((1, self._scale)))
        self._functions.append((call.func, arguments, value))
        return value

    def _exactly(self, part: Expr) -> Expr:
        if part in self._values:
            return self._values[part]
        if is_unknown_call(part):
            return self._value_of(part)
        if part.is_Pow and abs(self.ball(part.exp).middle) > _LARGEST:
            raise NoValueError
        if isinstance(part, sympy.Piecewise):
            return self._exactly(next(x for x, test in part.args if self._holds(test)))
        return part.func(*map(self._exactly, part.args)) if part.args else part

    def _level_means(self) -> None:
        """States of one energy lie in one cluster."""
        values, (first, second, across) = self._values, MEANS
        if {first, second, w1, w2} <= set(values) and values[w1] == values[w2]:
            values[second] = values[first]
        if across in values and values.get(nu) == 0:
            values[across] = sympy.S.Zero

    def _draw(self, unknown: Expr, scale: Expr) -> Expr:
        facts = _facts(unknown)
        if self._special and _allowed(_SPECIAL, facts) and self._random.random() < 0.75:
            return self._random.choice(_allowed(_SPECIAL, facts))
        for scaled, kind in _KINDS:
            if units := _allowed(kind, facts, scaled=scaled):
                preferred = [x for x in units if self._positive and x.is_positive]
                unit = self._random.choice(preferred or units)
                hundredths = 10 * self._random.randint(0, 19) + self._random.randint(1, 9)
                # At the largest scale hundredths would be integers, which are not generic.
                size = scale * Rational(hundredths, 100) + (_FRACTION if scale == 100 else 0)
                return unit * size if scaled else unit
        return sympy.nan


def _facts(unknown: Expr) -> Facts:
    if unknown.is_Symbol:
        return frozenset(unknown.assumptions0.items())
    known = ((fact, getattr(unknown, f"is_{fact}")) for fact in _FACTS_OF_CALLS)
    return frozenset((fact, holds) for fact, holds in known if holds is not None)


def _obeys(number: Expr, facts: Facts) -> bool:
    return all(getattr(number, f"is_{fact}", holds) is holds for fact, holds in facts)


@cache
def _allowed(kind: tuple[Expr, ...], facts: Facts, *, scaled: bool = False) -> list[Expr]:
    units = map(sympy.sympify, kind)
    return [x for x in units if _obeys(x * _FRACTION if scaled else x, facts)]
