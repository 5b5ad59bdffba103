"""Closed forms from the textbooks, for spins, oscillators, superconductors and their baths."""

import math

import numpy as np
import pytest
import sympy
from mixed_models import mixed_model
from plain_solver import EQUATIONS, PlainModel
from random_mixtures import random_mixture
from scipy import special

import ermea
from ermea.symbolic import Dagger, b, c, majoranas, n, spin

S = spin(0, s=sympy.S.Half)
OHMIC = ermea.Ohmic(1e-3, 4.0)
NOT_SECULAR = [name for name in EQUATIONS if name != "davies"]


def ohmic(w):
    return 1e-3 * w * math.exp(-w / 4.0)


@pytest.mark.filterwarnings("ignore::ermea.CutoffWarning")
@pytest.mark.filterwarnings("ignore::ermea.StrongCouplingWarning")
@pytest.mark.parametrize("seed", range(6))
def test_reservoirs_in_equilibrium_give_the_gibbs_state(seed):
    description = random_mixture(6000 + seed, "cold")
    for reservoir in description["leads"] + description["baths"]:
        reservoir.update(beta=1.5, mu=0.0, equation=None)
    state = ermea.solve(mixed_model(description), "davies", threshold=np.inf)
    gibbs = special.softmax(-1.5 * PlainModel(description).energy)
    assert state.states.population[np.argsort(state.states.energy)] == pytest.approx(gibbs)
    assert max(map(abs, state.heat_current.values())) < 1e-15


@pytest.mark.parametrize("s", [0.5, 1, 3.5, 20])
@pytest.mark.parametrize("beta", [0.7, math.inf])
def test_a_spin_follows_the_brillouin_function(s, beta):
    J = spin("J", s=sympy.Rational(s))
    model = ermea.Model(0.8 * J.z, baths=[ermea.Bosons("bath", [J.x / s], OHMIC, beta)])
    x = 0.8 * beta / 2
    moment = 0.5 / math.tanh(x) - (s + 0.5) / math.tanh((2 * s + 1) * x)
    assert ermea.solve(model, "davies").expect(J.z) == pytest.approx(moment, rel=1e-6)


@pytest.mark.parametrize("equation", NOT_SECULAR)
def test_resonance_fluorescence(equation):
    detuning, rabi, decay, dephasing = 0.3, 0.5, 0.4, 0.1
    baths = [ermea.Collapse("light", S.minus, decay), ermea.Collapse("noise", S.z, dephasing)]
    state = ermea.solve(ermea.Model(detuning * S.z + rabi * S.x, baths=baths), equation)
    width = (decay + dephasing) / 2
    saturation = rabi**2 * width / decay / (detuning**2 + width**2)
    assert state.expect(S.z) == pytest.approx(-0.5 / (1 + saturation))
    assert state.expect(S.minus) == pytest.approx(
        -rabi / 2 / (detuning - 1j * width) / (1 + saturation)
    )


@pytest.mark.parametrize("equation", NOT_SECULAR)
def test_a_driven_damped_oscillator_is_in_a_displaced_thermal_state(equation):
    a, detuning, drive, loss, quanta = b(0, levels=24), 0.3, 0.25, 0.2, 0.15
    baths = [
        ermea.Collapse("out", a, loss * (1 + quanta)),
        ermea.Collapse("in", Dagger(a), loss * quanta),
    ]
    model = ermea.Model(detuning * Dagger(a) * a + drive * (a + Dagger(a)), baths=baths)
    state, amplitude = ermea.solve(model, equation), -drive / (detuning - 0.5j * loss)
    assert state.expect(a) == pytest.approx(amplitude, rel=1e-5)
    assert state.expect(Dagger(a) * a) == pytest.approx(abs(amplitude) ** 2 + quanta, rel=1e-5)
    assert state.purity == pytest.approx(1 / (1 + 2 * quanta), rel=1e-5)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_heat_through_an_oscillator(equation):
    a, w = b(0, levels=60), 0.9
    baths = [ermea.Bosons("hot", [a], OHMIC, 1.0), ermea.Bosons("cold", [2 * a], OHMIC, 3.0)]
    state = ermea.solve(ermea.Model(w * Dagger(a) * a, baths=baths), equation)
    hot, cold = (1 / math.expm1(beta * w) for beta in (1.0, 3.0))
    heat = w * 2 * math.pi * ohmic(w) * 4 / 5 * (hot - cold)
    assert state.heat_current == pytest.approx({"hot": heat, "cold": -heat}, rel=1e-6)
    assert state.expect(Dagger(a) * a) == pytest.approx((hot + 4 * cold) / 5, rel=1e-5)
    assert state.current == state.noise == {}


