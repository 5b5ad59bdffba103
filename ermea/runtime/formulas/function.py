"""A function of sympy as emitted code calls it: on arrays, and on numbers with an error."""

from __future__ import annotations

import cmath
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.system import Array

Number = Any
"""A real or complex number of mpmath."""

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
    def apply(self, function: Callable[..., Any], inputs: Sequence[object]) -> Arithmetic:
        """The result of a `Function`, or of one of NumPy's."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: object, **options: object) -> Any:
        if ufunc.nout == 1:
            return self.apply(ufunc, inputs)
        return [self.apply(lambda *x, k=k: ufunc(*x)[k], inputs) for k in range(ufunc.nout)]

    def __array_function__(
        self, function: Callable[..., Any], types: object, inputs: Sequence[object], options: object
    ) -> Arithmetic:
        return self.apply(function, inputs)


@dataclass(frozen=True, eq=False)
class Function:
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

    def __call__(self, *arguments: Any) -> Array:
        for argument in arguments:
            if isinstance(argument, Arithmetic):
                return argument.apply(self, arguments)  # type: ignore[return-value]
        with np.errstate(all="ignore"):
            arrays = [_as_floats(x) for x in arguments]
            result = np.asarray(self.fast(*arrays) if self.fast else np.nan)
            if not (self.complete or np.isfinite(result.sum())):
                result = self._filled(result, arrays)
        return _as_floats(result)[()]

    def is_step(self, arguments: Sequence[Any]) -> bool:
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
            if not cmath.isfinite(value) or cmath.isclose(value, last, rel_tol=1e-14):
                return value
            last = value
        return np.nan


def _as_floats(value: ArrayLike) -> Array:
    """Real if it can be. No zero is negative, since NumPy would choose a branch by its sign."""
    array = np.asarray(value)
    if array.dtype.kind != "c":
        return array.astype(float, copy=False)
    return np.asarray(array + 0.0) if array.imag.any() else array.real
