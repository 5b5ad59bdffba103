"""Better values where floating point is in doubt: from neighbouring points, or from mpmath."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ermea.runtime.formulas import precise
from ermea.runtime.formulas.function import Floats, Formula
from ermea.runtime.formulas.rounded import Approximation, Rounded
from ermea.runtime.system import Array
from ermea.runtime.tolerances import DEFAULT_RTOL, EPSILON, NOISE, UNDERFLOW

# Relative errors: below the first a value is left alone, and above the second it is refused.
ACCURATE, ACCEPTABLE = NOISE, DEFAULT_RTOL

# Steps are relative to the frequencies at first, and to the reach of all of them at last.
_STEP_RATIO = 8.0
_FIRST_STEP, _NEARBY, _LAST_STEP = 2.0**-24, 2.0**-12, 2.0**-3

# A rate of 0 may be one that has underflowed. What is left of that in a root does not count.
LOST_RATE, _ROOT_OF_LOST_RATE = 1e-305, 1e-75

# Two values that stand in for a rate that vanishes. Their fifth powers do not underflow.
_SMALL, _SMALLER = 1e-40, 1e-60

# So many distinct points take mpmath no longer than the extrapolation of a block of elements.
_FEW = 64


class _Chord(NamedTuple):
    """A formula at two points on either side of a suspect one."""

    mean: Array
    gap: Array
    error: Array


class DoubtfulPoints:
    """`unit` is a typical energy. No frequency is moved by more than that, or its own size."""

    def __init__(
        self,
        formula: Formula,
        frequencies: Sequence[Array],
        bath: Callable[..., Sequence[Array]],
        fixed: Sequence[Floats],
        unit: float,
    ) -> None:
        self.formula, self.frequencies, self.bath, self.fixed = formula, frequencies, bath, fixed
        self.values, self.reach = bath(*frequencies), largest([unit, *frequencies])
        self.undecided = False
        self.tried = np.asarray(False)
        """The points that mpmath has seen."""

    @cached_property
    def scale(self) -> Array:
        return self._size_some_way_off(np.asarray(False))

    def _size_some_way_off(self, precisely: Array) -> Array:
        """What an error is compared with where the formula itself is near 0."""
        reach, sizes = self.reach, []
        # Where the bath passes through 0, its size close by is the measure.
        nearby = self.bath(*(w + _NEARBY * reach for w in self.frequencies))
        values = [np.where(abs(y) > abs(x), y, x) for x, y in zip(self.values, nearby, strict=True)]
        for step in (_LAST_STEP, -_LAST_STEP):
            moved = self._moved(step * reach, 0), _scaled(values, step, 1)
            estimate = self.rounded(*moved)
            if (unsure := precisely & ~is_within(estimate, _LAST_STEP)).any():
                errors = list(map(_bath_error, moved[1]))
                better = by_mpmath(self.formula, *moved, errors, self.fixed, unsure, most=_FEW)
                estimate = estimate.replaced(unsure, better)
            sizes.append(np.abs(estimate.value) - estimate.error)
        size = np.minimum(*sizes)
        return np.where(np.isfinite(size) & (size > 0), size, 0)

    def within(self, estimate: Approximation, tolerance: float) -> Array:
        if (settled := is_within(estimate, tolerance)).all():
            return settled
        # A bath that diverges is for the solver to report.
        hopeless = ~np.isfinite(largest([0.0, *self.values]))
        # Without a bath, mpmath can do better than any allowance.
        allowance = tolerance * self.scale if self.values else 0.0
        return np.asarray(is_within(estimate, tolerance, allowance) | hopeless)

    def evaluate(
        self, frequencies: Sequence[Array], values: Sequence[Array], zero_below: float = UNDERFLOW
    ) -> Approximation:
        """The formula, or its limit for vanishing rates where it has no value."""
        plain = self.rounded(frequencies, values)
        vanishing = [np.abs(x) < zero_below for x in values]
        undefined = ~np.isfinite(plain.value) & (sum(vanishing) != 0)
        if not undefined.any():
            return plain

        def lifted(size: float, direction: int) -> Approximation:
            sizes = size * np.abs(precise.direction(direction, len(values)))
            return self.rounded(frequencies, list(map(np.where, vanishing, sizes, values)))

        far, near = lifted(_SMALL, 0), lifted(_SMALLER, 1)
        shrinks = np.abs(near.value) < ACCEPTABLE * np.abs(far.value)
        # Shrinking to a limit that is small but not 0 also ends here, with an error below 1e-46.
        zero = np.zeros(plain.value.shape)
        near = Approximation(
            near.value, np.fmin(near.error + np.abs(far.value - near.value), np.inf)
        )
        return plain.replaced(undefined, near.replaced(shrinks, Approximation(zero, zero)))

    def rounded(self, frequencies: Sequence[Array], values: Sequence[Array]) -> Approximation:
        inputs = [*map(Rounded, frequencies), *(Rounded(x, _bath_error(x)) for x in values)]
        result = Rounded.of(self.formula(*inputs, *map(Rounded.of, self.fixed)))
        self.undecided |= result.undecided
        return Approximation(*np.broadcast_arrays(*result.estimate(), *frequencies, *values)[:2])

    def extrapolate(self) -> Array:
        """Improve on the plain values, or raise."""
        best = plain = self.evaluate(self.frequencies, self.values)
        # Neighbours tell nothing about a step, and can miss a narrow feature.
        if self.undecided or not self.values:
            best = self._by_mpmath(best, ACCURATE, None if self.undecided else _FEW)
        best = self._by_neighbours(best)
        # Where neighbours did help, the digits were lost in the bath, which mpmath cannot mend.
        unhelped = (best.error == plain.error) | (not self.values)
        best = self._by_mpmath(best, ACCURATE, _FEW, unhelped)
        if self.within(best, ACCEPTABLE).all():
            return best.value
        # Powers of a small rate may have underflowed to 0/0.
        underflowed = self.evaluate(self.frequencies, self.values, _SMALLER)
        # A few points first, since one pole is enough to give up.
        for most in (_FEW, None):
            best = self._by_mpmath(best, ACCEPTABLE, most)
            result = best.replaced(~np.isfinite(best.value) & (best.error > 0), underflowed)
            failed = self.tried & ~self.within(result, ACCEPTABLE) & (result.error > 0)
            if failed.any():
                size = self._size_some_way_off(failed)
                allowance = np.maximum(ACCEPTABLE * size, underflow_allowance(self.values))
                failed &= ~is_within(result, ACCEPTABLE, allowance)
            if failed.any():
                raise ValueError(self._complaint(failed))
        return result.value

    def _by_neighbours(self, best: Approximation) -> Approximation:
        # A steep Fermi function has more rounding error than is known here.
        margin = 100 if self.values else 2
        # Moving the frequencies is not enough where the bath does not depend on them.
        for move_bath in [False] * bool(self.frequencies) + [True] * bool(self.values):
            estimates = self._estimates(move_bath)
            while not (settled := self.within(best, ACCURATE)).all():
                if (estimate := next(estimates, None)) is None:
                    break
                # A wide step may jump over a narrow feature, so it has to confirm the last one.
                agrees = ~(
                    abs(estimate.value - best.value) > margin * (estimate.error + best.error)
                )
                best = best.replaced((estimate.error < best.error) & agrees & ~settled, estimate)
        return best

    def _by_mpmath(
        self, best: Approximation, tolerance: float, most: int | None, among: Array | bool = True
    ) -> Approximation:
        """With mpmath's values for the points that miss the tolerance, or for the worst of them."""
        doubtful = among & ~self.tried & ~self.within(best, tolerance) & (best.error > 0)
        if not doubtful.any():
            return best
        errors = [_bath_error(x) + LOST_RATE * (x == 0) for x in self.values]
        given = self.frequencies, self.values, errors, self.fixed
        rank = np.nan_to_num(np.abs(best.value) / best.error)
        better = by_mpmath(self.formula, *given, doubtful, rank, most)
        self.tried = self.tried | ~np.isnan(better.error)
        return best.replaced(better.error < best.error, better)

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

    def _estimates(self, move_bath: bool) -> Iterator[Approximation]:
        """Richardson extrapolations from ever wider steps, which have ever less rounding error."""
        reach = self.reach
        size = largest([_FIRST_STEP * reach, *self.frequencies]) / reach
        step = _FIRST_STEP * size if self.frequencies else np.asarray(_NEARBY)
        inner = [self._chord(step, reach, direction, move_bath) for direction in (0, 1)]
        previous, spent = np.asarray(np.inf), np.asarray(False)
        while not (spent := spent | ((step := step * _STEP_RATIO) > _LAST_STEP)).all():
            outer = [
                self._chord(np.minimum(step, _LAST_STEP), reach, direction, move_bath)
                for direction in (0, 1)
            ]
            values, error = [], np.zeros(())
            for near, far in zip(inner, outer, strict=True):
                values.append(near.mean + (near.mean - far.mean) / (_STEP_RATIO**2 - 1))
                # Across a pole or a jump the mean converges too, but the gap does not close.
                error = error + near.error + np.where(near.gap <= far.gap / 2, 0, near.gap)
            error = error + np.abs(values[0] - values[1])
            # Once the error grows with the step, wider ones see other features than this point.
            spent = spent | (error > _STEP_RATIO**2 * previous)
            yield Approximation(values[0], np.where(spent, np.inf, error))
            inner, previous = outer, np.fmin(previous, error)

    def _chord(self, step: Array, reach: Array, direction: int, move_bath: bool) -> _Chord:
        ends = []
        for signed in (step, -step):
            frequencies = self._moved(signed * reach, direction)
            values = self.bath(*frequencies)
            if move_bath:
                # The other direction, so that a ratio of the two moves cannot pass for a limit.
                values = _scaled(values, signed, 1 - direction)
            ends.append(self.evaluate(frequencies, values))
        above, below = ends
        gap = np.abs(above.value - below.value)
        return _Chord((above.value + below.value) / 2, gap, (above.error + below.error) / 2)

    def _moved(self, distance: Array | float, direction: int) -> list[Array]:
        way = precise.direction(direction, len(self.frequencies))
        return [w + x * distance for w, x in zip(self.frequencies, way, strict=True)]


