"""The eigenstates of a system in the order of their cost χ = E − μ̄N."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ermea.runtime.batch_axis import BatchAxis
from ermea.runtime.charges import Sector
from ermea.runtime.couplings import Drive
from ermea.runtime.spectra.bundles import BundledSpectrum
from ermea.runtime.spectra.gates import GATE_ROUNDING
from ermea.runtime.spectra.spectrum import Counts, Spectrum
from ermea.runtime.system import Array
from ermea.runtime.tolerances import MOST_NOISE, RESOLUTION


class Ranking:
    """At one parameter point, or at a batch that shares its spectrum.

    A state's energy is the spectrum's, plus `gates` · sector + `constant`. Thresholds belong to a
    single point: a batch keeps every state.
    """

    def __init__(self, spectrum: Spectrum, gates: Array, constant: Array, drive: Drive) -> None:
        self.spectrum, self.drive, self.batch = spectrum, drive, BatchAxis(constant.shape)
        self.all_states = spectrum.dimensions
        self._gates, self._constant = gates, constant
        self._below: dict[float, Counts] = {}

    @property
    def gates_are_mirrored(self) -> bool:
        order = self.spectrum.mirror.image(tuple(range(len(self._gates))))
        return np.array_equal(self._gates, self._gates[list(order)])

    @property
    def highest_gate(self) -> float:
        """A bound on what the gates add to any sector."""
        return float(np.abs(self._gates).max() * self.spectrum.most_charge)

    def bundled(self, modulus: int) -> Ranking:
        """The same states, in fewer sectors."""
        spectrum = BundledSpectrum(self.spectrum, self._gates, modulus)
        return Ranking(spectrum, spectrum.gates, self._constant, self.drive)

    def offset_between(self, first: Sector, second: Sector) -> Array:
        """How far the gates raise one above the other, free of the rounding of a large constant."""
        offset: Array = np.dot(np.subtract(first, second), self._gates)
        return offset

    def energies(self, sector: Sector) -> Array:
        energies: Array = self.batch.lift(self.spectrum.energies(sector)) + self._offset(sector)
        return energies

    def costs(self, sector: Sector) -> Array:
        costs: Array = self.energies(sector) - self._chemical(sector)
        return costs

    def energy_limit(self, sector: Sector, threshold: float) -> float:
        """The spectrum's energy below which a sector's states cost less than the threshold."""
        limit = threshold + self._chemical(sector)
        return float(limit - (self._offset(sector) + self.resolution(threshold)))

    @cached_property
    def lowest_cost(self) -> float:
        return self.spectrum.lowest(self._potentials) + float(self._constant)

    def resolution(self, cost: float) -> float:
        """Costs that differ by less than this, near the given one, are one level."""
        rise = abs(cost - self.lowest_cost) if np.isfinite(cost) else 0.0
        return self._ground_width + RESOLUTION * rise

    def just_above(self, cost: float) -> float:
        """A threshold that keeps the level at this cost."""
        return cost + 3 * self.resolution(cost)

    def below(self, threshold: float) -> Counts:
        """The states that cost less than the threshold. A level at the threshold is left out."""
        if threshold == np.inf:
            self.spectrum.extend(self._potentials, threshold)
            return self.all_states
        if threshold not in self._below:
            limit = threshold - float(self._constant) - self.resolution(threshold)
            self._below[threshold] = self.spectrum.below(self._potentials, limit)
        return self._below[threshold]

    def sorted_costs(self, threshold: float) -> Array:
        return self._all_costs if threshold == np.inf else self._sorted(self.below(threshold))

    @cached_property
    def reach(self) -> float:
        """How far above a state's cost its real jumps end. Those of a pump go at least so far."""
        reach = self.drive.push + 100 * self._ground_width
        return max(reach, 2 * self._first_gap) if self.drive.is_pumped else reach

    @property
    def _first_gap(self) -> float:
        """From the lowest level to the next; 0 if there is no other."""
        top, rise = self.just_above(self.lowest_cost), self.spectrum.resolution / MOST_NOISE
        while True:
            costs = self.sorted_costs(self.spectrum.free_limit(top + rise))
            if costs[-1] > top or len(costs) == self.spectrum.state_count:
                return float(costs[np.argmax(costs > top)] - costs[0])
            rise *= 2

    @cached_property
    def longest_fall(self) -> float:
        """A state further above the lowest than this may have no way down inside the bands."""
        return max(self.drive.widest_band / 2 - self.reach, self.reach)

    def _offset(self, sector: Sector) -> Array:
        offset: Array = self._constant + np.dot(sector, self._gates)
        return offset

    def _chemical(self, sector: Sector) -> Array:
        return self.drive.mu * self.spectrum.charges.particles_in(sector)

    def _sorted(self, counts: Counts) -> Array:
        return np.sort(np.concatenate([self.costs(s)[:count] for s, count in counts.items()]))

    @cached_property
    def _all_costs(self) -> Array:
        return self._sorted(self.below(np.inf))

    @cached_property
    def _potentials(self) -> Array:
        particles = self.spectrum.charges.particles
        potentials: Array = np.multiply.outer(particles, self.drive.mu) - self._gates
        return potentials

    @cached_property
    def _ground_width(self) -> float:
        shifts = abs(self.drive.mu) + np.abs(self._gates).max()
        rounding = GATE_ROUNDING * (shifts * self.spectrum.most_charge + abs(self._constant))
        return self.spectrum.ground_width(self._potentials) + float(rounding)
