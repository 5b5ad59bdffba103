"""The parts of the method, each against quadrature or special functions, and its error bar."""

import warnings

import mpmath
import numpy as np
import pytest
from cotunnelling_study import as_if_large, errors, random_dots
from scipy.special import psi

import ermea
from ermea.runtime.baths.digamma import half_digamma
from ermea.runtime.cotunnelling import operators, terms
from ermea.runtime.cotunnelling.sum_rules import sum_rule
from ermea.runtime.cotunnelling.weights import LeadWeights
from ermea.symbolic import Dagger, c, n


def hop(i, j):
    return Dagger(c(i)) * c(j) + Dagger(c(j)) * c(i)


def pair_of_leads(left, right, bias, density=0.01):
    band = ermea.WideBand(density)
    return [
        ermea.Lead("L", [left], band, bias / 2, 1),
        ermea.Lead("R", [right], band, -bias / 2, 1),
    ]


def solved(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return ermea.solve(model, "fourth_order", **options)


def said(state, words):
    return any(words in str(warning) for warning in state.warnings)


def test_digamma():
    rng = np.random.default_rng(0)
    w = 10 ** rng.uniform(-6, 17, 2000) * np.exp(1j * np.pi * rng.uniform(-0.5, 0.5, 2000))
    assert np.allclose(half_digamma(w), psi(0.5 + w), rtol=1e-14, atol=2e-14)


@pytest.mark.parametrize("reach", [1, 30, 1e5])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-11])
def test_a_sum_rule_gives_the_fermi_function(reach, accuracy):
    nodes, weights, _ = sum_rule(reach, accuracy)
    x = np.geomspace(0.01, reach, 500)
    tanh = 2 / np.pi * (weights * x[:, None] / (nodes**2 + x[:, None] ** 2)).sum(axis=1)
    assert np.abs(tanh - np.tanh(np.pi * x)).max() < accuracy
    assert len(nodes) < 60


@pytest.mark.parametrize("z", [0.3 - 0.2j, -4 - 30j, 1.2 - 3j, 1.2 + 1e-7 - 3j])
def test_the_integrals_of_a_lorentzian_even_at_its_pole(z):
    lead = LeadWeights(np.array([0.5]), np.array([0.4]), 0.7, np.array([0.7 - 3j]), unit=9.0)

    def integral(sign):
        def integrand(y):
            density = 0.7 * 9 / ((y - 1.2) ** 2 + 9)
            return density / (1 + mpmath.exp(sign * (y - 0.5) / 0.4)) / (y - z)

        return complex(mpmath.quad(integrand, [-mpmath.inf, -30, -4, 0, 0.3, 1, 4, 30, mpmath.inf]))

    found = np.ravel(lead.integrals(np.array([[z]])))
    assert np.allclose(found, [integral(1), integral(-1)], rtol=1e-11, atol=0)


@pytest.mark.parametrize(
    "seed", [3, 5, *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 40))]
)
def test_the_tolerance_holds_with_the_steps_of_a_large_model(seed):
    for rtol, distance, estimate, own in errors(seed, [(True, 1e-4)]):
        assert distance - own < max(rtol, estimate)


def test_low_states_do_not_stand_in_for_a_direction_among_high_ones():
    [(rtol, distance, _, _)] = errors(124, [(True, 1e-3)])
    assert distance < rtol


def test_a_large_model_keeps_few_states_and_meets_the_exact_current():
    H = sum(level * n(k) for k, level in enumerate((4, 30, 70, 120, 200)))
    model = ermea.Model(
        H + sum(10 * hop(k, k + 1) for k in range(4)), pair_of_leads(c(0), c(0), 4, 1e-4)
    )
    with as_if_large():
        state = ermea.solve(model, "fourth_order", rtol=1e-5)
    assert state.dimension < 100 < ermea.solve(model, "fourth_order").dimension
    assert state.current["L"] == pytest.approx(ermea.landauer(model).current["L"], rel=1e-5)


@pytest.mark.parametrize("flaw", [1e-2, 1e-4, 1e-6, 1e-8])
def test_the_error_shows_a_mode_that_is_too_slow_for_rounding(flaw):
    def state(flaw):
        leads = pair_of_leads(c(0) + c(1), c(0) + (1 + flaw) * c(1), 10)
        return solved(ermea.Model(-30 * (n(0) + n(1)) + 100 * n(0) * n(1), leads), rtol=1e-3)

    # The current is smooth in the flaw, so three large ones foretell it.
    large = [0.01, 0.02, 0.03]
    curve = np.polynomial.Polynomial.fit(large, [state(x).current["L"] for x in large], 2)
    found = state(flaw)
    assert abs(found.current["L"] / curve(flaw) - 1) < found.error + 1e-5
    assert said(found, "relax too slowly") == (flaw < 1e-3)


