"""Tabulated bands: their integrals, their equality and their checks."""

import dataclasses
import pickle

import mpmath as mp
import numpy as np
import pytest

import ermea
from ermea.runtime.bands import Chain, Flat, Tabulated
from ermea.runtime.baths.bath import Bath

RNG = np.random.default_rng(7)
TABLES = {
    "one segment": ([-1.0, 2.0], [0.3, 0.9]),
    "noisy": (np.sort(RNG.uniform(-3, 5, 150)), RNG.uniform(0, 1, 150)),
    "logarithmic": (np.r_[-4, np.geomspace(1e-14, 3, 90)], RNG.uniform(0, 1, 91)),
    "steps and a gap": ([-2, -1, -1 + 1e-12, 1, 1 + 1e-15, 2, 3], [0, 1, 0, 0, 1, 0.5, 0]),
    "narrow and far": (1e6 + np.linspace(0, 1e-2, 30), RNG.uniform(0, 1, 30)),
}


@mp.workdps(50)
def exact_green(band, z):
    z = mp.mpc(z) + mp.mpc(0, 1e-40)
    x, y = [list(map(mp.mpf, column)) for column in (band.energy, band.density)]
    return complex(
        sum(
            (p + (q - p) * (z - a) / (b - a)) * (mp.log(z - a) - mp.log(z - b)) - (q - p)
            for a, b, p, q in zip(x, x[1:], y, y[1:], strict=False)
        )
    )


@pytest.mark.parametrize("name", TABLES)
def test_self_energy_is_the_sum_over_segments(name):
    band = Tabulated(*TABLES[name])
    rng = np.random.default_rng(1)
    low, high = band.support
    near_nodes = rng.choice(band.energy, 8) + rng.normal(size=8) * np.geomspace(1e-9, 1, 8)
    spread = low + (high - low) * np.r_[rng.uniform(-2, 3, 10), -1, 2, 1e5]
    real = np.r_[near_nodes, spread, band.energy[1:-1][:6]]
    for z in (real, real + 1j * rng.permutation(np.geomspace(1e-13, 1e3, len(real)))):
        expected = [exact_green(band, point) for point in z]
        np.testing.assert_allclose(band.self_energy(z), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("beta", [0, 4, 1e5, np.inf])
@pytest.mark.parametrize("entering", [False, True])
def test_constant_table_is_a_flat_band_edges_included(beta, entering):
    band = Tabulated(np.linspace(3, -3, 41), np.full(41, 0.2))
    w = np.r_[np.linspace(-20, 20, 401), -3, 3, 0.5, -0.5]
    ours, flat = Bath(band, 0.5, beta, entering), Bath(Flat(3, 0.2), 0.5, beta, entering)
    np.testing.assert_allclose(ours.rate(w), flat.rate(w), rtol=1e-14)
    np.testing.assert_allclose(ours.shift(w), flat.shift(w), rtol=0, atol=2e-12)


def test_zero_temperature_cuts_the_table_at_mu():
    energy, density = TABLES["noisy"]
    occupied = Tabulated(energy[:80], density[:80])
    w = np.linspace(-7, 7, 15)
    shift = Bath(Tabulated(energy, density), energy[79], np.inf, True).shift(w)
    expected = [-exact_green(occupied, -x).real for x in w]
    np.testing.assert_allclose(shift, expected, rtol=0, atol=1e-11)


def test_fine_table_of_the_chain_is_the_chain():
    energy = 12 * np.cos(np.linspace(0, np.pi, 100_000))
    band = Tabulated(energy, Chain(6).dos(energy))
    w = np.random.default_rng(0).uniform(-50, 50, 30_000)
    ours, chain = Bath(band, 1.2, 20, False), Bath(Chain(6), 1.2, 20, False)
    np.testing.assert_allclose(ours.rate(w), chain.rate(w), rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.shift(w), chain.shift(w), rtol=0, atol=1e-8)


def test_table_of_the_chain_gives_the_chain_currents():
    energy = np.linspace(-12, 12, 4001)
    band = Tabulated(energy, Chain(6).dos(energy))
    chain = ermea.examples.three_sites()
    leads = [dataclasses.replace(lead, band=band) for lead in chain.leads]
    ours, theirs = (
        ermea.solve(model, "perlind", params={"V": 2.0}).current
        for model in (ermea.Model(chain.hamiltonian, leads), chain)
    )
    assert ours == pytest.approx(theirs, rel=1e-6, abs=0)


def test_a_table_is_a_value():
    energy = np.array([0.0, 1, 1, 2])
    band = Tabulated(energy, [0, 1, 1, 0.5])
    energy[0] = -5
    same = pickle.loads(pickle.dumps(Tabulated([2, 1, -0.0], [0.5, 1, 0])))
    assert band == same != dataclasses.replace(band, follows_mu=True)
    assert hash(band) == hash(same)
    assert band != Tabulated([0, 1, 2], [0, 1, 0.6])


@pytest.mark.parametrize(
    ("energy", "density", "message"),
    [
        ([0, 1], [1], "equally long"),
        ([0], [1], "two different"),
        ([0, 1], [1, -1], "index 1: density must not be negative"),
        ([0, np.nan], [1, 1], "finite"),
        ([0, 1], [0, 0], "zero"),
        ([0, 1, 1], [0, 1, 2], "two densities"),
        ([0, 2, 1, 3], [1, 1, 1, 1], "index 2: .* out of order"),
        ([[0, 1]], [1, 1], "energy .* 1-d"),
        ([0, 1], [1j, 1], "density .* real"),
    ],
)
def test_bad_arrays_are_refused(energy, density, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Tabulated(energy, density)
