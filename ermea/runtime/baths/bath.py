"""The rate and the Lamb shift that a lead gives one direction of jump."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.bands import Band
from ermea.runtime.baths.matsubara import Remainder, remainder
from ermea.runtime.baths.piecewise import Interpolant
from ermea.runtime.system import Array
from ermea.runtime.tolerances import MOST_NOISE

__all__ = ["Bath"]

# Long arrays go through in blocks whose temporaries stay in the processor's cache.
_BLOCK = 8000
# From this many frequencies on, it pays to skip zero rates and to use a table of the shift.
_MANY = 1000


def _real_row(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise TypeError(f"{name} must be a real number or a 1-d array of them, not {value!r}")
    return array.astype(float)


class Bath:
    """A lead as seen by electrons that enter the system, or by those that leave it.

    The argument `w` of every method is the energy that the system loses in the jump.
    `mu` and `beta` are numbers, or 1-d arrays that broadcast against the last axis of `w`.
    """

    def __init__(self, band: Band, mu: ArrayLike, beta: ArrayLike, entering: bool) -> None:
        if not isinstance(band, Band):
            raise TypeError(f"band must be a Chain, Flat or Tabulated, not {band!r}")
        self.band, self.entering = band, entering
        self.mu, self.beta = _real_row("mu", mu), _real_row("beta", beta)
        if not np.isfinite(self.mu).all():
            raise ValueError(f"mu must be finite, not {mu!r}")
        if not (self.beta >= 0).all():
            raise ValueError(f"beta must be 0 or more (inf is zero temperature), not {beta!r}")
        self._shape = np.broadcast(self.mu, self.beta).shape
        self._mu_in_band = np.zeros(()) if band.follows_mu else self.mu
        # A finite slope makes the step of zero temperature 1/2 at μ, not NaN.
        self._slope = np.minimum(self.beta, np.finfo(float).max) * (1 if entering else -1)

    @property
    def band_width(self) -> float:
        low, high = self.band.support
        return high - low

    @property
    def extent(self) -> float:
        return self.band_width

    @property
    def rough_at_zero(self) -> bool:
        return False

    def divergence(self, w: float) -> str:
        return ""

    @property
    def peak(self) -> float:
        """The largest `width`."""
        return _peak_width(self.band)

    def width(self, w: ArrayLike) -> Array:
        """2πρ at the energy of the lead's electron: the rate without its Fermi factor."""
        return self._map(w, self._width)

    def rate(self, w: ArrayLike) -> Array:
        """O(w): 2πρ(−w) f(−w) for entering, 2πρ(w) (1 − f(w)) for leaving."""
        w = np.asarray(w, dtype=float)
        if self._shape or w.size < _MANY:
            return self._map(w, self._rate)
        low, high = self._edges
        slack = MOST_NOISE * (abs(low) + abs(high))
        inside = np.flatnonzero(~((w < low - slack) | (w > high + slack)))
        rate = np.zeros(w.size)
        rate[inside] = self._map(w.take(inside), self._rate)
        return rate.reshape(w.shape)

    def shift(self, w: ArrayLike) -> Array:
        """S(w) = (1/2π) P∫ O(w′) / (w − w′) dw′, which is ±inf where O jumps."""
        w = np.asarray(w, dtype=float)
        if self._shape or w.size < _MANY:
            return self._direct_shift(w)
        interpolant = _interpolant(self.band, float(self.mu), float(self.beta), self.entering)
        shift = self._blocks(w, interpolant).ravel()
        rest = np.flatnonzero(np.isnan(shift))
        shift[rest] = self._direct_shift(w.take(rest))
        return shift.reshape(w.shape)

    @cached_property
    def _edges(self) -> Array:
        """The frequencies of the band's edges, ascending."""
        edges: Array = np.add(self.band.support, self.mu - self._mu_in_band)
        return -edges[::-1] if self.entering else edges

    def _direct_shift(self, w: Array) -> Array:
        total = np.broadcast(w, self.mu, self.beta).size
        return self._map(w, lambda energy: self._shift(energy, total))

    def _map(self, w: ArrayLike, function: Callable[[Array], Array]) -> Array:
        """Apply a function of the lead electron's energy, on the scale of the band."""

        def of_frequency(w: Array) -> Array:
            energy = -w if self.entering else w
            return function(energy - self.mu if self.band.follows_mu else energy)

        return self._blocks(np.asarray(w, dtype=float), of_frequency)

    def _blocks(self, w: Array, function: Callable[[Array], Array]) -> Array:
        if self._shape:
            w = np.broadcast_to(w, np.broadcast_shapes(w.shape, self._shape))
        rows = w.reshape(-1, *self._shape)
        result = np.empty(rows.shape)
        step = max(1, _BLOCK // self._shape[0]) if self._shape else _BLOCK
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), step):
                result[start : start + step] = function(rows[start : start + step])
        return result.reshape(w.shape)

    def _inverse_fermi(self, x: Array) -> Array:
        """1/f for entering and 1/(1 − f) for leaving, at μ + x."""
        value: Array = x * self._slope
        # Below −40 the exponential is lost next to 1.
        inverse = np.zeros(value.shape)
        np.exp(value, out=inverse, where=~(value < -40.0))
        inverse += 1
        return inverse

    def _width(self, energy: Array) -> Array:
        value = self.band.dos(energy)
        value *= 2 * np.pi
        return value

    def _rate(self, energy: Array) -> Array:
        value = self._width(energy)
        value /= self._inverse_fermi(energy - self._mu_in_band)
        return value

    @cached_property
    def _remainder(self) -> Remainder:
        return remainder(self.band, self._mu_in_band, self.beta)

    def _shift(self, energy: Array, total: int) -> Array:
        x = energy - self._mu_in_band
        value = self.band.principal_value(energy)
        value /= self._inverse_fermi(x)
        if self.entering:
            np.negative(value, out=value)
        smooth = self._remainder(x, total)
        value -= smooth
        if not np.isfinite(value.sum()):
            self._mend_edges(energy, smooth, value)
        return value

    def _mend_edges(self, energy: Array, smooth: Array, value: Array) -> None:
        """Settle inf · 0 and inf − inf at a band edge where ρ jumps and the rate does not."""
        x = energy - self._mu_in_band
        blocked = np.isinf(self._inverse_fermi(x))
        value[blocked] = -smooth[blocked]
        low, high = self.band.support
        value[(x == 0) & np.isinf(self.beta) & (energy == (low if self.entering else high))] = 0


@lru_cache(maxsize=16)
def _peak_width(band: Band) -> float:
    return 2 * np.pi * float(band.dos(np.linspace(*band.support, 4097)).max())


@lru_cache(maxsize=16)
def _interpolant(band: Band, mu: float, beta: float, entering: bool) -> Interpolant:
    """The shift wherever it is smooth: away from the band's edges, and from a very sharp step."""
    bath = Bath(band, mu, beta, entering)
    center = -mu if entering else mu
    extent = np.abs(bath._edges - center).max()
    width = np.pi / np.clip(beta, 10 / extent, 3000 / extent)
    with np.errstate(all="ignore"):
        return Interpolant(bath._direct_shift, center, width, 10 * extent, avoid=bath._edges)
