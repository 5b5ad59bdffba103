"""Superoperators as sympy matrices, and small models in closed form."""

from functools import reduce

import numpy as np
import pytest
import sympy
from sympy import I, Matrix, Rational, exp, eye, kronecker_product, sqrt

from ermea.symbolic import Dagger, c, n, rate, w
from ermea.symbolic.closed_form import SmallModel, SymbolicLead, evaluate
from ermea.symbolic.equations import davies
from ermea.symbolic.matrices import (
    canonical_form,
    canonical_generator,
    choi,
    from_choi,
    jump_operators,
    kraus_operators,
    partial_trace,
    sandwich,
    superoperator,
    unvectorize,
    vectorize,
)

A, B = Matrix([[1, 2 * I], [3, -1]]), Matrix([[0, 1 + I], [2, 0]])
e, e2, t, U = sympy.symbols("e e2 t U")


def rebuilt(terms):
    return sum((g * vectorize(x) * vectorize(x).H for g, x in terms), sympy.zeros(4))


def test_columns_are_stacked():
    assert list(vectorize(A)) == [1, 3, 2 * I, -1]
    assert unvectorize(vectorize(A)) == A
    assert sandwich(A, B).expand() == superoperator(lambda s: A * s * B, 2).expand()


def test_choi_matrix():
    units = [unvectorize(eye(4)[:, k]) for k in range(4)]
    expected = sum((kronecker_product(x, A * x * B) for x in units), sympy.zeros(4)).expand()
    assert choi(sandwich(A, B)).expand() == expected
    assert from_choi(expected) == sandwich(A, B).expand()


def test_partial_traces():
    factors = [A + eye(2), Matrix(3, 3, range(9)), B + 3 * eye(2)]
    for k, factor in enumerate(factors):
        found = partial_trace(kronecker_product(*factors), over=k, sizes=[2, 3, 2])
        others = kronecker_product(*factors[:k], *factors[k + 1 :])
        assert found.expand() == (factor.trace() * others).expand()


def test_canonical_form_and_back():
    H, gamma = Matrix([[1, I], [-I, -1]]), rebuilt([(2, A), (-3, B)]).expand()
    assert canonical_form(canonical_generator(H, gamma)) == (H, gamma)
    # The trace of a jump operator moves into H.
    generator = canonical_generator(H, rebuilt([(1, A + I * eye(2))]))
    moved, gamma = canonical_form(generator)
    assert moved != H
    assert gamma == rebuilt([(1, A)]).expand()
    assert (canonical_generator(moved, gamma) - generator).expand().is_zero_matrix


@pytest.mark.parametrize("scale", [1, 0.1, 1e-20])
def test_jump_operators_have_the_signs_of_the_eigenvalues(scale):
    hollow = Matrix(4, 4, lambda i, j: {(1, 2): I, (2, 1): -I}.get((i, j), 0))
    for gamma in (rebuilt([(Rational(2, 7), A), (-3, B)]), hollow):
        terms = jump_operators(scale * gamma)
        assert sorted(sympy.sign(g) for g, _ in terms) == [-1, 1]
        assert (rebuilt(terms) / scale - gamma).expand().norm() < 1e-13


def test_kraus_operators_of_amplitude_damping():
    p = sympy.Symbol("p", positive=True)
    channel = Matrix([[1, 0, 0, 1 - p**2], [0, p, 0, 0], [0, 0, p, 0], [0, 0, 0, p**2]])
    first, second = kraus_operators(channel)
    assert first == sympy.diag(1, p)
    assert sympy.simplify(second - Matrix([[0, sqrt(1 - p**2)], [0, 0]])).is_zero_matrix


def test_bad_matrices():
    with pytest.raises(ValueError, match="not completely positive"):
        kraus_operators(superoperator(lambda s: s.T, 2))
    with pytest.raises(ValueError, match="preserve trace"):
        canonical_form(sandwich(A, A.H))
    with pytest.raises(ValueError, match="preserve hermiticity"):
        canonical_form(sandwich(A, B) - sandwich(B * A, eye(2)))
    with pytest.raises(ValueError, match="not the square"):
        choi(eye(3))
    with pytest.raises(ValueError, match="must be square"):
        choi(sympy.ones(4, 2))


