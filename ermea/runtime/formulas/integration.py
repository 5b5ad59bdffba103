"""Definite integrals in emitted code: the value, or an error that names the cause.

No rule finds a peak between its nodes. But a formula can have a narrow feature only where one of
its inner parts has a zero, a pole or an extremum, so the range is cut there, on every scale.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ermea.runtime.system import Array
from ermea.runtime.tolerances import (
    ERROR_FLOOR,
    FINEST_RTOL,
    MOST_NOISE,
    RESOLUTION,
    SIZEABLE,
    SUM_ROUNDING,
    UNDERFLOW,
)

Curve = Callable[[Array], Array]

_PANEL_WITHIN, _TOTAL_WITHIN = RESOLUTION, MOST_NOISE
"""As shares of ∫|f|, since the integral itself may be 0."""

_MOST_MARKS, _MOST_PANELS, _MOST_SINGULAR = 2000, 50_000, 200
_INWARDS = 4.0 ** -np.arange(1, 100)
_OUTWARDS = 2.0 ** np.arange(-200, 500, 1.5)
_OSCILLATES = "its integrand oscillates too often before it has decayed, or is too rough"


class _DoubtError(Exception):
    """The reason why an integral has no sure value."""


def _rules() -> tuple[Array, Array]:
    """The nodes on [0, 1] of a Gauss and a Lobatto rule, and a column of weights for each."""
    gauss, weights = legendre.leggauss(14)
    polynomial = legendre.Legendre.basis(12)
    lobatto = np.r_[-1, polynomial.deriv().roots(), 1]
    columns = np.zeros((27, 2))
    columns[:14, 0], columns[14:, 1] = weights, 2 / (12 * 13 * polynomial(lobatto) ** 2)
    # The ends lie just inside, since the integrand may jump there.
    return (np.r_[gauss, lobatto.clip(RESOLUTION - 1, 1 - RESOLUTION)] + 1) / 2, columns / 2


_NODES, _WEIGHTS = _rules()


def integral(
    integrand: Callable[..., ArrayLike],
    *arguments: ArrayLike,
    parts: Callable[..., Sequence[ArrayLike]] = lambda *_: (),
    optional: bool = False,
) -> Array:
    """∫ integrand(x, *rest) dx for the arguments (lower, upper, *rest).

    `parts(x, *rest)` lists the inner parts of the integrand, the innermost first.
    An `optional` integral is in a branch that may not be taken, so it is NaN instead of an error.
    """

    def at(lower: complex, upper: complex, *rest: complex) -> complex:
        inputs = [np.complex128(x) if x.imag else np.float64(x.real) for x in rest]

        def f(x: Array) -> Array:
            return np.broadcast_to(integrand(x.ravel(), *inputs), x.size).reshape(x.shape)

        def sizes(x: Array) -> Array:
            rows = np.broadcast_arrays(np.ones(x.size), *parts(x.ravel(), *inputs))
            return np.asarray(np.abs(rows)).reshape(-1, *x.shape)

        try:
            if lower.imag or upper.imag or np.isnan([lower, upper]).any():
                raise _DoubtError("its limits must be real")
            low, high = sorted((float(lower.real), float(upper.real)))
            value = _between(f, sizes, low, high) if low < high else 0
        except _DoubtError as reason:
            if optional:
                return np.nan
            where = f", with its parameters at {', '.join(f'{x:g}' for x in rest)}" if rest else ""
            raise ValueError(
                f"cannot evaluate the Integral from {lower:g} to {upper:g}{where}: {reason}"
            ) from None
        return value if lower.real < upper.real else -value

    with np.errstate(all="ignore"):
        values = np.vectorize(at, [complex])(*arguments)
    return np.asarray(values if values.imag.any() else values.real)[()]


def _between(f: Curve, sizes: Curve, low: float, high: float) -> complex:
    marks = np.unique([low, np.clip(0.0, low, high), high])
    if np.isinf(marks).any():
        marks = _without_tails(f, sizes, marks[np.isfinite(marks)], low, high)
    for count in (500, 5000, 50_000):
        # At random, since a regular grid may be in step with a wave.
        grid = marks[0] + np.ptp(marks) * np.random.default_rng(0).random(count)
        found = _marks(sizes, marks, grid)
        if len(found) <= count / 25:
            return _sum_of_panels(f, _edges(sizes, found), found)
    raise _DoubtError(_OSCILLATES)


def _without_tails(f: Curve, sizes: Curve, marks: Array, low: float, high: float) -> Array:
    """Marks whose first and last are finite, and enclose all that contributes."""
    grid = (marks[:, None] + np.r_[-_OUTWARDS, _OUTWARDS]).ravel()
    grid = np.unique(grid[(low < grid) & (grid < high)])
    peaks = _marks(sizes, marks, grid)[:, None]
    beside = (peaks * (1 + np.r_[0, -_INWARDS[:19:3], _INWARDS[:19:3]])).ravel()
    grid = np.union1d(grid, beside[(low < beside) & (beside < high)])
    shares = np.abs(f(grid)) * np.abs(grid[:, None] - marks).min(axis=1)
    known = np.isfinite(shares)
    if not known.any():
        raise _DoubtError("its integrand is not finite")
    # The flanks, and not the top, tell what a narrow peak contributes.
    areas = np.minimum(np.abs(f(grid[1:] / 2 + grid[:-1] / 2)) * np.diff(grid), shares[1:])
    matters = np.isinf(shares) | (shares > SUM_ROUNDING * areas[np.isfinite(areas)].max(initial=0))
    inside = np.flatnonzero(matters) if matters.any() else np.searchsorted(grid, marks)
    first, last = inside[0] - 2, inside[-1] + 2
    if (low == -np.inf and not known[: max(first, 0)].any()) or (
        high == np.inf and not known[last:].any()
    ):
        raise _DoubtError(
            "its integrand decays too slowly. It diverges, or converges only by oscillation"
        )
    ends = [grid[first] if low == -np.inf else low, grid[last] if high == np.inf else high]
    return np.union1d(marks, ends)


def _offsets(marks: Array, reach: Array) -> Array:
    """Ever smaller steps from each mark. NaN are those that floating point cannot resolve."""
    steps = reach[:, None] * _INWARDS
    return np.where(np.abs(steps) > FINEST_RTOL * np.abs(marks[:, None]), steps, np.nan)


def _marks(sizes: Curve, marks: Array, grid: Array) -> Array:
    """With the places where the size of a part is least or greatest."""
    low, high = min(marks[0], grid.min()), max(marks[-1], grid.max())
    for row in range(1, len(sizes(marks))):
        steps = _offsets(marks, np.full(len(marks), high - low).clip(max=1e30 * (1 + abs(marks))))
        near = np.r_[marks[:, None] + steps, marks[:, None] - steps].ravel()
        points = np.unique(np.r_[grid, marks, near[(low < near) & (near < high)]])
        size = sizes(points)[row]
        # A run of equal values counts as one point.
        runs = np.flatnonzero(np.r_[True, size[1:] != size[:-1]])
        size, marked = size[runs], np.logical_or.reduceat(np.isin(points, marks), runs)
        for sign in (1, -1):
            left, right = sign * (size[:-2] - size[1:-1]), sign * (size[2:] - size[1:-1])
            turns = (left > 0) & (right > 0) & (left + right >= ERROR_FLOOR * size[1:-1])
            if len(places := np.flatnonzero(turns & ~marked[1:-1])):
                before, after = points[runs[places + 1] - 1], points[runs[places + 2]]
                marks = _merged(marks, _zoomed(sizes, row, sign, before, after))
        if len(marks) > _MOST_MARKS:
            break
    return marks


def _zoomed(sizes: Curve, row: int, sign: int, low: Array, high: Array) -> Array:
    """A minimum of sign × size within each bracket."""
    each = np.arange(len(low))
    for _ in range(15):
        points = np.linspace(low, high, 33, axis=1)
        best = np.nan_to_num(sign * sizes(points)[row], nan=np.inf).argmin(axis=1)
        low, high = points[each, (best - 1).clip(0)], points[each, (best + 1).clip(max=32)]
    return np.asarray(points[each, best])


def _merged(marks: Array, found: Array) -> Array:
    """Without those that only rounding sets apart from a known one."""
    margin = 10 * FINEST_RTOL * np.abs(found)
    new = np.searchsorted(marks, found - margin) == np.searchsorted(marks, found + margin, "right")
    return np.union1d(marks, found[new])


def _edges(sizes: Curve, marks: Array) -> Array:
    """Panels shrink towards each mark, until every part follows a power of the distance."""
    starts, reach = np.r_[marks[:-1], marks[1:]], np.r_[np.diff(marks), -np.diff(marks)]
    points = starts[:, None] + _offsets(starts, reach)
    resolved = ~np.isnan(points)
    logarithms = np.log(sizes(np.where(resolved, points, (starts + reach / 2)[:, None])))
    bends = (np.abs(np.diff(logarithms, 2)) > 0.05).any(axis=0) & resolved[:, 2:]
    depth = (bends * np.arange(3, len(_INWARDS) + 1)).max(axis=1).clip(1)
    return np.union1d(marks, points[resolved & (np.arange(len(_INWARDS)) < depth[:, None])])


def _is_too_rough(f: Curve, low: Array, width: Array) -> bool:
    """Whether a panel that matters would take too many pieces, to judge by two of them."""
    places = np.array([0.31, 0.73])[:, None, None] + _NODES / _MOST_PANELS
    values = np.nan_to_num(f(low[:, None] + width[:, None] * places), posinf=0, neginf=0)
    doubts = np.abs(values @ (_WEIGHTS[:, 0] - _WEIGHTS[:, 1])) * width
    areas = np.abs(values) @ _WEIGHTS[:, 0] * width
    rough = (doubts > SIZEABLE * areas) & (doubts > _TOTAL_WITHIN * areas.sum())
    return bool((rough.all(axis=0) & (width > 1e3 * _MOST_PANELS * np.spacing(abs(low)))).any())


def _sum_of_panels(f: Curve, edges: Array, marks: Array) -> complex:
    """Each panel is halved until two rules without a common node agree on it."""
    low, high = edges[:-1], edges[1:]
    total, size, error, halvings = 0j, UNDERFLOW, 0.0, 0
    singular: list[tuple[float, float, float]] = []
    while len(low):
        if halvings == 4 and _is_too_rough(f, edges[:-1], np.diff(edges)):
            raise _DoubtError(_OSCILLATES)
        if len(low) > _MOST_PANELS or len(singular) > _MOST_SINGULAR:
            raise _DoubtError(_OSCILLATES)
        width = high - low
        values = f(low[:, None] + width[:, None] * _NODES)
        finite = np.isfinite(values)
        if (undefined := ~finite.any(axis=1)).any():
            raise _DoubtError(f"its integrand is not finite at {low[undefined][0]:g}")
        values = np.where(finite, values, 0)
        gauss, lobatto = (values @ _WEIGHTS).T * width
        areas = np.abs(values) @ _WEIGHTS[:, 0] * width
        # Where the nodes are only a few floats apart, nothing is known but the height.
        coarse = width < FINEST_RTOL * np.abs(low)
        doubt = np.where(coarse, np.abs(values).max(axis=1) * width, np.abs(gauss - lobatto))
        done = coarse | (finite.all(axis=1) & (doubt <= _PANEL_WITHIN * (size + areas.sum())))
        hard = ~done & (halvings > 3) & (np.isin(low, marks) | np.isin(high, marks))
        hard |= ~done & (halvings > 60)
        total, error = total + gauss[done].sum(), error + doubt[done].sum()
        size += areas[done | hard].sum()
        singular += list(zip(low[hard], high[hard], areas[hard], strict=True))
        low, high = low[~done & ~hard], high[~done & ~hard]
        middle = low / 2 + high / 2
        low, high, halvings = np.r_[low, middle], np.r_[middle, high], halvings + 1
    total += sum(_singular_panel(f, *panel, size) for panel in singular)
    if not error + _needles(f, marks) <= _TOTAL_WITHIN * size:
        raise _DoubtError("it diverges, or has a feature too narrow for floating point")
    return total


def _needles(f: Curve, marks: Array) -> float:
    """A bound on the area of peaks that no node beside their mark can see."""
    step = np.maximum(FINEST_RTOL * np.abs(marks), np.ptp(marks) * _INWARDS[-1])
    top, *flanks = np.abs(f((marks + np.outer([0, -1, 1], step)).clip(marks[0], marks[-1])))
    flanks[0][0] = flanks[1][-1] = 0
    return float((top * step)[np.isfinite(top) & (top > 1e6 * np.maximum(*flanks))].sum())


def _singular_panel(f: Curve, low: float, high: float, area: float, size: float) -> complex:
    """QUADPACK extrapolates to a singular end. `area` is a first estimate of the panel's ∫|f|."""
    from scipy.integrate import quad  # Slow to import, and seldom needed.

    def of(part: Curve, within: float) -> float:
        value, _, _, *complaint = quad(
            lambda x: part(f(np.array(x))), low, high, (), True, within, 0, limit=200
        )
        return np.nan if complaint else float(value)

    # Extrapolation gives a divergent power a finite value, but a negative one.
    converges = (
        of(np.abs, SIZEABLE / 10 * area + _PANEL_WITHIN * size) >= area / 2 - _PANEL_WITHIN * size
    )
    value = complex(*(of(part, _TOTAL_WITHIN * size / 10) for part in (np.real, np.imag)))
    if not (converges and np.isfinite(value)):
        raise _DoubtError(f"it diverges or oscillates without end between {low:g} and {high:g}")
    return value
