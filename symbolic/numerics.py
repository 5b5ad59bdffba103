"""The value of an expression by mpmath, with a bound on its rounding error.

Nothing is simplified on the way, so these numbers are a check on sympy's algebra.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from operator import attrgetter, methodcaller
from typing import NamedTuple, TypeAlias

import mpmath
import sympy
from mpmath.libmp import NoConvergence
from sympy import Expr
from sympy.utilities.lambdify import MPMATH_TRANSLATIONS

PreciseNumber: TypeAlias = "Fraction | mpmath.mpf | mpmath.mpc"

_GUARD_DIGITS = 8
# In bits. One step on larger numbers could outlast a time limit, which acts between steps.
_LONGEST_FRACTION = 20_000
_LARGEST_ARGUMENT = 1_000
_LARGEST_SPECIAL_ARGUMENT = 14

_UNCUT = {
    *("exp", "sinc", "sin", "cos", "tan", "cot", "sec", "csc"),
    *("sinh", "cosh", "tanh", "coth", "sech", "csch"),
}
_ELEMENTARY = {*_UNCUT, "log", "atan", "atan2", "asinh", "arg"}
_PARTS: dict[type, Callable[[PreciseNumber], PreciseNumber]] = {
    sympy.Abs: abs,
    sympy.re: attrgetter("real"),
    sympy.im: attrgetter("imag"),
    sympy.conjugate: methodcaller("conjugate"),
}
_SIGNS_THAT_PASS = {"<": (-1,), "<=": (-1, 0), ">": (1,), ">=": (0, 1)}


class NoValueError(ArithmeticError):
    """There is no number to rely on: rounding hides a sign, say, or a function is unknown."""


class SingularError(NoValueError):
    """The expression is undefined at this point."""


class Ball(NamedTuple):
    """A number within `radius` of `middle`. Fractions are exact, so that equality is too."""

    middle: PreciseNumber
    radius: mpmath.mpf = 0

    @property
    def is_exact(self) -> bool:
        return isinstance(self.middle, Fraction)

    @property
    def excludes_zero(self) -> bool:
        return bool(abs(self.middle) > 1000 * self.radius)


@lru_cache(maxsize=64)
def _context(thread: int, digits: int) -> mpmath.MPContext:
    """mpmath's shared context has one precision for all threads."""
    return mpmath.MPContext()


