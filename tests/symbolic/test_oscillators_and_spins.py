"""The algebra of fermions, oscillators and spins together, against explicit matrices."""

import pickle
import random
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
import sympy
from scipy import sparse
from sympy import I, Rational
from sympy.physics import quantum
from sympy.physics.quantum import pauli
from sympy.physics.quantum.boson import BosonOp

from ermea.symbolic import Dagger, Hamiltonian, b, c, majoranas, n, normal_order, spin
from ermea.symbolic.modes import Oscillator, Spin
from ermea.symbolic.polynomials import term_operator

# The matrices have more levels than any product here can climb from the three that are compared.
LEVELS, ROOM = 3, 8
a, half, S = b(0, levels=LEVELS), spin(0, s=0.5), spin("Mn", s=Rational(3, 2))
g = sympy.Symbol("g", real=True)


def spin_matrices(s):
    m = np.arange(-s, s + 1)
    plus = np.diag(np.sqrt(s * (s + 1) - m[:-1] * (m[:-1] + 1)), -1)
    x, y = (plus + plus.T) / 2, (plus - plus.T) / 2j
    return {"x": x, "y": y, "z": np.diag(m), "plus": plus, "minus": plus.T}


def embedded(factors):
    sizes = (2, 2, ROOM, 2, 4)
    return reduce(sparse.kron, [factors.get(k, np.eye(x)) for k, x in enumerate(sizes)]).tocsr()


LOWER = np.array([[0, 1], [0, 0]])
MATRICES = {
    c(0): embedded({0: LOWER}),
    c(1): embedded({0: np.diag([1, -1]), 1: LOWER}),
    a: embedded({2: np.diag(np.sqrt(np.arange(1, ROOM)), 1)}),
}
MATRICES |= {Dagger(symbol): matrix.T for symbol, matrix in MATRICES.items()}
for place, operators, s in ((3, half, 0.5), (4, S, 1.5)):
    MATRICES |= {getattr(operators, k): embedded({place: x}) for k, x in spin_matrices(s).items()}
ONE = embedded({})
KEPT = np.flatnonzero((MATRICES[Dagger(a)] @ MATRICES[a]).diagonal() < LEVELS - 0.5)
FACTORS = {
    (0,): (Dagger(c(0)), c(0)),
    (1,): (Dagger(c(1)), c(1)),
    Oscillator((0,), LEVELS): (Dagger(a), a),
    Spin((0,), 2): (half.plus, half.minus, half.z),
    Spin(("Mn",), 4): (S.plus, S.minus, S.z),
}


def matrix_of(terms):
    total = 0 * ONE
    for (made, gone), value in terms.items():
        made, gone, middle = list(made), list(gone), []
        for mode in made.copy():
            if isinstance(mode, Spin) and mode in gone:
                made.remove(mode)
                gone.remove(mode)
                middle.append(mode)
        symbols = [FACTORS[x][k] for k, side in ((0, made), (2, middle), (1, gone)) for x in side]
        total = total + complex(value) * reduce(lambda x, y: x @ MATRICES[y], symbols, ONE)
    return total


def random_operator(rng, depth, symbols):
    """An expression of at most 2^depth factors a term, and its matrix built alongside."""
    if not depth:
        symbol, value = rng.choice(symbols), complex(rng.randint(1, 4), rng.randint(-2, 2)) / 4
        return sympy.nsimplify(value) * symbol, value * MATRICES[symbol]
    kind = rng.choice(["sum", "product", "product", "product", "power", "adjoint"])
    x, first = random_operator(rng, depth - 1, symbols)
    if kind == "power":
        return (x + 1) ** 2, (first + ONE) @ (first + ONE)
    if kind == "adjoint":
        return rng.choice([Dagger, quantum.Dagger])(x), first.conj().T
    y, second = random_operator(rng, depth - 1, symbols)
    return (x + y, first + second) if kind == "sum" else (x * y, first @ second)


@pytest.mark.parametrize("seed", range(60))
def test_normal_order_keeps_the_matrix(seed):
    rng = random.Random(seed)
    symbols = rng.sample(list(MATRICES), rng.choice([3, 6, 16]))
    expression, matrix = random_operator(rng, 3, symbols)
    terms = normal_order(expression)
    assert abs(matrix_of(terms) - matrix)[KEPT][:, KEPT].max() < 1e-10
    assert all(normal_order(term_operator(term)) == {term: 1} for term in terms)


@pytest.mark.parametrize("twice", range(1, 6))
def test_the_terms_of_a_spin_are_a_basis(twice):
    rng, operators = random.Random(twice), spin(1, s=Fraction(twice, 2))
    matrices = spin_matrices(twice / 2)
    for _ in range(12):
        names = rng.choices(["plus", "minus", "z"], k=rng.randint(1, 8))
        total = np.zeros((twice + 1,) * 2)
        product = sympy.Mul(*(getattr(operators, name) for name in names))
        for (made, gone), value in normal_order(product).items():
            assert max(len(made), len(gone)) <= twice
            middle = min(len(made), len(gone))
            word = (
                ["plus"] * (len(made) - middle) + ["z"] * middle + ["minus"] * (len(gone) - middle)
            )
            total += float(value) * reduce(np.matmul, map(matrices.get, word), np.eye(twice + 1))
        expected = reduce(np.matmul, map(matrices.get, names))
        np.testing.assert_allclose(total, expected, atol=1e-8)
    casimir = operators.x**2 + operators.y**2 + operators.z**2
    assert normal_order(casimir) == {((), ()): Rational(twice * (twice + 2), 4)}


