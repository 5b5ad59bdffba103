"""Adaptive integration over energy of functions with very narrow features."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ermea.runtime.system import Array
from ermea.runtime.tolerances import NOISE

Integrand = Callable[[Array, Array], tuple[Array, Array]]
"""From anchors and offsets to a row of values at each anchor + offset, and the rounding in it.

The two are kept apart because a resonance can be narrower than the spacing of floats there.
"""

_POINTS, _WEIGHTS = legendre.leggauss(10)
_GRADING = 4.0
_MAX_PANELS = 60_000
_MAX_ROUNDS = 60


def _graded_panels(anchors: Array, widths: Array) -> Array:
    """Rows (anchor, start, stop) that shrink towards each anchor, down to its width."""
    order = np.lexsort((widths, anchors))
    anchors, first = np.unique(anchors[order], return_index=True)
    widths = widths[order][first]
    # A broad anchor must not hide the tail of a narrow one next to it.
    for gaps in (np.diff(anchors), np.diff(anchors)[::-1]):
        for k, gap in enumerate(gaps):
            widths[k + 1] = min(widths[k + 1], widths[k] + gap)
        widths = widths[::-1]
    halves = np.r_[0, np.diff(anchors) / 2, 0]
    floor = NOISE**4 * (anchors[-1] - anchors[0])
    rows = []
    for k, anchor in enumerate(anchors):
        for reach in (-halves[k], halves[k + 1]):
            cuts = [reach]
            while abs(cuts[-1]) > max(widths[k], floor):
                cuts.append(cuts[-1] / _GRADING)
            if reach:
                rows += [(anchor, *sorted(ends)) for ends in zip(cuts, [*cuts[1:], 0], strict=True)]
    return np.array(rows)


def _gauss(function: Integrand, panels: Array) -> tuple[Array, Array]:
    anchor, start, stop = panels.T[:, :, None]
    half = (stop - start) / 2
    offsets = start + half * (1 + _POINTS)
    values, noise = (
        half * (_WEIGHTS @ part.reshape(*offsets.shape, -1))
        for part in function(anchor.repeat(len(_POINTS)), offsets.ravel())
    )
    return values, noise


def _halves(panels: Array) -> Array:
    halves = panels.repeat(2, axis=0)
    halves[::2, 2] = halves[1::2, 1] = panels[:, 1:].mean(axis=1)
    return halves


def integrate(
    function: Integrand, anchors: Array, widths: Array, rtol: float
) -> tuple[Array, float]:
    """Integrate from the lowest anchor to the highest; each marks a feature of that width.

    Returns the integrals, and their largest error relative to the integral of the modulus.
    """
    fresh = _graded_panels(anchors, widths)
    coarse, _ = _gauss(function, fresh)
    # A row a panel: its two halves, their integrals, its error and its rounding.
    kept: list[Array] = []
    errors = [np.inf] * 3
    for _ in range(_MAX_ROUNDS):
        halves = _halves(fresh)
        fine, noise = (part.reshape(len(fresh), 2, -1) for part in _gauss(function, halves))
        new = [halves.reshape(-1, 2, 3), fine, abs(fine.sum(axis=1) - coarse), noise.sum(axis=1)]
        kept = [np.concatenate(pair) for pair in zip(kept, new, strict=True)] if kept else new
        halves, fine, error, noise = kept
        size = abs(fine).sum(axis=(0, 1)) + noise.sum(axis=0) / rtol + np.finfo(float).tiny
        share = (error / size).max(axis=1)
        errors.append(share.sum())
        # Next to a band edge, the rounding of the energy itself sets a floor.
        stalled = len(share) > _MAX_PANELS / 20 and errors[-4] / 2 < errors[-1] < 1000 * rtol
        if errors[-1] <= rtol or stalled or len(share) > _MAX_PANELS:
            break
        split = share >= max(rtol / len(share), share.max() / 1000)
        fresh, coarse = halves[split].reshape(-1, 3), fine[split].reshape(-1, len(size))
        kept = [array[~split] for array in kept]
    return fine.sum(axis=(0, 1)), float(errors[-1])
