"""Warnings where the series in the coupling fails, and none where it holds."""

import math

import numpy as np
import pytest
import sympy
from cotunnelling_models import FOURTH_ORDER_CASES, free_model, with_amplitudes
from mixed_models import mixed_model

import ermea
from ermea.runtime.analysis import kondo
from ermea.runtime.analysis.diagnostics import doubts
from ermea.symbolic import Dagger, c, n, spin

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")

E, U, B, V, T, G = sympy.symbols("E U B V T G", real=True)


def leads(operators, shares=(0.5, 0.5)):
    """Together they give each operator the width G."""
    return [
        ermea.Lead(
            name,
            [sympy.sqrt(share * G / (2 * sympy.pi)) * x for x in operators],
            ermea.WideBand(density=1.0),
            sign * V / 2,
            1 / T,
        )
        for name, sign, share in zip("LR", (1, -1), shares, strict=True)
    ]


DOT = (E + B / 2) * n(0) + (E - B / 2) * n(1) + U * n(0) * n(1)
ANDERSON = ermea.Model(DOT, leads([c(0), c(1)]))
POINT = {"E": -25.0, "U": 60.0, "B": 0.0, "V": 0.0, "T": 1.0, "G": 6.0}


def kinds(model=ANDERSON, equation="fourth_order", **changes):
    return {type(x) for x in ermea.solve(model, equation, POINT | changes).warnings}


def logarithm(model=ANDERSON, **changes):
    solution = ermea.solve(model, "fourth_order", POINT | changes)._solution
    return float(kondo.kondo_logarithm(solution.generator, solution.x))


def haldane(width, level=-25.0, repulsion=60.0):
    exponent = math.pi * level * (level + repulsion) / (width * repulsion)
    return math.sqrt(width * repulsion) / 2 * math.exp(exponent)


@pytest.mark.parametrize("name", FOURTH_ORDER_CASES)
def test_reference_cases_are_quiet(name):
    model = mixed_model(FOURTH_ORDER_CASES[name]["model"])
    assert ermea.solve(model, "fourth_order").warnings == ()


@pytest.mark.parametrize("width", [0.2, 1.0])
@pytest.mark.parametrize("bias", [0.0, 14.0, 50.0])
def test_a_weakly_coupled_dot_is_quiet(width, bias):
    assert kinds(G=width, V=bias) == set()


def test_a_population_may_be_negative_by_as_much_as_the_virtual_states_hold():
    state = ermea.solve(ANDERSON, "fourth_order", POINT | {"G": 0.2, "B": 20.0, "V": 14.0})
    assert state.lowest_eigenvalue < -2e-4
    assert state.warnings == ()
    generator, x = state._solution.generator, state._solution.x.copy()
    x[x.argmin()] *= 10
    found = [doubt.category for doubt in doubts(generator, x, 1e-6) if doubt.value]
    assert found == [ermea.NegativePopulationWarning]


def test_widths_above_the_temperature_matter_only_near_a_resonance():
    with pytest.warns(ermea.StrongCouplingWarning, match="at fourth order too"):
        ermea.solve(ANDERSON, "fourth_order", POINT | {"E": 1.0, "G": 2.0})
    far = {"E": 25.0, "G": 2.0, "V": 1.0}
    assert kinds(**far) == set()
    assert kinds(equation="k0", **far) == {ermea.StrongCouplingWarning}


def test_a_virtual_state_is_not_populated():
    """From it, the second level lies at μ."""
    hamiltonian = E * n(0) + (U + B) * n(1) - U * n(0) * n(1)
    model = ermea.Model(hamiltonian, leads([c(0), c(1)]))
    state = ermea.solve(model, "fourth_order", POINT | {"E": 25.0, "G": 2.0, "V": 0.0})
    assert state.expect(n(0) * (1 - n(1))) > 0.005
    assert state.warnings == ()


@pytest.mark.parametrize("width", [2.0, 4.0, 10.0])
@pytest.mark.parametrize("factor", [0.1, 1.0, 5.0])
def test_near_the_kondo_temperature(width, factor):
    assert ermea.KondoWarning in kinds(G=width, T=factor * haldane(width))


@pytest.mark.parametrize("repulsion", [60.0, -60.0])
def test_the_logarithm_is_that_of_schrieffer_and_wolff(repulsion):
    """An attraction makes the empty and the full dot degenerate, with the same exchange."""
    exchange = 4 * 4.0 / (np.pi * 60)
    found = logarithm(E=-repulsion / 2, U=repulsion, G=4.0, T=1e-2)
    assert found == pytest.approx(exchange * np.log(30 / 1e-2), rel=1e-3)


@pytest.mark.parametrize(
    "change", [{"B": 5.0}, {"V": 5.0}, {"T": 5.0}, {"E": 25.0}, {"E": -85.0}, {"U": 0.0}], ids=str
)
def test_what_ends_the_kondo_effect(change):
    assert ermea.KondoWarning in kinds(T=0.01)
    assert ermea.KondoWarning not in kinds(**{"T": 0.01} | change)


@pytest.mark.parametrize("change", [{"B": 0.01}, {"V": 0.01}], ids=str)
def test_a_field_or_a_bias_below_the_kondo_temperature_does_not(change):
    assert haldane(6.0) > 0.004
    assert ermea.KondoWarning in kinds(T=1e-4, **change)


def test_nor_does_the_bias_of_a_weak_probe():
    model = ermea.Model(DOT, leads([c(0), c(1)], (1.0, 1e-4)))
    assert ermea.KondoWarning in kinds(model, T=0.01, V=5.0)


def test_a_degeneracy_that_the_leads_cannot_flip():
    local = spin("S", s=sympy.Rational(1, 2))
    coupled = ermea.Model(DOT + 20 * local.z * (n(0) + n(1)), leads([c(0), c(1)]))
    assert logarithm(coupled, E=30.0, T=1e-3) == 0


def test_orbitals_in_any_basis():
    rotated = [(c(0) + sympy.I * c(1)) / sympy.sqrt(2), (c(0) - sympy.I * c(1)) / sympy.sqrt(2)]
    mixed = ermea.Model(DOT + 1e-4 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)), leads(rotated))
    assert logarithm(mixed, T=0.01) == pytest.approx(logarithm(T=0.01), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_free_electrons_have_no_logarithm(seed, monkeypatch):
    monkeypatch.setattr(kondo, "LARGE_LOGARITHM", 0.0)
    monkeypatch.setattr(kondo, "_WIDTHS", 1e3)
    model = mixed_model(with_amplitudes(free_model(seed, "both"), 3.0))
    solution = ermea.solve(model, "fourth_order")._solution
    assert kondo.kondo_logarithm(solution.generator, solution.x) < 1e-12


def test_a_sweep_stores_what_its_points_warn_of():
    axes = {"E": [-85.0, -40.0, -25.0, 25.0], "V": [0.0, 5.0], "B": [0.0, 5.0]}
    fixed = {"U": 60.0, "T": 0.01, "G": 6.0}
    with pytest.warns(ermea.KondoWarning, match="at 2 of 16 points"):
        result = ermea.sweep(ANDERSON, "fourth_order", axes | fixed)
    for level in axes["E"]:
        alone = ermea.solve(ANDERSON, "fourth_order", POINT | fixed | {"E": level}).warnings
        stored = result["warning"].sel(E=level, V=0.0, B=0.0).item()
        assert stored == "\n".join(f"{type(x).__name__}: {x}" for x in alone)
