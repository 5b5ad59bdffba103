"""Many small sectors as a few larger ones, by taking some charges modulo a small number.

A link costs the same calls whether it joins two states or two hundred. An oscillator whose quanta
count in a charge makes a sector of each level, and those calls would take nearly all the time.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ermea.runtime.charges import Charges, Sector
from ermea.runtime.spectra.eigenstates import Eigenstates, joined
from ermea.runtime.spectra.spaces import FockSpace
from ermea.runtime.spectra.spectrum import Counts, Potentials, Spectrum, Transitions
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.terms import norm_of
from ermea.runtime.tolerances import EPSILON, SUM_ROUNDING

# A link takes about as long as this many elements of σ, which are kept whether allowed or not.
_ELEMENTS_PER_LINK = 500
_MODULI = (1, 2, 4, 8, 16)
_FEWEST_SECTORS = 12


def best_modulus(spectrum: Spectrum, links_per_sector: int) -> int:
    """That which makes a solve cheapest; 0 to leave the sectors as they are."""
    if len(spectrum.dimensions) < _FEWEST_SECTORS or not any(_reducible(spectrum.charges)):
        return 0

    def cost(modulus: int) -> float:
        charges, sizes = _reduced(spectrum.charges, modulus), Counter[Sector]()
        for sector, size in spectrum.dimensions.items():
            sizes[charges.moved(sector, charges.no_step)] += size
        links = _ELEMENTS_PER_LINK * links_per_sector * len(sizes)
        # Bundling has a price of its own.
        return (2 if modulus else 1) * (links + sum(size**2 for size in sizes.values()))

    return min((0, *_MODULI), key=cost)


def _reducible(charges: Charges) -> list[bool]:
    """The number of particles must stay known, since the cost of a state depends on it."""
    return [not (x or y) for x, y in zip(charges.moduli, charges.particles, strict=True)]


def _reduced(charges: Charges, modulus: int) -> Charges:
    moduli = np.where(_reducible(charges), modulus, charges.moduli)
    return replace(charges, moduli=tuple(moduli.tolist()))


class Member(NamedTuple):
    """A sector within a bundle."""

    sector: Sector

    places: Array
    """Where its states are among the bundle's, ascending."""


class BundledSpectrum(Spectrum):
    """A complete spectrum, with the gates of the reduced charges in their energies."""

    def __init__(self, fine: Spectrum, gates: Array, modulus: int) -> None:
        charges = _reduced(fine.charges, modulus)
        self._space = FockSpace(replace(fine.modes, charges=charges))
        self.gates = np.where(_reducible(fine.charges), 0.0, gates)
        """Those that are left."""
        sectors: dict[Sector, list[Sector]] = defaultdict(list)
        for sector in fine.dimensions:
            sectors[charges.moved(sector, charges.no_step)].append(sector)
        self.members: dict[Sector, list[Member]] = {}
        self._states: dict[Sector, Eigenstates] = {}
        for bundle, inside in sectors.items():
            self._gather(bundle, inside, fine, np.array(inside) @ (gates - self.gates))
        sizes = {bundle: len(states.energies) for bundle, states in self._states.items()}
        super().__init__(self._space.modes, sizes)
        widths = (float(states.widths.max()) for states in self._states.values())
        self.resolution, self.searched = max(fine.resolution, *widths), fine.searched

    def _gather(self, bundle: Sector, inside: list[Sector], fine: Spectrum, offsets: Array) -> None:
        basis, sizes = self._space.basis(bundle), [fine.dimensions[sector] for sector in inside]
        parts = [fine.states(sector) for sector in inside]
        states = joined([part._replace(vectors=part.vectors[:0]) for part in parts])
        offsets = np.repeat(offsets, sizes)
        order = np.argsort(states.energies + offsets, kind="stable")
        places = np.split(np.argsort(order), np.cumsum(sizes[:-1]))
        vectors = np.zeros((len(basis),) * 2, states.vectors.dtype)
        for sector, part, columns in zip(inside, parts, places, strict=True):
            vectors[np.searchsorted(basis, fine.basis(sector))[:, None], columns] = part.vectors
        states = states._replace(
            energies=states.energies + offsets,
            errors=states.errors + EPSILON * np.abs(offsets),
            widths=states.widths + SUM_ROUNDING * np.abs(offsets),
            member=np.repeat(np.arange(len(inside)), sizes),
        )
        self._states[bundle] = states.take(order)._replace(vectors=vectors)
        self.members[bundle] = list(map(Member, inside, places))

    def unbundled(self, counts: Counts) -> Counts:
        """The same states by their own sectors."""
        unbundled: dict[Sector, int] = {}
        for bundle, count in counts.items():
            kept = np.bincount(self._states[bundle].member[:count]).tolist()
            unbundled |= {
                x.sector: n for x, n in zip(self.members[bundle], kept, strict=False) if n
            }
        return unbundled

    def states(self, sector: Sector) -> Eigenstates:
        return self._states[sector]

    def transitions(
        self,
        operator: JumpOperator,
        source: Sector,
        columns: int,
        *,
        rough: bool = False,
        gap: float = math.inf,
    ) -> Transitions:
        space, target = self._space, self._space.target(operator, source)
        bases = space.basis(target), space.basis(source)
        image = space.jump(operator).apply(*bases, self.vectors(source, columns))
        matrix = self._states[target].vectors.conj().T @ image
        noise = self.least_elements(target, source, slice(columns))
        matrix[abs(matrix) < noise * norm_of(operator, self.modes)] = 0
        return Transitions(self.energies(target), matrix)

    def lowest(self, potentials: Potentials) -> float:
        return min(self.ground_energy(s) - shift for s, shift in self._shifts(potentials).items())

    def basis(self, sector: Sector) -> Array:
        return self._space.basis(sector)

    def vectors(self, sector: Sector, count: int) -> Array:
        return self._states[sector].vectors[:, :count]

    def act(self, polynomial: Polynomial, target: Sector, source: Sector, vectors: Array) -> Array:
        return self._space.act(polynomial, target, source, vectors)
