"""The eigenstates of a system, ranked by their cost χ = E − μ̄N."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ermea.runtime.options import Options
from ermea.runtime.spectra.spectrum import Sector, Spectrum, find_spectrum
from ermea.runtime.system import Array, Polynomial, System

Counts = Mapping[Sector, int]
"""How many of its lowest states each sector contributes."""

GATE_ROUNDING = 8 * np.finfo(float).eps
"""Taking the gate out of H leaves this much noise, relative to the largest coefficient."""

_REMEMBERED_SPECTRA = 4


class GatedHamiltonian(NamedTuple):
    """H = static + Σ_g gates[g] N_g + constant. Only `static` shapes the eigenvectors."""

    static: Array
    gates: Array
    constant: Array


def split_gates(system: System) -> GatedHamiltonian:
    static = system.hamiltonian.coefficients.copy()
    place = {term: index for index, term in enumerate(system.hamiltonian.terms)}
    gates = np.zeros((len(system.groups), *static.shape[1:]))
    constant = np.zeros(static.shape[1:])
    for g, group in enumerate(system.groups):
        on_site = [place.get(((mode,), (mode,)), -1) for mode in group]
        if min(on_site) >= 0:
            gates[g] = static[on_site[0]].real
            static[on_site] -= gates[g]
    if ((), ()) in place:
        constant += static[place[(), ()]].real
        static[place[(), ()]] = 0
    return GatedHamiltonian(static, gates, constant)


_spectra: list[tuple[Any, Array, Spectrum]] = []


def _shared_spectrum(system: System, static: Array, options: Options) -> Spectrum:
    channels = np.concatenate([lead.channels for lead in system.leads])
    channels = channels[channels.any(axis=1)]
    channels = channels / channels[np.arange(len(channels)), np.abs(channels).argmax(axis=1), None]
    directions = channels.round(13).tolist()
    key = (system.hamiltonian.terms, system.groups, directions, options.spectrum, options.cache)
    noise = GATE_ROUNDING * np.abs(system.hamiltonian.coefficients).max(initial=0.0)
    for other_key, coefficients, spectrum in _spectra:
        if other_key == key and np.abs(coefficients - static).max(initial=0.0) <= noise:
            return spectrum
    # Iteratively found spectra can hold gigabytes, so they make way for any other.
    _spectra[:] = [entry for entry in _spectra if entry[2].complete][1 - _REMEMBERED_SPECTRA :]
    spectrum = find_spectrum(
        Polynomial(system.hamiltonian.terms, static),
        system.groups,
        channels=channels,
        method=options.spectrum,
        cache=None if options.cache is None else Path(options.cache),
        progress=options.progress,
    )
    _spectra.append((key, static, spectrum))
    return spectrum


class Landscape:
    """A system's spectrum at one parameter point, or at a batch that shares its eigenvectors.

    Costs and thresholds belong to a single point: a batch keeps every state.
    """

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        static, self._gates, self._constant = split_gates(system)
        self.batch: tuple[int, ...] = static.shape[1:]
        self.spectrum = _shared_spectrum(system, static[:, 0] if self.batch else static, options)
        weights = np.array([np.abs(lead.channels).sum() for lead in system.leads])
        if not weights.any():
            raise ValueError("every channel's amplitude is zero, so no lead couples to the system")
        self.mu: Any = weights @ np.array([lead.mu for lead in system.leads]) / weights.sum()
        self._below: dict[float, Counts] = {}

    def offset(self, sector: Sector) -> Any:
        """What the gates add to the spectrum's energies in a sector."""
        return self._constant + np.dot(sector, self._gates)

    def lift(self, values: Array) -> Array:
        """Make an array that is the same at every point broadcast against a batch."""
        return values[..., None] if self.batch else values

    def energies(self, sector: Sector) -> Array:
        energies: Array = self.lift(self.spectrum.energies(sector)) + self.offset(sector)
        return energies

    def costs(self, sector: Sector) -> Array:
        costs: Array = self.energies(sector) - self.mu * sum(sector)
        return costs

    @cached_property
    def lowest_cost(self) -> float:
        return self.spectrum.lowest(self.mu - self._gates) + float(self._constant)

    @cached_property
    def all_states(self) -> Counts:
        sizes = [len(group) + 1 for group in self.system.groups]
        return {sector: self.spectrum.dimension(sector) for sector in np.ndindex(*sizes)}

    def below(self, threshold: float) -> Counts:
        """The states that cost less than the threshold. A level at the threshold is left out."""
        if threshold == np.inf and self.spectrum.complete:
            return self.all_states
        if threshold not in self._below:
            limit = threshold - float(self._constant) - self.spectrum.resolution
            self._below[threshold] = self.spectrum.below(self.mu - self._gates, limit)
        return self._below[threshold]

    def sorted_costs(self, threshold: float) -> Array:
        counts = self.below(threshold)
        return np.sort(np.concatenate([self.costs(s)[:count] for s, count in counts.items()]))

    @cached_property
    def all_costs(self) -> Array:
        """Those of a complete spectrum, ascending, and then infinity."""
        return np.append(self.sorted_costs(np.inf), np.inf)

    @cached_property
    def reach(self) -> float:
        """How far uphill in cost a lead can push the system in one jump, bar a thermal tail."""
        steps = [
            abs(lead.mu - self.mu) + (8 / lead.beta if lead.beta else np.inf)
            for lead in self.system.leads
        ]
        return float(max(steps) + 100 * self.spectrum.resolution)

    @cached_property
    def longest_fall(self) -> float:
        """A state further above the lowest than this may have no way down inside the bands."""
        widest = max(np.ptp(lead.band.support) for lead in self.system.leads)
        return float(max(widest / 2 - self.reach, self.reach))

    @cached_property
    def mirrored_channels(self) -> Array | None:
        """If flipping the spin changes nothing: the channel that each one turns into."""
        flip = self.spectrum.flip
        if flip is None or not np.array_equal(self._gates[0], self._gates[1]):
            return None
        mirror: list[int] = []
        for lead in self.system.leads:
            unused = list(range(len(lead.channels)))
            first = len(mirror)
            for flipped in lead.channels[:, list(flip)]:
                twins = [k for k in unused if np.array_equal(lead.channels[k], flipped)]
                if not twins:
                    return None
                unused.remove(twins[0])
                mirror.append(first + twins[0])
        return np.array(mirror)
