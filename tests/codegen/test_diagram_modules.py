"""Modules of fourth order: what they compute, what it costs, and where they are taken."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import sympy
from variants import assert_tidy

import ermea
from ermea import testing
from ermea.codegen import compile_variant, load_source, variant_source
from ermea.codegen.compiler import kernel_source
from ermea.codegen.plan import Optimisations
from ermea.generated import fourth_order as module
from ermea.generation import check, generate
from ermea.solving import kernel_of
from ermea.sources import PortableKernel
from ermea.symbolic import Expansion, c, fourth_order, memory_kernel, n

DIRECT = Expansion("direct", fourth_order.select(lambda x: x.is_direct))
EXCHANGE = fourth_order.select(lambda x: x.order == 2 or not x.is_direct)


def random_expansion(seed):
    """With any factors that keep trace and hermiticity, and many of them 0."""
    random = np.random.default_rng(seed)
    choices = [[0, 1], [0, 1, -1, 2], [0, 1, 1j, -0.25 + 1 / 3 * 1j, -1 / 7]][seed % 3]
    factors, diagrams = {}, list(memory_kernel(2))
    for x in fourth_order.of_order(4):
        mirrored = x.sides[0] == "r"
        sides = x.sides.translate(str.maketrans("lr", "rl")) if mirrored else x.sides
        factor = factors.setdefault((x.lines, sides[:3]), choices[random.integers(len(choices))])
        diagrams.append(x * (factor.conjugate() if mirrored else factor))
    return Expansion(f"random {seed}", diagrams)


def test_the_built_in_module_passes_the_assertions():
    testing.assert_trace_preserving("fourth_order")
    testing.assert_hermiticity_preserving("fourth_order")
    testing.assert_equivalent("fourth_order", memory_kernel(4))
    testing.assert_equivalent("k0", memory_kernel(2))
    testing.assert_matches_direct_evaluation("fourth_order", module)
    assert kernel_of("fourth_order") is module.KERNEL
    assert (module.KERNEL.format, module.KERNEL.partial_diagrams) == (3, False)


@pytest.mark.parametrize(
    ("assertion", "arguments"),
    [
        (testing.assert_trace_preserving, [fourth_order.scaled(fourth_order.diagrams[9], -1)]),
        (testing.assert_hermiticity_preserving, [fourth_order.scaled(lambda x: True, 1j)]),
        (testing.assert_completely_positive, ["fourth_order"]),
        (testing.assert_equivalent, ["fourth_order", DIRECT]),
        (testing.assert_equivalent, ["k0", "fourth_order"]),
    ],
)
def test_false_claims_fail_with_the_residual(assertion, arguments):
    with pytest.raises(AssertionError, match="residual"):
        assertion(*arguments)


@pytest.mark.parametrize(
    "expansion",
    [DIRECT, EXCHANGE, fourth_order.select(lambda x: x.order == 4 and x.is_direct)]
    + [random_expansion(seed) for seed in range(6)],
    ids=lambda x: x.name,
)
def test_any_valid_sum_compiles_to_its_diagrams(expansion):
    assert kernel_of(expansion).partial_diagrams
    testing.assert_matches_direct_evaluation(expansion, systems=1)


def test_collecting_changes_no_result():
    plain = load_source(kernel_source(fourth_order, Optimisations(collect=False)))
    testing.assert_matches_direct_evaluation(fourth_order, plain, systems=1)


def test_modules_are_tidy(tmp_path):
    for k, expansion in enumerate([DIRECT, EXCHANGE, random_expansion(2), random_expansion(4)]):
        (tmp_path / f"module_{k}.py").write_text(variant_source(expansion), encoding="utf-8")
    assert_tidy(tmp_path)


def test_what_the_module_says_of_itself_follows_from_the_sum():
    halves = Expansion('"""\nhalves', [x * 0.5 for x in fourth_order for _ in range(2)])
    assert not kernel_of(halves).partial_diagrams
    assert kernel_of(halves).name == halves.name
    second = kernel_of(memory_kernel(2))
    assert (second.format, second.cotunnelling, second.partial_diagrams) == (1, None, False)
    assert compile_variant(DIRECT).__doc__.count("direct\n") == 8
    # The cache tells two sums of one name apart.
    assert kernel_of(Expansion("direct", EXCHANGE)).source_hash != kernel_of(DIRECT).source_hash


@pytest.mark.parametrize(
    ("expansion", "message"),
    [
        (memory_kernel(6), "order 6"),
        (fourth_order.scaled(fourth_order.diagrams[-1], -1), "preserve the trace"),
        (fourth_order.scaled(lambda x: x.order == 4, 1j), "preserve hermiticity"),
        (fourth_order.scaled(lambda x: x.order == 4, sympy.Integer(10) ** 400), "floating point"),
    ],
)
def test_what_is_not_compiled(expansion, message):
    with pytest.raises(ValueError, match=message):
        compile_variant(expansion)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("opened + sigma @ P_right", "opened - sigma @ P_right"),
        ("outer.right(outer.L)", "outer.left(outer.L)"),
        ("inner.left_alone(", "inner.left("),
        ("inner.right(", "inner.left("),
        ("alone @ P_right", "P_right @ alone"),
        ("inner.close_right(", "inner.close_left("),
        ("map(closed, inners)", "map(closed, inners[:1])"),
        ("return outer.propagate(", "return ("),
    ],
)
def test_a_fault_in_the_fourth_order_is_caught(right, wrong):
    text = variant_source(fourth_order)
    assert right in text
    faulty = load_source(text.replace(right, wrong))
    with pytest.raises(AssertionError, match=r"the fourth order .* residual"):
        testing.assert_matches_direct_evaluation(fourth_order, faulty)


