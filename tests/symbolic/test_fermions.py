"""Normal ordering, Hamiltonians and conserved charges, against Jordan-Wigner matrices."""

import pickle
import random
import subprocess
import sys
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from sympy import I, conjugate, exp, sqrt
from sympy.physics import quantum
from sympy.physics.quantum.fermion import FermionOp

from ermea.symbolic import (
    Dagger,
    Hamiltonian,
    c,
    channel_amplitudes,
    conserved_groups,
    n,
    normal_order,
)

LABELS = [(0, "up"), ("a",), (0,), (10, 2)]
Z, ONE, LOWER = np.diag([1, -1]), np.eye(2), np.array([[0, 1], [0, 0]])
MATRICES = {
    label: reduce(np.kron, [Z] * k + [LOWER] + [ONE] * (3 - k)) for k, label in enumerate(LABELS)
}
t, U = sympy.symbols("t U")


def hop(i, j):
    return Dagger(c(*i)) * c(*j) if isinstance(i, tuple) else Dagger(c(i)) * c(j)


def matrix_of(terms):
    total = np.zeros((16, 16), complex)
    for (creators, annihilators), value in terms.items():
        factors = [MATRICES[x].T for x in creators] + [MATRICES[x] for x in annihilators]
        total += complex(value) * reduce(np.matmul, factors, np.eye(16))
    return total


def random_operator(rng, depth):
    """An expression, and its matrix built alongside."""
    kind = rng.choice(["sum", "sum", "product", "product", "power", "adjoint"]) if depth else "mode"
    if kind == "mode":
        label, value = rng.choice(LABELS), complex(rng.uniform(-1, 1), rng.uniform(-1, 1))
        if rng.random() < 0.5:
            return value * c(*label), value * MATRICES[label]
        return value * Dagger(c(*label)), value * MATRICES[label].T
    x, a = random_operator(rng, depth - 1)
    if kind == "power":
        return (x + 1) ** 2, (a + np.eye(16)) @ (a + np.eye(16))
    if kind == "adjoint":
        return rng.choice([Dagger, quantum.Dagger])(x), a.conj().T
    y, b = random_operator(rng, depth - 1)
    return (x + y, a + b) if kind == "sum" else (x * y, a @ b)


@pytest.mark.parametrize("seed", range(40))
def test_normal_order_keeps_the_matrix(seed):
    expression, matrix = random_operator(random.Random(seed), 4)
    np.testing.assert_allclose(matrix_of(normal_order(expression)), matrix, atol=1e-11)


def test_order_of_terms_and_anticommutators():
    assert normal_order(n(1) * n(0)) == {(((0,), (1,)), ((1,), (0,))): 1}
    assert normal_order(c(0) * Dagger(c(0)) + n(0)) == {((), ()): 1}
    assert normal_order(quantum.AntiCommutator(c(0), Dagger(c(1)))) == {}
    assert normal_order((t * n(0)) ** 30) == {(((0,),), ((0,),)): t**30}


def test_labels():
    assert c(np.int64(3), np.str_("up")) == c(sympy.Integer(3), "up") == c(3, "up")
    assert c(3) != c("3")
    assert Hamiltonian(n("a") + n(10) + n(2) + n(2, "x")).modes == ((2,), (2, "x"), (10,), ("a",))
    for labels in [(), (0.5,), (t,), (True,), ((0, 1),)]:
        with pytest.raises(TypeError, match="label"):
            c(*labels)


def test_foreign_operators():
    a, b = FermionOp("a"), FermionOp(1)
    ours = Dagger(c("a")) * c(1) * 2 * I
    assert normal_order(2 * I * quantum.Dagger(a) * b) == normal_order(ours)
    assert normal_order(Dagger(2 * I * Dagger(a) * b)) == normal_order(Dagger(ours))
    foreign = SimpleNamespace(
        terms={((0, 0), (0, 1)): 2.0}, actions=(1, 0), different_indices_commute=False
    )
    assert Hamiltonian(foreign) == Hamiltonian(2.0 - 2.0 * n(0))
    foreign.different_indices_commute = True
    with pytest.raises(TypeError, match="not made of fermion"):
        Hamiltonian(foreign)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (n(0) + hop(0, 1), r"Dagger\(c\(0\)\)\*c\(1\) lacks its adjoint"),
        (hop(0, 1) + (1 + 1e-9) * hop(1, 0), "is not the adjoint"),
        (I * (hop(0, 1) + hop(1, 0)), "is not the adjoint"),
        (t * hop(0, 1) + U * hop(1, 0), "is not the adjoint"),
        (exp(I * t) * (hop(0, 1) + hop(1, 0)), "is not the adjoint"),
        (sympy.Symbol("z", complex=True) * (hop(0, 1) + hop(1, 0)), "is not the adjoint"),
        (sympy.Symbol("z", complex=True) * n(0), "needs a real"),
        (1e9 + (1 + 1e-5j) * n(0), "needs a real"),
        (c(0) * c(1), "lacks its adjoint"),
        (n(0) + c(1) + Dagger(c(1)), r"\*c\(1\) of H is odd in fermions"),
        (float("nan") * n(0), "NaN or infinite"),
        (n(1) + sympy.oo * t * n(0), r"c\(0\).* NaN or infinite"),
        (exp(n(0)), "not a polynomial"),
        (c(0) ** -1, "not a polynomial"),
        (sqrt(n(0)), "not a polynomial"),
        (sympy.Symbol("A", commutative=False) * n(0), "A is not a polynomial"),
    ],
)
def test_bad_hamiltonians(expression, message):
    with pytest.raises(ValueError, match=message):
        Hamiltonian(expression)


