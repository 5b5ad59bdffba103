"""Removable singularities give their limit or an error, and never NaN or noise."""

import numpy as np
import pytest
import sympy
from variants import ZOO, canonical, gap, r1, r2

import ermea
from ermea.codegen import compile_variant
from ermea.examples import three_sites
from ermea.runtime.explicit import kernel_fluxes
from ermea.runtime.limits import equal
from ermea.symbolic import w1, w2

GAPS = [0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3]


def gamma(variant, first, second, rate, **params):
    """The coefficient between two frequencies, read off the flux from two states to a third."""
    energies = np.array([0.0, first, second])
    jump = np.array([[0.0, 1, 1], [0, 0, 0], [0, 0, 0]])
    kernel = compile_variant(variant).KERNEL
    return kernel_fluxes(kernel, energies, jump, rate, np.sin, params)[0][1, 2]


def fermi(w):
    return 1 / (1 + np.exp(20 * w))


@pytest.mark.parametrize("size", [0, 5e-324, 1e-300, 1e-170, 1e-30, 1])
def test_harmonic_mean_of_vanishing_rates(size):
    found = gamma(ZOO["harmonic"](), 1, 3, lambda w: size * np.abs(w))
    assert found == pytest.approx(1.5 * size, rel=1e-12, abs=1e-320)


@pytest.mark.parametrize("distance", GAPS)
@pytest.mark.parametrize("w", [0.1, 5.0, 30.0])
def test_logarithmic_mean_of_close_rates(w, distance):
    x = 20 * distance
    expected = np.exp(-20 * w) * (-np.expm1(-x) / x if x else 1)
    found = gamma(ZOO["logarithmic"](), w, w + distance, lambda w: np.exp(-20 * w))
    assert found == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [(lambda w: 0.3 + 0 * w, 0.3), (lambda w: 0 * w, 0), (lambda w: 1.0 * (w > 1.5), 0)],
    ids=["flat", "zero", "one zero"],
)
def test_logarithmic_mean_of_flat_and_vanishing_rates(rate, expected):
    assert gamma(ZOO["logarithmic"](), 1, 2, rate) == pytest.approx(expected, rel=1e-8, abs=1e-40)


@pytest.mark.parametrize("distance", GAPS)
@pytest.mark.parametrize("w", [0.05, 3.0])
def test_divided_difference(w, distance):
    x = 10 * distance
    slope = -5 * (np.sinh(x) / x if x else 1) / (np.cosh(10 * w) * np.cosh(10 * w + x))
    found = gamma(canonical((r1 - r2) / gap), w, w + distance, fermi)
    assert found == pytest.approx(slope, rel=1e-8, abs=0)


def test_divided_difference_outside_the_band():
    assert gamma(canonical((r1 - r2) / gap), 2, 2, np.zeros_like) == 0


@pytest.mark.parametrize("distance", GAPS)
@pytest.mark.parametrize("tau", [1e-2, 1.0, 1e3])
def test_second_order_cancellation(tau, distance):
    found = gamma(ZOO["versine"](), 1, 1 + distance, np.ones_like, tau=tau)
    assert found == pytest.approx(np.sinc(tau * distance / (2 * np.pi)) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    "coefficient",
    [1 / gap**2, sympy.I / gap, sympy.I * sympy.Abs(gap) / gap, w1 * w2 / (w1**2 + w2**2)],
    ids=str,
)
def test_a_pole_a_jump_or_a_limit_that_depends_on_direction_is_an_error(coefficient):
    with pytest.raises(ValueError, match="has no finite limit at w1 "):
        gamma(canonical(coefficient), 1, 2, np.exp)


def test_powers_of_rates_that_underflow():
    variant = canonical(r1 * r2 * (r1 + r2) / (r1**2 + r2**2))
    assert gamma(variant, 1, 2, lambda w: 1e-100 + 0 * w) == pytest.approx(1e-100, rel=1e-9, abs=0)
    assert gamma(variant, 1, 2, lambda w: 1e-200 + 0 * w) == pytest.approx(0, abs=1e-199)


def test_a_ratio_of_vanishing_rates_is_an_error():
    with pytest.raises(ValueError, match=r"rate\(w1\).* has no finite limit"):
        gamma(canonical(r1 * r2 / (r1 + r2) ** 2), 1, 2, np.zeros_like)


def test_cancellation_in_a_parameter():
    variant = ZOO["pole in a parameter"]()
    assert gamma(variant, 1, 2, np.ones_like, tau=1e-4) == pytest.approx(3.00025, rel=1e-7)
    assert gamma(variant, 1, 2, np.ones_like, tau=1e-14) == pytest.approx(3, rel=1e-10)


def test_equal_forgives_rounding_only():
    assert equal(113.3 - 112.2, 1.1) == 1
    assert equal(np.array([0.0, 1e-14, 1e-8, 1.0]), 0).tolist() == [1, 1, 0, 0]


@pytest.mark.filterwarnings("ignore::ermea.StrongCouplingWarning")
@pytest.mark.parametrize("name", ["harmonic", "logarithmic"])
@pytest.mark.parametrize("beta", [20.0, np.inf])
def test_every_mean_has_the_same_secular_currents(name, beta):
    """At zero temperature, and outside a narrow band, rates are exactly 0."""
    model = three_sites()
    leads = [ermea.Lead(x.name, x.channels, ermea.Flat(3.0, 0.1), x.mu, beta) for x in model.leads]
    model, points = ermea.Model(model.hamiltonian, leads), {"V": np.array([1.9, 2.5, 3.1])}
    found, expected = (
        ermea.sweep(model, equation, params=points, window=0, progress=False)["current"].values
        for equation in (ZOO[name](), "davies")
    )
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-30)
    assert np.abs(expected).max() > 1e-5
