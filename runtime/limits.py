"""What emitted code calls for equal frequencies and for removable singularities.

Stored modules import `equal` and `limit`, so their signatures never change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ermea.runtime.kernel import Environment
from ermea.runtime.system import Array

__all__ = ["equal", "limit"]

_EQUAL_WITHIN = 1e-10
_EPSILON = float(np.finfo(float).eps)

# Relative errors: below the first a value is left alone, and above the second it is refused.
_ACCURATE, _ACCEPTABLE = 1e-10, 1e-6

# Steps are relative to the frequencies, or to 1 if those are smaller.
_STEP_RATIO = 8.0
_FIRST_STEP, _NEARBY, _LAST_STEP = 2.0**-24, 2.0**-12, 2.0**-3

# Below this, floating-point numbers are about to lose their digits.
_NEGLIGIBLE = 1e-290

# Two values that stand in for a rate that vanishes. Their fifth powers do not underflow.
_SMALL, _SMALLER = 1e-40, 1e-60


def equal(x: Any, y: Any) -> Array:
    """1 where two frequencies agree up to the rounding of the energies, and 0 elsewhere."""
    size = np.maximum(np.maximum(np.abs(x), np.abs(y)), 1.0)
    return np.asarray(np.abs(x - y) <= _EQUAL_WITHIN * size, float)


def limit(
    formula: Callable[..., Any],
    frequencies: Sequence[Array] = (),
    *,
    bath: Callable[..., Sequence[Array]] | None = None,
    at: Environment | None = None,
    rates: Sequence[Array] = (),
    fixed: Sequence[Any] = (),
    cancels: bool = True,
) -> Array:
    """formula(*frequencies, *bath(at, *frequencies), *fixed), continued to its singular points.

    A formula of rates alone takes `rates` instead of frequencies and a bath. If its terms may
    cancel, it is evaluated along with its rounding error. Where that is large or the value is not
    finite, it is extrapolated from neighbouring points along two directions, which have to agree.
    """
    if frequencies and frequencies[0].ndim < 3:  # the splittings of a list of pairs
        lifted = [x[None, None] if np.ndim(x) else x for x in fixed]
        return np.asarray(limit(formula, [w[None, None] for w in frequencies], fixed=lifted)[0, 0])

    def problem(select: Callable[[Array], Array]) -> _Problem:
        given = [select(x) for x in rates]
        return _Problem(
            formula,
            [select(w) for w in frequencies],
            partial(bath, at) if bath else lambda *_: given,
            [select(x) if np.ndim(x) else x for x in fixed],
        )

    with np.errstate(all="ignore"):
        whole = problem(lambda array: array)
        if cancels:
            direct = whole.rounded(whole.frequencies, whole.values)
            result, doubtful = direct.value, ~whole.within(direct, _ACCURATE)
        else:
            result = np.asarray(formula(*whole.frequencies, *whole.values, *fixed))
            doubtful = ~np.isfinite(result)
        if rates and not frequencies and not any(map(np.ndim, fixed)):
            # Outside the band every rate is 0, and one limit serves all those points.
            silent = reduce(np.logical_and, (x == 0 for x in rates), doubtful)
            if silent.any():
                at_zero = problem(lambda _: np.zeros((1, 1, 1))).extrapolate()
                result, doubtful = np.where(silent, at_zero, result), doubtful & ~silent
        if not doubtful.any():
            return result
        # Channels and parameter points stay together, since the bath broadcasts against them.
        rows, columns = np.nonzero(doubtful.any(axis=(1, *range(3, doubtful.ndim))))

        def pick(array: Array) -> Array:
            shape = (doubtful.shape[0], array.shape[1], *doubtful.shape[2:])
            return np.broadcast_to(array, shape)[rows, :, columns][:, :, None]

        limits = problem(pick).extrapolate()
        result = result.astype(np.result_type(result, limits))
        result[rows, :, columns] = limits[:, :, 0]
        return result


class _Estimate(NamedTuple):
    value: Array
    error: Array

    def replaced(self, where: Array, other: _Estimate) -> _Estimate:
        return _Estimate(*(np.where(where, new, old) for new, old in zip(other, self, strict=True)))


class _Chord(NamedTuple):
    """A formula at two points on either side of a suspect one."""

    mean: Array
    gap: Array
    error: Array


class _Problem:
    def __init__(
        self,
        formula: Callable[..., Any],
        frequencies: Sequence[Array],
        bath: Callable[..., Sequence[Array]],
        fixed: Sequence[Any],
    ) -> None:
        self.formula, self.frequencies, self.bath, self.fixed = formula, frequencies, bath, fixed
        self.values = bath(*frequencies)

    @cached_property
    def scale(self) -> Array:
        """What an error is compared with where the formula itself is near 0."""
        return _largest(self.values) if self.values else np.ones(())

    def within(self, estimate: _Estimate, tolerance: float) -> Array:
        size = np.maximum(np.abs(estimate.value), self.scale)
        return np.asarray(np.isfinite(size) & (estimate.error <= tolerance * size + _NEGLIGIBLE))

    def evaluate(
        self, frequencies: Sequence[Array], values: Sequence[Array], zero_below: float = _NEGLIGIBLE
    ) -> _Estimate:
        """The formula, or its limit for vanishing rates where it has no value."""
        plain = self.rounded(frequencies, values)
        vanishing = [np.abs(x) < zero_below for x in values]
        undefined = ~np.isfinite(plain.value) & (sum(vanishing) != 0)
        if not undefined.any():
            return plain

        def lifted(size: float, direction: int) -> _Estimate:
            sizes = size * np.abs(_direction(direction, len(values)))
            return self.rounded(frequencies, list(map(np.where, vanishing, sizes, values)))

        far, near = lifted(_SMALL, 0), lifted(_SMALLER, 1)
        shrinks = np.abs(near.value) < _ACCEPTABLE * np.abs(far.value)
        # Shrinking to a limit that is small but not 0 also ends here, with an error below 1e-46.
        zero = np.zeros(plain.value.shape)
        near = _Estimate(near.value, near.error + np.abs(far.value - near.value))
        return plain.replaced(undefined, near.replaced(shrinks, _Estimate(zero, zero)))

    def rounded(self, frequencies: Sequence[Array], values: Sequence[Array]) -> _Estimate:
        inputs = [_Rounded(w) for w in frequencies]
        inputs += [_Rounded(x, 4 * _EPSILON * np.abs(x)) for x in values]
        result = self.formula(*inputs, *(_Rounded(x) for x in self.fixed))
        parts = (result.value, result.error) if isinstance(result, _Rounded) else (result, 0.0)
        value, error, *_ = np.broadcast_arrays(*parts, *frequencies, *values)
        return _Estimate(value, np.where(np.isfinite(value) & (error >= 0), error, np.inf))

    def extrapolate(self) -> Array:
        """Improve on the plain values, or raise."""
        best = self.evaluate(self.frequencies, self.values)
        # A bath that diverges is for the solver to report.
        hopeless = ~np.isfinite(self.scale)
        if (self.within(best, _ACCURATE) | hopeless).all():
            return best.value
        size = _largest([np.ones(()), *self.frequencies])
        # Where the bath passes through 0, its size close by is the measure of an error.
        nearby = _largest([self.scale, *self.bath(*(w + _NEARBY * size for w in self.frequencies))])
        self.scale = np.where(np.isfinite(nearby), nearby, self.scale)
        # Moving the frequencies is not enough where the bath does not depend on them.
        for move_bath in [False] * bool(self.frequencies) + [True] * bool(self.values):
            for estimate in self._estimates(size, move_bath):
                # A wide step may jump over a narrow feature, so it has to confirm the last one.
                margin = 2 * (estimate.error + best.error)
                contradicts = np.abs(estimate.value - best.value) > margin
                better = (estimate.error < best.error) & ~contradicts
                best = best.replaced(better & ~self.within(best, _ACCURATE), estimate)
                if (self.within(best, _ACCURATE) | hopeless).all():
                    return best.value
        # Powers of a small rate may have underflowed to 0/0.
        underflowed = self.evaluate(self.frequencies, self.values, _SMALLER)
        best = best.replaced(~np.isfinite(best.value), underflowed)
        failed = ~(self.within(best, _ACCEPTABLE) | hopeless)
        if failed.any():
            raise ValueError(self._complaint(failed))
        return best.value

    def _complaint(self, failed: Array) -> str:
        names = [x.replace("splitting", "w1 - w2") for x in self.formula.__code__.co_varnames]
        point = ", ".join(
            f"{name} = {np.broadcast_to(x, failed.shape)[failed][0]:.9g}"
            for name, x in zip(names, self.frequencies or self.values, strict=False)
        )
        return (
            f"the coefficient {' '.join((self.formula.__doc__ or '').split())} has no finite limit "
            f"at {point}, or loses its digits there. Give its value with Piecewise, or write it "
            "in a form that does not cancel"
        )

    def _estimates(self, size: Array, move_bath: bool) -> Iterator[_Estimate]:
        """Richardson extrapolations from ever wider steps, which have ever less rounding error."""
        step = _FIRST_STEP if self.frequencies else _NEARBY
        inner = [self._chord(step, size, direction, move_bath) for direction in (0, 1)]
        while (step := step * _STEP_RATIO) <= _LAST_STEP:
            outer = [self._chord(step, size, direction, move_bath) for direction in (0, 1)]
            values, error = [], np.zeros(())
            for near, far in zip(inner, outer, strict=True):
                values.append(near.mean + (near.mean - far.mean) / (_STEP_RATIO**2 - 1))
                # Across a pole or a jump the mean converges too, but the gap does not close.
                error = error + near.error + np.where(near.gap <= far.gap / 2, 0, near.gap)
            yield _Estimate(values[0], error + np.abs(values[0] - values[1]))
            inner = outer

    def _chord(self, step: float, size: Array, direction: int, move_bath: bool) -> _Chord:
        ends = []
        for signed in (step, -step):
            moves = signed * _direction(direction, len(self.frequencies))
            frequencies = [w + x * size for w, x in zip(self.frequencies, moves, strict=True)]
            values = self.bath(*frequencies)
            if move_bath:
                # The other direction, so that a ratio of the two moves cannot pass for a limit.
                factors = 1 + signed * _direction(1 - direction, len(values))
                values = [value * x for value, x in zip(values, factors, strict=True)]
            ends.append(self.evaluate(frequencies, values))
        above, below = ends
        gap = np.abs(above.value - below.value)
        return _Chord((above.value + below.value) / 2, gap, (above.error + below.error) / 2)


def _largest(arrays: Sequence[Array]) -> Array:
    return np.asarray(reduce(np.maximum, map(np.abs, arrays)))


def _direction(index: int, count: int) -> Array:
    """One of two directions along which no simple sum or difference of coordinates is constant."""
    k = np.arange(1, count + 1)
    return np.asarray((-1.0) ** k * (0.3 / k if index else 1 / np.sqrt(k)))


class _Rounded(np.lib.mixins.NDArrayOperatorsMixin):
    """An array with an estimate of its rounding error, which NumPy's functions carry along."""

    def __init__(self, value: Any, error: Any = None) -> None:
        self.value, self.error = value, error

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.nout == 1:
            return _propagate(ufunc, inputs)
        return [_propagate(lambda *x, k=k: ufunc(*x)[k], inputs) for k in range(ufunc.nout)]

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _propagate(function, inputs)


def _propagate(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """The error of a result is its own rounding, and its response to the errors of the inputs."""
    values = [x.value if isinstance(x, _Rounded) else x for x in inputs]
    result = function(*values)
    if np.asarray(result).dtype == bool:
        return result
    error = np.asarray(_EPSILON * np.abs(result))
    error[error == np.inf] = 0
    for k, x in enumerate(inputs):
        if isinstance(x, _Rounded) and x.error is not None:
            moved = function(*values[:k], x.value + x.error, *values[k + 1 :])
            np.add(error, np.abs(moved - result), out=error, where=moved != result)
    return _Rounded(result, error)
