"""A solve of second order estimates the cotunnelling that it leaves out."""

import math

import numpy as np
import pytest
from mixed_models import mixed_model
from plain_cotunnelling import PlainCotunnelling
from plain_operators import term

import ermea
from ermea.examples import benzene, spinless_benzene
from ermea.runtime import state as state_module
from ermea.symbolic import Dagger, b, c, n

WIDTH = 0.1
AMPLITUDE = math.sqrt(WIDTH / (2 * math.pi))
WIDE = ermea.WideBand(density=1.0)
DOT = -25 * (n(0) + n(1)) + 60 * n(0) * n(1)


def leads(operators, bias, beta=1.0, band=WIDE):
    channels = [AMPLITUDE * x for x in operators]
    return [ermea.Lead(x, channels, band, s * bias / 2, beta) for x, s in (("L", 1), ("R", -1))]


def dot(bias, hamiltonian=DOT, baths=(), **lead):
    return ermea.Model(hamiltonian, leads([c(0), c(1)], bias, **lead), baths=baths)


def left_out(state):
    return state.cotunnelling * abs(state.current["L"])


def anderson_conductance(hole=25, electron=35):
    """Through the empty dot, through the full one, and with a spin flip through both."""
    return WIDTH**2 / (2 * math.pi) * (hole**-2 + electron**-2 + (1 / hole + 1 / electron) ** 2)


@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind", "davies"])
def test_anderson_dot(equation):
    state = ermea.solve(dot(2.0), equation)
    assert left_out(state) == pytest.approx(2 * anderson_conductance(), rel=0.05)
    assert "cotunnelling would dominate" in repr(state)
    assert state.warnings == ()


@pytest.mark.parametrize("beta", [1.0, 5.0])
@pytest.mark.parametrize(
    "band",
    [
        WIDE,
        ermea.Flat(80.0, 1.0),
        ermea.Chain(30.0),
        ermea.Lorentzian(half_width=4.0, density=1.0, center=1.0),
        ermea.Tabulated([-50.0, 0.0, 60.0], [0.0, 1.0, 0.5]),
    ],
    ids=lambda band: type(band).__name__,
)
def test_a_free_level_in_any_band(band, beta):
    model = ermea.Model((3 + 12 / beta) * n(0), leads([c(0)], 6.0, beta, band))
    state = ermea.solve(model, "crb")
    exact = ermea.landauer(model).current["L"] - state.current["L"]
    assert left_out(state) == pytest.approx(exact, rel=0.3)


def test_paths_interfere():
    """Between two levels their amplitudes add or cancel, by the sign of one contact."""
    found = []
    for sign in (1, -1):
        left, right = leads([c(0) + c(1)], 2.0)[0], leads([c(0) + sign * c(1)], 2.0)[1]
        model = ermea.Model(-20 * n(0) + 25 * n(1), [left, right])
        found.append(left_out(ermea.solve(model, "perlind")))
        assert found[-1] == pytest.approx(ermea.landauer(model).current["L"], rel=0.3)
    assert found[1] > 30 * found[0]


def two_modes(levels, bias, left=((1, 0), (0, 1)), right=((1, 0), (0, 1)), hot=1.0):
    def lead(name, rows, mu, beta):
        channels = [[term(AMPLITUDE * v, ("c", k)) for k, v in enumerate(x) if v] for x in rows]
        band = {"kind": "lorentzian", "half_width": 100.0, "density": 1.0, "center": 0.0}
        return {"name": name, "channels": channels, "band": band, "mu": mu, "beta": beta}

    hamiltonian = [term(level, ("c+", k), ("c", k)) for k, level in enumerate(levels)]
    hamiltonian.append(term(60.0, ("c+", 0), ("c", 0), ("c+", 1), ("c", 1)))
    contacts = [lead("L", left, bias / 2, 1 / hot), lead("R", right, -bias / 2, 1.0)]
    return {"fermions": 2, "hamiltonian": hamiltonian, "leads": contacts}


@pytest.mark.parametrize(
    "description",
    [
        pytest.param(two_modes((-7, -7), 2.0), id="edge of the diamond"),
        pytest.param(two_modes((-21, -29), 14.0), id="inelastic"),
        pytest.param(two_modes((-15, -35), 36.0), id="sequential from the excited state"),
        pytest.param(two_modes((-20, -20), 0.0, hot=1.3), id="thermal bias"),
        pytest.param(two_modes((0, 0), 30.0, right=[(0.8, 0.6j)]), id="dark state"),
        pytest.param(two_modes((0, -22), 16.0, [(1, 0.5)], [(1, 0.2)]), id="trap"),
    ],
)
def test_against_the_fourth_order(description):
    state = ermea.solve(mixed_model(description), "k0")
    fourth = PlainCotunnelling(description, poles=24).steady_state().current["L"]
    assert 0.6 < left_out(state) / abs(fourth - state.current["L"]) < 1.6


