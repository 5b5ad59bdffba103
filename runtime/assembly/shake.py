"""Errors like those that rounding leaves in the eigenstates, to be put in on purpose."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from ermea.runtime.spectra.eigenstates import TYPICAL
from ermea.runtime.spectra.spectrum import Sector, Spectrum
from ermea.runtime.system import Array

_WIDER = 5.0


def _scatter(first: Array, second: Array | float) -> Array:
    """Numbers between −1 and 1 that look random, but depend on two indices alone."""
    values: Array = np.sin((first + 1.0) * (first + 38.0) * (second + 1.5))
    return values


class Shake:
    """For the first states of some sectors. `energy` is an error in each transition's energy."""

    def __init__(
        self, spectrum: Spectrum, counts: Mapping[Sector, int], energy: float, seed: int
    ) -> None:
        self._spectrum, self._counts, self.energy = spectrum, counts, energy
        self._seed = seed
        self._rotation = cache(self._mixing)

    def _mixing(self, sector: Sector) -> Array:
        """The rotation of the eigenvectors that an error in H causes."""
        states = self._spectrum.states(sector).first(self._counts.get(sector, 0))
        a, b = np.ogrid[: len(states.energies), : len(states.energies)]
        splitting = states.energies[a] - states.energies[b]
        errors = TYPICAL * np.minimum(states.errors[a], states.errors[b])
        errors *= _scatter(np.minimum(a, b), np.maximum(a, b) + self._seed / 3)
        errors *= states.parities[a] == states.parities[b]
        errors *= states.subspaces[a] == states.subspaces[b]
        half = errors / np.where(splitting, 2 * splitting, np.inf)
        return np.linalg.solve(np.eye(len(half)) - half, np.eye(len(half)) + half)

    def operators(self, operators: Array, norms: Array, source: Sector, target: Sector) -> Array:
        """On the axes (target, channel, source). A jump and its reverse get the same errors."""
        rows = self._spectrum.blur(target)
        columns = self._spectrum.blur(source)[: operators.shape[2]]
        a, b = np.ogrid[: len(rows), : len(columns)]
        fewer, more = (a, b) if sum(target) < sum(source) else (b, a)
        pattern = _scatter(fewer, more + self._seed / 3)
        shaken = operators.copy()
        known = shaken[: len(rows)]
        known += np.sign(known) * pattern[:, None, :] * (self._spectrum.residual * norms[:, None])
        left, right = self._rotation(target), self._rotation(source)
        shaken[: len(left)] = np.tensordot(left.T, shaken[: len(left)], 1)
        shaken = shaken @ right
        # What was too small to tell from 0 is missing. To drop the next smallest shows the effect.
        least = _WIDER * np.maximum.outer(rows, columns)[:, None, :] * norms[:, None]
        known = shaken[: len(rows)]
        known[np.abs(known) < least] = 0
        return shaken
