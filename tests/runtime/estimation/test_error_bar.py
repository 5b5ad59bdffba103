"""`state.error` covers the true error, and `rtol` controls it."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from error_study import mixed_trial, summary, trial, true_error
from models import CASES, model_of
from random_models import FAMILIES, SLOW_FAMILIES, SQUARE, TRIANGLE, dots, random_model

import ermea
from ermea.examples import benzene, chain_leads
from ermea.symbolic import Dagger, c, n


def assert_error_bars_hold(trials):
    report = summary(trials)
    assert sum(t.truncated for t in trials) > len(trials) / 2, report
    assert sum(t.error <= t.estimate for t in trials) >= 0.995 * len(trials), report
    assert all(t.error <= 10 * t.estimate for t in trials), report
    assert all(t.error <= t.rtol or (t.warned and t.family in SLOW_FAMILIES) for t in trials), (
        report
    )


def test_random_models():
    assert_error_bars_hold([trial(seed) for seed in range(80)])


def test_random_models_with_slow_modes():
    assert_error_bars_hold([trial(seed, SLOW_FAMILIES) for seed in range(1, 36) if seed % 7])


@pytest.mark.slow
def test_fifteen_hundred_random_models():
    assert_error_bars_hold([trial(seed, FAMILIES + SLOW_FAMILIES) for seed in range(8000, 9500)])


def test_random_models_with_baths():
    assert_error_bars_hold([mixed_trial(seed) for seed in (1, 11, 14, 16, 21, 36, 45, 62)])


@pytest.mark.slow
def test_many_random_models_with_baths():
    assert_error_bars_hold([mixed_trial(seed) for seed in range(100, 220)])


@pytest.mark.parametrize("options", [{}, {"window": 0.02}, {"window": 0.02, "spectrum": "krylov"}])
@pytest.mark.parametrize("t", [1e-3, 1e-4])
def test_square_of_dots_whose_hopping_is_as_weak_as_the_leads(t, options):
    model = model_of(dots(SQUARE, (0, 1), t, -2.3, 1.5))
    state = ermea.solve(model, "perlind", **options)
    full = ermea.solve(model, "perlind", window=options.get("window"), threshold=np.inf)
    assert true_error(state, full) <= state.error + full.error
    assert state.error <= 1e-6


@pytest.mark.filterwarnings("ignore::ermea.ConvergenceWarning")
@pytest.mark.parametrize(
    ("t", "right"),
    [(0.001, 0.0001086735919818), (0.0001, 1.6629211736142e-06), (3e-05, 1.503508654038e-07)],
)
def test_rounding_that_slow_modes_magnify(t, right):
    """The right values come from eigenvectors of 40 digits, and K in extended precision."""
    model = model_of(dots(SQUARE, (0, 1), t, -2.3, 1.5))
    state = ermea.solve(model, "perlind", window=0.02, threshold=np.inf)
    assert abs(state.current["L"] / right - 1) <= min(state.error, 1e-7)


@pytest.mark.parametrize("options", [{}, {"threshold": np.inf}], ids=str)
def test_a_current_that_rounding_decides_gives_a_warning(options):
    """It rests on splittings of t⁴/U³, which double precision cannot hold."""
    with pytest.warns(ermea.ConvergenceWarning, match="Rounding"):
        state = ermea.solve(
            model_of(random_model(437, 8, "strong repulsion", True)), "crb", window=0.01, **options
        )
    assert abs(state.current["L"] / 8.3102076839e-11 - 1) < state.error < 0.1


def test_slow_modes_that_an_iteration_or_the_horizon_can_miss():
    for case in (trial(seed, SLOW_FAMILIES) for seed in (275, 475, 535, 898, 965, 1003)):
        assert case.error <= case.estimate, case


def test_a_lamb_shift_that_drowns_the_rates_of_a_cold_doublet_gives_a_warning():
    model = model_of(dots(TRIANGLE, (0, 1), 0.3, -3.1, 0.05))
    assert ermea.solve(model, "davies").warnings == ()
    cold = ermea.Model(model.hamiltonian, [replace(lead, beta=60.0) for lead in model.leads])
    with pytest.warns(ermea.ErmeaWarning):
        ermea.solve(cold, "davies")
    assert ermea.solve(cold, "davies", lamb_shift=False).warnings == ()


@pytest.mark.parametrize(("beta", "right"), [(120, 5.86133e-24), (200, 2.99878e-37)])
def test_fluxes_through_coherences_that_cancel_in_a_cold_blockade(beta, right):
    """The right currents come from a solver with 70 digits."""
    hop = 0.1 * sum(Dagger(c(0, s)) * c(1, s) for s in "ud")
    H = hop + Dagger(hop) + sum(3 * n(k, "u") * n(k, "d") for k in (0, 1))
    H += sum((sympy.Symbol("g") - e) * n(k, s) for k, e in enumerate((0.7, 0.65)) for s in "ud")
    leads = [
        ermea.Lead(name, [v * c(k, s) for s in "ud"], ermea.Flat(100, 1), mu, beta)
        for k, (name, v, mu) in enumerate([("L", 0.02, 0.2), ("R", 0.01, -0.2)])
    ]
    model = ermea.Model(H, leads)
    with pytest.warns(ermea.ErmeaWarning):
        curve = ermea.sweep(model, "crb", {"g": np.arange(9) / 1e3}, lamb_shift=False)
    assert all("ConvergenceWarning" in text for text in curve["warning"].values)
    assert abs(right / curve["current"].values[0, 0] - 1) < curve["error"].values[0]


@pytest.mark.parametrize("seed", [4759, 6589, 8373])
def test_rounding_that_no_slow_mode_announces(seed):
    case = trial(seed, FAMILIES + SLOW_FAMILIES)
    assert case.error <= case.estimate, case


def test_blockade_currents_that_rest_on_differences_of_lamb_shifts():
    for case in map(trial, (913, 953, 1129)):
        assert case.error <= case.estimate, case


def test_tiny_leak_into_a_shelved_level_is_a_large_error():
    model = model_of(CASES["shelved_level"]["model"])
    truncated, full = ermea.solve(model, "davies", threshold=2.0), ermea.solve(model, "davies")
    assert truncated.quality.nu_c < 1e-12
    assert 900 < truncated.current["L"] / full.current["L"] < truncated.error


@pytest.mark.parametrize("threshold", [-109, -106, -101])
def test_error_at_a_fixed_threshold(threshold):
    state = ermea.solve(benzene(), "crb", {"V": 3.6}, window=0.1, threshold=threshold)
    converged = ermea.solve(benzene(), "crb", {"V": 3.6}, window=0.1, rtol=1e-8)
    assert true_error(state, converged) < state.error < 10 * true_error(state, converged)


@pytest.mark.parametrize(("bias", "threshold"), [(5.0, -104), (2.0, -108)])
def test_error_at_a_fixed_threshold_without_a_window(bias, threshold):
    state = ermea.solve(benzene(), "crb", {"V": bias}, threshold=threshold)
    converged = ermea.solve(benzene(), "crb", {"V": bias}, threshold=-88)
    assert true_error(state, converged) < state.error < 10 * true_error(state, converged)


def test_current_that_vanishes_by_symmetry_converges():
    """Particle-hole and mirror symmetry together leave the middle lead without current."""
    half = [n(k) - 0.5 for k in range(9)]
    hamiltonian = sum(
        2 * half[k] * half[k + 1] - Dagger(c(k)) * c(k + 1) - Dagger(c(k + 1)) * c(k)
        for k in range(8)
    )
    middle = ermea.Lead("M", [0.1 * c(4)], ermea.Chain(6.0), 0.0, 20.0)
    model = ermea.Model(hamiltonian, [*chain_leads(0, 8, spins=()), middle])
    state = ermea.solve(model, "perlind", {"V": 1.5}, window=0.05)
    assert abs(state.current["M"]) < 1e-8 * abs(state.current["L"])
    assert state.error < 1e-6
    assert len(state.states.energy) < 400
    assert np.isfinite(state.threshold)