@pytest.mark.parametrize("beta", [1.0, math.inf])
def test_sequential_tunnelling_gets_no_remark(beta):
    state = ermea.solve(dot(90.0, beta=beta), "perlind")
    assert state.cotunnelling < 0.02
    assert "cotunnelling" not in repr(state)


def test_blockade_at_zero_temperature():
    for bias in (0.0, 2.0):
        state = ermea.solve(ermea.Model(5 * n(0), leads([c(0)], bias, math.inf)), "crb")
        assert state.cotunnelling == math.inf
        assert "cotunnelling would dominate" in repr(state)


@pytest.mark.parametrize("level", [0.0, 7.0, 15.0])
def test_without_a_bias_it_is_that_of_the_conductance(level):
    at_rest, biased = (
        ermea.solve(ermea.Model(level * n(0), leads([c(0)], bias)), "crb") for bias in (0.0, 1e-4)
    )
    assert at_rest.cotunnelling == pytest.approx(biased.cotunnelling, rel=0.01)
    assert ("cotunnelling" in repr(at_rest)) == (level > 0)


def test_a_thermal_bias_that_drives_no_current():
    cold, hot = leads([c(0), c(1)], 0.0)[0], leads([c(0), c(1)], 0.0, 0.8)[1]
    model = ermea.Model(DOT - 5 * (n(0) + n(1)), [cold, hot])
    assert 1e3 < ermea.solve(model, "crb").cotunnelling < math.inf


def test_nothing_to_carry():
    alone = ermea.Model(DOT, leads([c(0), c(1)], 2.0)[:1])
    apart = ermea.Model(DOT, [leads([c(0)], 2.0)[0], leads([c(1)], 2.0)[1]])
    pumped = ermea.Model(n(0), [], baths=[ermea.Collapse("loss", c(0), 0.1)])
    for model in (alone, apart, pumped):
        state = ermea.solve(model, "perlind")
        assert state.cotunnelling == 0
        assert "cotunnelling" not in repr(state)


def test_andreev_reflection_from_one_lead():
    level, gap, mu = 20.0, 5.0, 2.0
    hamiltonian = level * (n(0) + n(1)) + gap * (c(0) * c(1) + Dagger(c(0) * c(1)))
    state = ermea.solve(ermea.Model(hamiltonian, leads([c(0), c(1)], 2 * mu)[:1]), "davies")
    reflection = (WIDTH * gap / (level**2 + gap**2)) ** 2
    assert left_out(state) == pytest.approx(2 * reflection * 2 * mu / (2 * math.pi), rel=0.1)


def test_a_bath_empties_the_state_that_cotunnelling_fills():
    field = 4 * (n(0) - n(1))
    flip, ohmic = Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0), ermea.Ohmic(1e-3, 100.0, 1)
    relaxing = [ermea.Bosons("phonons", [flip], ohmic, 1.0)]
    state = ermea.solve(dot(14.0, DOT + field, relaxing), "perlind")
    elastic = 14 * (29**-2 + 39**-2)
    inelastic = (14 - 8) * (1 / 25 + 1 / 35) ** 2
    expected = WIDTH**2 / (2 * math.pi) * (elastic + inelastic)
    assert left_out(state) == pytest.approx(expected, rel=0.1)


def test_bundled_sectors():
    """A cavity that the level does not touch makes many sectors, and changes nothing."""
    cavity = b("cavity", levels=12)
    loss = [ermea.Collapse("loss", cavity, 0.1)]
    state = ermea.solve(dot(2.0, DOT + 3 * Dagger(cavity) * cavity, loss), "perlind")
    assert state._outcome.problem.modulus
    assert left_out(state) == pytest.approx(2 * anderson_conductance(), rel=0.05)


def test_states_that_are_not_computed():
    dense, sparse = (
        ermea.solve(benzene(), "perlind", {"V": 0.1}, window=0.1, spectrum=method)
        for method in ("dense", "krylov")
    )
    assert sparse._solution.generator.approximate
    assert sparse.cotunnelling == pytest.approx(dense.cotunnelling, rel=0.25)


@pytest.mark.parametrize("bias", [1.0, 2.0, 3.6])
def test_molecules_that_conduct(bias):
    for model in (benzene(), spinless_benzene()):
        assert ermea.solve(model, "perlind", {"V": bias}, window=0.1).cotunnelling < 0.3


def test_it_waits_until_asked_and_never_spoils_a_repr(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(state_module, "cotunnelling_share", fail)
    state = ermea.solve(dot(2.0), "crb")
    assert "cotunnelling" not in repr(state)
    with pytest.raises(MemoryError):
        np.isfinite(state.cotunnelling)