@pytest.mark.parametrize(
    ("equation", "kernel", "message"),
    [
        ("fourth_order", kernel_of("k0"), "of order 2"),
        ("k0", module.KERNEL, "of order 4"),
        (DIRECT, module.KERNEL, "partial_diagrams=True"),
        (DIRECT, replace(module.KERNEL, partial_diagrams=True), "residual"),
        ("fourth_order", replace(module.KERNEL, flux=module.energy_flux), "the flux"),
    ],
)
def test_the_module_of_another_equation_is_caught(equation, kernel, message):
    with pytest.raises(AssertionError, match=message):
        testing.assert_matches_direct_evaluation(equation, kernel)


class Traced:
    """An operator, or a line. It counts what is done in the loop with operators that hold x."""

    def __init__(self, counts, has_x=False, looped=False):
        self.counts, self.has_x, self.looped = counts, has_x, looped

    @property
    def L(self):
        return Traced(self.counts, looped=self.looped)

    def _done(self, kind, other):
        result = Traced(self.counts, self.has_x or other.has_x, self.looped or other.looped)
        self.counts[kind] += result.has_x and result.looped
        return result

    def __matmul__(self, other):
        assert not (self.has_x and other.has_x)
        return self._done("product", other)

    def __add__(self, other):
        return self._done("sum", other)

    def left(self, X):
        return self._done("integral", Traced(self.counts, True, X.looped))

    def left_alone(self, X):
        return self._done("integral", X)

    def close_left(self, X):
        return self._done("product", X)

    def propagate(self, X):
        return Traced(self.counts, has_x=True)

    __sub__, right, right_alone, close_right = __add__, left, left_alone, close_left


@pytest.mark.parametrize(
    ("equation", "products", "integrals", "sums"), [("fourth_order", 8, 2, 6), (DIRECT, 4, 2, 2)]
)
def test_the_cost_for_each_node_and_inner_line(equation, products, integrals, sums):
    counts = Counter()
    kernel_of(equation).cotunnelling(Traced(counts), Traced(counts), [Traced(counts, looped=True)])
    assert counts == {"product": products, "integral": integrals, "sum": sums}


def test_kernels_and_leads_travel_to_other_processes():
    assert pickle.loads(pickle.dumps(PortableKernel(module.KERNEL))) is module.KERNEL
    copy = pickle.loads(pickle.dumps(PortableKernel(kernel_of(DIRECT))))
    testing.assert_matches_direct_evaluation(DIRECT, copy, systems=1)
    lead = ermea.Lead("L", [c(0)], ermea.Lorentzian(5, 1), mu=0, beta=1, equation=DIRECT)
    assert pickle.loads(pickle.dumps(ermea.Model(n(0), [lead]))).leads[0].equation == DIRECT


USERS_FILE = """
import ermea
from ermea.symbolic import *

direct = fourth_order.select(lambda x: x.is_direct)
dot = ermea.Model(n(0), [
    ermea.Lead(name, [c(0)], ermea.Lorentzian(5, 1), mu=0, beta=1, equation=equation)
    for name, equation in [("L", direct), ("R", "fourth_order")]
])
"""


def test_the_commands_take_a_users_subset(tmp_path, capsys):
    file, folder = tmp_path / "mine.py", tmp_path / "generated"
    file.write_text(USERS_FILE)
    assert (check("fourth_order"), check(str(file))) == (0, 0)
    assert "Pauli's principle    refuted" in capsys.readouterr().out
    assert (generate(file, None, check=False), generate(file, None, check=True)) == (0, 0)
    assert {x.name for x in folder.iterdir()} == {"direct.py", "dot.py"}
    direct, dot = (load_source((folder / x).read_text("utf-8")) for x in ("direct.py", "dot.py"))
    for found in (direct, dot.MODEL.equations["L"]):
        testing.assert_matches_direct_evaluation(DIRECT, found, systems=1)
    assert dot.MODEL.equations["R"] is module.KERNEL
    file.write_text(USERS_FILE.replace("x.is_direct", "x.order == 2 or not x.is_direct"))
    assert generate(file, None, check=True) == 1
    file.write_text(
        USERS_FILE.partition("direct")[0] + "bad = Expansion('b', [*fourth_order][:-1])"
    )
    assert (check(str(file)), generate(file, None, check=False)) == (1, 1)


def test_a_model_file_takes_the_name(tmp_path):
    text = """
        version = 2
        equation = "fourth_order"
        [hamiltonian]
        terms = ["n(0)"]
        [[leads]]
        name = "L"
        channels = ["c(0)"]
        band = { kind = "lorentzian", half_width = 5, density = 1 }
        mu = 0
        beta = 1
        equation = "fourth_order"
    """
    (tmp_path / "dot.toml").write_text(text)
    file = ermea.read_model_file(tmp_path / "dot.toml")
    assert kernel_of(file.equation) is file.model.leads[0].kernel is module.KERNEL
