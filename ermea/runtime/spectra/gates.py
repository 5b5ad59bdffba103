"""The part of H that only shifts whole sectors, and so leaves the eigenvectors alone."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ermea.runtime.modes import Modes
from ermea.runtime.system import Array, System
from ermea.runtime.tolerances import EPSILON, NOISE

GATE_ROUNDING = 8 * EPSILON
# A level this many hoppings above another would drown it in rounding, if it were the gate.
_FAR_LEVEL = 1e3


class GatedHamiltonian(NamedTuple):
    """H = static + gates · sector + constant. Only `static` shapes the eigenvectors."""

    static: Array
    gates: Array
    constant: Array

    noise: Array
    """The rounding error of each coefficient of `static`."""

    hopping: Array
    """The largest hopping amplitude."""

    def serves(self, wanted: GatedHamiltonian) -> bool:
        """Whether its spectrum is the other's, and not blurred by the rounding of a huge gate."""
        noise = np.maximum(self.noise, wanted.noise)
        scale = max(np.abs(wanted.gates).max(), float(wanted.hopping))
        same = (np.abs(self.static - wanted.static) <= noise).all()
        return bool(same and np.abs(self.gates).max() <= _FAR_LEVEL * scale)


def split_gates(system: System) -> GatedHamiltonian:
    modes, terms = system.modes, system.hamiltonian.terms
    static = system.hamiltonian.coefficients.copy()
    place = {term: index for index, term in enumerate(terms)}
    gates = np.zeros((len(modes.charges.moduli), *static.shape[1:]))
    constant, sizes = np.zeros(static.shape[1:]), np.abs(static)
    hopping = sizes[[len(made) <= 1 and made != gone for made, gone in terms]].max(0, initial=0.0)
    levels = tuple(place.get(((mode,), (mode,)), -1) for mode in range(len(modes)))
    for on_site, weights, charges, offset in _directions(modes, levels):
        quanta = (static[on_site].real.T / weights).T
        first, lowest = quanta[0], quanta[weights > 0].min(axis=0)
        gate = np.where(first - lowest > _FAR_LEVEL * hopping, lowest, first)
        static[on_site] -= np.multiply.outer(weights, gate)
        sizes[on_site] = np.maximum(sizes[on_site], np.abs(np.multiply.outer(weights, gate)))
        gates += np.multiply.outer(charges, gate)
        constant -= offset * gate
    if ((), ()) in place:
        constant += static[place[(), ()]].real
        static[place[(), ()]] = 0
    return GatedHamiltonian(static, gates, constant, GATE_ROUNDING * sizes, hopping)


class _Direction(NamedTuple):
    """Σ weights × (the terms `on_site`) = charges · sector − offset."""

    on_site: Array
    weights: Array
    charges: Array
    offset: float


@lru_cache(maxsize=16)
def _directions(modes: Modes, levels: tuple[int, ...]) -> list[_Direction]:
    """The charges for which H has every level's term, combined so that each has a mode of its own.

    That mode comes first, so its level tells the gate.
    """
    carried, places = np.array(modes.charges.of_mode, float).T, np.array(levels)
    usable = ~np.array(modes.charges.moduli, bool) & ~carried[:, places < 0].any(axis=1)
    rows = np.hstack((carried, np.eye(len(carried))))[usable]
    for k, row in enumerate(rows):
        pivot = np.flatnonzero(row)[0]
        row /= row[pivot]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, pivot], row)
        rows[np.abs(rows) < NOISE] = 0
    spins = [mode.spin for mode in modes.all]
    return [
        _Direction(places[row != 0], row[row != 0], charges, float(row @ spins))
        for row, charges in zip(*np.hsplit(rows, [len(modes)]), strict=True)
    ]
