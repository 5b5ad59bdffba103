"""Steady states against a plain dense solver, closed forms, and their own symmetries."""

import mpmath
import numpy as np
import pytest
import sympy
from dense_solver import DenseSolver
from models import CASES, model_of
from random_models import random_model
from scipy.stats import unitary_group

import ermea
from ermea.examples import benzene, chain_leads
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.linear import selection, steady
from ermea.symbolic import Dagger, c, n

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
EQUATIONS = ["k0", "k1", "k2", "crb", "perlind", "davies"]
FLAT = ermea.Flat(50.0, 1 / (2 * np.pi))


def values(by_lead):
    return np.array(list(by_lead.values()))


def assert_agrees(state, dense, rtol=1e-8):
    x = dense.steady_state()
    sigma = dense.matrix(x)
    scale = np.abs(dense.currents(x)).max()
    assert values(state.current) == pytest.approx(dense.currents(x), abs=rtol * scale)
    energy = dense.currents(x, dense.energy)
    assert values(state.energy_current) == pytest.approx(energy, abs=10 * rtol * scale)
    assert state.particles == pytest.approx(dense.number @ np.diag(sigma).real, rel=rtol)
    assert state.purity == pytest.approx(np.trace(sigma @ sigma).real, rel=rtol)


@pytest.mark.parametrize("equation", EQUATIONS)
@pytest.mark.parametrize("seed", range(4))
def test_full_solve_agrees_with_dense_solver(equation, seed):
    model = random_model(seed, 4, "three leads", spinful=seed > 1)
    assert_agrees(ermea.solve(model_of(model), equation), DenseSolver(model, equation))


@pytest.mark.parametrize("equation", EQUATIONS)
@pytest.mark.parametrize(("window", "above_ground"), [(0.2, 1.0), (np.inf, 2.0), (0.5, 0.3)])
def test_truncated_solve_agrees_with_dense_solver(equation, window, above_ground):
    model = random_model(7, 5, "high bias")
    threshold = DenseSolver(model, "davies").cost.min() + above_ground
    dense = DenseSolver(model, equation, window, threshold)
    state = ermea.solve(model_of(model), equation, window=window, threshold=threshold)
    assert_agrees(state, dense)
    assert state.dimension == len(dense.K)
    assert state.quality.nu_c == pytest.approx(np.abs(np.linalg.eigvals(dense.K)).min(), rel=1e-8)


@pytest.mark.parametrize("equation", ["k0", "k2", "crb", "perlind"])
@pytest.mark.parametrize("family", ["generic", "blockade", "dark", "shelved", "high bias"])
def test_iteration_agrees_with_elimination(equation, family, monkeypatch):
    model = model_of(random_model(3, 6, family))
    monkeypatch.setattr(selection, "DIRECT_LIMIT", 1000)
    exact = ermea.solve(model, equation, threshold=np.inf)
    monkeypatch.setattr(selection, "DIRECT_LIMIT", 50)
    monkeypatch.setattr(selection, "_CHEAP_LAYER", 0)
    monkeypatch.setattr(steady, "_LAST_RESORT", 0)
    iterated = ermea.solve(model, equation, threshold=np.inf)
    assert exact._solution.solver.exact
    assert not iterated._solution.solver.exact
    scale = np.abs(values(exact.current)).max()
    assert values(iterated.current) == pytest.approx(values(exact.current), abs=1e-7 * scale)
    assert iterated.states.population == pytest.approx(exact.states.population, abs=1e-7)


@pytest.mark.parametrize("equation", ["k0", "crb", "davies"])
def test_folding_the_spin_flip_changes_nothing(equation, monkeypatch):
    model = model_of(random_model(1, 8, "high bias", spinful=True))
    folded = ermea.solve(model, equation, window=0.05, threshold=-2.0)
    monkeypatch.setattr(Ranking, "gates_are_mirrored", False)
    plain = ermea.solve(model, equation, window=0.05, threshold=-2.0)
    assert folded._solution.generator.space.size < plain._solution.generator.space.size
    for name in ("current", "energy_current", "noise", "purity", "coherence", "dimension", "error"):
        assert getattr(folded, name) == pytest.approx(getattr(plain, name), rel=1e-7), name
    assert folded.channel_current["L"] == pytest.approx(plain.channel_current["L"], rel=1e-9)
    for sector, matrix in plain.sigma.items():
        assert np.abs(folded.sigma[sector] - matrix).max() < 1e-11


@pytest.mark.parametrize("equation", ["crb", "davies", "k0"])
def test_degenerate_levels_leave_no_trace_of_the_basis(equation):
    """The same ring in rotated orbitals gets other eigenvectors, but is the same physics."""

    def solve(rotation):
        d = [sum(complex(v) * c(k) for k, v in enumerate(row)) for row in rotation]
        hops = sum(Dagger(d[k]) * d[k - 1] + Dagger(d[k - 1]) * d[k] for k in range(3))
        total = sum(n(k) for k in range(3))
        leads = [
            ermea.Lead(name, [0.1 * d[k]], ermea.Chain(6.0), mu, 10.0)
            for name, k, mu in (("L", 0, 1.5), ("R", 1, -0.2))
        ]
        return ermea.solve(ermea.Model(0.5 * hops + 0.3 * total**2, leads), equation)

    plain, rotated = solve(np.eye(3)), solve(unitary_group.rvs(3, random_state=0))
    assert rotated.current == pytest.approx(plain.current, rel=1e-8)
    assert rotated.purity == pytest.approx(plain.purity, rel=1e-8)


def anderson(beta, bias=0.4):
    hamiltonian = -n(0, "up") - n(0, "down") + 2 * n(0, "up") * n(0, "down")
    leads = [
        ermea.Lead(name, [0.1 * c(0, "up"), 0.1 * c(0, "down")], FLAT, mu, beta)
        for name, mu in (("L", bias / 2), ("R", -bias / 2))
    ]
    return ermea.Model(hamiltonian, leads)


