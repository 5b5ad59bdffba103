"""Rates and Lamb shifts against closed forms and arbitrary-precision quadrature."""

import dataclasses
import pickle

import mpmath as mp
import numpy as np
import pytest
import sympy

from ermea.runtime.bands import Chain, Flat, Tabulated
from ermea.runtime.baths.bath import Bath


def exact_dos(band, e):
    low, high = band.support
    if not low <= e <= high:
        return mp.mpf(0)
    if isinstance(band, Flat):
        return mp.mpf(band.density)
    return mp.sqrt((e - low) * (high - e)) / (2 * mp.pi * band.hopping**2)


@mp.workdps(22)
def exact_shift(band, mu, beta, entering, w):
    """The defining integral, with its pole subtracted."""
    sign = 1 if entering else -1
    pole = mp.mpf(-sign * w)

    def weight(e):
        if beta == np.inf:
            return exact_dos(band, e) * (sign * (e - mu) < 0)
        return exact_dos(band, e) / (1 + mp.exp(sign * beta * (e - mu)))

    low, high = map(mp.mpf, band.support)
    cuts = {low, high, pole, mp.mpf(mu)}
    if 0 < beta < np.inf:
        cuts |= {mu + mp.mpf(k) / beta for k in (-40, -6, 6, 40)}
    at_pole = weight(pole)
    total = mp.quad(
        lambda e: (weight(e) - at_pole) / (pole - e) if e != pole else 0,
        sorted(cut for cut in cuts if low <= cut <= high),
    )
    if at_pole:
        total += at_pole * mp.log((pole - low) / (high - pole))
    return float(-sign * total)


@pytest.mark.parametrize("beta", [0, 1e-3, 0.7, 20, 1e6, 1e11, np.inf])
@pytest.mark.parametrize(
    ("band", "mu"),
    [
        (Chain(6), 1.3),
        (Chain(-0.5, center=2), 3.0),
        (Chain(1), -7.0),
        (Flat(3, 0.2), -0.4),
        (Flat(3, 0.2), 3.0),
    ],
    ids=repr,
)
def test_shift_is_the_principal_value(band, mu, beta):
    low, high = band.support
    scale = float(band.dos((low + high) / 2))
    energies = [mu + 1e-3, low + 1e-6, 0.3 * low + 0.7 * high, high + 40]
    for entering, energy in zip([True, False] * 2, np.roll(energies, int(beta < 10)), strict=True):
        w = -energy if entering else energy
        value = Bath(band, mu, beta, entering).shift(w)
        assert value == pytest.approx(exact_shift(band, mu, beta, entering, w), abs=1e-11 * scale)


@pytest.mark.parametrize("w", [-12.0, 12.0, 12 + 1e-12, 1.3, 1e4, -1e9])
def test_shift_at_the_chain_edges_at_mu_and_far_away(w):
    value = Bath(Chain(6), 1.3, 20, False).shift(w)
    assert value == pytest.approx(exact_shift(Chain(6), 1.3, 20, False, w), rel=1e-10, abs=0)


@pytest.mark.parametrize("beta", [1, 1e3, 1e25, 1e40, 1e300])
def test_wide_flat_band_gives_the_digamma_function(beta):
    half_width = 1e15
    w = np.array([0, 0.3, -5, 800]) / beta
    logarithm = [
        mp.digamma(0.5 + 0.5j * beta * x / mp.pi).real
        - mp.log(mp.mpf(beta) * half_width / 2 / mp.pi)
        for x in w
    ]
    value = Bath(Flat(half_width, 1), 0, beta, False).shift(w)
    np.testing.assert_allclose(value, np.array(logarithm, float), rtol=0, atol=1e-11)


def test_only_true_divergences_are_infinite():
    flat = Flat(3, 0.2)
    assert Bath(flat, 0, 1, False).shift([-3, 3]).tolist() == [-np.inf, np.inf]
    assert Bath(flat, 0, 1, True).shift([-3, 3]).tolist() == [-np.inf, np.inf]
    cold = Bath(flat, 1, np.inf, False).shift([1, 3, -3])
    np.testing.assert_allclose(cold, [-np.inf, np.inf, 0.2 * np.log(4 / 6)])
    assert Bath(flat, 3, np.inf, False).shift(3) == 0
    assert Bath(flat, 3, np.inf, True).shift(-3) == -np.inf
    assert Bath(flat, -3, np.inf, True).shift(3) == 0
    assert Bath(flat, -3, np.inf, False).shift(-3) == -np.inf
    assert Bath(Chain(1), 2, np.inf, True).shift(-2) == pytest.approx(-1, abs=1e-11)
    assert Bath(Chain(1), 0, np.inf, False).shift(1e-200) == pytest.approx(
        (np.log(1e-200 / 4) + 1) / np.pi, abs=1e-11
    )


def test_rate_keeps_relative_accuracy_down_to_underflow():
    band = Chain(30)
    w = np.array([-35.0, -20, -1, 0.5, 3, 59.9])
    leaving = [2 * mp.pi * exact_dos(band, x) / (1 + mp.exp(-20 * (x - 0.25))) for x in w]
    entering = [2 * mp.pi * exact_dos(band, x) / (1 + mp.exp(20 * (-x + 0.25))) for x in w]
    np.testing.assert_allclose(Bath(band, 0.25, 20, False).rate(w), np.array(leaving, float), 1e-12)
    np.testing.assert_allclose(
        Bath(band, -0.25, 20, True).rate(w), np.array(entering, float), 1e-12
    )
    assert Bath(band, 0, 20, False).rate([-50, 61, 1e300]).tolist() == [0, 0, 0]


