"""How two steady states differ, with their energy currents, at one point or for a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.cotunnelling.terms import Image
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE, UNDERFLOW

# A current stands clear of its rounding by this factor.
_CLEAR = 1000.0
_CARRIED = 0.1


class Readings(NamedTuple):
    """The leads' particle currents, then all energy currents, each with its scale."""

    generator: Generator
    x: Array
    currents: Array
    scale: Array

    @classmethod
    def of(cls, solution: Solution) -> Readings:
        return cls.under(solution.generator, solution.x)

    @classmethod
    def under(cls, generator: Generator, x: Array) -> Readings:
        norm, drive = ErrorNorm(generator, x), generator.couplings.drive
        leads, currents = len(generator.couplings.leads), _currents(generator, x)
        # Without a bias, what flows is of higher order and needs no digits of its own.
        scale = np.where(drive.is_on, norm.scale, np.maximum(norm.scale, SIZEABLE * norm.gross))
        if len(scale) == leads:
            # An energy current may cancel, but counts beside what the electrons could carry.
            carried = np.ptp(drive.potentials, axis=0) + 1 / drive.betas.min(axis=0)
            scale = np.concatenate(
                (scale, np.maximum(np.abs(currents[leads:]), _CARRIED * scale * carried))
            )
        return cls(generator, x, currents, scale)

    def distance(self, other: Readings) -> float:
        return float(self._size(self.x - other.x, self.currents - other.currents))

    def effect(self, change: Array, image: Image) -> Array:
        """That of a change in σ, together with the currents of some further terms."""
        couplings = self.generator.couplings
        particles = couplings.channels_by_reservoir(image.particles)[: len(couplings.leads)]
        direct = np.concatenate((particles, image.energy))
        return self._size(change, _currents(self.generator, change) + direct)

    def _size(self, change: Array, currents: Array) -> Array:
        sizes = [
            (np.abs(currents) / self.scale).max(axis=0),
            np.abs(change[self.generator.space.diagonal]).sum(axis=0),
            np.linalg.norm(change, axis=0),
        ]
        return np.asarray(np.nan_to_num(np.max(sizes, axis=0), nan=np.inf))


def _currents(generator: Generator, x: Array) -> Array:
    dot, leads = generator.space.batch.dot, len(generator.couplings.leads)
    return np.concatenate((dot(generator.counted.net[:leads], x), dot(generator.energy_flux, x)))


def beside_second_order(solution: Solution) -> float:
    """How much the fourth order changes the leads' currents by, over the largest without it."""
    second = solution.generator.second_order
    if not second.couplings.drive.is_on:
        return 0.0
    leads = len(second.couplings.leads)
    with_it = _currents(solution.generator, solution.x)[:leads]
    without = _currents(second, find_steady_state(second, SIZEABLE).x)[:leads]
    change, size = np.abs(with_it - without).max(), np.abs(without).max()
    if np.abs(with_it).max() <= _CLEAR * ErrorNorm(solution.generator, solution.x).noise.max():
        return 0.0
    return float(change / size) if size > UNDERFLOW * change else np.inf
