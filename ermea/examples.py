"""The models of the paper. Energies are in eV, and the parameter `V` is the bias."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import sympy
from scipy.linalg import circulant

from ermea.model import Lead, Model
from ermea.runtime.bands import Chain
from ermea.symbolic import Dagger, c, n
from ermea.symbolic.modes import Label

__all__ = ["benzene", "chain_leads", "spinless_benzene", "three_sites"]

SPINS = ("up", "down")


def chain_leads(
    left: int, right: int, *, spins: Sequence[str] = SPINS, coupling: complex | sympy.Expr = 0.1
) -> list[Lead]:
    """Two chains with hopping 6 and β = 20 on the given sites: L at −V/2, and R at V/2.

    With `spins=()` the sites are spinless.
    """
    bias = sympy.Symbol("V", real=True)
    return [
        Lead(
            name,
            channels=[coupling * c(site, spin) for spin in spins] or [coupling * c(site)],
            band=Chain(hopping=6.0),
            mu=sign * bias / 2,
            beta=20.0,
        )
        for name, site, sign in (("L", left, -1), ("R", right, 1))
    ]


def benzene(*, asymmetry: float = 0.1) -> Model:
    """Six sites with spin, contacted in meta position.

    `asymmetry` is added to the repulsion on the last site. It lifts the degeneracies.
    """
    modes = [(site, spin) for spin in SPINS for site in range(6)]
    return Model(_ring(modes, asymmetry), chain_leads(0, 2))


def spinless_benzene(*, coupling: complex | sympy.Expr = 0.1) -> Model:
    """The spin-up half of `benzene`."""
    modes = [(site,) for site in range(6)]
    return Model(_ring(modes, 0.0), chain_leads(0, 2, spins=(), coupling=coupling))


def three_sites(
    *, interaction: float | sympy.Expr = -1.7, coupling: complex | sympy.Expr = 0.1
) -> Model:
    """A spinless chain with two low sites, which the leads touch, and a high one."""
    hamiltonian = n(0) + n(1) + 6 * n(2)
    hamiltonian += -0.1 * sum(Dagger(c(i)) * c(i + 1) + Dagger(c(i + 1)) * c(i) for i in range(2))
    hamiltonian += interaction * sum(n(i) * n(j) for i, j in combinations(range(3), 2))
    return Model(hamiltonian, chain_leads(0, 1, spins=(), coupling=coupling))


def _ring(modes: Sequence[Label], asymmetry: float) -> sympy.Expr:
    """Σ T_ij c†_i c_j + Σ U_ij (n_i n_j − (n_i + n_j)/2)/2, over all pairs of modes."""
    hopping = circulant([-3.8, -2.0, -0.3, 0.0, -0.3, -2.0])
    repulsion = circulant([8.0, 5.0, 3.0, 2.0, 3.0, 5.0]) + np.diag([0, 0, 0, 0, 0, asymmetry])
    kinetic = [
        hopping[i[0], j[0]] * Dagger(c(*i)) * c(*j)
        for i, j in product(modes, repeat=2)
        if i[1:] == j[1:]
    ]
    interaction = [
        repulsion[i[0], j[0]] * (n(*i) * n(*j) - (n(*i) + n(*j)) / 2)
        for i, j in combinations(modes, 2)
    ]
    return sympy.Add(*kinetic, *interaction)
