"""A function of sympy as emitted code calls it: on arrays, and on numbers with an error."""

from __future__ import annotations

import cmath
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING

Number: TypeAlias = mpmath.mpf | mpmath.mpc
"""A real or complex number of mpmath."""

Floats: TypeAlias = Array | complex
"""A formula's constants are Python's numbers, and NumPy treats them as arrays."""

Operand: TypeAlias = "Floats | Arithmetic"

Formula = Callable[..., Operand]
"""An emitted formula. It runs on arrays, and on each kind of `Arithmetic`."""

Operation = Callable[..., Array]
"""One step of a formula: a `MathFunction`, or a function of NumPy."""

NO_VALUE = (ArithmeticError, ValueError, NotImplementedError, mpmath.libmp.NoConvergence)
"""What mpmath raises at a pole, and where it gives up."""

_BITS = (70, 160, 400, 1200, 1400)
_PRECISION_LOCK = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """mpmath has one precision for all threads, so they take turns."""
    with _PRECISION_LOCK, mpmath.workprec(bits):
        yield


class Arithmetic(np.lib.mixins.NDArrayOperatorsMixin, ABC):
    """A kind of number that an emitted formula can be run on, in place of arrays."""

    @abstractmethod
    def apply(self, function: Operation, inputs: Sequence[Operand]) -> Operand:
        """The operation's result, with its error."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object
    ) -> Operand | list[Operand]:
        if ufunc.nout == 1:
            return self.apply(ufunc, inputs)
        return [self.apply(lambda *x, k=k: ufunc(*x)[k], inputs) for k in range(ufunc.nout)]

    def __array_function__(
        self, function: Operation, types: object, inputs: Sequence[Operand], options: object
    ) -> Operand:
        return self.apply(function, inputs)


@dataclass(frozen=True, eq=False)
class MathFunction:
    """Real wherever its value is, and not finite where it has none."""

    exact: Callable[..., Number]
    """On mpmath's numbers. This defines the function."""

    fast: Callable[..., ArrayLike] | None = None
    """On arrays. Where it gives no finite value, `exact` is asked, unless it is `complete`."""

    complete: bool = False

    steps: bool = False
    """It is constant between jumps."""

    ulps: float = 1.0
    """The error of `fast`, in units of the last place."""

    def __call__(self, *arguments: Operand) -> Array:
        for argument in arguments:
            if isinstance(argument, Arithmetic):
                return argument.apply(self, arguments)  # type: ignore[return-value]
        with np.errstate(all="ignore"):
            arrays = [_as_floats(x) for x in arguments]
            result = np.asarray(self.fast(*arrays) if self.fast else np.nan)
            if not (self.complete or np.isfinite(result.sum())):
                result = self._filled(result, arrays)
        return _as_floats(result)[()]

    def is_step(self, arguments: Sequence[Array | Number]) -> bool:
        """The sign of a complex number is no step, but a phase."""
        return self.steps and not (self.exact == mpmath.sign and np.any(arguments[0].imag))

    def _filled(self, result: Array, arguments: Sequence[Array]) -> Array:
        result, *arguments = np.broadcast_arrays(result, *arguments)
        missing = reduce(np.logical_and, map(np.isfinite, arguments), ~np.isfinite(result))
        columns = np.stack([x[missing] for x in arguments], axis=1)
        points, places = np.unique(columns, axis=0, return_inverse=True)
        values = np.array([self._at(point) for point in points.tolist()], complex)
        result = result.astype(complex)
        result[missing] = values[places.ravel()]
        return result

    def _at(self, point: Sequence[complex]) -> complex:
        """The value on which two precisions agree, since mpmath too can lose digits."""
        numbers = [mpmath.mpmathify(x if x.imag else x.real) for x in point]
        last = complex(np.nan)
        for bits in _BITS:
            try:
                with precision(bits):
                    value = complex(self.exact(*numbers))
            except NO_VALUE:
                break
            if not cmath.isfinite(value) or cmath.isclose(value, last, rel_tol=SUM_ROUNDING):
                return value
            last = value
        return np.nan


def _as_floats(value: Operand) -> Array:
    """Real if it can be. No zero is negative, since NumPy would choose a branch by its sign."""
    array = np.asarray(value)
    if array.dtype.kind != "c":
        return array.astype(float, copy=False)
    return np.asarray(array + 0.0) if array.imag.any() else array.real
