"""What "relative error" means: one measure for the solver, the threshold and `state.error`."""

from __future__ import annotations

import numpy as np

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
    """

    def __init__(self, generator: Generator, x: Array) -> None:
        space = generator.space
        self._diagonal, dot = space.diagonal, space.batch.dot
        self.functionals, sizes, rates = generator.counted
        self.currents = dot(self.functionals, x)
        self.noise = 8 * EPSILON * dot(sizes, np.abs(x))
        populations = x[self._diagonal]
        self._gross = gross = dot(rates, np.abs(populations))
        size = np.abs(self.currents)
        doubt = np.abs(self.currents.sum(axis=0)) + _CLEAR * self.noise.max(axis=0)
        flows = (size.max(axis=0) > _CLEAR * doubt) & generator.couplings.drive.is_on
        least = np.where(flows & (size < CANCELLED * gross).all(axis=0), 0.0, CANCELLED)
        floor = np.maximum(SIZEABLE * np.minimum(gross, size.max(0)), least * gross)
        scale = np.maximum(size, floor)
        self.scale: Array = np.maximum(scale, np.maximum(MOST_NOISE * scale.max(0), _LEAST_SCALE))
        self._particles = space.particles, np.maximum(space.particles @ populations, SIZEABLE)

    @property
    def rounding(self) -> Array:
        """The error that is left in an exact solve. A current that cancels to noise counts as 0."""
        zero = np.abs(self.currents) <= _CLEAR * self.noise
        zero &= self.noise <= DEFAULT_RTOL * self._gross
        rounding: Array = ERROR_FLOOR + np.where(zero, 0.0, self.noise / self.scale).max(axis=0)
        return rounding

    def measure(self, change: Array, current_change: Array | float = 0.0) -> float:
        """The largest relative change in a current, the particle number, or all populations."""
        currents = (np.abs(self.functionals @ change + current_change) - self.noise) / self.scale
        populations, (particles, mean) = change[self._diagonal], self._particles
        changes = currents.max(), abs(particles @ populations) / mean, np.abs(populations).sum()
        return float(np.nan_to_num(np.max(changes), nan=np.inf))

    def weights(self) -> Array:
        """For each unknown, how much the measure can move with it."""
        weights: Array = 1 + (np.abs(self.functionals) / self.scale[:, None]).max(axis=0)
        return weights
