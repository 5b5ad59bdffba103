"""Symmetries that H shares with every channel, so that there are several steady states."""

import warnings
from functools import partial

import numpy as np
import pytest
import sympy
from dense_solver import DenseSolver
from models import model_of, number
from random_models import CHAIN, SQUARE, STAR, TRIANGLE, dots
from scipy.stats import ortho_group, unitary_group

import ermea
from ermea.symbolic import Dagger, c, n


def in_other_orbitals(description, rotation):
    """The same model, in which no symmetry is a mere permutation."""
    modes = description["modes"]
    u = np.kron(np.eye(modes // len(rotation)), rotation)

    def tensor(rows, rank):
        values = np.zeros((modes,) * rank, complex)
        for *index, value in rows:
            values[tuple(index)] += number(value)
        return values

    def rows(values):
        return [[*map(int, k), complex(values[tuple(k)])] for k in np.argwhere(values)]

    two_body = np.einsum(
        "ijkl,ia,jb,kc,ld->abcd",
        tensor(description["two_body"], 4),
        *(u.conj(), u.conj(), u, u),
        optimize=True,
    )
    return description | {
        "one_body": rows(u.conj().T @ tensor(description["one_body"], 2) @ u),
        "two_body": rows(two_body),
        "leads": [
            lead | {"channels": [rows(tensor(channel, 1) @ u) for channel in lead["channels"]]}
            for lead in description["leads"]
        ],
    }


def solved(description, equation, **options):
    with pytest.warns(ermea.ErmeaWarning) as caught:
        state = ermea.solve(model_of(description), equation, **options)
    kinds = {remark.category for remark in caught}
    assert ermea.SeveralSteadyStatesWarning in kinds
    assert ermea.ConvergenceWarning not in kinds
    return state


@pytest.mark.parametrize(
    "options",
    [{}, {"threshold": np.inf}, {"delta": 1e-14}, {"spectrum": "krylov"}, {"rtol": 1e-8}],
    ids=str,
)
@pytest.mark.parametrize(
    ("model", "equation", "window", "right"),
    [
        ((SQUARE, (0, 2), 0.1, -1.21, 0.94), "perlind", 0.13, 5.852153e-4),
        ((SQUARE, (0, 2), 0.02, -1.21, 0.94), "perlind", 0.13, 2.215419e-4),
        ((CHAIN, (1, 1), 0.005, -0.5, 1.5), "perlind", None, 1.277104e-3),
        ((CHAIN, (1, 1), 0.005, -0.5, 1.5), "davies", None, 1.277446e-3),
    ],
)
def test_leads_on_a_mirror_axis(model, equation, window, right, options):
    """The right values are long-time limits from the lowest level, by a dense solver."""
    state = solved(dots(*model), equation, window=window, **options)
    assert state.current["L"] == pytest.approx(right, rel=2e-6)


CLOCKWISE = [*[(0, k) for k in (1, 2, 3)], (1, 2), (2, 3), (3, 1)]
GROUPS = {
    "mirror": dots(SQUARE, (0, 2), 0.003, -0.9, 1.5, spinful=False),
    "mirror, with the lowest level in both halves": dots(
        TRIANGLE, (0, 0), -0.01, -0.5, 1.5, spinful=False
    ),
    "permutations of three": dots(STAR, (0, 0), 0.004, -0.6, 1.5, spinful=False),
    "permutations of four": dots([*STAR, (0, 4)], (0, 0), 0.004, -0.3, 1.5, spinful=False),
    "rotation without a mirror": dots(
        CLOCKWISE, (0, 0), 0.01 * np.array([1, 1, 1, *[np.exp(0.4j)] * 3]), -1, 1.5, spinful=False
    ),
    "mirror of a spinless ring": dots(
        [(k, (k + 1) % 5) for k in range(5)], (0, 0), 0.01, -0.7, 1.5, spinful=False
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_any_group_in_any_orbitals(name):
    description = GROUPS[name]
    dense = DenseSolver(description, "perlind")
    x = dense.long_time_limit()
    right = dense.currents(x)[0], dense.number @ np.diag(dense.matrix(x)).real
    sites = description["modes"] // len(description["leads"][0]["channels"])
    for group in (None, ortho_group, unitary_group):
        rotation = np.eye(sites) if group is None else group.rvs(sites, random_state=1)
        state = solved(in_other_orbitals(description, rotation), "perlind")
        assert (state.current["L"], state.particles) == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("group", [ortho_group, unitary_group])
@pytest.mark.parametrize("t", [0.1, 3e-3, 3e-5])
def test_a_spinful_mirror_in_any_orbitals(t, group):
    description = dots(CHAIN, (1, 1), t, -0.5, 1.5)
    turned = in_other_orbitals(description, group.rvs(3, random_state=2))
    assert solved(turned, "crb").current == pytest.approx(solved(description, "crb").current)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}, {"spectrum": "krylov"}], ids=str)
@pytest.mark.parametrize("t", [0.3, 3e-3])
def test_each_subspace_keeps_its_share_under_truncation(t, options):
    """The lowest level of the star is a doublet of its permutations."""
    description = dots(STAR, (0, 0), t, -0.4, 1.5)
    state = solved(description, "perlind", window=0.02, **options)
    full = solved(description, "perlind", window=0.02, threshold=np.inf)
    assert state._solution.generator.space.subspaces.count > 1
    assert state.current["L"] == pytest.approx(full.current["L"], rel=state.error + full.error)
    assert state.expect(n(1)) == pytest.approx(state.expect(n(3)), abs=1e-6)


def test_a_symmetry_that_maps_no_mode_to_a_mode():
    """Hopping that keeps the number of double occupancies keeps that of the far dot."""
    hop = sum(
        Dagger(c(0, s)) * c(1, s) * (1 - n(0, other)) * (1 - n(1, other))
        for s, other in ("ud", "du")
    )
    H = sum(0.45 * n(k, s) for k in (0, 1) for s in "ud") + 0.3 * (hop + Dagger(hop))
    channels = [0.02 * c(0, s) for s in "ud"]
    model = ermea.Model(H, [ermea.Lead("L", channels, ermea.Flat(50, 1), 0.3, 2.0)])
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="symmetry"):
        state = ermea.solve(model, "perlind")
    assert state.expect(n(1, "u") * n(1, "d")) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("detuning", [1e-3, 1e-5, 1e-7])
