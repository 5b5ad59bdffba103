"""Points solved together equal points solved alone."""

import numpy as np
import pytest
import sympy

import ermea
from ermea.runtime.options import Options
from ermea.solving import kernel_of
from ermea.sweeps import points
from ermea.sweeps.columns import CURRENTS, Columns
from ermea.symbolic import Dagger, c, n

V, GATE, DETUNING, BETA, COUPLING = sympy.symbols("V gate detuning beta coupling")
COLUMNS = Columns(("L", "R"))
PLACES = COLUMNS.places


def double_dot(phase):
    spins = ("up", "down")
    left, right = (sum(n(site, spin) for spin in spins) for site in (0, 1))
    hop = sum(0.05 * phase * Dagger(c(0, spin)) * c(1, spin) for spin in spins)
    hamiltonian = GATE * (left + right) + DETUNING * left + hop + Dagger(hop) + 0.5 * left * right
    hamiltonian += sum(2 * n(site, "up") * n(site, "down") for site in (0, 1))
    leads = [
        ermea.Lead(name, [COUPLING * c(site, s) for s in spins], ermea.Chain(6.0), mu, BETA)
        for name, site, mu in (("L", 0, V / 2), ("R", 1, -V / 2))
    ]
    return ermea.Model(hamiltonian, leads).compiled


@pytest.mark.parametrize("phase", [1, sympy.exp(0.7j)])
@pytest.mark.parametrize(
    ("equation", "window"), [("k0", None), ("k1", None), ("perlind", 0.05), ("davies", None)]
)
def test_batch_equals_single_points(equation, window, phase, monkeypatch):
    rng = np.random.default_rng(0)
    grid = {
        "V": rng.uniform(-3, 3, 24),
        "gate": rng.uniform(-4, 1, 24),
        "beta": rng.choice([3.0, 30.0, 200.0], 24),
        "detuning": np.repeat([0.0, 0.3], 12),
        "coupling": np.tile([0.05, 0.4], 12),
    }
    job = points.Job(kernel_of(equation), double_dot(phase), Options(window=window), COLUMNS)
    alone = []
    solve = points.solve_quietly
    monkeypatch.setattr(points, "solve_quietly", lambda *x: alone.append(x) or solve(*x))
    together, _, batched = job.solve(grid)
    assert batched
    assert len(alone) < 12
    monkeypatch.setattr(points, "solve_batches", lambda *_: [])
    single, _, batched = job.solve(grid)
    assert not batched
    assert (together.failures, together.warnings) == (single.failures, single.warnings)
    trusted = single.numbers[:, PLACES["error"].start] < 1e-9
    for name in (*CURRENTS, "particles", "purity", "dimension"):
        found, expected = (x.numbers[trusted, PLACES[name]] for x in (together, single))
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-30)


def test_failed_point_leaves_the_others():
    grid = {"V": np.ones(5), "gate": np.zeros(5), "detuning": np.zeros(5)}
    grid |= {"coupling": np.full(5, 0.05), "beta": np.array([5.0, 5.0, -1.0, 5.0, 5.0])}
    answers = (
        points.Job(kernel_of("perlind"), double_dot(1), Options(), COLUMNS).solve(grid).answers
    )
    ((kind, text),) = answers.failures[2]
    assert kind is ValueError
    assert "negative temperature" in text
    assert list(np.isnan(answers.numbers[:, 0])) == [False, False, True, False, False]
