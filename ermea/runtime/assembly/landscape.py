"""The eigenstates of a system, ranked by their cost χ = E − μ̄N."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ermea.runtime.options import Options
from ermea.runtime.spectra.polish import RESOLUTION
from ermea.runtime.spectra.spectrum import Sector, Spectrum, find_spectrum
from ermea.runtime.system import Array, Polynomial, System

Counts = Mapping[Sector, int]
"""How many of its lowest states each sector contributes."""

_GATE_ROUNDING = 8 * np.finfo(float).eps
# A level this many hoppings above another would drown it in rounding, if it were the gate.
_FAR_LEVEL = 1e3
_LEAST_DRIVE = 1e-8
_REMEMBERED_SPECTRA = 4


class GatedHamiltonian(NamedTuple):
    """H = static + Σ_g gates[g] N_g + constant. Only `static` shapes the eigenvectors."""

    static: Array
    gates: Array
    constant: Array

    noise: Array
    """The rounding error of each coefficient of `static`."""

    hopping: Array
    """The largest hopping amplitude."""


def split_gates(system: System) -> GatedHamiltonian:
    terms, static = system.hamiltonian.terms, system.hamiltonian.coefficients.copy()
    place = {term: index for index, term in enumerate(terms)}
    gates = np.zeros((len(system.groups), *static.shape[1:]))
    constant, sizes = np.zeros(static.shape[1:]), np.abs(static)
    hopping = sizes[[len(made) == 1 and made != gone for made, gone in terms]].max(0, initial=0.0)
    for g, group in enumerate(system.groups):
        on_site = [place.get(((mode,), (mode,)), -1) for mode in group]
        if min(on_site) >= 0:
            first, lowest = static[on_site[0]].real, static[on_site].real.min(axis=0)
            gates[g] = np.where(first - lowest > _FAR_LEVEL * hopping, lowest, first)
            static[on_site] -= gates[g]
            sizes[on_site] = np.maximum(sizes[on_site], np.abs(gates[g]))
    if ((), ()) in place:
        constant += static[place[(), ()]].real
        static[place[(), ()]] = 0
    return GatedHamiltonian(static, gates, constant, _GATE_ROUNDING * sizes, hopping)


_spectra: list[tuple[Any, GatedHamiltonian, Spectrum]] = []


def _serves(known: GatedHamiltonian, wanted: GatedHamiltonian) -> bool:
    """Whether one's spectrum is the other's, and not blurred by the rounding of a huge gate."""
    noise = np.maximum(known.noise, wanted.noise)
    scale = max(np.abs(wanted.gates).max(), float(wanted.hopping))
    same = (np.abs(known.static - wanted.static) <= noise).all()
    return bool(same and np.abs(known.gates).max() <= _FAR_LEVEL * scale)


def _shared_spectrum(system: System, hamiltonian: GatedHamiltonian, options: Options) -> Spectrum:
    channels = np.concatenate([lead.channels for lead in system.leads])
    channels = channels[channels.any(axis=1)]
    channels = channels / channels[np.arange(len(channels)), np.abs(channels).argmax(axis=1), None]
    directions = channels.round(13).tolist()
    key = (system.hamiltonian.terms, system.groups, directions, options.spectrum, options.cache)
    for other_key, other, spectrum in _spectra:
        if other_key == key and _serves(other, hamiltonian):
            return spectrum
    # Iteratively found spectra can hold gigabytes, so they make way for any other.
    _spectra[:] = [entry for entry in _spectra if entry[2].complete][1 - _REMEMBERED_SPECTRA :]
    spectrum = find_spectrum(
        Polynomial(system.hamiltonian.terms, hamiltonian.static),
        system.groups,
        channels=channels,
        gate=float(np.abs(hamiltonian.gates).max()),
        method=options.spectrum,
        cache=None if options.cache is None else Path(options.cache),
        progress=options.progress,
    )
    _spectra.append((key, hamiltonian, spectrum))
    return spectrum


class Landscape:
    """A system's spectrum at one parameter point, or at a batch that shares its eigenvectors.

    Costs and thresholds belong to a single point: a batch keeps every state.
    """

    def __init__(self, system: System, options: Options) -> None:
        self.system = system
        hamiltonian = split_gates(system)
        self._gates, self._constant = hamiltonian.gates, hamiltonian.constant
        self.batch: tuple[int, ...] = hamiltonian.static.shape[1:]
        if self.batch:
            hamiltonian = GatedHamiltonian(*(array[..., 0] for array in hamiltonian))
        self.spectrum = _shared_spectrum(system, hamiltonian, options)
        weights = np.array([np.abs(lead.channels).sum() for lead in system.leads])
        if not weights.any():
            raise ValueError("every channel's amplitude is zero, so no lead couples to the system")
        self.mu: Any = weights @ np.array([lead.mu for lead in system.leads]) / weights.sum()
        self._below: dict[float, Counts] = {}

    def offset(self, sector: Sector) -> Any:
        """What the gates add to the spectrum's energies in a sector."""
        return self._constant + np.dot(sector, self._gates)

    def offset_between(self, first: Sector, second: Sector) -> Any:
        """The first's offset less the second's, free of the rounding of a large constant."""
        return np.dot(np.subtract(first, second), self._gates)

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

    def resolution(self, cost: float) -> float:
        """Costs that differ by less than this, near the given one, are one level."""
        rise = abs(cost - self.lowest_cost) if np.isfinite(cost) else 0.0
        return self._ground_width + RESOLUTION * rise

    def just_above(self, cost: float) -> float:
        """A threshold that keeps the level at this cost."""
        return cost + 3 * self.resolution(cost)

    @cached_property
    def _ground_width(self) -> float:
        potentials = self.mu - self._gates
        shifts = abs(self.mu) + np.abs(self._gates).max()
        rounding = _GATE_ROUNDING * (shifts * len(self.system.labels) + abs(self._constant))
        return self.spectrum.ground_width(potentials) + float(rounding)

    @cached_property
    def all_states(self) -> Counts:
        sizes = [len(group) + 1 for group in self.system.groups]
        return {sector: self.spectrum.dimension(sector) for sector in np.ndindex(*sizes)}

    def below(self, threshold: float) -> Counts:
        """The states that cost less than the threshold. A level at the threshold is left out."""
        if threshold == np.inf and self.spectrum.complete:
            return self.all_states
        if threshold not in self._below:
            limit = threshold - float(self._constant) - self.resolution(threshold)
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
        return float(max(steps) + 100 * self._ground_width)

    @cached_property
    def is_driven(self) -> Array:
        """Whether the leads differ in μ or β by more than a grid's rounding can make them."""
        leads = self.system.leads
        mu, beta = np.array([(lead.mu, np.minimum(lead.beta, 1e200)) for lead in leads]).swapaxes(
            0, 1
        )
        drive = np.ptp(mu, axis=0) * beta.max(axis=0)
        driven: Array = (drive > _LEAST_DRIVE) | (np.ptp(beta, axis=0) > _LEAST_DRIVE * beta[0])
        return driven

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