def _scaled(values: Sequence[Array], step: Array | float, direction: int) -> list[Array]:
    way = precise.direction(direction, len(values))
    return [value * (1 + x * step) for value, x in zip(values, way, strict=True)]


def by_mpmath(
    formula: Formula,
    variables: Sequence[Floats],
    bath: Sequence[Array],
    errors: Sequence[Array],
    fixed: Sequence[Floats],
    where: Array,
    rank: Array | None = None,
    most: int | None = None,
) -> Approximation:
    """mpmath's values `where` asked for, at the `most` distinct points of lowest `rank`.

    At all others the error is NaN.
    """
    value, error = np.full(where.shape, np.nan, complex), np.full(where.shape, np.nan)
    inputs = [*variables, *bath, *fixed]
    if where.any():
        columns = [np.broadcast_to(x, where.shape)[where] for x in (*inputs, *errors)]
        points, first, places = np.unique(np.stack(columns, axis=1), True, True, axis=0)
        order = np.arange(len(points)) if rank is None else np.argsort(rank[where][first])
        values, doubts = np.full(len(points), np.nan, complex), np.full(len(points), np.nan)
        for k in order[:most]:
            row = points[k].tolist()
            sizes = [0.0] * len(variables) + row[len(inputs) :] + [0.0] * len(fixed)
            point = (precise.Input(row[i], abs(x), i < len(variables)) for i, x in enumerate(sizes))
            values[k], doubts[k] = precise.evaluate(formula, tuple(point))
        value[where], error[where] = values[places.ravel()], doubts[places.ravel()]
    return Approximation(real_if_exactly(value), error)


def is_within(estimate: Approximation, tolerance: float, allowance: Array | float = 0.0) -> Array:
    size = np.abs(estimate.value)
    bound = np.maximum(tolerance * size, allowance) + UNDERFLOW
    return np.asarray(np.isfinite(size) & (estimate.error <= bound))


def _bath_error(values: Array) -> Array:
    return np.asarray(4 * EPSILON * np.abs(values))


def underflow_allowance(bath: Sequence[Array]) -> Array:
    """The error that is allowed since a rate is 0."""
    return np.where(reduce(np.logical_or, (x == 0 for x in bath), np.False_), _ROOT_OF_LOST_RATE, 0)


def real_if_exactly(values: Array) -> Array:
    return values if values.imag.any() else values.real


def largest(arrays: Sequence[Array | float]) -> Array:
    return np.asarray(reduce(np.maximum, map(np.abs, arrays)))
