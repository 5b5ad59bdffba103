"""The slope of a function whose values carry noise, by finite differences, with its error.

A derivative is a matter of short steps. So the search starts at a short one, shortens it while
the function's shape shows within the stencil, and lengthens it only to outgrow the noise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED, ERROR_FLOOR, HALF_THE_DIGITS

# Shifts in units of the step. Without its last two, each is a stencil of lower order.
_QUICK = (0, 1, -1, 2, -2)
_CENTRAL = (*_QUICK, 4, -4)
_FORWARD = (0, 1, 2, 3, 4, 6, 8)
_BACKWARD = tuple(-node for node in _FORWARD)
_STRIDE = 4.0
_SAFETY = 2.0

# Fractions of the function's scale. Noise that a sample does not own up to is usually below the
# first, and always below the second.
_USUAL_NOISE = ERROR_FLOOR
_WORST_NOISE = HALF_THE_DIGITS
# At an extremum, a slope counts as zero below this fraction of the slopes around it.
_FLAT_TOP = CANCELLED


class Sample(NamedTuple):
    """The function's values at one point, the noise in each, and the size to judge each by."""

    values: Array
    noise: Array
    scale: Array


Sampler = Callable[[float], Sample | None]
"""From a shift of the argument to a sample, or to None outside the domain."""


class StepRange(NamedTuple):
    """The steps to try."""

    shortest: float
    first: float
    longest: float

    grain: float
    """Rounding blurs the argument by this much."""


class Slope(NamedTuple):
    """A derivative for each of the function's values."""

    value: Array
    error: Array

    negligible: Array
    """Beside the slopes nearby, one below this is zero."""

    step: float
    """The longest step that was of use."""

    smooth: bool = True


class _Rung(NamedTuple):
    step: float
    value: Array
    error: Array

    misfit: Array
    """How far the samples are from a polynomial of lower order."""

    noise: Array
    scale: Array

    steepest: Array
    """The largest slope of a chord from the centre."""


def differentiate(function: Sampler, steps: StepRange, rtol: float) -> Slope | None:
    """The slope at a shift of 0, to `rtol` if noise allows. None if no stencil fits the domain.

    The centre is sampled after its neighbours.
    """
    sample = cache(function)
    ladder: list[_Rung] = []

    def add(step: float, *stencils: tuple[int, ...]) -> _Rung | None:
        for nodes in stencils or (_CENTRAL, _FORWARD, _BACKWARD):
            if all(sample(node * step) is not None for node in reversed(nodes)):
                samples = [found for node in nodes if (found := sample(node * step)) is not None]
                ladder.append(_estimate(nodes, samples, step, steps.grain))
                return ladder[-1]
        return None

    def unsettled() -> Array:
        best = _best(ladder)
        return best.error > rtol * np.abs(best.value)

    def shows_shape(estimate: _Rung, noise: float = _USUAL_NOISE) -> Array:
        shows: Array = estimate.misfit > 4 * estimate.noise + noise * estimate.scale
        return shows

    def wants_shorter(last: _Rung) -> bool:
        gains = shows_shape(last, 0.0) & (last.error <= _best(ladder).error)
        return bool(((shows_shape(last) | gains) & unsettled()).any())

    step, last = steps.first, add(steps.first, _QUICK)
    while step >= steps.shortest and (last is None or wants_shorter(last)):
        last, step = add(step), step / _STRIDE
    if not ladder:
        return None
    if last is not None and (shows_shape(last, _WORST_NOISE) & unsettled()).any():
        # A jump looks the more harmless the longer the step, so the worst estimate counts.
        worst = np.max([estimate.error for estimate in ladder], axis=0)
        best = _best(ladder)
        rough = shows_shape(last, _WORST_NOISE) & unsettled()
        return best._replace(error=np.where(rough, worst, best.error), smooth=False)
    step = steps.first
    while step < steps.longest and unsettled().any():
        step *= _STRIDE
        before, last = _best(ladder).error, add(step)
        if last is None or (shows_shape(last) & (last.error > before))[unsettled()].all():
            break
    return _best(ladder)


def _estimate(
    nodes: tuple[int, ...], samples: Sequence[Sample], step: float, grain: float
) -> _Rung:
    weights, checks = _weights(nodes)
    rises = np.array([sample.values - samples[0].values for sample in samples])
    value = weights @ rises / step
    misfit = np.abs(checks @ rises).sum(axis=0)
    noise = np.abs(weights) @ np.array([sample.noise for sample in samples])
    noise += grain * np.abs(value)
    steepest = np.abs(rises[1:].T / nodes[1:]).max(axis=1) / step
    error = (_SAFETY * misfit + noise) / step
    return _Rung(step, value, error, misfit, noise, samples[0].scale, steepest)


@cache
def _weights(nodes: tuple[int, ...]) -> tuple[Array, Array]:
    """The weights of the slope, and of two sums that vanish where the function is smooth.

    One is the change from the lower order. The other is the centre's distance from the polynomial
    through the rest, which shows a kink, or a peak too narrow for any other node to touch.
    """

    def taylor_term(order: int, used: slice) -> Array:
        weights = np.zeros(len(nodes))
        weights[used] = np.linalg.inv(np.vander(nodes[used], increasing=True))[order]
        return weights

    slope, off_centre = taylor_term(1, slice(None)), taylor_term(0, slice(1, None))
    return slope, np.array([slope - taylor_term(1, slice(-2)), off_centre])


def _best(ladder: Sequence[_Rung]) -> Slope:
    """A longer step replaces a shorter one where it is more precise and does not contradict it."""
    first, *rest = sorted(ladder, key=lambda estimate: estimate.step)
    value, error, step = first.value, first.error, first.step
    for other in rest:
        agrees = np.abs(other.value - value) <= _SAFETY * (error + other.error)
        better = (other.error < error) & (agrees | (np.abs(value) <= error))
        value, error = np.where(better, other.value, value), np.where(better, other.error, error)
        step = other.step if better.any() else step
    nearby = [np.where(100 * each.error < each.steepest, each.steepest, 0.0) for each in ladder]
    return Slope(value, error, _FLAT_TOP * np.max(nearby, axis=0), step)
