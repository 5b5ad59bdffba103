"""The part of H that only shifts whole sectors, and so leaves the eigenvectors alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.system import Array, System
from ermea.runtime.tolerances import EPSILON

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
    return GatedHamiltonian(static, gates, constant, GATE_ROUNDING * sizes, hopping)