def test_a_nearly_exact_symmetry_has_one_steady_state(detuning):
    """As the detuning vanishes, the answer tends to a limit that is not the symmetric one."""
    square = partial(dots, SQUARE, (0, 2), 0.005, -0.5, 1.5, spinful=False)
    dense = DenseSolver(square(detuning=max(detuning, 1e-5)), "perlind")
    state = ermea.solve(model_of(square(detuning=detuning)), "perlind")
    assert state.current["L"] == pytest.approx(dense.currents(dense.steady_state())[0], rel=1e-3)


@pytest.mark.parametrize("detuning", [1e-10, 1e-11, 1e-12, 1e-13, 1e-14])
def test_a_symmetry_that_is_broken_by_little_more_than_rounding_is_never_silent(detuning):
    right = ermea.solve(model_of(dots(CHAIN, (1, 1), 0.005, -0.5, 1.5, detuning=1e-7)), "crb")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ermea.ErmeaWarning)
        state = ermea.solve(
            model_of(dots(CHAIN, (1, 1), 0.005, -0.5, 1.5, detuning=detuning)), "crb"
        )
    assert state.warnings or state.current == pytest.approx(right.current, rel=1e-4)


def test_a_sweep_through_the_symmetric_point():
    x = sympy.Symbol("x", real=True)
    symmetric = model_of(dots(CHAIN, (1, 1), 0.05, -0.5, 1.5, spinful=False))
    H = symmetric.hamiltonian.as_expr() + x * n(2) + sympy.Symbol("g") * (n(0) + n(1) + n(2))
    model = ermea.Model(H, symmetric.leads)
    with pytest.warns(ermea.SeveralSteadyStatesWarning):
        grid = ermea.sweep(model, "perlind", {"x": [-0.01, 0, 0.01], "g": np.linspace(0, 0.1, 5)})
    assert (grid["warning"] != "").any("g").values.tolist() == [False, True, False]
    dense = DenseSolver(dots(CHAIN, (1, 1), 0.05, -0.5, 1.5, spinful=False), "perlind")
    right = dense.currents(dense.long_time_limit())[0]
    assert grid["current"].sel(lead="L", x=0, g=0).item() == pytest.approx(right, rel=1e-5)
