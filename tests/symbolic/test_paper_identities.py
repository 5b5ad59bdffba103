"""The identities of Dorn, Arrigoni and von der Linden, and its misprints."""

from itertools import product

import pytest
import sympy
from sympy import I, KroneckerDelta, Matrix, conjugate, eye, kronecker_product, sqrt

from ermea.symbolic import Dagger, L, Variant, born_markov, filtered, rate, shift, sigma, w, w1, w2
from ermea.symbolic.equations import BUILT_IN, crb, davies, k0, k1, k2, perlind
from ermea.symbolic.matrices import (
    canonical_form,
    canonical_generator,
    choi,
    superoperator,
    unvectorize,
    vectorize,
)

DELTA = KroneckerDelta(w1, w2)
# An empty state, and two that hold one electron.
ENERGIES = [0, *sympy.symbols("E1 E2", real=True)]
JUMP = Matrix([[0, *sympy.symbols("u v", complex=True)], [0, 0, 0], [0, 0, 0]])


def vanishes(matrix):
    return matrix.expand().is_zero_matrix


def boxed_crb(jump):
    """Γ and H_LS, element by element."""
    gamma, lamb = sympy.zeros(9), sympy.zeros(3)
    for a, b, c, d in product(range(3), repeat=4):
        first, second = ENERGIES[b] - ENERGIES[a], ENERGIES[d] - ENERGIES[c]
        weight = jump[a, b] * conjugate(jump[c, d])
        gamma[a + 3 * b, c + 3 * d] = weight * (rate(first) + rate(second)) / 2
        lamb[d, b] += int(a == c) * weight * (shift(first) + shift(second)) / 2
    return gamma, lamb


def test_the_three_markov_substitutions():
    derived = [born_markov("x"), born_markov("x", before=1), born_markov("x", after=1)]
    for (i, first), (j, second) in product(enumerate(derived), enumerate([k0, k1, k2])):
        assert first.equals(second).status == ("proved" if i == j else "refuted")


def test_any_markov_substitution_has_the_same_secular_limit():
    variant = born_markov("x", before=sympy.Symbol("p"), after=sympy.Symbol("q"))
    assert variant.check()
    assert variant.secular().equals(davies)


def test_crb_has_the_boxed_form():
    gamma, lamb_shift = crb.canonical_form()
    assert gamma == (rate(w1) + rate(w2)) / 2
    assert lamb_shift == (shift(w1) + shift(w2)) / 2
    gamma, lamb = boxed_crb(JUMP)
    found_lamb, found_gamma = canonical_form(crb.matrix(ENERGIES, JUMP))
    assert vanishes(found_gamma - gamma)
    assert vanishes(found_lamb - lamb + lamb.trace() * eye(3) / 3)


def test_the_lamb_shift_in_operator_form():
    # The paper's σ(ω) is 2i S(ω).
    lamb = -I / 4 * Dagger(L) * filtered(2 * I * shift(w), L)
    lamb += -I / 4 * filtered(2 * I * shift(-w), Dagger(L)) * L
    unitary = Variant("x", -I * (lamb * sigma - sigma * lamb))
    assert (crb - crb.without_lamb_shift()).equals(unitary)


@pytest.mark.parametrize("name", BUILT_IN)
def test_one_secular_limit(name):
    assert (
        BUILT_IN[name].secular().equals(Variant.canonical("x", rate(w1) * DELTA, shift(w1) * DELTA))
    )


def test_only_the_lindblad_equations_are_completely_positive():
    assert perlind.check().complete_positivity
    assert davies.check().complete_positivity
    assert crb.check().complete_positivity.status == "refuted"


