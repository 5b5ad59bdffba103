"""Writing, transforming and displaying variants."""

import os
import pickle
import re
import subprocess
import sys

import pytest
import sympy
from sympy import I, KroneckerDelta, Matrix, exp, sin, sinc
from sympy.physics import quantum

from ermea.symbolic import (
    Dagger,
    Hamiltonian,
    L,
    Variant,
    cluster_mean,
    filtered,
    n,
    nu,
    rate,
    shift,
    sigma,
    w,
    w1,
    w2,
)
from ermea.symbolic.equations import BUILT_IN, crb, davies, k0, k1, k2, perlind
from ermea.symbolic.matrices import superoperator

tau = sympy.Symbol("tau", positive=True)
F = rate(w) / 2 + I * shift(w)
ENERGIES = [0, 1, 5]
JUMP = Matrix([[1, 2 + I, 0], [I, 0, 3], [0, 1 - I, 2]])


def evaluate(expression, state):
    """An operator expression on explicit matrices, without the normal form."""
    if expression.is_commutative:
        return expression * sympy.eye(3)
    if isinstance(expression, filtered):
        g, inner = expression.args[0], evaluate(expression.args[1], state)
        return Matrix(3, 3, lambda a, b: g.subs(w, ENERGIES[b] - ENERGIES[a]) * inner[a, b])
    if expression.is_Add or expression.is_Mul:
        parts = [evaluate(part, state) for part in expression.args]
        return sum(parts[1:], parts[0]) if expression.is_Add else sympy.prod(parts)
    return state if expression == sigma else JUMP if expression == L else JUMP.H


NESTED = filtered(w + 7, Dagger(L) * filtered(w**2 + I, L * filtered(w - 2, sigma))) + filtered(
    w**3, filtered(w + I, L * sigma) * filtered(w + 1, Dagger(L))
)


@pytest.mark.parametrize("expression", [k0.expression, k2.expression, NESTED, Dagger(NESTED)])
def test_normal_form_equals_the_expression(expression):
    variant = Variant("x", expression)
    direct = superoperator(lambda state: evaluate(expression, state), 3)
    assert (variant.matrix(ENERGIES, JUMP) - direct).expand().is_zero_matrix
    assert Variant("back", variant.operator_form()).equals(variant)


def test_the_adjoint_of_a_filter():
    state = Matrix([[1, I, 2], [-I, 0, 3], [2, 3, 5]])
    assert evaluate(Dagger(NESTED), state).expand() == evaluate(NESTED, state).H.expand()


def test_sympys_dagger_and_commutator():
    half = -quantum.Commutator(quantum.Dagger(L), filtered(F, L) * sigma)
    assert Variant("x", half + quantum.Dagger(half)).equals(k1)


@pytest.mark.parametrize("variant", [k1, k2, crb, perlind, davies], ids=lambda x: x.name)
def test_canonical_form_and_back(variant):
    assert Variant.canonical("x", *variant.canonical_form()).equals(variant)


def test_gamma_of_k1_holds_the_lamb_shift():
    expected = (rate(w1) + rate(w2)) / 2 + I * (shift(w1) - shift(w2))
    assert sympy.expand(k1.canonical_form().gamma - expected) == 0


def test_missing_forms_are_explained():
    with pytest.raises(ValueError, match=r"no canonical form.*nu.*explicit system"):
        k0.canonical_form()
    with pytest.raises(ValueError, match="trace is refuted"):
        Variant("x", L * sigma * Dagger(L)).canonical_form()
    with pytest.raises(ValueError, match=r"no operator form: sinc"):
        (k1 * sinc(w1 - w2)).operator_form()


@pytest.mark.parametrize("variant", [perlind, crb * exp(I * (w1 - w2))])
def test_operator_form_of_a_canonical_variant(variant):
    assert variant.expression is None
    assert Variant("x", variant.operator_form()).equals(variant)


def test_arithmetic():
    assert (2 * crb - k2).equals(k1)
    assert sum([k1, k2]).equals(crb * 2)
    assert (tau * k1 / tau + perlind - perlind).equals(k1)
    assert k1.equals(k2).status == "refuted"
    assert (k1 * sinc((w1 - w2) * tau / 2)).parameters == (tau,)


