"""`state.error` covers the true error, and `rtol` controls it."""

import numpy as np
import pytest
from error_study import summary, trial, true_error
from models import CASES, model_of

import ermea
from ermea.examples import benzene, chain_leads
from ermea.symbolic import Dagger, c, n


def assert_error_bars_hold(trials):
    report = summary(trials)
    assert sum(t.truncated for t in trials) > len(trials) / 2, report
    assert sum(t.error <= t.estimate for t in trials) >= 0.99 * len(trials), report
    assert all(t.error <= 10 * t.estimate and t.error <= t.rtol for t in trials), report


def test_random_models():
    assert_error_bars_hold([trial(seed) for seed in range(80)])


@pytest.mark.slow
def test_over_a_thousand_random_models():
    assert_error_bars_hold([trial(seed) for seed in range(1320)])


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
