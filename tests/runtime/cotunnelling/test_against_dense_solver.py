"""Interacting models at fourth order, against a solver that shares no code with ermea."""

import math

import numpy as np
import pytest
from cotunnelling_models import (
    BANDS,
    FEATURES,
    anderson_dot,
    deviation,
    interacting_model,
    with_leads,
)
from mixed_checks import assert_same_state
from mixed_models import mixed_model
from plain_cotunnelling import PlainCotunnelling
from plain_operators import term
from random_mixtures import random_mixture

import ermea

# A model is compared as it stands, however its oscillator is cut and however strong its leads are.
pytestmark = [
    pytest.mark.filterwarnings(f"ignore::ermea.{name}Warning")
    for name in ("Cutoff", "NegativePopulation", "StrongCoupling")
]


def assert_same(description, poles, rtol):
    """The dense solver has the energy currents of a wide band to about 1e-5 only."""
    state = ermea.solve(mixed_model(description), "fourth_order", rtol=1e-8)
    truth = PlainCotunnelling(description, poles).steady_state()
    assert state.current == pytest.approx(truth.current, rel=rtol, abs=1e-13)
    is_wide = any(lead["band"]["kind"] == "wide" for lead in description["leads"])
    assert_same_state(state, truth, 2e-5 if is_wide else rtol)


def assert_within_error(state, truth):
    """The dense solver is good to 1e-9 on Lorentzian leads."""
    assert deviation(state, truth, "current") <= state.error + 1e-9
    assert abs(state.particles / truth.particles - 1) <= state.error + 1e-9


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature(feature):
    assert_same(interacting_model(0, "both", feature), poles=40, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("bands", BANDS)
@pytest.mark.parametrize("seed", [1, 2])
def test_each_feature_on_each_band(seed, bands, feature):
    assert_same(interacting_model(seed, bands, feature), poles=80, rtol=2e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*relax too slowly")  # The comparison still has to hold.
@pytest.mark.parametrize("seed", range(30))
def test_random_mixtures(seed):
    """They have constraints, dressed and Majorana channels, and baths with their own equations."""

    def supported(lead):
        band = lead["band"]
        if band["kind"] not in ("wide", "lorentzian"):
            band = {"kind": "lorentzian", "half_width": 3.0, "density": 0.7, "center": -0.2}
        return {"band": band, "beta": min(lead["beta"], 4.0), "equation": None}

    model = with_leads(random_mixture(seed, states=(4, 12)), supported)
    assert_same(model, poles=80, rtol=1e-7)


@pytest.fixture(scope="module")
def cold():
    """Three modes whose upper states are hardly populated, and its dense solution."""
    model = with_leads(interacting_model(0, "lorentzian"), lambda lead: {"beta": 2 * lead["beta"]})
    model["hamiltonian"] += [term(3.0, ("c+", 2), ("c", 2))]
    return mixed_model(model), PlainCotunnelling(model, 60).steady_state()


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6, 1e-9])
def test_the_error_covers_the_expansion_of_the_fermi_function(cold, rtol):
    model, truth = cold
    state = ermea.solve(model, "fourth_order", rtol=rtol)
    assert state.error <= rtol
    assert_within_error(state, truth)


def test_the_error_covers_a_threshold(cold):
    model, truth = cold
    costs = np.sort(ermea.solve(model, "fourth_order", threshold=math.inf).levels.cost)
    deviations = []
    for threshold in (costs[1:] + costs[:-1])[1:] / 2:
        state = ermea.solve(model, "fourth_order", threshold=threshold)
        assert_within_error(state, truth)
        deviations.append(deviation(state, truth, "current"))
    assert deviations[-1] < deviations[0] / 100


@pytest.mark.parametrize(
    ("repulsion", "field", "bias"),
    [
        (100, 20, 30),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(80, 20, 30), (100, 20, 24), (100, 4, 10), (140, 20, 30), (200, 0, 30)]
        ),
    ],
)
def test_a_spin_that_only_cotunnelling_flips(repulsion, field, bias):
    """The second order's rates are many decades below the fourth's, and may cost no digits."""
    model = anderson_dot(repulsion, field, bias)
    state = ermea.solve(mixed_model(model), "fourth_order", rtol=1e-8)
    assert_within_error(state, PlainCotunnelling(model, 100).steady_state())
