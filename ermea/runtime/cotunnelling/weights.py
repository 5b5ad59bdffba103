"""The weights with which a lead's line opens: on nodes for an outer line, integrated for an inner.

For the energy x that a jump brings, they are ρ f on the left and ρ (1 − f) on the right, where f
steps at the lead's μ if the electron enters, and at −μ if it leaves. All arrays have the points of
a batch on their first axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ermea.runtime.bands import Lorentzian
from ermea.runtime.baths.bath import Bath
from ermea.runtime.baths.digamma import half_digamma
from ermea.runtime.cotunnelling.sum_rules import SumRule
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE

# In units of the system's energies: a Lorentzian of this half width is a wide band, to rounding.
_WIDE = 1e16
# A pole this close to a node, relative to its height, is replaced by two on either side.
_CLOSE = 1e-6


class Poles(NamedTuple):
    """∫dx weight(x) g(x) as a sum, for a g that is analytic above the real axis."""

    x: Array
    left: Array
    right: Array


@dataclass(frozen=True, eq=False)
class LeadWeights:
    step: Array
    temperature: Array
    density: float

    pole: Array | None
    """That of ρ below the real axis, measured from the step. A wide band has none."""

    unit: float
    """About the system's energies. A wide band's integrals lack a constant, which this fixes."""

    @classmethod
    def of(cls, bath: Bath, unit: float, points: int) -> LeadWeights:
        band = bath.band
        mu, beta = (np.broadcast_to(x, points) for x in (bath.mu, bath.beta))
        pole = None
        if isinstance(band, Lorentzian):
            center = band.pole.real - mu * (not band.follows_mu)
            pole = bath.particles * center + 1j * band.pole.imag
        return cls(bath.particles * mu, 1 / beta, band.peak, pole, unit)

    def integrals(self, z: Array) -> tuple[Array, Array]:
        """∫dy weight(y) / (y − z), left and right, for z on or below the real axis."""
        z = z - _per_point(self.step, z)
        filled = self._filled(z)
        if self.pole is None:
            filled *= self.density
            return filled, -1j * np.pi * self.density - filled
        pole, at_pole = _per_point(self.pole, z), _per_point(self._at_pole, z)
        residue = 0.5j * self.density * pole.imag
        above = residue / (pole.conj() - z)
        left = above * (at_pole.conj() - filled) - residue * self._slope(z, filled)
        return left, 2j * np.pi * above - left

    def _filled(self, z: Array) -> Array:
        """∫du f(u) / (u − z) from −unit on, if that is far."""
        scale = _per_point(2 * np.pi * self.temperature, z)
        value = half_digamma(z * (1j / scale))
        value += np.log(scale / self.unit) - 0.5j * np.pi
        return value

    @cached_property
    def _at_pole(self) -> Array:
        assert self.pole is not None
        return self._filled(self.pole)

    def _slope(self, z: Array, filled: Array) -> Array:
        """That of the chord of `_filled` from the pole. Near it, the mean around a circle."""
        assert self.pole is not None
        pole, at_pole = _per_point(self.pole, z), _per_point(self._at_pole, z)
        radius = SIZEABLE * (_per_point(np.pi * self.temperature, z) - pole.imag)
        near = np.abs(z - pole) < radius / 2
        with np.errstate(all="ignore"):
            slope: Array = (filled - at_pole) / (z - pole)
        if near.any():
            point = np.nonzero(near)[0]
            there = replace(self, temperature=self.temperature[point])
            circle = z[near][:, None] + radius.reshape(-1, 1)[point] * 1j ** np.arange(4)
            rise = there._filled(circle) - self._at_pole[point, None]
            slope[near] = (rise / (circle - self.pole[point, None])).mean(axis=1)
        return slope

    def nodes(self, rule: SumRule, *, complete: bool) -> Poles:
        """The rule's, which stand for the poles of f, and the pole of ρ.

        Unless the states are `complete`, a wide band's energy current grows as the logarithm of
        its width. Two widths then extrapolate that to the system's own energies.
        """
        heights = 2j * np.pi * np.outer(self.temperature, rule.nodes)
        weights = -2j * np.pi * np.outer(self.temperature, rule.weights)
        if self.pole is None:
            widths = [(_WIDE, 1.0)] if complete else [(_WIDE**0.5, 2.0), (_WIDE, -1.0)]
            poles = [(np.full(len(heights), -1j * x * self.unit), share) for x, share in widths]
        elif (np.abs(heights - self.pole.conj()[:, None]) < _CLOSE * np.abs(heights)).any():
            poles = [(self.pole + sign * 4j * _CLOSE * self.pole.imag, 0.5) for sign in (1, -1)]
        else:
            poles = [(self.pole, 1.0)]
        lorentzians = [replace(self, pole=x, density=share * self.density) for x, share in poles]
        left, *of_poles = zip(*(x._with_pole(heights, weights) for x in lorentzians), strict=True)
        on_rule, own_left, own_right = sum(left), *map(np.transpose, of_poles)
        return Poles(
            self.step[:, None] + np.hstack((heights, np.transpose([x for x, _ in poles]).conj())),
            np.hstack((on_rule, own_left)),
            np.hstack((-on_rule, own_right)),
        )

    def _with_pole(self, heights: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The left weights of the rule's nodes, and both weights of the pole."""
        assert self.pole is not None
        pole, width = self.pole[:, None], -self.pole.imag
        left = weights * self.density * pole.imag**2 / ((heights - pole) * (heights - pole.conj()))
        # The pole takes what makes the sum exact for one function that falls off as 1/x. That is
        # its residue if the rule reaches it, and makes up for the rest of the sum if not.
        probe = -1j * (self.unit + self.temperature)
        exact, _ = replace(self, step=0 * self.step).integrals(probe)
        own = (exact - (left / (heights - probe[:, None])).sum(axis=1)) * (self.pole.conj() - probe)
        return left, own, np.pi * width * self.density - own


def _per_point(values: Array, like: Array) -> Array:
    return values.reshape(-1, *(1,) * (like.ndim - 1))