def test_heat_through_a_two_level_system_is_rectified():
    def heat(left, right):
        baths = [ermea.Bosons("L", [2 * S.x], OHMIC, left), ermea.Bosons("R", [S.x], OHMIC, right)]
        return ermea.solve(ermea.Model(1.2 * S.z, baths=baths), "crb").heat_current["L"]

    for betas in ((0.5, 4.0), (4.0, 0.5)):
        left, right = (1 / math.expm1(1.2 * beta) for beta in betas)
        flow = (left - right) / (4 * (1 + 2 * left) + 1 + 2 * right)
        assert heat(*betas) == pytest.approx(1.2 * 2 * math.pi * ohmic(1.2) * flow)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_a_constraint_is_the_limit_of_a_huge_repulsion(equation):
    hop = 0.1 * sum(Dagger(c(0, s)) * c(1, s) for s in "ud")
    H = hop + Dagger(hop) + sum(e * n(k, s) for k, e in enumerate((0.2, -0.1)) for s in "ud")
    H += 0.3 * (n(0, "u") + n(0, "d")) * (n(1, "u") + n(1, "d"))
    leads = [
        ermea.Lead(name, [0.05 * c(k, s) for s in "ud"], ermea.Flat(20.0, 1.0), mu, 10.0)
        for k, (name, mu) in enumerate([("L", 0.8), ("R", -0.6)])
    ]
    limits = [ermea.AtMost(n(k, "u") + n(k, "d"), 1) for k in (0, 1)]
    constrained = ermea.solve(ermea.Model(H, leads, constraints=limits), equation)
    repulsion = 1e7 * sum(n(k, "u") * n(k, "d") for k in (0, 1))
    repelled = ermea.solve(ermea.Model(H + repulsion, leads), equation)
    assert len(constrained.levels.energy) == 9
    assert constrained.current == pytest.approx(repelled.current, rel=1e-5)
    assert constrained.noise == pytest.approx(repelled.noise, rel=1e-5)


def test_a_level_without_double_occupancy_at_a_large_bias():
    leads = [
        ermea.Lead(name, [v * c(s) for s in "ud"], ermea.Flat(50.0, 1.0), mu, math.inf)
        for name, v, mu in [("L", 0.01, 1.0), ("R", 0.03, -1.0)]
    ]
    limit = ermea.AtMost(n("u") + n("d"), 1)
    model = ermea.Model(0.1 * (n("u") + n("d")), leads, constraints=[limit])
    state, fill, empty = ermea.solve(model, "k1"), 4e-4 * math.pi, 18e-4 * math.pi
    assert state.current["L"] == pytest.approx(fill * empty / (fill + empty))
    assert state.fano["R"] == pytest.approx((fill**2 + empty**2) / (fill + empty) ** 2)


def test_franck_condon_factors_set_the_steps_of_the_current():
    """Fast phonons hold the oscillator in its ground state, between one electron and the next."""
    a, w, g = b(0, levels=30), 1.0, 1.3
    H = (0.1 + g * g * w) * n(0) + w * Dagger(a) * a + g * w * n(0) * (a + Dagger(a))
    leads = [
        ermea.Lead(name, [1e-6 * c(0)], ermea.WideBand(1.0), mu, math.inf)
        for name, mu in [("L", 2.5), ("R", -1.5)]
    ]
    phonons = ermea.Bosons("phonons", [a + Dagger(a)], ermea.Ohmic(1e-3, 4.0), math.inf)
    state = ermea.solve(ermea.Model(H, leads, [phonons]), "davies")
    fill, empty = (2e-12 * math.pi * special.pdtr(most, g * g) for most in (2, 1))
    assert state.current["L"] == pytest.approx(fill * empty / (fill + empty), rel=1e-5, abs=0)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_a_lead_on_one_majorana_mode(equation):
    """Every jump flips the level, in either direction, at rates that sum to a constant."""
    gamma, _ = majoranas(0)
    lead = ermea.Lead("N", [0.02 * gamma], ermea.WideBand(1.0), 0.35, 8.0)
    state = ermea.solve(ermea.Model(0.3 * n(0), [lead]), equation)
    above, below = (special.expit(8.0 * (0.35 - e)) for e in (0.3, -0.3))
    filled, rate = (above + 1 - below) / 2, 2 * math.pi * 0.02**2
    assert state.particles == pytest.approx(filled)
    assert state.current["N"] == pytest.approx(rate * (above + below - 1))


def test_a_spin_flip_on_a_dot_whose_spins_are_alike():
    """It leads from a sector whose states are stored to one that is only their mirror image."""
    lead = ermea.Lead("L", [0.1 * c(0), 0.1 * c(1)], ermea.WideBand(1.0), mu=0.0, beta=1.0)
    flip = ermea.Collapse("flip", Dagger(c(1)) * c(0), 0.1)
    model = ermea.Model(-25 * (n(0) + n(1)) + 60 * n(0) * n(1), [lead], baths=[flip])
    assert ermea.solve(model, "perlind").expect(n(1)) == pytest.approx(1, abs=1e-9)
