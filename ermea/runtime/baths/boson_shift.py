"""The Lamb shift of a bosonic bath, tabulated on the scales of frequency that are asked for.

    S(w) = P∫ J(x) (1 + n(x)) / (w − x) dx + P∫ J(x) n(x) / (w + x) dx

for emission and absorption. On either side of w = 0 it is as smooth in the shape's coordinate u
as J and n are, so polynomials on a uniform grid in u converge fast.

A table of J has kinks, and so has S. Since n is smooth, they are those of n(|w|) times the
transform of the table alone, which is taken out before the fit and added to each value. Only
the table up to a little above |w| takes part, or a large n would magnify the rest's rounding.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ermea.runtime.baths.piecewise import chebyshev_fit, horner, subdivision
from ermea.runtime.baths.shapes import Quadrature, Shape, TableShape
from ermea.runtime.system import Array

_TERMS = 18
_NODES = (1 + chebyshev.chebpts1(_TERMS)) / 2

# The units of u that are tabulated at once.
_CHUNK = 4
# A factor on x past which a tail is lost to rounding, or follows its power law to rounding.
_TAIL = 1e15
# In the shape's unit. Frequencies and temperatures count as no farther from 1 than this.
_FARTHEST = 1e100
# Pieces of a unit of u and terms a piece: quick to evaluate, or small for many temperatures.
_QUICK, _COMPACT = (8, 10), (1, 16)
_FEW_TEMPERATURES = 32


class ShiftTable:
    """S of one shape, in its units, at each of a row of inverse temperatures.

    Callers silence NumPy's floating-point warnings.
    """

    def __init__(self, shape: Shape, betas: Array, emits: bool, absorbs: bool) -> None:
        self._shape, self._emits, self._absorbs = shape, emits, absorbs
        self._betas = np.where(np.isinf(betas), betas, betas.clip(1 / _FARTHEST, _FARTHEST))
        self._pieces, self._terms = _QUICK if len(betas) <= _FEW_TEMPERATURES else _COMPACT
        self._first, last = (self._units(1 / _FARTHEST, _FARTHEST) // _CHUNK).tolist()
        # Where each chunk starts in the table, or −1. Threads share both, so they change as one.
        self._known = np.full(last - self._first + 1, -1), np.empty((0, self._terms))

    def __call__(self, x: Array, detuning: Array, negative: Array, which: Array | int) -> Array:
        """S at −x where `negative` and at x elsewhere, for the temperatures `which`. No x is 0."""
        x = x.clip(1 / _FARTHEST, _FARTHEST)
        u = self._shape.coordinate(x, detuning.clip(max=_FARTHEST))
        u *= self._pieces
        piece = np.floor(u)
        u -= piece
        length = _CHUNK * self._pieces
        whole = piece.astype(np.intp)
        chunk = whole // length
        starts, table = self._known
        row = starts.take(chunk - self._first, mode="clip")
        if row.min() < 0:
            starts, table = self._extended((chunk[row < 0] - self._first).clip(0, len(starts) - 1))
            row = starts.take(chunk - self._first, mode="clip")
        row += whole + (2 * which + negative - chunk) * length
        value = horner(table, row, u)
        if isinstance(self._shape, TableShape):
            self._add_kinks(self._shape, value, x, chunk, np.where(negative, -x, x), which)
        return value

    @cached_property
    def at_zero(self) -> Array:
        """S(0) for each temperature, which is infinite if a rate jumps or diverges on one side."""
        power = self._shape.power
        rule = self._shape.rule(np.zeros(1), *self._range(1.0, 1.0))
        value = np.zeros(len(self._betas))
        if self._emits:
            value -= (_with_tail(rule, power) / rule.x).sum() if power else math.inf
        if self._emits != self._absorbs:
            thermal = np.where(np.isinf(self._betas), 0.0, math.inf)
            if power > 1:
                thermal = (_with_tail(rule, power - 1) / rule.x)[0] @ _bose(rule.x[0], self._betas)
            value += -thermal if self._emits else thermal
        return value

    def _units(self, *x: float) -> Array:
        points = np.array(x)
        return np.asarray(np.floor(self._shape.coordinate(points, points - 1)), int)

    def _range(self, smallest: float, largest: float) -> tuple[int, int]:
        """The units of u that the integrals for these frequencies have to cover."""
        temperatures = 1 / self._betas[np.isfinite(self._betas)]
        low = min(smallest, *self._shape.landmarks, temperatures.min(initial=1.0))
        high = max(largest, *self._shape.landmarks)
        first, last = self._units(low / _TAIL, high * _TAIL).tolist()
        return first, last + 1

    def _extended(self, chunks: Array) -> tuple[Array, Array]:
        starts, table = self._known
        chunks = np.flatnonzero(np.bincount(chunks))
        to_pieces = subdivision(_TERMS, self._pieces, self._terms)
        parts = [table]
        starts = starts.copy()
        for chunk in chunks.tolist():
            starts[chunk] = sum(map(len, parts))
            series = self._values(chunk + self._first) @ chebyshev_fit(_TERMS)
            parts.append((series @ to_pieces).reshape(-1, self._terms))
        self._known = known = starts, np.concatenate(parts)
        return known

    def _values(self, chunk: int) -> Array:
        """What is fitted, by temperature, sign of w, unit of u and node."""
        shape = self._shape
        w, detuning, _ = shape.place(_NODES[:, None] + _CHUNK * chunk + np.arange(_CHUNK))
        rule = shape.rule(_NODES, *self._range(w.min(), w.max()))
        # The axes are node, unit of u, and then the rule's points or the temperatures.
        w, detuning, x = w[..., None], detuning[..., None], rule.x[:, None]
        near = 1 / np.where(w > 0.5, detuning - rule.detuning[:, None], w - x)
        far = 1 / (w + x)
        emission = np.concatenate((near, -far), axis=1)
        if self._emits and self._absorbs:
            # near + far, whose terms cancel where a hot bath makes both large.
            both = 2 * w * far * near
            kernel = np.concatenate((both, -both), axis=1)
        else:
            kernel = emission if self._emits else np.concatenate((far, -near), axis=1)
        weights = _with_tail(rule, shape.power)[..., None]
        blocks = np.array_split(self._betas, len(self._betas) // _FEW_TEMPERATURES + 1)
        values = np.concatenate([kernel @ (weights * _bose(rule.x, b)) for b in blocks], axis=2)
        if self._emits:
            values += emission @ rule.weights[..., None]
        # By node, sign, unit and temperature.
        values = values.reshape(_TERMS, 2, _CHUNK, -1)
        if isinstance(shape, TableShape):
            top = _top(chunk)
            missed = -near @ (rule.weights * (rule.x < math.exp(top)))[..., None]
            if not _has_kinks(shape, chunk):
                missed += shape.below(top)(w.ravel()).reshape(w.shape)
            values += np.stack([self._factor(side, self._betas) * missed for side in (w, -w)], 1)
        return values.transpose(3, 1, 2, 0)

    def _factor(self, w: Array, betas: Array) -> Array:
        """What the transform of J at |w| is multiplied by: 1 + n, −n or 0."""
        return np.where(np.where(w > 0, self._emits, self._absorbs), -1 / np.expm1(-betas * w), 0.0)

    def _add_kinks(
        self, shape: TableShape, value: Array, x: Array, chunks: Array, w: Array, which: Array | int
    ) -> None:
        factor = self._factor(w, self._betas[which])
        for chunk in range(max(chunks.min(), self._first), 1):
            if _has_kinks(shape, chunk) and (where := (chunks == chunk) & (factor != 0)).any():
                value[where] += factor[where] * shape.below(_top(chunk))(x[where])


def _top(chunk: int) -> int:
    return _CHUNK * (chunk + 1) + 1


def _has_kinks(shape: TableShape, chunk: int) -> bool:
    """Whether any node is within a unit of u of the chunk."""
    low, high = np.searchsorted(shape.nodes, np.exp([_CHUNK * chunk - 1, _top(chunk)]))
    return bool(low < high)


def _bose(x: Array, betas: Array) -> Array:
    return np.asarray(1 / np.expm1(x[..., None] * betas))


def _with_tail(rule: Quadrature, power: float) -> Array:
    """The first weight also stands for the points below it, whose terms fall as x^power."""
    weights = rule.weights.copy()
    if power:
        weights[:, 0] /= -math.expm1(-power * rule.step)
    return weights


@lru_cache(maxsize=32)
def _shared(shape: Shape, betas: bytes, emits: bool, absorbs: bool) -> ShiftTable:
    return ShiftTable(shape, np.frombuffer(betas), emits, absorbs)


def shift_table(shape: Shape, betas: Array, emits: bool, absorbs: bool) -> ShiftTable:
    """The one that baths of any strength have in common, unless it is too large to keep."""
    if len(betas) > _FEW_TEMPERATURES:
        return ShiftTable(shape, betas, emits, absorbs)
    return _shared(shape, betas.tobytes(), emits, absorbs)
