"""The diagrams of Wick's theorem, and the proofs about sums of them."""

import pickle
from fractions import Fraction
from functools import reduce
from itertools import product

import numpy as np
import pytest
import sympy

from ermea.direct_diagrams import RandomLines
from ermea.symbolic import Diagram, Expansion, equations, fourth_order, memory_kernel
from ermea.symbolic.equations import BUILT_IN, k0, k1
from ermea.symbolic.lookup import as_equation, as_variant, named_variants

DIRECT = fourth_order.select(lambda x: x.is_direct)
FIRST = fourth_order.of_order(4)[0]


def test_the_irreducible_pairings_are_counted():
    kernel = memory_kernel(6)
    assert [len(kernel.of_order(n)) // 2**n for n in (2, 4, 6)] == [1, 2, 10]
    assert {x.lines for x in DIRECT} == {((0, 1),), ((0, 3), (1, 2))}
    assert sum(x.is_direct for x in kernel.of_order(6)) == 2 * 2**6


def annihilators(count):
    z, lower = np.diag([1.0, -1]), np.array([[0.0, 1], [0, 0]])
    return [
        reduce(np.kron, [z] * k + [lower] + [np.eye(2)] * (count - k - 1)) for k in range(count)
    ]


class SmallWorld:
    """Two interacting modes and a lead of two, all of which anticommute as matrices."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.energies, self.levels = random.normal(size=4), random.normal(size=2)
        self.filling = random.uniform(size=2)
        self.amplitudes = random.normal(size=(2, 2)) + 1j * random.normal(size=(2, 2))
        parity = np.array([0, 1, 1, 0])
        sigma = random.normal(size=(4, 4)) + 1j * random.normal(size=(4, 4))
        self.sigma = sigma * (parity[:, None] == parity)
        self.z = 0.7j

    def by_projection(self, order):
        """Tr_B of the commutators, with the product states taken out between each two."""
        c = annihilators(4)
        channels = np.tensordot(self.amplitudes, c[:2], 1)
        coupling = sum(b.T @ a + a.conj().T @ b for a, b in zip(channels, c[2:], strict=True))
        lead = sum(e * np.diag(b.T @ b) for e, b in zip(self.levels, c[2:], strict=True))
        energies = np.repeat(self.energies, 4) + lead
        rho = reduce(np.kron, [np.diag([1 - f, f]) for f in self.filling])
        X = np.kron(self.sigma, rho)
        for _ in range(order):
            X = -1j * (coupling @ X - X @ coupling)
            traced = np.einsum("akbk->ab", X.reshape(4, 4, 4, 4))
            X = 1j * (X - np.kron(traced, rho)) / (self.z - energies[:, None] + energies)
        return traced

    def by_diagram(self, diagram):
        """Each line has an axis, for an electron that enters from a level or leaves to it."""
        channels = np.tensordot(self.amplitudes, annihilators(2), 1)
        jumps = np.concatenate([channels.conj().swapaxes(1, 2), channels])
        brought = np.concatenate([self.levels, -self.levels])
        occupied = np.concatenate([self.filling, 1 - self.filling])
        X, energy = self.sigma, self.z
        for vertex, side in enumerate(diagram.sides):
            axis, line = next(x for x in enumerate(diagram.lines) if vertex in x[1])
            L, x, f = (
                v.reshape(4, *[1] * axis, *(v.shape[1:] or (1, 1)))
                for v in (jumps, brought, occupied)
            )
            X = X / (energy - self.energies[:, None] + self.energies) if vertex else X
            if vertex == line[0]:
                operator, energy = (f if side == "l" else 1 - f) * L, energy + x
            else:
                operator, energy = L.conj().swapaxes(-1, -2), energy - x
            X = operator @ X if side == "l" else X @ operator
        return -1j * int(diagram.factor) * X.reshape(-1, 4, 4).sum(axis=0)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_diagrams_are_the_memory_kernel_of_jordan_wigner_matrices(order):
    world = SmallWorld(seed=order)
    found = sum(map(world.by_diagram, memory_kernel(order).of_order(order)))
    expected = world.by_projection(order)
    assert np.abs(expected).max() > 1
    assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()


def test_the_signs_are_those_of_the_hierarchy_of_auxiliary_operators():
    system = RandomLines.draw(np.random.default_rng(0))
    modes, G, sigma = system.modes(), system.propagate, system.sigma

    def first(j):
        return G(j.weights["l"] * j.L @ sigma - j.weights["r"] * sigma @ j.L, j.energy)

    def added(k, X):
        return k.weights["l"] * k.L @ X + k.weights["r"] * X @ k.L

    expected = 0
    for j, k in product(modes, repeat=2):
        both = G(added(k, first(j)) - added(j, first(k)), j.energy + k.energy)
        back = G(k.L.conj().T @ both + both @ k.L.conj().T, j.energy)
        expected += -1j * (j.L.conj().T @ back - back @ j.L.conj().T)
    found = sum(system.by_diagrams(fourth_order.of_order(4)))
    assert found == pytest.approx(expected, rel=1e-11)


def test_the_second_order_is_k0():
    second = memory_kernel(2)
    assert second.equals(k0)
    assert k0.equals(second)
    assert fourth_order.second_order.equals(k0)
    assert second.equals(k1).status == "refuted"
    assert k0.equals(fourth_order).status == "refuted"
    assert as_variant(second).equals(k0)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_whole_kernel_passes(order):
    report = memory_kernel(order).check()
    assert [report.trace.status, report.hermiticity.status] == ["proved"] * 2
    assert [report.pauli.status, report.wick.status] == ["proved"] * 2


def test_positivity_fails_with_the_second_order():
    assert fourth_order.check().complete_positivity.status == "refuted"
    alone = fourth_order.select(lambda x: x.order == 4)
    assert alone.check().complete_positivity.status == "undecided"


@pytest.mark.parametrize("factor", [-1, 0, 1j, 1 + 1e-12])
def test_any_single_wrong_factor_is_refuted(factor):
    for diagram in fourth_order:
        wrong = fourth_order.scaled(diagram, factor)
        report = wrong.check()
        verdicts = [report.trace, report.hermiticity, report.wick, wrong.equals(fourth_order)]
        for verdict in verdicts + [report.pauli] * (diagram.order == 4):
            assert verdict.status == "refuted"
            assert verdict.residual != 0
        assert not report


def test_the_residual_names_the_diagram():
    report = fourth_order.scaled(FIRST, -1).check()
    assert report.wick.residual == 2 * sympy.I * FIRST.topology.expression()
    assert "residual: 2*I*Tr(" in str(report)


@pytest.mark.parametrize("direct", [False, True])
def test_a_flipped_family_breaks_paulis_principle(direct):
    report = fourth_order.scaled(lambda x: x.order == 4 and x.is_direct == direct, -1).check()
    assert report
    assert (report.pauli.status, report.wick.status) == ("refuted", "refuted")


def test_duplicates_add_up_and_zeros_drop_out():
    halves = Expansion("halves", [x * f for x in fourth_order for f in (0.5 + 1j, 0.5 - 1j)])
    assert halves.equals(fourth_order)
    assert halves.content_hash == fourth_order.content_hash
    assert Expansion("twice", [*fourth_order, FIRST]).check().trace.status == "refuted"
    sixth = memory_kernel(6).diagrams[-1]
    cancelled = Expansion("cancelled", [sixth, *reversed(fourth_order.diagrams), -sixth])
    assert (cancelled.order, cancelled.content_hash) == (4, fourth_order.content_hash)
    assert fourth_order.scaled(lambda x: x.order == 4, 0).equals(k0)
    assert (FIRST * (1 + 1j) * (1 - 1j) * Fraction(1, 2)) == FIRST


@pytest.fixture(scope="module")
def values():
    """What each diagram makes of a Hermitian σ, between physical leads."""
    world = SmallWorld(seed=1)
    world.sigma = world.sigma + world.sigma.conj().T
    return {x: world.by_diagram(x) for x in fourth_order.of_order(4)}


@pytest.mark.parametrize("seed", range(4))
def test_verdicts_on_random_factors_agree_with_numbers(values, seed):
    random = np.random.default_rng(seed)
    factors = {(x.lines, x.sides): complex(*random.integers(-9, 9, 2)) for x in values}
    traceless, hermitian = seed % 2 == 1, seed >= 2
    mirror = str.maketrans("lr", "rl")
    if traceless:
        factors = {(p, s): factors[p, s[:3] + "l"] for p, s in factors}
    if hermitian:
        factors = {
            (p, s): f + factors[p, s.translate(mirror)].conjugate() for (p, s), f in factors.items()
        }
    report = Expansion("random", [x * factors[x.lines, x.sides] for x in values]).check()
    total = sum(factors[x.lines, x.sides] * value for x, value in values.items())
    assert bool(report.trace) == (abs(np.trace(total)) < 1e-9) == traceless
    assert bool(report.hermiticity) == np.allclose(total, total.conj().T) == hermitian


def test_no_other_sum_vanishes_than_the_normal_form_says():
    """So a refutation is never wrong, with the trace or without."""
    diagrams = fourth_order.of_order(4)
    random = np.random.default_rng(0)
    systems = [RandomLines.draw(random) for _ in range(16)]
    small = [RandomLines(x.energies, x.sigma, x.groups[1:]) for x in systems]
    terms = np.array([x.by_diagrams(diagrams) for x in small]).swapaxes(0, 1)
    assert np.linalg.matrix_rank(terms.reshape(32, -1), rtol=1e-9) == 32
    assert np.linalg.matrix_rank(np.trace(terms, axis1=2, axis2=3), rtol=1e-9) == 16


def test_display():
    assert str(FIRST) == "-i L† G(x){M† G(x+y){M G(x){L σ}}}"
    assert eval(repr(FIRST)) == FIRST
    assert r"L^{\dagger} G_{x}\!\left\{M^{\dagger} G_{x + y}" in FIRST._repr_latex_()
    assert sympy.latex(FIRST) in FIRST._repr_latex_()
    assert r"\tilde{O}_L(x)" in Diagram([(0, 1)], "rl", 1)._repr_latex_()
    text = Expansion(r"$\input{x}<b>", fourth_order)._repr_latex_()
    assert (text.count("$"), text.count(r"\\")) == (4, 36)
    assert "<b>" not in text
    assert r"\input" not in text
    assert "636 more" in memory_kernel(6)._repr_latex_()
    assert "refuted" in DIRECT.check()._repr_latex_()


def test_names_and_copies():
    assert as_equation("fourth_order") is equations.fourth_order is fourth_order
    assert "fourth_order" not in {**BUILT_IN, **named_variants()}
    assert pickle.loads(pickle.dumps(DIRECT)) == DIRECT != fourth_order


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: memory_kernel(3), ValueError, "even"),
        (lambda: memory_kernel(0), ValueError, "at least 2"),
        (lambda: memory_kernel(10**9), ValueError, "too many diagrams"),
        (lambda: memory_kernel(4.0), TypeError, "whole number"),
        (lambda: fourth_order.is_whole(100), ValueError, "too many diagrams"),
        (lambda: Diagram([(0, 1), (2, 3)], "llll", 1), ValueError, "fall apart"),
        (lambda: Diagram([(0, 3), (1, 3)], "llll", 1), ValueError, "each vertex"),
        (lambda: Diagram([0, 1], "ll", 1), TypeError, "pairs"),
        (lambda: Diagram([(0, 1)], "lx", 1), ValueError, "sides"),
        (lambda: FIRST * sympy.Symbol("a"), ValueError, "finite number"),
        (lambda: FIRST * float("nan"), ValueError, "finite number"),
        (lambda: FIRST * sympy.sqrt(2), ValueError, "floats or fractions"),
        (lambda: FIRST * "2", TypeError, "number"),
        (lambda: Expansion("", fourth_order), TypeError, "name"),
        (lambda: Expansion("one", FIRST), TypeError, "list of diagrams"),
        (lambda: Expansion("one", [k0]), TypeError, "is none"),
        (lambda: fourth_order.select(lambda x: False), ValueError, "no diagram"),
        (lambda: fourth_order.select("direct"), TypeError, "function"),
        (lambda: fourth_order.scaled(-FIRST, 2), ValueError, "no diagram"),
        (lambda: fourth_order.scaled(0, 2), TypeError, "a diagram or a function"),
        (lambda: fourth_order.equals("k0"), TypeError, "can equal only"),
        (lambda: as_variant("fourth_order"), ValueError, "only equations of second order"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
