"""How two steady states differ, with their energy currents, at one point or for a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.cotunnelling.terms import Image
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE, SUM_ROUNDING, UNDERFLOW

# In blockade, a current is far smaller than the terms that it is made of.
_MARGIN = 0.005
# A current stands clear of its rounding by this factor.
_CLEAR = 1000.0

FINER = 0.03
"""The error of a trial's expansion of the Fermi function, beside that of the usual one."""


def first_accuracy(tolerance: float) -> float:
    """That to which the Fermi function is expanded, unless a trial asks for more."""
    return max(_MARGIN * tolerance, SUM_ROUNDING)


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
            scale = np.concatenate((scale, np.maximum(np.abs(currents[leads:]), scale * carried)))
        return cls(generator, x, currents, scale)

    def distance(self, other: Readings, x: Array) -> float:
        """`x` is the other's state, on this one's space."""
        return float(self._size(self.x - x, self.currents - other.currents))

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
        return np.nan_to_num(np.max(sizes, axis=0), nan=np.inf)


def _currents(generator: Generator, x: Array) -> Array:
    dot, leads = generator.space.batch.dot, len(generator.couplings.leads)
    return np.concatenate((dot(generator.counted.net[:leads], x), dot(generator.energy_flux, x)))


def effect_of(image: Image, solution: Solution) -> float:
    """The relative change of a steady state by further terms, which make this of it."""
    try:
        change = solution.respond(-image.change, rtol=0.1)
    except ConvergenceError:
        return 1.0
    return float(Readings.of(solution).effect(change, image))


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
