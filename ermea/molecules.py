"""Conjugated molecules in the Pariser-Parr-Pople model, between the leads of the paper.

Energies are in eV, and the parameter `V` is the bias. A gate puts the anion's ground state
0.5 eV above the neutral molecule's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations, product
from numbers import Integral

import numpy as np

from ermea.examples import SPINS, chain_leads
from ermea.model import Model
from ermea.runtime.spectra.methods import find_spectrum
from ermea.runtime.system import Array
from ermea.symbolic import Hamiltonian
from ermea.symbolic.polynomials import Monomial

__all__ = ["naphthalene", "octatetraene", "polyene"]

_BOND = 1.40  # Å
_HOPPING = -2.4
_REPULSION = 11.26
_COULOMB = 14.397  # e²/4πε₀ in eV Å
_ANION_COST = 0.5
_LONGEST = 14

# What `_gate` finds, stored because it takes seconds.
_OCTATETRAENE_GATE = -3.239163631446
_NAPHTHALENE_GATE = -3.886662868621


def polyene(sites: int) -> Model:
    """An all-trans chain with an even number of carbon atoms, contacted at its two ends."""
    if not isinstance(sites, Integral) or sites % 2 or not 2 <= sites <= _LONGEST:
        raise ValueError(f"sites must be an even integer from 2 to {_LONGEST}, not {sites!r}")
    positions, contacts = _zigzag(sites), (0, int(sites) - 1)
    return _molecule(positions, contacts, _gate(_molecule(positions, contacts, 0.0)))


def octatetraene() -> Model:
    """`polyene(8)`, with 65,536 states."""
    return _molecule(_zigzag(8), (0, 7), _OCTATETRAENE_GATE)


def naphthalene() -> Model:
    """Two fused rings, with 1,048,576 states, contacted at the carbon atoms 2 and 6.

    The sites 0 to 9 go round the rim: they are the atoms 1, 2, 3, 4, 4a, 5, 6, 7, 8 and 8a.
    """
    across = np.array([1, 2, 2, 1, 0, -1, -2, -2, -1, 0]) * math.sqrt(3) / 2
    up = np.array([2, 1, -1, -2, -1, -2, -1, 1, 2, 1]) / 2
    return _molecule(_BOND * np.column_stack([across, up]), (1, 6), _NAPHTHALENE_GATE)


def _zigzag(sites: int) -> Array:
    index = np.arange(sites)
    positions: Array = _BOND * np.column_stack([index * math.sqrt(3) / 2, index % 2 / 2])
    return positions


def _molecule(positions: Array, contacts: tuple[int, int], gate: float) -> Model:
    return Model(Hamiltonian.from_terms(_terms(positions, gate)), chain_leads(*contacts))


def _terms(positions: Array, gate: float) -> Iterator[tuple[Monomial, float]]:
    """Hopping, U (n↑ − ½)(n↓ − ½), V_ij (n_i − 1)(n_j − 1) and gate × N, less a constant."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    ohno = _REPULSION / np.hypot(1, _REPULSION * distances / _COULOMB)
    levels = gate + _REPULSION / 2 - ohno.sum(axis=1)
    modes = list(product(range(len(positions)), SPINS))
    for mode in modes:
        yield ((mode,), (mode,)), float(levels[mode[0]])
    for i, j in combinations(modes, 2):
        yield ((i, j), (j, i)), float(ohno[i[0], j[0]])
        if i[1] == j[1] and distances[i[0], j[0]] < 1.1 * _BOND:
            yield ((i,), (j,)), _HOPPING
            yield ((j,), (i,)), _HOPPING


def _gate(model: Model) -> float:
    """The gate energy to add to an ungated molecule."""
    system = model.bind({"V": 0.0})
    spectrum = find_spectrum(system.hamiltonian, system.modes)
    half = len(system.labels) // 4
    neutral, anion = (spectrum.ground_energy((half + extra, half)) for extra in (0, 1))
    return _ANION_COST - (anion - neutral)
