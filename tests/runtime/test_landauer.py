"""The Landauer solver against published values, closed forms and long finite chains."""

import numpy as np
import pytest
from scipy.special import expit, psi

import ermea
from ermea import Chain, Flat, Lead, Model, Tabulated
from ermea.examples import three_sites
from ermea.runtime.landauer import landauer
from ermea.symbolic import Dagger, c, n


def free(h):
    return sum(x * Dagger(c(i)) * c(j) for (i, j), x in np.ndenumerate(h))


def channel(amplitudes):
    return sum(x * c(i) for i, x in enumerate(amplitudes))


def pair(coupling, band, beta, mu=(0.5, -0.2), sites=(0, 0)):
    return [
        Lead(name, [coupling * c(site)], band, potential, beta)
        for name, site, potential in zip("LR", sites, mu, strict=True)
    ]


@pytest.mark.parametrize(("coupling", "current"), [(0.01, -8.3409445e-6), (0.1, -8.3355709e-4)])
def test_three_free_sites(coupling, current):
    state = landauer(three_sites(interaction=0, coupling=coupling), {"V": 2})
    assert state.current == pytest.approx({"L": current, "R": -current}, rel=1e-8, abs=0)


@pytest.mark.parametrize("coupling", [0.3, 1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize("beta", [0.5, 20, 1e6, np.inf])
def test_one_level_in_a_wide_band(coupling, beta):
    level, width = 0.3, 2 * np.pi * coupling**2
    state = landauer(Model(level * n(0), pair(coupling, Flat(1e12, 1), beta)))
    z = width + 1j * (level - np.array([0.5, -0.2]))
    filling = 0.5 - (np.log(z) if beta == np.inf else psi(0.5 + beta * z / 2 / np.pi)).imag / np.pi
    assert state.current["L"] == pytest.approx(width / 2 * -np.diff(filling)[0], rel=1e-9, abs=0)
    assert state.particles == pytest.approx(filling.mean(), rel=1e-9)


def test_perfect_wire_carries_the_quanta_of_charge_and_heat():
    leads = [Lead("L", [c(0)], Chain(1), 0.1, 100), Lead("R", [c(1)], Chain(1), -0.2, 50)]
    state = landauer(Model(free([[0, 1], [1, 0]]), leads))
    energy = (0.1**2 - 0.2**2) / (4 * np.pi) + np.pi / 12 * (100.0**-2 - 50.0**-2)
    assert state.current["L"] == pytest.approx(0.3 / (2 * np.pi), rel=1e-9)
    assert state.energy_current["L"] == pytest.approx(energy, rel=1e-9)
    assert state.heat_current["R"] == pytest.approx(-energy - 0.2 * 0.3 / (2 * np.pi), rel=1e-9)


def test_three_leads_and_a_flux_against_time_evolution():
    h = np.array([[0.1, 0.3j, 0.2], [-0.3j, -0.2, 0.3], [0.2, 0.3, 0]])
    amplitudes = np.array([[0.6, 0.2j, 0], [0, 0.7, 0], [0.1j, 0, 0.6], [0.2, 0.3, 0]])
    owners, mu, beta = [0, 1, 2, 2], [0.5, -0.4, 0.1], [3, 2, 5]
    leads = [
        Lead(
            str(k), [channel(v) for v in amplitudes[np.equal(owners, k)]], Chain(1), mu[k], beta[k]
        )
        for k in range(3)
    ]
    state = landauer(Model(free(h), leads))

    # Chains of 150 sites in their eigenbasis, before the echo from their ends comes back.
    angles = np.pi * np.arange(1, 151) / 151
    energies, ends = 2 * np.cos(angles), np.sqrt(2 / 151) * np.sin(angles)
    coupling, lead = np.kron(amplitudes, ends[:, None]), np.repeat(owners, 150)
    energies = np.tile(energies, 4)
    total = np.block([[h, coupling.conj().T], [coupling, np.diag(energies)]])
    filling = np.r_[0, 0, 0, expit(np.take(beta, lead) * (np.take(mu, lead) - energies))]
    levels, vectors = np.linalg.eigh(total)
    evolution = vectors * np.exp(-100j * levels) @ vectors.conj().T
    density = evolution * filling @ evolution.conj().T
    loss = -2 * np.einsum("ij,ji->i", total, density).imag[3:]
    np.testing.assert_allclose(list(state.current.values()), np.bincount(lead, loss), atol=2e-6)
    np.testing.assert_allclose(
        list(state.energy_current.values()), np.bincount(lead, loss * energies), atol=2e-6
    )
    assert state.particles == pytest.approx(density[:3, :3].trace().real, abs=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_equilibrium_with_bound_states_is_the_gibbs_state(seed):
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    h, amplitudes = h + h.conj().T, rng.normal(size=3)
    state = landauer(Model(free(h), [Lead("L", [channel(amplitudes)], Chain(1), 0.4, 1.5)]))
    total = np.diag(np.r_[0j, 0, 0, np.ones(40)], 1)
    total[:3, 3] = amplitudes
    total += total.conj().T
    total[:3, :3] = h
    levels, vectors = np.linalg.eigh(total)
    expected = (np.abs(vectors[:3]) ** 2 @ expit(1.5 * (0.4 - levels))).sum()
    assert state.particles == pytest.approx(expected, abs=1e-8)
    assert state.current == {"L": 0}


def test_a_dark_state_in_the_bias_window_is_reported():
    leads = [Lead(x, [0.1 * (c(0) + c(1))], Chain(2), mu, 50) for x, mu in (("L", 1), ("R", -1))]
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="energy 0.2"):
        state = landauer(Model(0.2 * (n(0) + n(1)), leads))
    bright = landauer(Model(0.2 * n(0), pair(0.1 * 2**0.5, Chain(2), 50, (1, -1))))
    assert state.current == pytest.approx(bright.current, rel=1e-9)
    assert state.particles == pytest.approx(bright.particles + 0.5, rel=1e-9)


def test_a_level_in_a_gap_or_out_of_reach_is_filled():
    band = Tabulated([-5, -3, -2, 2, 3], [0, 1, 0, 0, 1])
    state = landauer(Model(-n(0) - 7 * n(1), pair(1e-5, band, np.inf)))
    assert state.particles == pytest.approx(2, abs=1e-9)
    assert landauer(Model(-n(0), pair(0, band, np.inf))).particles == 1


def test_a_table_and_a_following_band_give_the_chain():
    energy = 4 * np.cos(np.linspace(0, np.pi, 5000))
    table = Tabulated(energy, Chain(2).dos(energy), follows_mu=True)
    fixed = [Lead(x, [0.3 * c(0)], Chain(2, mu), mu, 10) for x, mu in (("L", 0.5), ("R", -0.2))]
    state = landauer(Model(0.3 * n(0), pair(0.3, table, 10)))
    assert state.current == pytest.approx(landauer(Model(0.3 * n(0), fixed)).current, rel=1e-6)


def test_interactions_and_wrong_parameters_are_refused():
    with pytest.raises(ValueError, match=r"interactions.*Dagger\(c\(0\)\)\*Dagger\(c\(1\)\)"):
        landauer(three_sites(), {"V": 2})
    with pytest.raises(ValueError, match="unknown parameter 'U'"):
        landauer(three_sites(interaction=0), {"V": 2, "U": 1})
    with pytest.raises(TypeError, match="one number"):
        landauer(three_sites(interaction=0), {"V": [1, 2]})
