"""Time evolution against closed forms and a dense matrix exponential."""

import numpy as np
import pytest
import sympy
from dense_solver import DenseSolver
from models import model_of
from random_models import random_model
from scipy.linalg import expm
from scipy.special import expit

import ermea
from ermea.examples import benzene, three_sites
from ermea.runtime.evolution import propagation
from ermea.symbolic import Dagger, c, n

pytestmark = pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
EPS = sympy.Symbol("eps")
BAND = ermea.Flat(50.0, 1 / (2 * np.pi))
LEVEL = ermea.Model(EPS * n(0), [ermea.Lead("S", [0.1 * c(0)], BAND, 0.0, 5.0)])
TIMES = np.array([0.0, 0.37, 50.0, 50.0, 800.0, 1e7])


@pytest.mark.parametrize(
    ("initial", "start"),
    [
        ("ground", 0.0),
        ("thermal", expit(-1.0)),
        (ermea.Thermal(beta=1.0, mu=0.5), expit(0.3)),
        (Dagger(c(0)), 1.0),
        ({(0,): [[0.25]], (1,): [[0.75]]}, 0.75),
    ],
)
def test_single_level_relaxes_exponentially(initial, start):
    run = ermea.evolve(LEVEL, "crb", TIMES, {"eps": 0.2}, initial=initial)
    excess = (start - expit(-1.0)) * np.exp(-0.01 * TIMES)
    assert run.particles == pytest.approx(expit(-1.0) + excess, abs=1e-10)
    assert run.current["S"] == pytest.approx(-0.01 * excess, abs=1e-12)
    assert run.expect(n(0)) == pytest.approx(run.particles)


@pytest.mark.parametrize("dense_limit", [0, propagation.DENSE_LIMIT])
@pytest.mark.parametrize("equation", ["k0", "crb"])
def test_coherent_start_against_matrix_exponential(equation, dense_limit, monkeypatch):
    monkeypatch.setattr(propagation, "DENSE_LIMIT", dense_limit)
    model = random_model(1, 4, "high bias")
    dense, times = DenseSolver(model, equation), [0.0, 3.0, 20.0]
    initial = Dagger(c(2)) * Dagger(c(0)) + 1j * Dagger(c(1)) * Dagger(c(3))
    run = ermea.evolve(model_of(model), equation, times, initial=initial)
    up = [a.conj().T for a in dense.c]
    vector = (up[2] @ up[0] + 1j * up[1] @ up[3])[:, 0] / np.sqrt(2)
    for k, time in enumerate(times):
        x = expm(dense.K * time) @ np.outer(vector, vector.conj())[dense.rows, dense.columns]
        assert run.current["L"][k] == pytest.approx(dense.currents(x)[0], abs=1e-10)
        occupation = np.trace(up[1] @ dense.c[1] @ dense.matrix(x)).real
        assert run.expect(n(1))[k] == pytest.approx(occupation, abs=1e-8)


def test_quench_of_the_bias_on_benzene():
    before, after = (ermea.solve(benzene(), "crb", {"V": v}, window=0.1) for v in (1.0, 2.6))
    options = {"initial": before, "window": 0.1, "trace_tolerance": 1e-4}
    run = ermea.evolve(benzene(), "crb", [0, 1e3, 1e5], {"V": 2.6}, **options)
    assert run.particles[0] == pytest.approx(before.particles)
    assert run.current["L"][-1] == pytest.approx(after.current["L"], rel=1e-3)
    assert 0 < 1 - run.trace[-1] < 1e-4
    assert run.dimension < 3000


def test_quench_of_the_hamiltonian_keeps_the_state():
    hop = Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)
    model = ermea.Model(EPS * n(0) + 0.3 * hop, LEVEL.leads)
    before = ermea.solve(model, "perlind", {"eps": 0.5})
    run = ermea.evolve(model, "perlind", [0.0], {"eps": -0.5}, initial=before)
    for operator in (hop, n(0)):
        assert run.expect(operator)[0] == pytest.approx(before.expect(operator))


def test_lost_trace_and_dropped_coherences_warn():
    with pytest.warns(ermea.ConvergenceWarning, match="trace"):
        ermea.evolve(three_sites(), "perlind", [1e3], {"V": 2.0}, threshold=0.5)
    with pytest.warns(ermea.NarrowWindowWarning, match="initial state"):
        ermea.evolve(three_sites(), "davies", [1.0], {"V": 2.0}, initial=Dagger(c(0)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "ascend"),
        ({"times": [-1]}, "ascend"),
        ({"times": [np.nan]}, "finite"),
        ({"initial": "hot"}, "'hot'"),
        ({"initial": c(0)}, "vacuum"),
        ({"initial": {(0,): [[0.5]]}}, "trace 0.5"),
        ({"initial": {(5,): [[1.0]]}}, "sector"),
        ({"trace_tolerance": 0}, "trace_tolerance"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ermea.evolve(LEVEL, "crb", params={"eps": 0.2}, **{"times": [1.0]} | arguments)
