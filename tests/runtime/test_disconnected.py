"""Models whose states fall into sets that the leads do not connect."""

import numpy as np
import pytest
import sympy
from scipy.special import expit

import ermea
from ermea.symbolic import Dagger, c, n

FLAT = ermea.Flat(50.0, 1 / (2 * np.pi))
SPINS = ("up", "down")


def hop(first, second):
    return Dagger(first) * second + Dagger(second) * first


def leads(left, right, bias, beta=5.0):
    return [
        ermea.Lead("L", left, FLAT, bias / 2, beta),
        ermea.Lead("R", right, FLAT, -bias / 2, beta),
    ]


@pytest.mark.parametrize("spectrum", ["dense", "krylov"])
@pytest.mark.parametrize("equation", ["crb", "davies"])
def test_ring_with_both_leads_on_its_mirror_axis(equation, spectrum):
    """The odd orbitals have a node at the leads, and stay as empty as in the ground state."""
    ring = sum(1.3 * n(k) - hop(c(k), c((k + 1) % 8)) for k in range(8))
    model = ermea.Model(ring, leads([0.03 * c(0)], [0.03 * c(0)], bias=1.3))
    with pytest.warns(ermea.SeveralSteadyStatesWarning):
        state = ermea.solve(model, equation, window=0.01, spectrum=spectrum)
    energies = 1.3 - 2 * np.cos(2 * np.pi * np.arange(5) / 8)
    even = (expit(5 * (0.65 - energies)) + expit(5 * (-0.65 - energies))).sum() / 2
    assert state.particles == pytest.approx(even + (energies[1:4] < 0).sum(), rel=1e-6)


def dimer(repulsion, bias=2.0):
    hamiltonian = sum(-0.5 * n(k, s) for k in (0, 1) for s in SPINS)
    hamiltonian -= sum(hop(c(0, s), c(1, s)) for s in SPINS)
    hamiltonian += repulsion * sum(n(k, "up") * n(k, "down") for k in (0, 1))
    return ermea.Model(hamiltonian, leads(*([0.03 * c(k, s) for s in SPINS] for k in (0, 1)), bias))


@pytest.mark.parametrize("equation", ["k0", "k2", "crb", "perlind"])
def test_repulsion_beyond_the_band_leaves_double_occupancy_empty(equation):
    secular = ermea.solve(dimer(100), "davies")
    state = ermea.solve(dimer(100), equation)
    assert state.current == pytest.approx(secular.current, rel=2e-3)
    curve = ermea.sweep(dimer(100, sympy.Symbol("V")), equation, {"V": np.linspace(1, 2, 9)})
    assert curve["particles"][-1].item() == pytest.approx(state.particles, rel=1e-9)


def test_evolution_keeps_its_trace_for_ever():
    run = ermea.evolve(dimer(2), "perlind", [1e6, 1e12, 1e18])
    assert run.trace == pytest.approx(1, abs=1e-12)
    assert run.current["L"] == pytest.approx(
        ermea.solve(dimer(2), "perlind").current["L"], rel=1e-9
    )