def test_secular_projection():
    assert davies.normal_form.is_secular
    assert not (davies + crb).normal_form.is_secular
    assert Variant.canonical("x", rate(w1) * KroneckerDelta(w2 - w1, 0)).normal_form.is_secular
    assert (k0 * (sin(tau * (w1 - w2)) / (tau * (w1 - w2)))).secular().equals(davies)
    with pytest.raises(ValueError, match="no finite limit"):
        (k1 / (w1 - w2)).secular()


def test_cluster_mean_is_linear():
    assert cluster_mean(2 * w1 - nu) == 2 * cluster_mean(w1) - cluster_mean(nu)
    for argument in (w1**2, w1 + 1):
        with pytest.raises(ValueError, match="linear combination"):
            cluster_mean(argument)


def test_a_plain_parameter_is_real():
    x = sympy.Symbol("x")
    half = x * filtered(F, L) * sigma * Dagger(L) - x * Dagger(L) * filtered(F, L) * sigma
    variant = Variant("x", half + Dagger(half))
    assert variant.equals(x * k1)
    assert [(p.name, p.is_real) for p in variant.parameters] == [("x", True)]
    assert (sympy.Symbol("z", complex=True) * k1).check().hermiticity.status == "refuted"


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (L * sigma, r"unsupported term L\*sigma"),
        (Dagger(L) * sigma * L, "both directions"),
        (k1.expression + 1, "a scalar"),
        (L * sigma**2 * Dagger(L), r"unsupported operator sigma\*\*2"),
        (exp(L) * sigma, r"unsupported operator exp\(L\)"),
        (n(0) * sigma, r"unsupported operator .*c\(0\)"),
        (rate(w) * L * sigma * Dagger(L), r"rate\(w\) depends on w"),
        (filtered(rate(w1), L) * sigma * Dagger(L), "depends on w1"),
        (filtered(rate(sympy.Symbol("w")), L) * sigma * Dagger(L), "of its own named w"),
        (sympy.oo * L * sigma * Dagger(L), "NaN or infinite"),
        (tau * sympy.Symbol("tau") * L * sigma * Dagger(L), "named 'tau'"),
    ],
)
def test_unsupported_expressions(expression, message):
    with pytest.raises(ValueError, match=message):
        Variant("x", expression)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"gamma rate\(w\) depends on w"):
        Variant.canonical("x", rate(w))
    with pytest.raises(ValueError, match="holds an operator"):
        Variant.canonical("x", L)
    with pytest.raises(ValueError, match="operator second"):
        filtered(L, F)
    with pytest.raises(TypeError, match="sympy expression"):
        Variant("x", "L*sigma")
    with pytest.raises(TypeError, match="name"):
        Variant(k1.expression, "x")


def test_pickle_and_hash_in_another_process():
    variants = [*BUILT_IN.values(), k1 * sinc(tau * cluster_mean(w1 - w2))]
    code = (
        "import pickle, sys\n"
        "from ermea.symbolic.equations import BUILT_IN\n"
        "for x in [*pickle.load(sys.stdin.buffer), *BUILT_IN.values()]: print(x.content_hash)"
    )
    result = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(variants),
        env=os.environ | {"PYTHONHASHSEED": "12345"},
        capture_output=True,
        check=True,
    )
    hashes = [variant.content_hash for variant in variants]
    assert result.stdout.decode().split() == hashes + hashes[:-1]
    assert len(set(hashes)) == len(hashes)
    copy = pickle.loads(pickle.dumps(k0))
    assert (copy, copy.expression) == (k0, k0.expression)


def test_odd_names_stay_text_in_latex():
    odd = "}$\\input{x}%\n<b>&#^~_"
    variant = Variant(odd, crb * sympy.Symbol(odd) * sympy.Function(odd, real=True)(w1 + w2))
    hamiltonian = Hamiltonian(sympy.Symbol(odd) * n(odd, 1))
    for shown in (variant, variant.check(), variant.canonical_form(), hamiltonian):
        text = shown._repr_latex_().strip("$")
        assert "input" in text
        assert not re.search(r"\\input|[$%\n<#~]", text)
        assert text.count("{") == text.count("}")
    assert r"O\left(w_{1}\right)" in perlind._repr_latex_()
    assert r"c^{\dagger}_{0,\text{up}}" in Hamiltonian(n(0, "up"))._repr_latex_()


def test_a_late_import_of_sympys_quantum_package_changes_nothing():
    script = """
from ermea.symbolic import Dagger, L, Variant, sigma
import sympy.physics.quantum
sympy.core.cache.clear_cache()
assert Variant("x", L * sigma * Dagger(L)).normal_form.jump == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