def test_oscillators_are_ordered_before_they_are_cut():
    mode = Oscillator((0,), LEVELS)
    assert normal_order(a * Dagger(a) - Dagger(a) * a) == {((), ()): 1}
    assert normal_order(a**20 * Dagger(a) ** 20)[(), ()] == sympy.factorial(20)
    assert normal_order(a**5) == {((), (mode,) * 5): 1}


def test_floats_that_cancel_leave_no_term():
    for x, y in ((0.1 + 0.2, 0.3), ((0.1 + 0.2) * g, 0.3 * g), (g * (g + 1), g**2 + g)):
        terms = Hamiltonian(x * S.x * half.x + y * S.y * half.y).terms
        assert [(len(made), len(gone)) for made, gone in terms] == [(1, 1), (1, 1)]
    assert len(Hamiltonian((1 + 1e-13) * S.x * half.x + S.y * half.y).terms) == 4


def test_majoranas():
    first, second = majoranas(0)
    assert normal_order(first**2) == normal_order(second**2) == {((), ()): 1}
    assert normal_order(first * second + second * first) == {}
    assert Hamiltonian(I * first * second) == Hamiltonian(2 * n(0) - 1)
    assert len(Hamiltonian(I * second * majoranas(1)[0]).terms) == 4


def test_a_weak_pairing_outlasts_a_huge_interaction():
    pairing = c(0) * c(1) + Dagger(c(0) * c(1))
    assert len(Hamiltonian(1e12 * n(0) * n(1) + 1e-3 * pairing).terms) == 3
    assert len(Hamiltonian(1e12 * n(0) + 0.5 * n(1) + 1e-3 * pairing).terms) == 4
    assert Hamiltonian(n(0) + 1e-14 * pairing) == Hamiltonian(n(0))


@pytest.mark.parametrize("name", ["X", "Y", "Z", "Plus", "Minus"])
def test_pauli_operators_have_sympys_matrices(name):
    operator = getattr(pauli, f"Sigma{name}")(0)
    # sympy puts spin up first.
    expected = np.array(quantum.represent(operator), complex)[::-1, ::-1]
    assert abs(matrix_of(normal_order(operator)) - embedded({3: expected})).max() == 0


def test_labels_and_sizes_of_sympys_operators():
    assert len(Hamiltonian(sum(pauli.SigmaZ(*x) for x in [(), (0,), (1,), ("q",)])).modes) == 4
    assert normal_order(Dagger(pauli.SigmaMinus())) == normal_order(pauli.SigmaPlus())
    assert normal_order(Dagger(pauli.SigmaMinus(0))) == normal_order(half.plus)
    foreign = BosonOp(0)
    assert normal_order(foreign * Dagger(a)) == normal_order(a * Dagger(a))
    assert Hamiltonian(quantum.Dagger(foreign) + a) == Hamiltonian(Dagger(a) + a)


def test_kinds_are_different_modes():
    hamiltonian = Hamiltonian(half.z + Dagger(a) * a + n(0))
    assert hamiltonian.modes == ((0,), Oscillator((0,), LEVELS), Spin((0,), 2))
    assert Hamiltonian.from_terms(hamiltonian.terms) == hamiltonian
    assert (
        spin(0, s=Rational(1, 2)) == spin(0, s=Fraction(1, 2)) == spin(0, s=np.float32(0.5)) == half
    )
    assert b(0, levels=np.int64(LEVELS)) == a != b(0, levels=4)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: b(0, levels=1), ValueError, r"levels of b\(0\)"),
        (lambda: b(0, levels=2.5), TypeError, r"levels of b\(0\)"),
        (lambda: b(0, levels=g), TypeError, r"levels of b\(0\)"),
        (lambda: b(levels=2), TypeError, "label"),
        (lambda: spin(0, s=0), ValueError, r"s of spin\(0\)"),
        (lambda: spin(0, s=0.7), ValueError, r"s of spin\(0\)"),
        (lambda: spin(0, s=float("nan")), ValueError, r"s of spin\(0\)"),
        (lambda: spin(0, s=float("inf")), ValueError, r"s of spin\(0\)"),
        (lambda: spin(0, s="1/2"), TypeError, r"s of spin\(0\)"),
        (lambda: Hamiltonian(S), TypeError, "take its x, y, z"),
        (lambda: Hamiltonian(a), ValueError, r"b\(0\) lacks its adjoint"),
        (lambda: Hamiltonian(S.x * S.z), ValueError, "not Hermitian"),
        (lambda: Hamiltonian(a * Dagger(c(0)) + Dagger(a) * c(0)), ValueError, "odd in fermions"),
        (lambda: normal_order(a + b(0, levels=4)), ValueError, "levels=3 and levels=4"),
        (lambda: normal_order(a * b(0, levels=4)), ValueError, r"b\(0\) has two sizes"),
        (lambda: normal_order(spin(0, s=1).z * pauli.SigmaZ(0)), ValueError, "s=1/2 and s=1"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_pickling_and_latex():
    expression = g * S.x * (a + Dagger(a)) + half.z
    assert pickle.loads(pickle.dumps(expression)) == expression
    assert pickle.loads(pickle.dumps(Hamiltonian(expression))) == Hamiltonian(expression)
    assert sympy.latex(Dagger(a) * S.plus) == r"{b^{\dagger}_{0}} {S^{+}_{\text{Mn}}}"
    assert Hamiltonian(half.z)._repr_latex_() == "$H = {S^{z}_{0}}$"
