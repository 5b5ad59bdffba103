"""Errors like those that rounding leaves in the eigenstates, to be put in on purpose."""

from __future__ import annotations

from copy import copy
from functools import cache

import numpy as np

from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.charges import Sector
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE

CLOSE = 1e9
"""Levels are close if they are less than this many times their errors apart."""

_WIDER = 5.0
# Computed energies scatter by this part of their `errors`, which can hide a splitting.
_UNSEEN = 0.04


def _scatter(first: Array, second: Array | float) -> Array:
    """Numbers between −1 and 1 that look random, but depend on two indices alone."""
    values: Array = np.sin((first + 1.0) * (first + 38.0) * (second + 1.5))
    return values


def _cayley(antisymmetric: Array) -> Array:
    identity = np.eye(len(antisymmetric))
    return np.linalg.solve(identity - antisymmetric, identity + antisymmetric)


class Shake:
    """For a state of a space, given by its populations. With `turn`, levels get another basis."""

    def __init__(self, space: KeptSpace, populations: Array, seed: int, *, turn: bool) -> None:
        self._spectrum, self._counts, self._seed = space.spectrum, space.counts, seed
        self._rotation = cache(self._mixing)
        errors = space.by_state(lambda states: states.errors)
        self._energy = float(populations @ errors)
        close = space.by_state(Eigenstates.gaps) < CLOSE * errors
        # Where levels come this close, those that seem equal may only be closer still.
        splits = bool(space.gap and populations @ close > SIZEABLE)
        shifts = splits * _UNSEEN * errors * _scatter(np.arange(len(errors)), seed)
        # A splitting has no reason to follow the basis that its level was given.
        self._turns = turn or splits
        self.space = copy(space)
        self.space.splitting = space.splitting + shifts[space.row] - shifts[space.column]

    def _mixing(self, sector: Sector) -> Array:
        """The rotation of the eigenvectors that an error in H causes."""
        states = self._spectrum.states(sector).first(self._counts.get(sector, 0))
        a, b = np.ogrid[: len(states.energies), : len(states.energies)]
        splitting = states.energies[a] - states.energies[b]
        errors = TYPICAL * np.minimum(states.errors[a], states.errors[b])
        half = errors / np.where(splitting, 2 * splitting, np.inf)
        pattern = _scatter(np.minimum(a, b), np.maximum(a, b) + self._seed / 3)
        pattern *= states.parities[a] == states.parities[b]
        pattern *= states.subspaces[a] == states.subspaces[b]
        pattern *= states.member[a] == states.member[b]
        within = self._turns * (splitting == 0) * np.sign(a - b)
        rotation: Array = _cayley(pattern * half) @ _cayley(pattern * within)
        return rotation

    def gate(self, source: Sector, target: Sector) -> float:
        """An error in the energy of every transition, which the reverse one gives back."""
        return self._energy * ((target > source) - (target < source))

    def operators(self, operators: Array, norms: Array, source: Sector, target: Sector) -> Array:
        """On the axes (target, coupling, source). A jump and its reverse get the same errors."""
        least = self._spectrum.least_elements(target, source, slice(operators.shape[2]))
        a, b = np.ogrid[: len(least), : least.shape[1]]
        fewer, more = (a, b) if target < source else (b, a)
        pattern = _scatter(fewer, more + self._seed / 3)
        shaken = operators.copy()
        known = shaken[: len(least)]
        known += np.sign(known) * pattern[:, None, :] * (self._spectrum.residual * norms[:, None])
        left, right = self._rotation(target), self._rotation(source)
        shaken[: len(left)] = np.tensordot(left.T, shaken[: len(left)], 1)
        shaken = shaken @ right
        # What was too small to tell from 0 is missing. To drop the next smallest shows the effect.
        known = shaken[: len(least)]
        known[np.abs(known) < _WIDER * least[:, None, :] * norms[:, None]] = 0
        return shaken