def test_zero_temperature_is_a_step_with_one_half_at_mu():
    bath = Bath(Flat(5, 1 / (2 * np.pi)), 1, np.inf, True)
    np.testing.assert_allclose(bath.rate([-1 - 1e-15, -1, -1 + 1e-15]), [0, 0.5, 1])
    np.testing.assert_allclose(bath.width([-6, -2, 0]), [0, 1, 1])


@pytest.mark.parametrize("rows", [1, 40, 1500])
@pytest.mark.parametrize("band", [Chain(2), Flat(4, 0.15), Chain(2, follows_mu=True)], ids=repr)
def test_a_batch_equals_its_points(band, rows):
    rng = np.random.default_rng(rows)
    mu = rng.choice([-4.0, 0.3, 1.0], 12)
    beta = rng.choice([0, 3.0, 500.0, np.inf], 12)
    w = rng.normal(0, 4, (rows, 1, 2, 12))
    for method in ("rate", "shift", "width"):
        batch = getattr(Bath(band, mu, beta, True), method)(w)
        for p in range(12):
            single = getattr(Bath(band, mu[p], beta[p], True), method)(w[..., p])
            np.testing.assert_allclose(batch[..., p], single, rtol=0, atol=2e-13)


@pytest.mark.parametrize("entering", [False, True])
def test_a_band_that_follows_mu_is_a_shifted_band(entering):
    w = np.linspace(-6, 6, 50)
    following = Bath(Chain(1, 0.5, follows_mu=True), 1.5, 4, entering)
    shifted = Bath(Chain(1, 2.0), 1.5, 4, entering)
    np.testing.assert_allclose(following.rate(w), shifted.rate(w), rtol=1e-12)
    np.testing.assert_allclose(following.shift(w), shifted.shift(w), atol=1e-11)


def test_shapes_and_nan_pass_through():
    bath = Bath(Chain(1), 0, 1, False)
    assert bath.shift(np.zeros((0, 3))).shape == (0, 3)
    assert Bath(Chain(1), [0, 1], 1, False).shift(np.zeros((3, 1))).shape == (3, 2)
    assert Bath(Chain(1), [0], [1], False).shift(np.zeros((3, 4))).shape == (3, 4)
    np.testing.assert_allclose(bath.shift([np.nan, 0.3]), [np.nan, bath.shift(0.3)])


def test_bands_are_values_and_may_wait_for_a_parameter():
    assert pickle.loads(pickle.dumps(Chain(6))) == Chain(6.0) != Chain(6, follows_mu=True)
    assert hash(Flat(sympy.Rational(1, 2), 1)) == hash(Flat(0.5, 1.0))
    symbolic = Chain(sympy.Symbol("t"))
    assert dataclasses.replace(symbolic, hopping=2).support == (-4, 4)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Chain(0), "hopping"),
        (lambda: Chain("6"), "hopping"),
        (lambda: Chain(1j), "hopping"),
        (lambda: Chain(1, np.nan), "center"),
        (lambda: Chain(1, follows_mu="no"), "follows_mu"),
        (lambda: Flat(np.inf, 1), "half_width"),
        (lambda: Flat(1, -1), "density"),
        (lambda: Flat(1, None), "density"),
        (lambda: Bath(Chain(1), np.nan, 1, True), "mu"),
        (lambda: Bath(Chain(1), 0, -1, True), "beta"),
        (lambda: Bath(Chain(1), 0, np.nan, True), "beta"),
        (lambda: Bath("chain", 0, 1, True), "band"),
    ],
)
def test_bad_input_is_named(make, name):
    with pytest.raises((TypeError, ValueError), match=name):
        make()


@pytest.mark.parametrize("seed", range(24))
def test_long_arrays_give_what_short_ones_give(seed):
    rng = np.random.default_rng(seed)
    follows_mu = seed % 5 == 0
    band = [
        Chain(3, 0.5, follows_mu=follows_mu),
        Flat(6, 0.1, follows_mu=follows_mu),
        Tabulated([-6, -1, 0, 1e-3, 2e-3, 6], [0.1, 0.1, 0, 0.1, 0, 0.05], follows_mu=follows_mu),
    ][seed % 3]
    mu, beta = rng.choice([-6, 0, 1.7, 20]), [0, 0.1, 20, 1e4, 1e9, np.inf][seed // 4]
    bath = Bath(band, mu, beta, seed % 2 == 0)
    special = np.r_[mu, band.nodes + follows_mu * mu]
    w = rng.choice(np.r_[special, -special], (8, 999))
    w += rng.normal(size=w.shape) * rng.choice([0, 1e-8, 1e-3, 0.1, 1, 10, 1e3], w.shape)
    np.testing.assert_array_equal(bath.rate(w.T).T, [bath.rate(row) for row in w])
    np.testing.assert_allclose(bath.shift(w.T).T, [bath.shift(x) for x in w], rtol=0, atol=2e-13)
