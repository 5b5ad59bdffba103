"""Currents, expectations and noise: closed forms and conservation laws."""

import numpy as np
import pytest
import sympy
from dense_solver import DenseSolver
from models import model_of
from random_models import random_model
from scipy.special import expit

import ermea
from ermea.examples import benzene
from ermea.symbolic import Dagger, c, n

pytestmark = pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
V, EPS = sympy.symbols("V eps")
GAMMA_L, GAMMA_R, BETA = 0.01, 0.0025, 10.0
LEVEL = ermea.Model(
    EPS * n(0),
    [
        ermea.Lead(name, [np.sqrt(gamma) * c(0)], ermea.Flat(50.0, 1 / (2 * np.pi)), mu, BETA)
        for name, gamma, mu in (("L", GAMMA_L, V / 2), ("R", GAMMA_R, -V / 2))
    ],
)


@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind", "davies"])
@pytest.mark.parametrize(("bias", "level"), [(0.5, 0.2), (0.0, 0.1), (8.0, 0.0), (1.0, 3.0)])
def test_single_level(equation, bias, level):
    state = ermea.solve(LEVEL, equation, {"V": bias, "eps": level})
    left, right = expit(BETA * (bias / 2 - level)), expit(BETA * (-bias / 2 - level))
    total = GAMMA_L + GAMMA_R
    series = GAMMA_L * GAMMA_R / total
    current = series * (left - right)
    close = {"rel": 1e-10, "abs": 1e-17 * (bias == 0)}
    assert state.current == pytest.approx({"L": current, "R": -current}, **close)
    assert state.energy_current["L"] == pytest.approx(level * current, rel=1e-10, abs=1e-17)
    assert state.heat_current["L"] == pytest.approx((level - bias / 2) * current, **close)
    assert state.expect(n(0)) == pytest.approx((GAMMA_L * left + GAMMA_R * right) / total, **close)
    noise = series * (left * (1 - right) + right * (1 - left)) - 2 * current**2 / total
    assert state.noise == pytest.approx({"L": noise, "R": noise}, rel=1e-9, abs=0)


def test_fano_factor_at_high_bias():
    state = ermea.solve(LEVEL, "crb", {"V": 10.0, "eps": 0.0})
    assert state.fano["L"] == pytest.approx((GAMMA_L**2 + GAMMA_R**2) / (GAMMA_L + GAMMA_R) ** 2)


@pytest.mark.parametrize("equation", ["k0", "k1", "crb", "perlind"])
def test_noise_against_counting_statistics(equation):
    model = random_model(2, 4, "three leads")
    dense = DenseSolver(model, equation)
    step = dense.number[dense.rows][:, None] - dense.number[dense.rows]

    def cumulant_generator(field):
        values = np.linalg.eigvals(dense.K + dense.parts[0] * np.expm1(field * step))
        return values[np.argmin(np.abs(values))].real

    second = (cumulant_generator(3e-3) + cumulant_generator(-3e-3)) / 9e-6
    assert ermea.solve(model_of(model), equation).noise["L"] == pytest.approx(second, rel=1e-4)


def test_noise_of_benzene():
    state = ermea.solve(benzene(), "crb", {"V": 3.0}, window=0.1, rtol=1e-5)
    assert state.noise["L"] == pytest.approx(state.noise["R"], rel=1e-5)


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind", "davies"])
@pytest.mark.parametrize("seed", range(3))
def test_conservation_laws(equation, seed):
    state = ermea.solve(model_of(random_model(seed, 4, "three leads", spinful=seed)), equation)
    for currents in (state.current, state.energy_current):
        assert abs(sum(currents.values())) < 1e-10 * max(map(abs, currents.values()))
    for name, channels in state.channel_current.items():
        assert channels.sum() == pytest.approx(state.current[name])


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize("seed", range(4))
def test_second_law(seed):
    model = random_model(seed, 5, "unequal temperatures")
    heat = ermea.solve(model_of(model), "davies").heat_current
    assert sum(lead["beta"] * heat[lead["name"]] for lead in model["leads"]) < 0


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize("modes", [4, 7])
def test_equilibrium_is_the_gibbs_state(modes):
    model = random_model(4, modes)
    for lead in model["leads"]:
        lead["mu"], lead["beta"] = 0.3, 15.0
    state = ermea.solve(model_of(model), "davies")
    weights = np.exp(-15.0 * (state.levels.cost - state.levels.cost.min()))
    assert state.levels.population == pytest.approx(weights / weights.sum(), abs=1e-9)
    assert max(map(abs, state.current.values())) < 1e-15
    assert state.dimension < 2**modes or modes == 4


def test_channels_carry_their_own_currents():
    band = ermea.Flat(50.0, 1 / (2 * np.pi))
    leads = [
        ermea.Lead(name, [0.1 * c("up"), 0.2 * c("down")], band, mu, 10.0)
        for name, mu in (("L", 5.0), ("R", -5.0))
    ]
    state = ermea.solve(ermea.Model(0.1 * n("up") - 0.1 * n("down"), leads), "crb")
    assert state.channel_current["L"] == pytest.approx([0.005, 0.02])


def test_expectation_of_any_operator():
    model = random_model(1, 4, "high bias")
    state, dense = ermea.solve(model_of(model), "crb"), DenseSolver(model, "crb")
    sigma, a = dense.matrix(dense.steady_state()), dense.c
    hop = np.trace(a[0].conj().T @ a[2] @ a[1].conj().T @ a[1] @ sigma)
    assert state.expect(Dagger(c(0)) * c(2) * n(1)) == pytest.approx(hop)
    assert isinstance(state.expect(Dagger(c(0)) * c(2) + Dagger(c(2)) * c(0)), float)
    assert state.expect(c(0) + 2) == pytest.approx(2)
    with pytest.raises(ValueError, match=r"no mode c\(9\)"):
        state.expect(n(9))
    with pytest.raises(ValueError, match="'V' has no value"):
        state.expect(V * n(0))
