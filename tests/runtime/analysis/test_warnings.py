"""Each doubt gets its own warning, and a sound model gets none."""

import numpy as np
import pytest
from models import CASES, model_of
from scipy.stats import unitary_group

import ermea
from ermea.examples import benzene, chain_leads, spinless_benzene, three_sites
from ermea.runtime.linear import steady
from ermea.symbolic import Dagger, c, n

BAND = ermea.Chain(6.0)


def leads(channel, bias=1.0, beta=20.0, other=None):
    return [
        ermea.Lead("L", [channel], BAND, bias / 2, beta),
        ermea.Lead("R", [channel if other is None else other], BAND, -bias / 2, beta),
    ]


@pytest.mark.parametrize("bias", [0.0, 1.0, 3.6])
@pytest.mark.parametrize("equation", ["crb", "perlind"])
def test_sound_models_are_quiet(bias, equation):
    assert ermea.solve(benzene(), equation, {"V": bias}, window=0.1).warnings == ()
    assert ermea.solve(spinless_benzene(), equation, {"V": bias}, window=0.2).warnings == ()


def test_states_cut_off_by_the_band_edges_are_no_doubt():
    state = ermea.solve(benzene(), "perlind", {"V": 3.6}, window=0.1, threshold=np.inf)
    assert state.dimension == 17_050
    assert state.current["L"] == pytest.approx(-5.2082563937e-05, rel=1e-6)


def test_uncoupled_mode():
    model = ermea.Model(0.2 * n(0) + 0.7 * n(1) + n(0) * n(1), leads(0.1 * c(0)))
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="some of the modes"):
        state = ermea.solve(model, "crb")
    assert state.expect(n(1)) == 0


def test_doublet_at_zero_temperature():
    hamiltonian = -n(0, "up") - n(0, "down") + 2 * n(0, "up") * n(0, "down")
    lead = ermea.Lead("S", [0.1 * c(0, "up"), 0.1 * c(0, "down")], BAND, 0.0, np.inf)
    with pytest.warns(ermea.SeveralSteadyStatesWarning) as caught:
        state = ermea.solve(ermea.Model(hamiltonian, [lead]), "crb")
    assert state.expect(n(0, "up")) == pytest.approx(0.5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("splitting", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_orbital_that_is_dark_to_every_lead(seed, splitting):
    """The ground state is empty, so the dark orbital stays empty, in any basis."""
    bright, dark = (
        sum(complex(v) * c(k) for k, v in enumerate(row))
        for row in unitary_group.rvs(2, random_state=seed)
    )
    hamiltonian = 0.2 * (n(0) + n(1)) + n(0) * n(1) + splitting * Dagger(dark) * dark
    with pytest.warns(ermea.SeveralSteadyStatesWarning):
        state = ermea.solve(ermea.Model(hamiltonian, leads(0.1 * bright)), "perlind")
    alone = ermea.solve(ermea.Model(0.2 * n(0), leads(0.1 * c(0))), "perlind")
    assert state.current == pytest.approx(alone.current, rel=1e-6)


def test_dark_state_that_one_lead_fills_is_the_only_steady_state():
    hamiltonian = 0.0 * (n(0) + n(1)) + 20 * n(0) * n(1)
    contacts = leads(0.1 * c(0), bias=6.0, other=0.08 * c(0) + 0.06 * c(1))
    state = ermea.solve(ermea.Model(hamiltonian, contacts), "perlind", lamb_shift=False)
    assert abs(state.current["L"]) < 1e-15
    assert state.expect(n(0)) == pytest.approx(0.36)


def test_negative_population():
    with pytest.warns(ermea.NegativePopulationWarning):
        state = ermea.solve(three_sites(coupling=0.3), "k1", {"V": 1.0})
    assert state.lowest_eigenvalue < -1e-4


@pytest.mark.parametrize(("equation", "window"), [("davies", None), ("crb", 1e-4)])
def test_narrow_window(equation, window):
    with pytest.warns(ermea.NarrowWindowWarning, match="widen `window`"):
        ermea.solve(benzene(), equation, {"V": 2.0}, window=window)


def test_strong_coupling():
    with pytest.warns(ermea.StrongCouplingWarning):
        ermea.solve(ermea.Model(0.45 * n(0), leads(0.5 * c(0), beta=100.0)), "davies")
    far = ermea.Model(3.0 * n(0), leads(0.1 * c(0), beta=np.inf))
    assert ermea.solve(far, "davies").warnings == ()


def test_paper_rule_warns_where_it_is_badly_wrong():
    with pytest.warns(ermea.ConvergenceWarning, match="use `rtol`"):
        ermea.solve(model_of(CASES["shelved_level"]["model"]), "davies", delta=1e-6)


@pytest.mark.parametrize("equation", ["k0", "k1"])
def test_redfield_leaves_the_cut_off_states_empty(equation):
    options = {"params": {"V": 1.0}, "window": 0.1}
    whole = ermea.solve(benzene(), equation, threshold=np.inf, **options)
    grown = ermea.solve(benzene(), equation, **options)
    assert abs(grown.current["L"] / whole.current["L"] - 1) < grown.error < 1e-6


def test_unreachable_tolerance():
    with pytest.warns(ermea.ConvergenceWarning, match="Rounding"):
        ermea.solve(three_sites(), "perlind", {"V": 2.0}, rtol=1e-16)


def test_second_threshold_counts_as_an_error():
    with pytest.warns(ermea.ConvergenceWarning, match="virtual_threshold"):
        state = ermea.solve(benzene(), "crb", {"V": 3.6}, window=0.1, virtual_threshold=-107)
    assert abs(state.current["L"] / -5.208256717e-05 - 1) < state.error


def test_memory_limit_ends_the_growth_with_a_warning(monkeypatch):
    ermea.solve(benzene(), "crb", {"V": 1.0}, window=0.1)
    monkeypatch.setenv("ERMEA_MEMORY_GB", "0.05")
    with pytest.warns(ermea.ConvergenceWarning, match="too large"):
        state = ermea.solve(benzene(), "crb", {"V": 5.0}, window=0.1)
    assert abs(state.current["L"] / -0.000145599376 - 1) < state.error


def test_stalled_iteration_is_reported(monkeypatch):
    monkeypatch.setattr(steady, "_RESTARTS", 1)
    monkeypatch.setattr(steady, "_LAST_RESORT", 0)
    monkeypatch.setattr(steady.refine, "__defaults__", (1,))
    with pytest.warns(ermea.ConvergenceWarning, match="stalled"):
        ermea.solve(benzene(), "crb", {"V": 5.0}, threshold=-102)


def test_diverging_shift_is_an_error_not_a_nan():
    hop = Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)
    lead = ermea.Lead("S", [0.1 * c(0)], ermea.Flat(1.0, 0.1), 0.0, 5.0)
    with pytest.raises(ValueError, match="edge of a flat band"):
        ermea.solve(ermea.Model(hop, [lead, *chain_leads(0, 1, spins=())]), "crb", {"V": 0.0})
