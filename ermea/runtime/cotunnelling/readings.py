"""How two steady states differ, with their energy currents, at one point or for a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.cotunnelling.terms import Image
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array
from ermea.runtime.tolerances import EPSILON, SIZEABLE, SUM_ROUNDING, UNDERFLOW

# A current stands clear of its rounding by this factor.
_CLEAR = 1000.0
# The least scale of a current without a bias, beside the flux each way; and of an energy current.
_IDLE, _CARRIED = 0.1, 0.1
# What the error of the Fermi function usually leaves of Γ² in an energy current.
_ENERGY_SHARE = 0.003
_TRIALS, _ROUNDINGS, _CANCELLING = 3, 8.0, 10.0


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
        # Currents need no digits of their own if none flows, or only what the next order leaves.
        flows = np.abs(currents[: len(norm.noise)]).max(axis=0) > _CLEAR * norm.noise.max(axis=0)
        scale = np.maximum(norm.scale, _IDLE * norm.gross * ~(drive.is_on & flows))
        if len(scale) == leads:
            # A lead's energy current may cancel, but counts beside what its electrons could carry.
            carried = _CARRIED * (np.ptp(drive.potentials, axis=0) + 1 / drive.betas.min(axis=0))
            energy = np.maximum(np.abs(currents[leads:]), carried * scale.max(axis=0))
            scale = np.concatenate((scale, energy))
        return cls(generator, x, currents, scale)

    def energy_error(self, expansion: float = 0.0) -> Array:
        """By rounding, or else by an expansion of the Fermi function that has this error.

        The terms of an energy current are of the size Γ², however small their sum is.
        """
        couplings = self.generator.couplings
        width = couplings.strength[couplings.particles > 0].sum()
        scale = self.scale[len(couplings.leads) :][: len(couplings.leads)].min(axis=0)
        error = (_ENERGY_SHARE * expansion or SUM_ROUNDING / 2) * width
        return np.asarray(np.minimum(error * width, scale) / scale)

    def rounding_sources(self) -> list[Array]:
        """Errors of either sign, as large as rounding leaves in K σ. A slow mode magnifies them."""
        generator, space, x = self.generator, self.generator.space, np.abs(self.x)
        populations, shifts = x[space.diagonal], np.abs(generator.drift)
        decay, own = np.abs(generator.decay), shifts[space.diagonal]
        shifts = shifts + shifts[space.transposed]
        weights = np.maximum(populations[space.row], populations[space.column])
        # The terms of fourth order add up to far less than they are, as does the virtual flux.
        higher = _CANCELLING * (decay * populations).sum(axis=0)
        sizes = (shifts + higher) * weights + (own[space.row] + own[space.column]) * x
        through = shifts * x
        through[space.diagonal] = 0
        starts = np.flatnonzero(np.diff(space.row, prepend=-1))
        sizes[space.diagonal] = (decay + higher) * populations + np.add.reduceat(through, starts)
        signs = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, space.size)) * space.allowed
        return [(_ROUNDINGS * EPSILON * sizes.T * each).T for each in signs]

    def distance(self, other: Readings) -> Array:
        return self._size(self.x - other.x, self.currents - other.currents)

    def effect(self, change: Array, image: Image | None = None) -> Array:
        """That of a change in σ, together with the currents of some further terms."""
        currents, couplings = _currents(self.generator, change), self.generator.couplings
        if image is not None:
            particles = couplings.channels_by_reservoir(image.particles)[: len(couplings.leads)]
            currents += np.concatenate((particles, image.energy))
        return self._size(change, currents)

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