def test_an_orbital_that_hangs_by_less_than_rounding_gives_a_warning():
    H = -29.5 * n(0) - 30.5 * n(1) + 100 * n(0) * n(1) + 1e-13 * hop(0, 1)
    assert solved(ermea.Model(H, pair_of_leads(c(0), c(0), 10))).warnings


def test_a_lead_that_touches_nothing_gives_no_warning():
    model = ermea.Model(-30 * n(0) + 20 * n(1) + hop(0, 1), pair_of_leads(c(0), 0 * c(1), 10))
    assert ermea.solve(model, "fourth_order").current["L"] == pytest.approx(0, abs=1e-18)


def double_dot(bias, equation=None, density=0.01, coupling=1):
    H = -26 * n(0) - 34 * n(1) + 100 * n(0) * n(1) + 3 * hop(0, 1)
    bath = ermea.Bosons("ph", [n(0) - n(1)], ermea.Ohmic(2e-4, 20.0), 1.0, equation=equation)
    return ermea.Model(H, pair_of_leads(coupling * c(0), coupling * c(1), bias, density), [bath])


def test_without_tunnelling_it_is_the_second_order():
    fourth = solved(double_dot(3, coupling=0))
    with warnings.catch_warnings(action="ignore"):
        assert fourth.purity == ermea.solve(double_dot(3, coupling=0), "k0").purity


@pytest.mark.parametrize("equation", [None, "k0", "davies", "crb", "perlind"])
def test_a_baths_own_equation_warns_where_it_spoils_the_current(equation):
    plain, own = (solved(double_dot(3, each)) for each in (None, equation))
    spoilt = abs(own.current["L"] / plain.current["L"] - 1) > 0.1
    assert said(own, "false flux") == spoilt == (equation in ("crb", "perlind"))


def test_a_current_against_the_bias_gives_a_warning():
    state = solved(double_dot(3, "crb", density=0.001))
    assert state.current["L"] < 0
    assert said(state, "lower the entropy")


@pytest.mark.parametrize("hopping", [0.01, 3])
def test_a_window_errs_at_the_next_order_or_warns(hopping):
    model = ermea.Model(
        n(0) + n(1) + 20 * n(0) * n(1) + hopping * hop(0, 1), pair_of_leads(c(0), c(1), 9)
    )
    whole, narrow = solved(model), solved(model, window=0)
    assert narrow.dimension < whole.dimension
    close = narrow.current["L"] == pytest.approx(whole.current["L"], rel=1e-3)
    assert said(narrow, "widen `window`") == (not close) == (hopping < 1)


@pytest.mark.parametrize(
    ("band", "beta"), [(ermea.WideBand(1), 1e30), (ermea.Lorentzian(1e40, 1), 1)]
)
def test_energies_beyond_reach_of_the_temperature_are_refused(band, beta):
    with pytest.raises(ValueError, match="times each temperature"):
        ermea.solve(
            ermea.Model(n(0), [ermea.Lead("L", [0.1 * c(0)], band, 0, beta)]), "fourth_order"
        )


def test_nodes_in_parts_and_large_products_change_nothing(monkeypatch):
    model = random_dots(2)
    usual = solved(model)
    for module, name, value in [
        (terms, "_MOST_STORED", 0),
        (terms, "_MOST_AT_ONCE", 1500),
        (terms, "_MANY_STATES", 2),
        (terms, "blas_threads", lambda: 2),
        (operators, "_LARGE", 2),
    ]:
        monkeypatch.setattr(module, name, value)
    other = solved(model)
    assert other.current == pytest.approx(usual.current, rel=1e-9, abs=0)
    assert other.energy_current == pytest.approx(usual.energy_current, rel=1e-8, abs=0)


def test_a_molecule_whose_states_are_not_all_computed_is_refused():
    model = ermea.Model(n(0) + n(1) + hop(0, 1), pair_of_leads(c(0), c(1), 1))
    with pytest.raises(ValueError, match="sums over virtual states"):
        ermea.solve(model, "fourth_order", spectrum="krylov")