@pytest.mark.parametrize("beta", [20.0, 100.0, 600.0])
@pytest.mark.parametrize("equation", ["crb", "davies"])
def test_blockade_current_keeps_its_relative_accuracy(beta, equation):
    with mpmath.workdps(400):
        f = [1 / (1 + mpmath.exp(beta * (1 + sign * mpmath.mpf("0.2")))) for sign in (-1, 1)]
        exact = float(mpmath.mpf("0.01") * (f[0] - f[1]))
    state = ermea.solve(anderson(beta), equation)
    assert state.current["L"] == pytest.approx(exact, rel=1e-11, abs=0)


def test_shelved_level_against_many_digits():
    """Its population rests on rates twenty orders below the others."""
    description = CASES["shelved_level"]["model"]
    dense = DenseSolver(description, "davies")
    rates = dense.K.real * (dense.K.real > 1e-30)
    with mpmath.workdps(80):
        matrix = mpmath.matrix(rates.tolist())
        for k in range(len(rates)):
            matrix[k, k] = -sum(matrix[:, k])
        matrix[0, :] = mpmath.ones(1, len(rates))
        exact = np.array(mpmath.lu_solve(matrix, mpmath.eye(len(rates))[:, 0]), float).ravel()
    state = ermea.solve(model_of(description), "davies")
    assert state.current["L"] == pytest.approx(dense.currents(exact)[0], rel=1e-9, abs=0)


def test_zero_temperature():
    assert ermea.solve(anderson(np.inf, bias=3.0), "crb").current["L"] == pytest.approx(0.01)
    blocked = ermea.solve(anderson(np.inf), "crb")
    assert (blocked.current["L"], blocked.particles, blocked.purity) == (0, 1, pytest.approx(0.5))
    # At exact resonance the Lamb shift diverges, which populations alone do not feel.
    assert ermea.solve(anderson(np.inf, bias=2.0), "k1").current["L"] == pytest.approx(0.005)


def test_infinite_temperature_mixes_every_state():
    assert ermea.solve(anderson(0.0), "crb").purity == pytest.approx(0.25)


def test_energy_unit_is_arbitrary():
    def solve(unit):
        model = random_model(5, 5)
        model["one_body"] = [[i, j, [unit * x for x in v]] for i, j, v in model["one_body"]]
        model["two_body"] = [[*modes, unit * v] for *modes, v in model["two_body"]]
        for lead in model["leads"]:
            lead["mu"], lead["beta"] = unit * lead["mu"], lead["beta"] / unit
            lead["band"] = {"kind": "chain", "hopping": 8.0 * unit}
            lead["channels"] = [[[k, unit * v] for k, v in x] for x in lead["channels"]]
        return ermea.solve(model_of(model), "crb", window=0.05 * unit).current["L"] / unit

    assert [solve(1e-9), solve(1e9)] == pytest.approx([solve(1.0)] * 2, rel=1e-9)


def test_threshold_never_splits_a_degenerate_level():
    states = ermea.solve(anderson(20.0), "davies").states
    assert ermea.solve(anderson(20.0), "davies", threshold=0.0).dimension == 2
    assert ermea.solve(anderson(20.0), "davies", threshold=1e-6).dimension == 4
    assert sorted(states.cost) == pytest.approx([-1, -1, 0, 0])


def test_threshold_is_on_the_scale_of_the_weighted_chemical_potential():
    leads = [
        ermea.Lead("L", [0.3 * c(0)], FLAT, 2.0, 5.0),
        ermea.Lead("R", [-0.1 * c(0)], FLAT, -2.0, 5.0),
    ]
    state = ermea.solve(ermea.Model(0.25 * n(0) + 7, leads), "davies")
    assert state.states.cost == pytest.approx([7, 7 + 0.25 - 1.0])


def test_equal_thresholds_keep_the_trace():
    state = ermea.solve(benzene(), "crb", {"V": 3.6}, threshold=-107, virtual_threshold=-107)
    assert state.quality.nu_c == state.quality.nu_t == 0
    assert state.current["L"] == pytest.approx(-state.current["R"], rel=1e-9)


def test_paper_rule_stops_at_the_first_small_leak():
    state = ermea.solve(benzene(), "crb", {"V": 5.0}, window=0.1, delta=1e-6)
    *earlier, last = state.history
    assert last.nu_c == state.quality.nu_c < 1e-6 <= min(step.nu_c for step in earlier)
    assert state.dimension == last.dimension <= 1432


def test_every_kind_of_parameter():
    eps, t, v, temperature = sympy.symbols("eps t v T")
    lead = ermea.Lead("S", [v * c(0)], ermea.Chain(t), eps / 2, 1 / temperature)
    state = ermea.solve(ermea.Model(eps * n(0), [lead]), "crb", {eps: 1, t: 3, "v": 0.1, "T": 0.5})
    assert state.particles == pytest.approx(1 / (1 + np.e))
    frozen = ermea.solve(ermea.Model(eps * n(0), [lead]), "crb", {eps: -1, t: 3, v: 0.1, "T": 0})
    assert frozen.particles == 1


def test_gate_reuses_the_spectrum():
    gate = sympy.Symbol("g")
    hamiltonian = (
        sum((0.1 * k + gate) * n(k) for k in range(3)) + Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)
    )
    model = ermea.Model(hamiltonian, chain_leads(0, 2, spins=()))
    first, second = (ermea.solve(model, "crb", {"g": g, "V": 1}) for g in (0.123, -0.77))
    assert first._space.spectrum is second._space.spectrum
    assert first.particles < second.particles
