"""An emitted formula at one point, in mpmath's numbers: no overflow, and digits as needed."""

from __future__ import annotations

import cmath
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, cast

import mpmath
import numpy as np

from ermea.runtime import elementary
from ermea.runtime.formulas.function import (
    NO_VALUE,
    Arithmetic,
    Formula,
    MathFunction,
    Number,
    Operand,
    Operation,
    precision,
)
from ermea.runtime.tolerances import DEFAULT_RTOL

_BITS = (128, 640, 3200)
_SPECIAL_BITS = 640
"""Special functions take seconds with more. What cancels to within that is taken for 0."""

_LEFT_OVER = 1e-170
_FULL = 2.0**-56
_LARGEST_DENOMINATOR = 10_000

# Two distances from a singular point, relative to the coordinates or, at 0, in any unit of energy.
_FAR, _NEAR = 2.0**-150, 2.0**-300
_SHRINKS = DEFAULT_RTOL

# Other functions take mpmath for ever at an argument with so many bits before the point.
_LONGEST_ARGUMENT = 3000
_OPERATIONS: dict[object, Callable[..., Number]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.absolute: abs,
    np.conjugate: mpmath.conj,
    np.real: mpmath.re,
    np.imag: mpmath.im,
    np.sqrt: mpmath.sqrt,
    np.log: mpmath.log,
    np.minimum: elementary.Min.exact,
    np.maximum: elementary.Max.exact,
}
_EXACT_ON_INTEGERS = (np.add, np.subtract, np.multiply, np.negative, np.absolute)
_FUNCTIONS: dict[object, Callable[..., Number]] = {np.power: mpmath.power} | {
    getattr(np, name): getattr(mpmath, name)
    for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}


class Input(NamedTuple):
    value: complex
    error: float = 0.0

    moves: bool = False
    """A limit may be taken in it."""


class _UnknownFunctionError(Exception):
    """Modules of the first release call SciPy itself."""


def direction(index: int, count: int) -> list[float]:
    """One of two directions along which no simple sum or difference of coordinates is constant."""
    return [(-1.0) ** k * (0.3 * k**-1.37 if index else k**-0.53) for k in range(1, count + 1)]


@lru_cache(maxsize=1024)
def as_fraction(number: float) -> Fraction | None:
    """The simple fraction that a float stands for, such as 1/3 or 3/10, if there is one."""
    if not 1 / _LARGEST_DENOMINATOR <= abs(number) <= _LARGEST_DENOMINATOR:
        return None
    fraction = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if float(fraction) == number else None


@lru_cache(maxsize=4096)
def evaluate(formula: Formula, inputs: tuple[Input, ...]) -> tuple[complex, float]:
    """The value and its error. At a singular point it is the limit, or NaN if there is none."""
    try:
        value, error = _converged(formula, inputs, [0.0] * len(inputs))
        # With exact inputs, having no digits at all is the mark of 0/0.
        lost = _as_float(error) and not error <= _SHRINKS * abs(value)
        singular = mpmath.isinf(error) or (lost and not any(x.error for x in inputs))
        if singular and any(x.moves for x in inputs):
            value, error = min((value, error), _limit(formula, inputs), key=lambda x: x[1])
    except _UnknownFunctionError:
        return np.nan, np.inf
    if error <= _SHRINKS * abs(value) and cmath.isinf(complex(value)):
        return complex(value), 0.0
    return complex(value), _as_float(error)


def _as_float(error: Number) -> float:
    return math.inf if mpmath.isnan(error) else float(error)


def _limit(formula: Formula, inputs: Sequence[Input]) -> tuple[Number, Number]:
    """From both sides, along two directions."""

    def around(distance: float, index: int) -> list[tuple[Number, Number]]:
        moves = [distance * x * y.moves for x, y in zip(ways[index], inputs, strict=True)]
        return [_converged(formula, inputs, [side * x for x in moves]) for side in (1, -1)]

    ways = [direction(index, len(inputs)) for index in (0, 1)]
    far, near = around(_FAR, 0), around(_NEAR, 0) + around(_NEAR, 1)
    if any(mpmath.isinf(error) for _, error in far + near):
        return mpmath.nan, mpmath.inf
    if max(abs(x) + error for x, error in near) <= _SHRINKS * min(abs(x) - e for x, e in far):
        spread = max(abs(x - near[0][0]) for x, _ in near)
        if not abs(near[0][0]) * _SHRINKS > spread:
            return mpmath.mpf(0), mpmath.mpf(0)
    value = near[0][0]
    return value, max(abs(x - value) + error for x, error in near)