@pytest.mark.parametrize("equation", ["k0", "perlind", "davies"])
def test_anderson_dot(equation):
    up, down = (0, "up"), (0, "down")
    leads = [SymbolicLead("L", [c(*up), c(*down)], occupation=1)]
    leads += [SymbolicLead("R", [c(*up), c(*down)], occupation=sympy.Function("f", real=True)(w))]
    model = SmallModel(e * (n(*up) + n(*down)) + U * n(*up) * n(*down), leads, equation)
    assert (model.energies, model.particles) == ((0, e, e, 2 * e + U), (0, 1, 1, 2))
    assert (sympy.ones(1, 4) * model.generator).expand().is_zero_matrix

    left, right = sympy.symbols("Gamma_L Gamma_R", positive=True)
    f1, f2 = (leads[1].occupation.subs(w, x) for x in (e, e + U))
    # The chain 0 <-> 1 <-> 2 is in detailed balance.
    one = 2 * (left + right * f1) / (right * (1 - f1))
    two = one * (left + right * f2) / (2 * right * (1 - f2))
    assert sympy.cancel(model.steady_state[0, 0] - 1 / (1 + one + two)) == 0
    assert sympy.cancel(model.current("L") - left * (2 + one) / (1 + one + two)) == 0
    assert sympy.cancel(model.current("L") + model.current("R")) == 0


def double_dot(equation, first, second, hopping, interaction, **lead_options):
    half = hopping * Dagger(c(0)) * c(1)
    hamiltonian = first * n(0) + second * n(1) + interaction * n(0) * n(1) + half + Dagger(half)
    leads = [SymbolicLead(name, [c(k)], **lead_options[name]) for k, name in enumerate("LR")]
    return SmallModel(hamiltonian, leads, equation)


def test_double_dot_at_infinite_bias():
    hopping = sympy.Symbol("t", real=True)
    model = double_dot("crb", e, e, hopping, U, L={"occupation": 1}, R={"occupation": 0})
    left, right = sympy.symbols("Gamma_L Gamma_R", positive=True)
    # From the closed equations of motion of ⟨c†_i c_j⟩.
    expected = 4 * hopping**2 * left * right / ((left + right) * (4 * hopping**2 + left * right))
    assert sympy.cancel(model.current("L") - expected) == 0


def redfield_current(hamiltonian, annihilators, rates):
    """I_L of k1, with NumPy matrices."""
    energies, vectors = np.linalg.eigh(hamiltonian)
    gaps, one = energies - energies[:, None], np.eye(len(energies))
    annihilators = [vectors.conj().T @ x @ vectors for x in annihilators]
    parts = []
    for x, pair in zip(annihilators, rates, strict=True):
        parts.append(0)
        for jump, F in zip((x, x.conj().T), pair, strict=True):
            Lf = F(gaps) * jump
            drift = jump.conj().T @ Lf
            parts[-1] += np.kron(Lf, jump.conj()) + np.kron(jump, Lf.conj())
            parts[-1] -= np.kron(drift, one) + np.kron(one, drift.conj())
    state = np.linalg.svd(sum(parts) + np.diag(1j * gaps.ravel()))[2][-1].conj()
    number = sum(x.conj().T @ x for x in annihilators)
    return number.T.ravel() @ parts[0] @ state / (one.ravel() @ state)


