"""What "relative error" means: one measure for the solver, the threshold and `state.error`."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.system import Array

_ROUNDING = 8 * np.finfo(float).eps
# Eigenvectors and Lamb shifts are no better than this.
ERROR_FLOOR = 1e-11
_CANCELS, _CLEAR = 1e-7, 10.0


def by_lead(generator: Generator, by_channel: Array) -> Array:
    """Sum an array over the channels of each lead."""
    owner = generator.links.lead_of_channel
    edges = np.searchsorted(owner, np.arange(owner[-1] + 2))
    return np.stack([by_channel[start:end].sum(axis=0) for start, end in pairwise(edges)])


def expect(functionals: Array, x: Array) -> Array:
    """functionals @ x, point by point in a batch."""
    values: Array = (
        functionals @ x if functionals.ndim == 2 else np.einsum("kjp,jp->kp", functionals, x)
    )
    return values


class Yardstick:
    """Sizes a change in σ by its effect on the currents and the populations of a given state.

    A lead's current is the difference of a flux in and a flux out. It is its own scale, unless
    it cancels: the scale is at least 1e-7 of the two fluxes, and 1e-3 of them or of the largest
    current, whichever is less. So a current that vanishes by symmetry converges as well. Where
    every current cancels, and yet they clearly flow from lead to lead, the largest is the scale.
    """

    def __init__(self, generator: Generator, x: Array) -> None:
        self._diagonal = generator.space.diagonal
        entering, leaving = (by_lead(generator, flux) for flux in generator.flux)
        self.functionals = entering - leaving
        self.currents = expect(self.functionals, x)
        self.noise = _ROUNDING * expect(np.abs(entering) + np.abs(leaving), np.abs(x))
        self._gross = gross = expect(
            (entering + leaving)[:, self._diagonal], np.abs(x[self._diagonal])
        )
        size = np.abs(self.currents)
        doubt = np.abs(self.currents.sum(axis=0)) + _CLEAR * self.noise.max(axis=0)
        flows = (size.max(axis=0) > 10 * doubt) & generator.space.landscape.is_driven
        least = np.where(flows & (size < _CANCELS * gross).all(axis=0), 0.0, _CANCELS)
        scale = np.maximum(size, np.maximum(1e-3 * np.minimum(gross, size.max(0)), least * gross))
        self.scale: Array = np.maximum(scale, np.maximum(1e-9 * scale.max(0), 1e-280))
        particles = generator.space.particles
        self._particles = particles, np.maximum(particles @ x[self._diagonal], 1e-3)

    @property
    def rounding(self) -> Array:
        """The error that is left in an exact solve. A current that cancels to noise counts as 0."""
        zero = (np.abs(self.currents) <= 10 * self.noise) & (self.noise <= 1e-6 * self._gross)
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