def _converged(
    formula: Formula, inputs: Sequence[Input], moves: Sequence[float]
) -> tuple[Number, Number]:
    """With ever more bits, until the value has all the digits that the inputs allow."""
    value, error = mpmath.nan, mpmath.inf
    for bits in _BITS[any(moves) :]:
        with precision(bits):
            numbers = []
            for given, move in zip(inputs, moves, strict=True):
                x = Precise.of(given.value)
                moved = x.value + move * (abs(x.value) or mpmath.mpf(_FAR)) if move else x.value
                numbers.append(Precise(moved, x.error + given.error))
            result = Precise.of(formula(*numbers))
        before, value, error = error, result.value, result.error
        if not mpmath.isfinite(value) or mpmath.isnan(error):
            value, error = mpmath.nan, mpmath.inf
        elif not result.undecided:
            stalled = before / 2 < error < 2 * before and any(x.error for x in inputs)
            if stalled or error <= _FULL * abs(value) or not _as_float(error):
                break
    else:
        if abs(value) <= error <= _LEFT_OVER:
            return mpmath.mpf(0), mpmath.mpf(0)
    return value, error


class Precise(Arithmetic):
    """`undecided` tells that a number was taken to lie on a step or a cut, within its error."""

    def __init__(self, value: Number, error: Number = 0, undecided: bool = False) -> None:
        self.value, self.error, self.undecided = value, mpmath.mpf(error), undecided

    @classmethod
    def of(cls, operand: Operand) -> Precise:
        if isinstance(operand, Precise):
            return operand
        number = complex(cast(complex, operand))
        real, imaginary = map(_meant, (number.real, number.imag))
        value = mpmath.mpc(real, imaginary) if imaginary else real
        return cls(value, 0 if value == number else mpmath.eps * abs(value))

    def apply(self, function: Operation, inputs: Sequence[Operand]) -> Precise:
        operands = [Precise.of(x) for x in inputs]
        undecided = any(x.undecided for x in operands)
        if function is elementary.where:
            condition, *branches = operands
            chosen = Precise(mpmath.nan) if condition.value not in (0, 1) else None
            chosen = chosen or branches[condition.value == 0]
            return Precise(chosen.value, chosen.error, chosen.undecided or condition.undecided)
        values = [x.value for x in operands]
        steps = isinstance(function, MathFunction) and function.is_step(values)
        value = _call(function, values)
        # Whole numbers stay exact, since some functions take no others.
        whole = function in _EXACT_ON_INTEGERS and all(map(mpmath.isint, values))
        exact = steps or (whole and mpmath.mag(value) < mpmath.mp.prec)
        error = mpmath.mpf(0) if exact else mpmath.ldexp(abs(value), 3 - _bits(function))
        for k, x in enumerate(operands):
            for side in (1, -1) if x.error and steps else (1,) if x.error else ():
                moved = _call(function, [*values[:k], x.value + side * x.error, *values[k + 1 :]])
                error += abs(moved - value) if moved != value else 0
        if steps and error:
            return Precise(_call(function, [x._on_step() for x in operands]), 0, True)
        if value.imag and abs(value.imag) <= error:
            value, undecided = value.real, True
        elif value.imag and 0 < abs(value.real) <= error:
            value, undecided = mpmath.mpc(0, value.imag), True
        return Precise(value if value.imag else value.real, error, undecided)

    def _on_step(self) -> Number:
        """The value without the noise in its last bits."""
        with mpmath.workprec(mpmath.mp.prec - 64):
            return mpmath.mpf(0) if abs(self.value) <= self.error else +self.value


def _meant(number: float) -> Number:
    if abs(number) in (math.pi, math.e):
        return math.copysign(1, number) * (mpmath.pi if abs(number) == math.pi else mpmath.e)
    fraction = as_fraction(number)
    return mpmath.mpf(fraction.numerator) / fraction.denominator if fraction else mpmath.mpf(number)


def _bits(function: Operation) -> int:
    special = isinstance(function, MathFunction) and not function.complete
    return int(min(mpmath.mp.prec, _SPECIAL_BITS) if special else mpmath.mp.prec)


def _call(function: Operation, values: Sequence[Number]) -> Number:
    exact = function.exact if isinstance(function, MathFunction) else _FUNCTIONS.get(function)
    if exact is None and function not in _OPERATIONS:
        raise _UnknownFunctionError
    cheap = exact is None or (isinstance(function, MathFunction) and function.complete)
    if not cheap and not all(map(mpmath.isfinite, values)) and function not in _FUNCTIONS:
        return mpmath.nan
    if (not cheap or exact in (mpmath.power, mpmath.sinc, mpmath.floor, mpmath.ceil)) and (
        _LONGEST_ARGUMENT < mpmath.mag(values[-1]) < mpmath.inf
    ):
        return mpmath.nan
    try:
        with mpmath.workprec(_bits(function)):
            return mpmath.mpmathify((exact or _OPERATIONS[function])(*values))
    except NO_VALUE:
        return mpmath.nan
