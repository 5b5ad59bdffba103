"""The dense solver that judges ermea at fourth order is right itself."""

import pytest
from cotunnelling_models import BANDS, FOURTH_ORDER_CASES, deviation, free_model, with_amplitudes
from mixed_models import mixed_model
from plain_cotunnelling import PlainCotunnelling
from plain_solver import PlainSolver

import ermea


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (case["model"]["fermions"] > 3))
        for name, case in FOURTH_ORDER_CASES.items()
    ],
)
def test_reference_values(name):
    case = FOURTH_ORDER_CASES[name]
    for run in case["runs"]:
        order, poles = (2 if run["equation"] == "k0" else 4), (80 if "wide" in name else 30)
        state = PlainCotunnelling(case["model"], poles, order).steady_state()
        for key, expected in run["expect"].items():
            assert getattr(state, key) == pytest.approx(expected, rel=case["rtol"])


def test_the_sum_over_poles_gives_k0_at_second_order():
    model = free_model(1, "both")
    state = PlainCotunnelling(model, order=2).steady_state()
    truth = PlainSolver(model, "k0").steady_state()
    assert state.sigma == pytest.approx(truth.sigma, abs=1e-7)
    assert deviation(state, truth, "energy_current") < 1e-6


@pytest.mark.parametrize("bands", BANDS)
def test_the_error_without_interactions_is_of_sixth_order(bands):
    models = [with_amplitudes(free_model(0, bands, modes=2), factor) for factor in (2, 1)]
    pairs = [
        (PlainCotunnelling(x, 60).steady_state(), ermea.landauer(mixed_model(x))) for x in models
    ]
    for key in ("current", "energy_current"):
        coarse, fine = (deviation(*pair, key) for pair in pairs)
        assert coarse / fine == pytest.approx(16, rel=0.1)
