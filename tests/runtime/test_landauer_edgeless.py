"""The Landauer solver with bands that have no edges, and the models that it refuses."""

import mpmath as mp
import numpy as np
import pytest
from scipy.special import psi

from ermea import AtMost, Chain, Collapse, Flat, Lead, Lorentzian, Model, WideBand, landauer
from ermea.symbolic import Dagger, b, c, majoranas, n, spin

MU = np.array([0.5, -0.2])


def pair(coupling, band, betas, unit=1.0):
    return [
        Lead(name, [coupling * c(0)], band, mu * unit, beta / unit)
        for name, mu, beta in zip("LR", MU, betas, strict=True)
    ]


@pytest.mark.parametrize("unit", [1.0, 1e-20])
@pytest.mark.parametrize("coupling", [30.0, 0.3, 1e-8])
@pytest.mark.parametrize("betas", [(1e-3, 0.5), (20.0, 5.0), (np.inf, np.inf)], ids=str)
def test_a_resonant_level_between_wide_bands(coupling, betas, unit):
    level, width = 0.3, 2 * np.pi * coupling**2
    leads = pair(coupling * unit, WideBand(1 / unit), betas, unit)
    state = landauer(Model(level * unit * n(0), leads))
    with mp.workdps(30):
        sides = [
            (width + 1j * (mp.mpf(level) - mu), x / (2 * mp.pi))
            for mu, x in zip(MU, betas, strict=True)
        ]
        left, right = (
            mp.log(z) if mp.isinf(s) else mp.psi(0, 0.5 + s * z) - mp.log(s) for z, s in sides
        )
        rise, filling = complex(right - left), float(0.5 - (left + right).imag / (2 * mp.pi))
    current = width / (2 * np.pi) * rise.imag
    energy = level * current - width**2 / (2 * np.pi) * rise.real
    assert state.current["L"] / unit == pytest.approx(current, rel=1e-9, abs=0)
    assert state.energy_current["L"] / unit**2 == pytest.approx(energy, rel=1e-9, abs=0)
    assert state.particles == pytest.approx(filling, rel=1e-9)


@pytest.mark.parametrize(
    ("half_width", "coupling", "betas"),
    [(2.0, 0.3, (4, 9)), (1e-7, 300.0, (4, 9)), (0.5, 0.2, (0, 9))],
    ids=str,
)
def test_a_level_between_lorentzian_bands(half_width, coupling, betas):
    center, weight = -0.1, 2 * mp.pi * coupling**2 * half_width
    state = landauer(Model(0.3 * n(0), pair(coupling, Lorentzian(half_width, 1, center), betas)))

    def flow(e):
        sigma = weight / (e - center + 1j * half_width)
        left, right = (1 / (1 + mp.exp(x * (e - mu))) for x, mu in zip(betas, MU, strict=True))
        return (sigma.imag / abs(e - 0.3 - sigma)) ** 2 * (left - right) / (2 * mp.pi)

    pole = mp.mpc(center, -half_width)
    peaks = [pole, *mp.polyroots([1, -0.3 - pole, 0.3 * pole - weight])]
    cuts = [z.real + k * z.imag * 30**j for z in peaks for k in (-1, 1) for j in range(6)]
    cuts = sorted([-mp.inf, -0.2, 0.5, mp.inf, *cuts, *(z.real for z in peaks)])
    both = mp.quad(lambda e: flow(e) * (1 + 1j * e), cuts, maxdegree=4)
    assert state.current["L"] == pytest.approx(float(both.real), rel=1e-7, abs=0)
    assert state.energy_current["L"] == pytest.approx(float(both.imag), rel=1e-7, abs=0)


@pytest.mark.parametrize("probe", [0.0, 0.2])
def test_a_bound_state_that_the_wide_band_does_not_reach(probe):
    def state(band):
        chain = Lead("L", [0.8 * c(0)], Chain(1), 3.0, 2.0)
        wide = Lead("R", [probe * c(0), 0.1 * c(1)], band, 3.0, 2.0)
        return landauer(Model(2.5 * n(0) + 2 * n(1), [chain, wide]))

    if probe:
        expected = state(Flat(1e11, 1)).particles
    else:
        alone = landauer(Model(2.5 * n(0), [Lead("L", [0.8 * c(0)], Chain(1), 3.0, 2.0)]))
        expected = alone.particles + 0.5 - psi(0.5 + (np.pi / 100 - 1j) / np.pi).imag / np.pi
    assert state(WideBand(1)).particles == pytest.approx(expected, rel=1e-9)


def test_a_band_that_follows_mu():
    def current(band):
        other = Lead("R", [0.2 * c(1)], WideBand(1), -0.4, 3.0)
        H = 0.3 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0))
        return landauer(Model(H, [Lead("L", [0.2 * c(0)], band, 0.7, 3.0), other])).current["L"]

    moved = current(Lorentzian(1e-3, 1, 0.1, follows_mu=True))
    assert moved == pytest.approx(current(Lorentzian(1e-3, 1, 0.8)), rel=1e-9)


def test_an_infinite_energy_current_is_refused():
    with pytest.raises(ValueError, match="'L' has a WideBand at beta = 0"):
        landauer(Model(n(0), pair(0.1, WideBand(1), (0.0, 1.0))))
    assert landauer(Model(n(0), pair(0.1, WideBand(1), (0.0, 0.0)))).particles == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("term", "channel", "parts", "message"),
    [
        (0, c(0), {"baths": [Collapse("noise", n(0), 0.1)]}, "the bath 'noise'"),
        (Dagger(b(0, levels=3)) * b(0, levels=3), c(0), {}, r"the oscillator b\(0\)"),
        (spin("S", s=1).z, c(0), {}, r"the spin spin\('S'\)"),
        (0, c(0), {"constraints": [AtMost(n(0) + n(1), 1)]}, "a constraint"),
        (c(0) * c(1) + Dagger(c(0) * c(1)), c(0), {}, "without pairing, but H has the term"),
        (0, majoranas(0)[0], {}, r"lead 'L' has the term Dagger\(c\(0\)\)"),
        (0, c(0) * (1 + n(1)), {}, "sums of annihilators"),
    ],
)
def test_refusals(term, channel, parts, message):
    model = Model(n(0) + n(1) + term, [Lead("L", [channel], Flat(5, 1), 0, 1)], **parts)
    with pytest.raises(ValueError, match=message):
        landauer(model)
