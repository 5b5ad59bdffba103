"""Leads with a Lorentzian or a wide band."""

import mpmath as mp
import numpy as np
import pytest

from ermea import Flat, Lorentzian, WideBand
from ermea.runtime.baths.bath import Bath

W = np.array([-40.0, -0.31, 0.0, 0.2999, 2.0])


def exact_shift(band, mu, beta, entering, w):
    sign = -1 if entering else 1

    def rate(x):
        z = beta * (sign * mu - x)
        free = 1 / (1 + mp.exp(z)) if abs(z) < 1e3 else int(z < 0)
        return free * band.density / (1 + ((sign * x - band.center) / band.half_width) ** 2)

    step, center = abs(w - sign * mu), abs(w - sign * band.center)
    cuts = sorted({0, step / 2, step, step + 1, center, center + 3 * band.half_width, mp.inf})
    return float(mp.quad(lambda t: (rate(w - t) - rate(w + t)) / t, cuts))


@pytest.mark.parametrize("entering", [True, False])
@pytest.mark.parametrize("beta", [0.0, 7.0, np.inf])
def test_lorentzian_shift_against_quadrature(beta, entering):
    band = Lorentzian(1.5, 0.4, center=-0.8)
    exact = [exact_shift(band, 0.3, beta, entering, mp.mpf(w)) for w in W[1:]]
    assert Bath(band, 0.3, beta, entering).shift(W[1:]) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("span", [0.0, 5.0])
@pytest.mark.parametrize("beta", [0.01, 30.0, 1e12, np.inf])
def test_a_wide_band_is_a_flat_one_less_one_constant(beta, span):
    differences = []
    for entering in (True, False):
        wide, flat = (Bath(x, 0.3, beta, entering, span) for x in (WideBand(0.4), Flat(1e13, 0.4)))
        assert wide.rate(W) == pytest.approx(flat.rate(W), rel=1e-14, abs=0)
        differences.append(wide.shift(W) - flat.shift(W))
        assert abs(wide.shift(W)).max() < 5
    assert np.ptp(differences) < 1e-10


def test_a_wide_band_s_shift_on_every_scale():
    w = np.geomspace(1e-6, 1e20, 300)
    shift = Bath(WideBand(1), 0, 2 * np.pi, False).shift(w)
    exact = [float(mp.psi(0, 0.5 + 1j * mp.mpf(x)).real - mp.psi(0, 1.5)) for x in w]
    assert shift == pytest.approx(exact, rel=0, abs=1e-13)
    assert np.ptp(Bath(WideBand(1), 0, 0, True).shift(W)) < 1e-13


@pytest.mark.parametrize("band", [WideBand(2), Lorentzian(3, 2, 1, follows_mu=True)], ids=str)
def test_a_batch_is_its_points(band):
    mu, beta = np.array([-1.0, 0.5, 2.0]), np.array([0.0, 3.0, np.inf])
    batch = Bath(band, mu, beta, True)
    for k in range(3):
        point = Bath(band, 0.0, beta[k], True)
        assert batch.shift(W[:, None])[:, k] == pytest.approx(point.shift(W + mu[k]), rel=1e-12)
        assert batch.rate(W[:, None])[:, k] == pytest.approx(point.rate(W + mu[k]), rel=1e-12)


@pytest.mark.parametrize("band", [WideBand(2), Lorentzian(3, 2)], ids=str)
def test_the_shift_diverges_at_mu_at_zero_temperature(band):
    bath = Bath(band, 0.5, np.inf, True)
    assert bath.shift(-0.5) == -np.inf
    assert "zero temperature" in bath.divergence(-0.5)
    assert (bath.divergence(0.5), bath.extent, bath.peak) == ("", np.inf, 4 * np.pi)


@pytest.mark.parametrize("band", [WideBand(2), Lorentzian(3, 2, 1)], ids=str)
def test_the_green_function_meets_the_real_axis(band):
    assert band.self_energy(W + 1e-12j) == pytest.approx(band.self_energy(W), rel=1e-10)


def test_bad_input():
    with pytest.raises(ValueError, match="density of WideBand must be positive"):
        WideBand(-1)
    with pytest.raises(ValueError, match="half_width of Lorentzian must be positive"):
        Lorentzian(0, 1)
