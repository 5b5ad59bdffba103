"""Arrays that carry an estimate of their error through an emitted formula."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple, cast

import numpy as np

from ermea.runtime import elementary
from ermea.runtime.formulas.function import Arithmetic, MathFunction, Operand, Operation
from ermea.runtime.formulas.precise import as_fraction
from ermea.runtime.system import Array
from ermea.runtime.tolerances import EPSILON

_LARGEST = float(np.finfo(float).max)
_SMALLEST = float(np.finfo(float).tiny)

# A zero from one of these is no underflow.
_NEVER_UNDERFLOW = {np.add, np.subtract, np.log, np.real, np.imag, np.where} | {
    getattr(elementary, name) for name in ("log", "arg", "acos", "acosh", "snap")
}
_EXACT = {np.negative, np.conjugate, np.real, np.imag, elementary.snap}


class Approximation(NamedTuple):
    value: Array
    error: Array

    def replaced(self, where: Array, other: Approximation) -> Approximation:
        return Approximation(
            *(np.where(where, new, old) for new, old in zip(other, self, strict=True))
        )


class Rounded(Arithmetic):
    """Where a value has overflowed, `error` is the least size that it can have.

    An error that is NaN is unknown. `undecided` tells that a step may have gone the other way.
    """

    def __init__(self, value: Array, error: Array | None = None, undecided: bool = False) -> None:
        self.value, self.error, self.undecided = value, error, undecided

    @classmethod
    def of(cls, value: Operand) -> Rounded:
        """An input. A float that stands for a number such as 1/3 or π is not exact."""
        if isinstance(value, Rounded):
            return value
        inexact = isinstance(value, float) and (
            value in (np.pi, np.e) or as_fraction(value) not in (None, value)
        )
        value = cast(Array, value)
        return cls(value, EPSILON * abs(value) if inexact else None)

    @cached_property
    def regular(self) -> bool:
        """Whether all values and errors are finite, which spares the care for overflow."""
        return bool(
            np.isfinite(np.sum(self.value) + (0 if self.error is None else np.sum(self.error)))
        )

    def estimate(self) -> Approximation:
        error = 0.0 if self.error is None else self.error
        sure = np.isfinite(self.value) & (error >= 0)
        return Approximation(np.asarray(self.value), np.where(sure, error, np.inf))

    def has_no_digits(self) -> Array:
        """Where cancellation has left nothing. An underflow keeps at least its sign."""
        assert self.error is not None
        return np.asarray(self.error > np.abs(self.value) / 2 + 1e8 * _SMALLEST)

    def moved(self, direction: int) -> Array:
        """The value at one end of its error. A complex one moves to the axes, where cuts lie."""
        value, error = self.value, self.error
        assert error is not None
        if np.iscomplexobj(value):
            sides: Array = np.where(value.real > 0, -1, 1) - 1j * np.sign(value.imag)
            return cast(Array, value + direction * error * sides)
        moved = value + error if direction > 0 else value - error
        return moved if self.regular else np.where(np.isinf(value), np.sign(value) * error, moved)

    def apply(self, function: Operation, inputs: Sequence[Operand]) -> Rounded | Array:
        """The error of a result is its own rounding, and its response to those of the inputs."""
        operands = [Rounded.of(x) for x in inputs]
        values = [x.value for x in operands]
        result = function(*values)
        if np.asarray(result).dtype == bool:  # in a module of the first release
            return result
        if function is elementary.where:
            return _chosen(result, *operands)
        steps = isinstance(function, MathFunction) and function.is_step(values)
        error = np.zeros(np.shape(result)) if steps else _own_error(function, operands, result)
        overflowed = np.isinf(result)
        overflows = overflowed.any()
        if overflows:
            # An exact 0 or infinity makes a true one, as in 1/0 and log(0).
            exact = reduce(np.logical_or, ((x == 0) | np.isinf(x) for x in values))
            least = np.where(exact, np.inf, _LARGEST)
        for k, x in enumerate(operands):
            if x.error is None:
                continue
            for direction in (1, -1) if steps else (1,):
                moved = function(*values[:k], x.moved(direction), *values[k + 1 :])
                np.add(error, np.abs(moved - result), out=error, where=moved != result)
                if overflows:
                    least = np.minimum(least, np.abs(moved))
            if not x.regular:
                # A bounded function hides that its argument is not known at all.
                lost = np.isnan(x.error) | (np.isinf(x.error) & np.isfinite(x.value))
                error = np.where(lost, np.nan, error)
        if overflows:
            # The phase of a complex value is lost.
            error = np.where(overflowed, np.nan if np.iscomplexobj(result) else least, error)
        # Next to a pole, an input without a single sure digit leaves even the sign open.
        if function is np.divide and operands[1].error is not None:
            error = np.where(operands[1].has_no_digits(), np.nan, error)
        elif overflows:
            for x in (x for x in operands if x.error is not None):
                error = np.where(overflowed & x.has_no_digits(), np.nan, error)
        undecided = any(x.undecided for x in operands) or (steps and bool(error.any()))
        return Rounded(result, error, undecided)


def _chosen(result: Array, condition: Rounded, first: Rounded, second: Rounded) -> Rounded:
    """The error of the branch that is taken. What the other one does is of no concern."""
    errors = (
        np.where(np.isinf(x.value), np.inf, 0) if x.error is None else x.error
        for x in (first, second)
    )
    error = np.where(condition.value == 1, *errors)
    if condition.error is not None:
        error = np.where(condition.error == 0, error, np.nan)
    undecided = any(x.undecided for x in (condition, first, second))
    return Rounded(result, np.broadcast_to(error, np.shape(result)), undecided)


def _own_error(function: Operation, operands: Sequence[Rounded], result: Array) -> Array:
    values = [x.value for x in operands]
    if function in _EXACT:
        return np.zeros(np.shape(result))
    if function in (np.add, np.subtract) and not np.iscomplexobj(result):
        # Knuth's two-sum tells where it is exact, as 1 − 1 has to be for a step that follows.
        first, second = values[0], values[1] if function is np.add else -values[1]
        share = result - first
        inexact = (first - (result - share)) + (second - share) != 0
        inexact = reduce(
            np.logical_or, (x.error != 0 for x in operands if x.error is not None), inexact
        )
        return np.asarray(EPSILON * np.abs(result) * inexact)
    size = np.abs(result)
    error = np.asarray(EPSILON * getattr(function, "ulps", 1.0) * size)
    if function not in _NEVER_UNDERFLOW and (tiny := size < _SMALLEST).any():
        # The order of a special function may be 0, where a factor's 0 makes the result exact.
        causes = operands[-1:] if getattr(function, "ulps", 1.0) > 1 else operands
        nonzero = ((x.value != 0) | (x.error is not None and x.error != 0) for x in causes)
        error[reduce(np.logical_and, nonzero, tiny)] = _SMALLEST
    return error