def test_the_two_eigenvalues_of_w():
    size, x = 3, sympy.Symbol("x")
    real, imaginary = (sympy.symbols(f"{part}:{size}", real=True) for part in "pq")
    values = [p + I * q for p, q in zip(real, imaginary, strict=True)]
    # With complex w, the Hermitian W is w_i + conj(w_j): it is the kernel of k1.
    points = sympy.symbols(f"omega:{size}", real=True)
    bath = {rate(y): 2 * p for y, p in zip(points, real, strict=True)}
    bath |= {shift(y): q for y, q in zip(points, imaginary, strict=True)}
    gamma = k1.canonical_form().gamma
    W = Matrix([[gamma.xreplace({w1: y, w2: z}).xreplace(bath) for z in points] for y in points])
    root = sqrt(size * sum(v * conjugate(v) for v in values) - sum(imaginary) ** 2)
    expected = x ** (size - 2) * sympy.expand((x - sum(real)) ** 2 - root**2)
    assert sympy.expand((x * eye(size) - W).det(method="laplace") - expected) == 0
    # For crb, w is real: one eigenvalue is negative unless w is constant.
    pairs = sum((real[i] - real[j]) ** 2 for i in range(size) for j in range(i))
    assert sympy.expand((root**2).subs(dict.fromkeys(imaginary, 0)) - sum(real) ** 2 - pairs) == 0


def test_hermiticity_is_that_of_the_choi_matrix():
    K = Matrix(4, 4, sympy.symbols("k:16", complex=True))
    state = Matrix(2, 2, sympy.symbols("s:4", complex=True))
    defect = unvectorize(K * vectorize(state)) - unvectorize(K * vectorize(state.H)).H
    conditions = {entry.coeff(s) for entry in defect.expand() for s in state}
    assert conditions == set(choi(K) - choi(K).H)
    # The layout that the paper prints.
    assert list(choi(K)[0, :]) == [K[0, 0], K[2, 0], K[0, 2], K[2, 2]]


def test_the_vectorised_generator_and_its_misprint():
    H, one = Matrix([[1, 2 + I], [2 - I, 3]]), eye(2)
    A = Matrix(2, 2, sympy.symbols("a:4", complex=True))
    direct = superoperator(
        lambda s: -I * (H * s - s * H) + A * s * A.H - (A.H * A * s + s * A.H * A) / 2, 2
    )
    decay = kronecker_product(one, A.H * A) + kronecker_product((A.H * A).T, one)
    dissipator = kronecker_product(A.C, A) - decay / 2
    right = -I * (kronecker_product(one, H) - kronecker_product(H.T, one))
    printed = -I * (kronecker_product(one, H.T) - kronecker_product(H, one))
    assert vanishes(direct - right - dissipator)
    assert vanishes(direct - canonical_generator(H, vectorize(A) * vectorize(A).H))
    assert set((direct - printed - dissipator).expand()) == {0, 2, -2}


@pytest.mark.parametrize(("jump", "s"), [(JUMP, 1), (JUMP.H, -1)])
def test_the_current_formula(jump, s):
    state = Matrix(3, 3, sympy.symbols("s:9", complex=True))
    gamma, _ = boxed_crb(jump)
    change = unvectorize(crb.matrix(ENERGIES, jump) * vectorize(state))
    flow = sum(gamma[a + 3 * b, a + 3 * d] * state[b, d] for a, b, d in product(range(3), repeat=3))
    assert flow != 0
    assert sympy.expand((sympy.diag(0, 1, 1) * change).trace() + s * flow) == 0


def test_the_lamb_shift_need_not_commute_with_the_hamiltonian():
    H = sympy.diag(*ENERGIES)
    lamb, _ = canonical_form(crb.matrix(ENERGIES, JUMP))
    commutator = (H * lamb - lamb * H).expand()
    assert commutator[1, 2] != 0
    assert commutator.subs(ENERGIES[2], ENERGIES[1]).is_zero_matrix
    lamb, _ = canonical_form(davies.matrix(ENERGIES, JUMP))
    assert vanishes(H * lamb - lamb * H)


def test_the_misprinted_davies_rate_reverses_detailed_balance():
    printed = Variant.canonical("printed", rate(-w1) * DELTA, shift(w1) * DELTA)
    assert printed.check()
    assert printed.equals(davies).status == printed.check().gibbs.status == "refuted"


def test_the_misprinted_davies_shift_is_twice_too_large():
    def with_prefactor(prefactor):
        return Variant.canonical("x", rate(w1) * DELTA, prefactor * 2 * I * shift(w1) * DELTA)

    assert with_prefactor(-I / 2).equals(davies)
    assert with_prefactor(-I).equals(davies).status == "refuted"


def test_k0_has_a_canonical_form_on_an_explicit_system():
    generator = k0.matrix(ENERGIES, JUMP)
    assert vanishes(canonical_generator(*canonical_form(generator)) - generator)