@pytest.mark.parametrize(("second", "hopping"), [(e2, 1 + I), (e, -1)])
def test_double_dot_against_numpy(second, hopping):
    occupations = {"L": 1 / (exp(w - 1) + 1), "R": 1 / (exp(2 * w + 1) + 1)}
    options = {
        name: {"width": 1 + w**2 / 9, "occupation": f, "shifts": (w / 5, w**2 / 7)}
        for name, f in occupations.items()
    }
    model = double_dot("k1", e, second, hopping, U, **options)
    values = {e: 0.5, e2: -0.2, U: 2}
    lower = np.array([[0, 1], [0, 0]])
    a, b = reduce(np.kron, [lower, np.eye(2)]), reduce(np.kron, [np.diag([1, -1]), lower])
    half = complex(hopping) * a.T @ b
    matrix = a.T @ a / 2 + values[second] * b.T @ b + 2 * a.T @ a @ b.T @ b + half + half.conj().T
    rates = [
        [
            sympy.lambdify(w, (1 + w**2 / 9) * x / 2 + I * s)
            for x, s in ((1 - f, w / 5), (f.subs(w, -w), w**2 / 7))
        ]
        for f in occupations.values()
    ]
    found = evaluate(model.current("L"), values)
    assert found == pytest.approx(redfield_current(matrix, [a, b], rates), rel=1e-10)


def test_a_block_of_three_states():
    hops = sum(Dagger(c(i)) * c(j) for i in range(3) for j in range(3) if i != j)
    model = SmallModel(t * hops, [SymbolicLead("L", [c(0)])], "davies")
    assert model.operator(t * hops) == sympy.diag(*model.energies)
    assert sorted(model.energies[1:4], key=str) == [-t, -t, 2 * t]
    with pytest.raises(ValueError, match="up to 8 unknowns"):
        model.current("L")


def test_limits_of_small_models():
    leads = [SymbolicLead("L", [c(0)])]
    with pytest.raises(ValueError, match="not unique"):
        SmallModel(e * n(0) + e2 * n(1), leads, "crb").current("L")
    with pytest.raises(ValueError, match="up to 4 modes"):
        SmallModel(sum(n(k) for k in range(5)), leads, "crb")
    with pytest.raises(ValueError, match="no lead 'R'"):
        SmallModel(n(0), leads, "crb").current("R")
    with pytest.raises(ValueError, match=r"f_L\(1\) has no value"):
        evaluate(SmallModel(n(0), leads, "crb").steady_state[0, 0], {})
    with pytest.raises(ValueError, match="equation must be"):
        SmallModel(n(0), leads, "cbr")


def test_a_current_in_blockade_keeps_its_digits():
    beta = sympy.Symbol("beta", positive=True)
    leads = [
        SymbolicLead(name, [c(0)], width=1, occupation=1 / (exp(beta * (w - mu)) + 1))
        for name, mu in (("L", 1), ("R", 0))
    ]
    model = SmallModel(e * n(0), leads, "davies")
    assert evaluate(model.steady_state[0, 0], {e: -2, beta: 100}) == pytest.approx(
        np.exp(-200) / 2, rel=1e-12, abs=0
    )
    assert evaluate(1 - model.steady_state[1, 1], {e: -2, beta: 100}) == pytest.approx(
        np.exp(-200) / 2, rel=1e-12, abs=0
    )
    assert evaluate(leads[0].occupation, {w: 0.5, beta: sympy.oo}) == 1
    with pytest.raises(ValueError, match="no finite value"):
        evaluate(1 / e, {e: 0})


def test_a_lead_has_no_frequency_of_its_own():
    lead = SymbolicLead("L", [c(0)], occupation=1 / (exp(sympy.Symbol("w")) + 1))
    with pytest.raises(ValueError, match="of its own named w"):
        SmallModel(e * n(0), [lead], "davies").current("L")


def test_equally_spaced_floats_have_one_bohr_frequency():
    ladder = Matrix([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    # From the coherence (1, 2) to the coherence (0, 1).
    assert davies.matrix([0.1, 0.2, 0.3], ladder)[3, 7] == rate(0.1)


def test_jump_operators_with_rates_at_numbers():
    _, gamma = canonical_form(davies.matrix([0, 1], Matrix([[0, 1], [0, 0]])))
    assert jump_operators(gamma) == [(rate(1), Matrix([[0, 1], [0, 0]]))]