def test_text_is_never_parsed():
    with pytest.raises(TypeError, match="sympy expression"):
        Hamiltonian("n(0)")


@pytest.mark.parametrize(
    "expression",
    [
        t * (hop(0, 1) + hop(1, 0)),
        sqrt(t) * (hop(0, 1) + hop(1, 0)),
        t * hop(0, 1) + Dagger(t * hop(0, 1)),
        exp(I * t) * hop(0, 1) + (sympy.cos(t) - I * sympy.sin(t)) * hop(1, 0),
        (0.1 + 0.2) * t * hop(0, 1) + 0.3 * t * hop(1, 0),
    ],
)
def test_hermitian_with_parameters(expression):
    assert Hamiltonian(expression + U * n(0)).parameters == (U, t)


def test_rounding_is_removed_and_precision_kept():
    value = 0.1234567890123456789 + 1j / 3
    terms = Hamiltonian(
        value * hop(0, 1) + (value * (1 + 1e-12)).conjugate() * hop(1, 0) + 1e-17 * hop(0, 2)
    ).terms
    assert len(terms) == 2
    assert terms[((0,),), ((1,),)] == conjugate(terms[((1,),), ((0,),)])
    for hamiltonian in (
        Hamiltonian(np.float64(value.real) * n(0)),
        Hamiltonian.from_terms({(((0,),), ((0,),)): np.float64(value.real)}),
    ):
        assert [float(x) for x in hamiltonian.terms.values()] == [value.real]


def test_from_terms_orders_and_adds():
    a, b = (0,), (1,)
    terms = [(((b, a), (b, a)), 2), (((a, b), (b, a)), 5), (((a, a), (a, b)), 7)]
    assert Hamiltonian.from_terms(terms) == Hamiltonian(3 * n(0) * n(1))


def test_arithmetic_and_pickling():
    h = Hamiltonian(U * n(0) * n(1, "x"))
    assert t * n(0) + 2 * h - 1 == Hamiltonian(2 * U * n(0) * n(1, "x") + t * n(0) - 1)
    assert np.float64(0.5) * h == Hamiltonian(0.5 * h.as_expr())
    assert sum([h, h]) / 2 == h == pickle.loads(pickle.dumps(h))
    assert Hamiltonian(h + hop(0, 2) + hop(2, 0)) == h + (hop(0, 2) + hop(2, 0))
    assert h.subs(U, 3) == Hamiltonian(3 * n(0) * n(1, "x"))
    assert pickle.loads(pickle.dumps(hop(0, 1))) == hop(0, 1)


def test_channels():
    assert channel_amplitudes(t * (c(0) + I * c(1))) == {(0,): t, (1,): I * t}
    for channel in (Dagger(c(0)), c(0) + 1, c(0) * n(1), c(0) * c(1)):
        with pytest.raises(ValueError, match="not linear in annihilators"):
            channel_amplitudes(channel)
    with pytest.raises(ValueError, match="NaN or infinite"):
        channel_amplitudes(float("inf") * c(0))


@pytest.mark.parametrize("label", [lambda i, s: (i, s), lambda i, s: (s, i)])
def test_exchange_and_pair_hopping_conserve_each_spin(label):
    u0, u1, d0, d1 = (label(i, s) for s in "ud" for i in range(2))
    half = hop(u0, u1) * hop(d1, d0) + hop(u0, u1) * hop(d0, d1)
    assert conserved_groups(half + Dagger(half), [c(*u0)]) == ((d0, d1), (u0, u1))
    assert len(conserved_groups(half + Dagger(half), [c(*u0) + c(*d0)])) == 1


@pytest.mark.parametrize("seed", range(20))
def test_groups_are_conserved(seed):
    rng = random.Random(seed)
    half = hop(*rng.sample(LABELS, 2)) * hop(*rng.sample(LABELS, 2))
    hamiltonian = Hamiltonian(half + Dagger(half) + sum(n(*x) for x in LABELS))
    groups, matrix = conserved_groups(hamiltonian, []), matrix_of(hamiltonian.terms)
    assert len(groups) >= 2
    assert sorted(map(str, sum(groups, ()))) == sorted(map(str, LABELS))
    for group in groups:
        number = sum(MATRICES[x].T @ MATRICES[x] for x in group)
        np.testing.assert_array_equal(number @ matrix, matrix @ number)


def test_the_package_loads_no_numerical_library():
    code = (
        "import sys, ermea.symbolic.closed_form\n"
        "assert not {'numpy', 'scipy', 'sympy.physics.quantum'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