class Evaluator:
    """Evaluates to so many digits. A subclass gives the values of the unknowns."""

    def __init__(self, digits: int) -> None:
        self.digits, self.mp = digits, _context(threading.get_ident(), digits)
        self.mp.dps = digits + _GUARD_DIGITS
        self._rounding = self.mp.ldexp(1, -math.ceil(digits * math.log2(10)))
        self._balls: dict[Expr, Ball] = {}

    def unknown(self, part: Expr) -> Ball | None:
        """The value of a symbol or an unknown function, and None for anything else."""
        return None

    def ball(self, expression: Expr) -> Ball:
        """The value, or a `NoValueError`."""
        if expression not in self._balls:
            self._balls[expression] = self.unknown(expression) or self._computed(expression)
        return self._balls[expression]

    def total(self, balls: Sequence[Ball]) -> Ball:
        if all(x.is_exact for x in balls):
            return Ball(sum((x.middle for x in balls), Fraction(0)))
        balls = [self.rounded(x) for x in balls]
        middle = self.mp.fsum(x.middle for x in balls)
        return Ball(middle, self.mp.fsum(x.radius for x in balls) + self._rounding * abs(middle))

    def difference(self, first: Ball, second: Ball) -> Ball:
        return self.total([first, Ball(-second.middle, second.radius)])

    def product(self, first: Ball, second: Ball) -> Ball:
        if first.is_exact and second.is_exact:
            return Ball(first.middle * second.middle)
        if any(x.is_exact and not x.middle for x in (first, second)):
            return Ball(Fraction(0))
        (x, dx), (y, dy) = self.rounded(first), self.rounded(second)
        return Ball(x * y, (abs(x) + dx) * dy + abs(y) * (dx + self._rounding * abs(x)))

    def rounded(self, ball: Ball) -> Ball:
        """As an mpmath number."""
        if not ball.is_exact:
            return ball
        top, bottom = ball.middle.as_integer_ratio()
        middle = self.mp.mpf(top) / bottom
        fits = bottom.bit_count() == 1 and top.bit_length() < self.digits
        return Ball(middle, 0 if fits else self._rounding * abs(middle))

    def _computed(self, part: Expr) -> Ball:
        if part.is_Rational:
            return Ball(Fraction(part.p, part.q))
        if part is sympy.I:
            return Ball(self.mp.j)
        if part.is_Float or part.is_NumberSymbol:
            return self._applied(lambda: self.mp.mpf(part.evalf(self.mp.dps)._mpf_), [])
        if part.is_Atom:
            raise SingularError if part.is_number else NoValueError
        if isinstance(part, sympy.Piecewise):
            for branch, condition in part.args:
                if self._holds(condition):
                    return self.ball(branch)
            raise SingularError
        if not (part.is_Add or part.is_Mul or part.is_Pow or isinstance(part, _CALLS)):
            raise NoValueError
        arguments = [self.ball(x) for x in part.args]
        if part.is_Add:
            return self.total(arguments)
        if part.is_Mul:
            return reduce(self.product, arguments)
        if part.is_Pow:
            return self._power(*arguments)
        return self._stepwise(part, arguments) or self._call(part, arguments)

    def _power(self, base: Ball, exponent: Ball) -> Ball:
        if not base.excludes_zero and exponent.middle.real < 0:
            raise SingularError
        if base.is_exact and exponent.is_exact and exponent.middle.denominator == 1:
            length = max(x.bit_length() for x in base.middle.as_integer_ratio())
            if length * abs(exponent.middle) < _LONGEST_FRACTION:
                return Ball(base.middle**exponent.middle)
        smooth = base.middle.real > 0 or (exponent.is_exact and exponent.middle.denominator == 1)
        return self._applied(self.mp.power, [base, exponent], smooth=smooth)

    def _stepwise(self, call: Expr, arguments: list[Ball]) -> Ball | None:
        """The functions that keep a fraction exact."""
        first, is_real = arguments[0], not arguments[0].middle.imag
        if isinstance(call, sympy.KroneckerDelta):
            return Ball(Fraction(self._are_equal(*arguments[:2])))
        if isinstance(call, sympy.Heaviside):
            return (arguments[1], Ball(Fraction(1)), Ball(Fraction(0)))[self._sign(first)]
        if isinstance(call, sympy.sign) and is_real:
            return Ball(Fraction(self._sign(first)))
        if call.func in _PARTS:
            middle = _PARTS[call.func](first.middle)
            return Ball(Fraction(middle)) if first.is_exact else Ball(middle, first.radius)
        if isinstance(call, sympy.Min | sympy.Max):
            pick = min if isinstance(call, sympy.Min) else max
            if all(x.is_exact for x in arguments):
                return pick(arguments)
            balls = [self.rounded(self._real(x)) for x in arguments]
            return Ball(pick(x.middle for x in balls), max(x.radius for x in balls))
        if call.func in _ON_FRACTIONS and all(x.is_exact for x in arguments):
            try:
                return Ball(Fraction(_ON_FRACTIONS[call.func](*(x.middle for x in arguments))))
            except ZeroDivisionError:
                raise SingularError from None
        return None

    def _call(self, call: Expr, arguments: list[Ball]) -> Ball:
        kind, name = type(call), type(call).__name__
        is_sympys = str(kind.__module__).startswith("sympy.")
        if is_sympys and name in _ELEMENTARY:
            return self._applied(getattr(self.mp, name), arguments, smooth=name in _UNCUT)
        function = getattr(self.mp, MPMATH_TRANSLATIONS.get(name, name), None)
        # Where sympy has a rule of its own, mpmath's namesake may mean something else.
        by_name = kind._eval_evalf is sympy.Function._eval_evalf and not hasattr(
            call, "_eval_mpmath"
        )
        if kind is sympy.polygamma:
            by_name = call.args[0].is_Integer and call.args[0] >= 0
        elif kind is sympy.LambertW:
            by_name = len(arguments) == 1

        def by_sympy(*numbers: PreciseNumber) -> PreciseNumber:
            floats = (Expr._from_mpmath(x, self.mp.prec) for x in numbers)
            value = kind(*floats).evalf(self.mp.dps)
            if value.is_finite is False or value is sympy.nan:
                raise ZeroDivisionError
            if not all(x.is_Number for x in value.as_real_imag()):
                raise NotImplementedError
            return self.mp.convert(value._to_mpmath(self.mp.prec, allow_ints=False))

        if not (is_sympys and by_name and function):
            function = by_sympy
        return self._applied(function, arguments, largest=_LARGEST_SPECIAL_ARGUMENT)

    def _applied(
        self,
        function: Callable[..., PreciseNumber],
        balls: list[Ball],
        *,
        smooth: bool = False,
        largest: int = _LARGEST_ARGUMENT,
    ) -> Ball:
        """The radius comes from moving each argument by its own, which also finds cuts."""
        balls = [self.rounded(x) for x in balls]
        middles = [x.middle for x in balls]
        if any(x and not -_LONGEST_FRACTION < self.mp.mag(x) <= largest for x in middles):
            raise NoValueError
        try:
            middle = self.mp.convert(function(*middles))
            radius = self._rounding * abs(middle)
            for k, (x, step) in enumerate(balls):
                directions = (1, -1, 1j, -1j)[
                    : 1 if smooth else 4 if isinstance(x, self.mp.mpc) else 2
                ]
                moved = ([*middles[:k], x + step * d, *middles[k + 1 :]] for d in directions)
                radius += max(abs(function(*y) - middle) for y in moved) if step else 0
        except (ZeroDivisionError, ValueError):
            raise SingularError from None
        except (TypeError, AttributeError, NotImplementedError, OverflowError, NoConvergence):
            raise NoValueError from None
        if not self.mp.isfinite(middle) or not radius <= 1e-6 * max(1, abs(middle)):
            raise SingularError
        return Ball(middle, radius) if middle or radius else Ball(Fraction(0))

    def _holds(self, condition: sympy.Basic) -> bool:
        if isinstance(condition, sympy.Rel):
            sides = self.ball(condition.lhs), self.ball(condition.rhs)
            if condition.rel_op in ("==", "!="):
                return self._are_equal(*sides) is (condition.rel_op == "==")
            return self._sign(self.difference(*sides)) in _SIGNS_THAT_PASS[condition.rel_op]
        if isinstance(condition, sympy.logic.boolalg.BooleanFunction):
            return bool(condition.func(*map(self._holds, condition.args)))
        if condition in (sympy.true, sympy.false):
            return bool(condition)
        raise NoValueError

    def _are_equal(self, first: Ball, second: Ball) -> bool:
        difference = self.difference(first, second)
        if difference.radius and not difference.excludes_zero:
            raise NoValueError
        return not difference.middle

    def _sign(self, ball: Ball) -> int:
        ball = self._real(ball)
        if ball.radius and not ball.excludes_zero:
            raise NoValueError
        return int(ball.middle > 0) - int(ball.middle < 0)

    def _real(self, ball: Ball) -> Ball:
        if abs(ball.middle.imag) > ball.radius:
            raise NoValueError
        return Ball(ball.middle.real, ball.radius)


_CALLS = (sympy.Function, sympy.Min, sympy.Max)
_ON_FRACTIONS: dict[type, Callable[..., Fraction | int]] = {
    sympy.floor: math.floor,
    sympy.ceiling: math.ceil,
    sympy.frac: lambda x: x % 1,
    sympy.Mod: lambda x, y: x % y,
}
