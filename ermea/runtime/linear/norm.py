"""What "relative error" means: one measure for the solver, the threshold and `state.error`."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.system import Array
from ermea.runtime.tolerances import (
    CANCELLED,
    DEFAULT_RTOL,
    EPSILON,
    ERROR_FLOOR,
    MOST_NOISE,
    SIZEABLE,
    UNDERFLOW,
)

# A current stands clear of its noise by this factor.
_CLEAR = 10.0
# A weight is a rate over a scale, and has to stay finite in any unit of energy.
_LEAST_SCALE = 1e10 * UNDERFLOW


class ErrorNorm:
    """Sizes a change in σ by its effect on the currents and the populations of a given state.

    A reservoir's current is the difference of a flux in and a flux out. It is its own scale, unless
    it cancels: the scale is at least 1e-7 of the two fluxes, and 1e-3 of them or of the largest
    current, whichever is less. So a current that vanishes by symmetry converges as well. Where
    every current cancels, and yet they clearly flow from lead to lead, the largest is the scale.

    In a model with baths, the energy currents are measured likewise, among themselves. Unless all
    that happens is that electrons come and go, coherences count as populations do.
    """

    def __init__(self, generator: Generator, x: Array) -> None:
        space = generator.space
        self._diagonal, dot = space.diagonal, space.batch.dot
        self.functionals, sizes, rates = generator.counted
        self.currents = dot(self.functionals, x)
        self.noise = 8 * EPSILON * dot(sizes, np.abs(x))
        populations = x[self._diagonal]
        self.gross = gross = dot(rates, np.abs(populations))
        self._generator, couplings = generator, generator.couplings
        leads, is_on = len(couplings.leads), couplings.drive.is_on
        self.scale = np.empty(gross.shape)
        # Energy cannot flow through fewer than two reservoirs, so their currents need no digits.
        carried = np.where(is_on & (len(couplings.names) > 1), CANCELLED, SIZEABLE)
        for rows, least in ((slice(leads), CANCELLED), (slice(leads, None), carried)):
            if len(gross[rows]):
                self.scale[rows] = _scale(
                    self.currents[rows], self.noise[rows], gross[rows], least, is_on
                )
        self._particles = space.particles, np.maximum(space.particles @ populations, SIZEABLE)

    @property
    def rounding(self) -> Array:
        """The error that is left in an exact solve. A current that cancels to noise counts as 0."""
        zero = np.abs(self.currents) <= _CLEAR * self.noise
        zero &= self.noise <= DEFAULT_RTOL * self.gross
        rounding: Array = ERROR_FLOOR + np.where(zero, 0.0, self.noise / self.scale).max(axis=0)
        return rounding

    def measure(self, change: Array, current_change: Array | float = 0.0) -> float:
        """The largest relative change in a current, the particle number, or all populations."""
        currents = (np.abs(self.functionals @ change + current_change) - self.noise) / self.scale
        populations, (particles, mean) = change[self._diagonal], self._particles
        changes = [currents.max(), abs(particles @ populations) / mean, np.abs(populations).sum()]
        if not self._generator.couplings.only_electrons:
            changes.append(linalg.norm(change, check_finite=False))  # It cannot overflow.
        return float(np.nan_to_num(np.max(changes), nan=np.inf))

    def weights(self) -> Array:
        """For each unknown, how much the measure can move with it."""
        weights: Array = 1 + (np.abs(self.functionals) / self.scale[:, None]).max(axis=0)
        return weights

    @cached_property
    def flux_scale(self) -> Array:
        """For each reservoir, the rate of jumps out of the space that its currents would feel."""
        space, couplings = self._generator.space, self._generator.couplings
        if (leads := len(couplings.leads)) == len(self.scale):
            return self.scale
        # Such a jump, and the way back, move about as much energy as the space spans.
        span = np.ptp(space.energy) + min(space.ranking.reach, np.ptp(space.cost)) or 1.0
        scale: Array = np.maximum(self.scale[leads:] / span, _LEAST_SCALE)
        scale[:leads] = np.minimum(scale[:leads], self.scale[:leads])
        return scale


def _scale(
    currents: Array, noise: Array, gross: Array, least: Array | float, is_on: Array
) -> Array:
    """Of currents of one kind. `least` is its part of the gross flux, unless they clearly flow."""
    size = np.abs(currents)
    doubt = np.abs(currents.sum(axis=0)) + _CLEAR * noise.max(axis=0)
    flows = (size.max(axis=0) > _CLEAR * doubt) & is_on
    least = np.where(flows & (size < CANCELLED * gross).all(axis=0), 0.0, least)
    floor = np.maximum(SIZEABLE * np.minimum(gross, size.max(0)), least * gross)
    scale = np.maximum(size, floor)
    return np.asarray(np.maximum(scale, np.maximum(MOST_NOISE * scale.max(0), _LEAST_SCALE)))
