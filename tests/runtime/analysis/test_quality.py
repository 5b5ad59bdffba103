"""Quality numbers and the exported generator, against a dense Choi matrix."""

import numpy as np
import pytest
from dense_solver import DenseSolver
from models import model_of
from random_models import random_model
from scipy import linalg

import ermea
from ermea.examples import benzene, three_sites

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
MODEL = random_model(7, 5, "high bias")
THRESHOLD = DenseSolver(MODEL, "davies").cost.min() + 1.9


@pytest.fixture(params=["k0", "k1", "k2", "crb", "perlind", "davies"])
def equation(request):
    return request.param


@pytest.fixture(params=[0.3, np.inf])
def both(request, equation):
    state = ermea.solve(model_of(MODEL), equation, window=request.param, threshold=THRESHOLD)
    return state, DenseSolver(MODEL, equation, request.param, THRESHOLD)


def test_trace_numbers(both):
    state, dense = both
    traces = np.abs(dense.is_population @ dense.K)
    assert state.quality.nu_t == pytest.approx(traces.mean() / dense.kept.sum(), rel=1e-9)
    low = dense.cost < THRESHOLD - 0.8
    expected = traces[low[dense.rows] & low[dense.columns]].mean() / low.sum()
    assert state.quality.partial_trace_number(THRESHOLD - 0.8) == pytest.approx(expected, rel=1e-9)


def test_choi_numbers(both):
    state, dense = both
    matrix, quality = dense.choi(), state.quality
    clusters = dense.cluster[dense.kept]
    identities = np.array([np.diag(clusters == k).ravel() for k in set(clusters)], float)
    traceless = linalg.null_space(identities)
    gamma = np.linalg.eigvalsh(traceless.T @ matrix @ traceless)
    assert quality.nu_m == pytest.approx(np.sum(np.abs(gamma) - gamma), rel=1e-9, abs=1e-13)
    step = 1e-6
    growth = np.abs(np.linalg.eigvalsh(identities.T @ identities + step * matrix)).sum()
    assert quality.nu_mt == pytest.approx((growth - len(clusters)) / step, abs=1e-4)
    assert quality.nu_tc == pytest.approx(-np.trace(matrix).real, rel=1e-9)
    assert quality.nu_tc == pytest.approx(quality.nu_m - quality.nu_mt, rel=1e-9)
    assert quality.nu_h < 1e-15


def test_generator_and_its_spectrum(both):
    state, dense = both
    generator = state.generator
    assert np.abs(generator.sparse().toarray()) == pytest.approx(np.abs(dense.K), abs=1e-12)
    vector = np.random.default_rng(0).normal(size=(state.dimension, 2)) @ [1, 1j]
    assert generator.operator() @ vector == pytest.approx(generator.sparse() @ vector, abs=1e-12)
    eigenvalues = generator.eigenvalues()
    distances = np.abs(eigenvalues[:, None] - np.linalg.eigvals(dense.K))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-10
    steady = generator.steady_vector
    assert generator.sparse() @ steady == pytest.approx(eigenvalues[0] * steady, abs=1e-13)


def test_measures_of_the_state(both):
    state, dense = both
    sigma = dense.matrix(dense.steady_state())[np.ix_(dense.kept, dense.kept)]
    assert state.coherence == pytest.approx(np.abs(sigma - np.diag(np.diag(sigma))).sum(), abs=1e-9)
    assert state.lowest_eigenvalue == pytest.approx(np.linalg.eigvalsh(sigma)[0], abs=1e-10)
    assert state.states.energy == pytest.approx(dense.energy[dense.kept])


def test_numbers_on_benzene_with_every_coherence():
    options = {"params": {"V": 5.0}, "threshold": -102.0}
    quality = ermea.solve(benzene(), "crb", **options).quality
    assert quality.nu_m > 1e-3
    assert quality.nu_tc == pytest.approx(quality.nu_m - quality.nu_mt, rel=1e-9)
    assert ermea.solve(benzene(), "perlind", **options).quality.nu_m < 1e-14


def trace_norm_after(state, bound, time):
    blocks = [
        np.outer(bound.vector, bound.vector.conj()) if sector == bound.sector else 0 * matrix
        for sector, matrix in state.sigma.items()
    ]
    sigma, generator = linalg.block_diag(*blocks), state.generator
    pairs = generator.rows, generator.columns
    sigma[pairs] = linalg.expm(generator.sparse().toarray() * time) @ sigma[pairs]
    return np.abs(np.linalg.eigvalsh(sigma)).sum()


def test_positivity_bound_is_attained_and_beats_random_states():
    state = ermea.solve(three_sites(coupling=0.3), "crb", {"V": 2.0})
    bound = state.quality.nu_p(3.0)
    assert bound.lower_bound > 1e-5
    assert trace_norm_after(state, bound, 3.0) - 1 == pytest.approx(bound.lower_bound, abs=1e-12)
    rng = np.random.default_rng(0)
    for sector in [(1,), (2,)] * 100:
        vector = rng.normal(size=(3, 2)) @ [1, 1j]
        trial = bound._replace(sector=sector, vector=vector / np.linalg.norm(vector))
        assert trace_norm_after(state, trial, 3.0) - 1 <= bound.lower_bound


def test_lindblad_equation_is_a_contraction():
    state = ermea.solve(three_sites(coupling=0.3), "perlind", {"V": 2.0})
    assert state.quality.nu_p(3.0).lower_bound == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("window", [None, 0.2])
def test_qutip_finds_the_same_steady_state(window):
    import qutip

    state = ermea.solve(model_of(random_model(1, 4, "high bias")), "crb", window=window)
    exported = ermea.to_qutip(state)
    assert (qutip.steadystate(exported.generator) - exported.state).norm() < 1e-9
    assert exported.state.purity() == pytest.approx(state.purity)
