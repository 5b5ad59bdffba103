"""The fourth order against reference values, the Landauer formula, and its own limits."""

import warnings

import numpy as np
import pytest
from cotunnelling_models import (
    BANDS,
    FOURTH_ORDER_CASES,
    anderson_dot,
    deviation,
    free_model,
    interacting_model,
    with_amplitudes,
    with_leads,
)
from mixed_checks import assert_reference_values
from mixed_models import mixed_model
from plain_operators import number, term

import ermea

FLOWS = ("current", "energy_current", "heat_current")
WIDE = {"kind": "wide", "density": 1.0}


def solve(description, equation="fourth_order", rtol=1e-9):
    return ermea.solve(mixed_model(description), equation, rtol=rtol)


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, slow))]


def largest(values):
    return max(map(abs, values.values()))


@pytest.mark.parametrize("name", FOURTH_ORDER_CASES)
def test_reference_values(name):
    case = FOURTH_ORDER_CASES[name]
    for run in case["runs"]:
        # Under k0, the serial double dot has a slightly negative population.
        action = "ignore" if run["equation"] == "k0" else "error"
        with warnings.catch_warnings(action=action, category=ermea.NegativePopulationWarning):
            state = solve(case["model"], run["equation"], case["rtol"] / 10)
        assert_reference_values(state, case["model"], run, case["rtol"])


@pytest.mark.parametrize("bands", BANDS)
@pytest.mark.parametrize("seed", seeds(3, 30))
def test_the_error_without_interactions_falls_sixteenfold(seed, bands):
    assert_sixteenfold(free_model(seed, bands))


@pytest.mark.parametrize("modes", [5, pytest.param(6, marks=pytest.mark.slow)])
def test_the_same_with_hundreds_of_unknowns(modes):
    assert_sixteenfold(free_model(0, "both", modes))


def assert_sixteenfold(model):
    models = [with_amplitudes(model, factor) for factor in (0.5, 0.25)]
    pairs = [(solve(x), ermea.landauer(mixed_model(x))) for x in models]
    for key in FLOWS:
        coarse, fine = (deviation(*pair, key) for pair in pairs)
        assert coarse / fine == pytest.approx(16, rel=0.1), key
    for state, _ in pairs:
        for flows in (state.current, state.energy_current):
            assert abs(sum(flows.values())) < 1e-8 * largest(flows)


@pytest.mark.parametrize("bands", BANDS)
@pytest.mark.parametrize("seed", seeds(1, 10))
def test_currents_in_equilibrium_are_of_sixth_order(seed, bands):
    """Halving the amplitudes divides a term of fourth order by 16, and one of sixth by 64."""
    model = with_leads(interacting_model(seed, bands), lambda _: {"mu": 0.3, "beta": 2.0})
    coarse, fine = (solve(with_amplitudes(model, x), rtol=1e-6) for x in (0.5, 0.25))
    for key in FLOWS:
        assert largest(getattr(fine, key)) < largest(getattr(coarse, key)) / 32 + 1e-15, key


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_a_wide_band_is_the_limit_of_a_lorentzian(seed):
    """The leads' widths differ, and so do their temperatures: no ratio of them may be left."""
    model = interacting_model(seed, "wide")

    def with_width(width):
        def lorentzian(lead):
            own = width * (1 + 2 * "LRT".index(lead["name"]))
            return {"band": lead["band"] | {"kind": "lorentzian", "half_width": own}}

        return solve(with_leads(model, lorentzian))

    wide, near, nearer = solve(model), with_width(1e4), with_width(1e6)
    for key in FLOWS:
        assert deviation(nearer, wide, key) < min(deviation(near, wide, key) / 50, 1e-6), key


@pytest.mark.parametrize("frequency", [0, 1, 4])
def test_a_pole_of_the_band_on_a_matsubara_frequency(frequency):
    def with_pole(offset):
        def band(lead):
            width = (2 * frequency + 1) * np.pi / lead["beta"] * (1 + offset)
            return {"band": lead["band"] | {"half_width": width, "center": lead["mu"]}}

        def fixed(lead):
            return {"band": lead["band"] | {"follows_mu": False}}

        model = with_leads(interacting_model(0, "lorentzian", "pairing"), fixed)
        return solve(with_leads(model, band))

    below, above = with_pole(-1e-4), with_pole(1e-4)
    for offset in (0, 1e-12, 1e-8, 2e-6):
        state, share = with_pole(offset), 0.5 + offset / 2e-4
        for key in FLOWS:
            first, last = getattr(below, key), getattr(above, key)
            line = {name: first[name] + share * (last[name] - first[name]) for name in first}
            assert getattr(state, key) == pytest.approx(line, abs=1e-7 * largest(line)), offset


@pytest.mark.parametrize("unit", [1e-23, 1e-6, 1e12])
def test_any_unit_of_energy(unit):
    def converted(lead):
        powers = {"density": -1, "half_width": 1, "center": 1}
        band = {k: x * unit ** powers[k] if k in powers else x for k, x in lead["band"].items()}
        return {"band": band, "mu": lead["mu"] * unit, "beta": lead["beta"] / unit}

    model = interacting_model(1, "both")
    other = with_leads(with_amplitudes(model, unit), converted)
    other["hamiltonian"] = [term(unit * number(v), *word) for v, word in model["hamiltonian"]]
    state, truth = solve(other), solve(model)
    for key, power in zip(FLOWS, (1, 2, 2), strict=True):
        found = {name: x / unit**power for name, x in getattr(state, key).items()}
        assert found == pytest.approx(getattr(truth, key), rel=1e-8), key
    assert state.cotunnelling == pytest.approx(truth.cotunnelling, rel=1e-5)


@pytest.mark.parametrize(("level", "rtol"), [(30.0, 1e-6), (300.0, 1e-6), (1e4, 1e-4)])
def test_elastic_cotunnelling_through_a_distant_level(level, rtol):
    """Landauer's transmission is Γ_L Γ_R / (ε − level)², which has no term of second order."""
    leads = [
        {"name": name, "channels": [[[0, 0.02]]], "band": WIDE, **own}
        for name, own in (("L", {"mu": 1.0, "beta": 1.0}), ("R", {"mu": -2.0, "beta": 3.0}))
    ]
    model = {"fermions": 1, "hamiltonian": [term(level, ("c+", 0), ("c", 0))], "leads": leads}
    state, exact = solve(model, rtol=rtol), ermea.landauer(mixed_model(model))
    assert deviation(state, exact, "current") < 1e-6
    assert deviation(state, exact, "heat_current") < rtol
    # The energy current cancels to a hundredth of the current times the bias.
    assert deviation(state, exact, "energy_current") < 10 * rtol


@pytest.mark.parametrize("gate", [0.0, 15.0])
def test_a_blockade_without_bias_gives_no_current_and_no_warning(gate):
    model = with_leads(anderson_dot(100, 20, 0), lambda _: {"mu": gate, "band": WIDE})
    assert largest(solve(model, rtol=1e-6).current) < 1e-17


def test_the_size_of_the_fourth_order():
    model = interacting_model(2, "both")
    fourth, second = solve(model), solve(model, "k0")
    assert fourth.cotunnelling == pytest.approx(deviation(fourth, second, "current"), rel=1e-5)
