"""The verdicts: what they prove, what they refute, and that they can fail."""

import random

import numpy as np
import pytest
import sympy
from sympy import I, KroneckerDelta, Max, Min, conjugate, cos, cosh, exp, log, sin, sinc, sqrt

from ermea.symbolic import (
    Dagger,
    L,
    Variant,
    cluster_mean,
    filtered,
    nu,
    rate,
    shift,
    sigma,
    w,
    w1,
    w2,
)
from ermea.symbolic.equations import BUILT_IN, crb, davies, k0, k1, perlind

tau, a = sympy.Symbol("tau", positive=True), sympy.Symbol("a")
F = rate(w) / 2 + I * shift(w)
d, r1, r2 = w1 - w2, rate(w1), rate(w2)
root = sqrt(r1 * r2)
m1, m2 = cluster_mean(w1), cluster_mean(w2)


def mutated(variant, **changes):
    return Variant("mutant", variant.normal_form._replace(**changes))


def positivity(gamma):
    return Variant.canonical("x", gamma).check().complete_positivity


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_verdicts(name):
    report = BUILT_IN[name].check()
    assert report.trace.status == report.hermiticity.status == "proved"
    assert report.trace.residual == 0
    lindblad = name in ("perlind", "davies")
    assert report.complete_positivity.status == ("proved" if lindblad else "refuted")
    assert report.gibbs.status == ("proved" if name == "davies" else "refuted")
    assert bool(BUILT_IN[name].without_lamb_shift().check().gibbs) == (
        name in ("k0", "k1", "davies")
    )


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("part", ["jump", "left", "right"])
@pytest.mark.parametrize("factor", [-1, 2], ids=["flipped sign", "dropped half"])
def test_a_wrong_factor_is_caught(name, part, factor):
    variant = BUILT_IN[name]
    mutant = mutated(variant, **{part: factor * getattr(variant.normal_form, part)})
    trace = mutant.check().trace
    assert trace.status == "refuted"
    assert not trace
    assert not mutant.check()
    assert (
        abs(complex(trace.residual.xreplace(trace.counterexample).xreplace(trace.counterexample)))
        > 0.01
    )
    assert mutant.equals(variant).status == "refuted"


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_missing_conjugate_is_caught(name):
    variant = BUILT_IN[name]
    report = mutated(variant, right=conjugate(variant.normal_form.right)).check()
    assert report.hermiticity.status == report.complete_positivity.status == "refuted"
    assert report.hermiticity.residual.has(shift)


def test_mistakes_in_operator_form():
    Lf = filtered(F, L)
    half = Lf * sigma * Dagger(L) - Dagger(L) * Lf * sigma
    assert Variant("x", half).check().trace
    assert Variant("x", half).check().hermiticity.status == "refuted"
    unconjugated = filtered(F.subs(w, -w), Dagger(L))
    wrong = Variant("x", half + L * sigma * unconjugated - sigma * unconjugated * L)
    assert wrong.check().hermiticity.status == "refuted"


def test_a_counterexample_is_one():
    verdict = crb.check().complete_positivity
    assert sympy.expand(verdict.residual + (r1 - r2) ** 2 / 4) == 0
    values = verdict.counterexample
    assert verdict.residual.xreplace(values).xreplace(values) < 0


def test_samples_never_prove():
    # It vanishes at every sample, and is still not zero.
    far = sympy.Heaviside(w1 - 10**6) * sympy.Heaviside(w2 - 10**6)
    trace = mutated(crb, jump=crb.normal_form.jump + far).check().trace
    assert trace.status == "undecided"
    assert not trace
    assert positivity(root * (1 - 2 * far)).status == "undecided"


def test_small_faults_are_not_rounded_away():
    assert mutated(k1, jump=k1.normal_form.jump * (1 + 1e-10)).check().trace.status == "refuted"
    assert not mutated(k1, jump=k1.normal_form.jump * (1 + 1e-14)).check().trace
    assert (1e-30 * k1).equals(1e-30 * crb).status == "refuted"


def test_floats():
    lindblad = L * sigma * Dagger(L) - 0.5 * (Dagger(L) * L * sigma + sigma * Dagger(L) * L)
    assert Variant("x", lindblad).check().complete_positivity
    assert (0.1 * k1 + 0.2 * k1 + 0.7 * k1).equals(k1)
    assert (k1 * (1 / 3) + k1 * (2 / 3)).equals(k1)


def test_identities_that_need_rewriting():
    assert (crb * (sin(d) ** 2 + cos(d) ** 2)).equals(crb)
    assert (crb * sinc(d)).equals(crb * (sin(d) / d))
    assert Variant.canonical("x", (r1 - r2) / (log(r1) - log(r2))).check()
    assert Variant.canonical("x", r1**a * r2 ** (1 - a) + r2**a * r1 ** (1 - a)).check()
    assert (k0 * (sin(d - nu) / (d - nu))).check().trace


def test_faults_on_a_delta_are_found():
    assert (crb + davies).equals(crb).status == "refuted"
    cases = sympy.Piecewise((1, sympy.Eq(w1, w2)), (0, True))
    assert (crb * cases).normal_form.is_secular
    assert (crb * cases).equals(davies)
    assert (crb * sympy.Piecewise((1, sympy.Ne(w1, w2)), (2, True))).equals(crb + davies)
    assert (davies * (1 + d)).equals(davies)
    assert (crb * KroneckerDelta(nu, 0)).equals(0 * crb).status == "refuted"


@pytest.mark.parametrize(
    "gamma",
    [
        root * sinc(0.5 * a * d),
        root * sin(tau * d) / (tau * d),
        root * exp(-((a * d) ** 2) / 2),
        root * exp(sympy.expand(-tau * d**2)),
        root * exp(-tau * abs(d) + I * a * d),
        root / (1 + (tau * d) ** 2),
        root / (1 + I * a * d),
        root * sinc(d) ** 2 * (1 + cos(d)) / cosh(d),
        2 * r1 * r2 / (r1 + r2),
        Min(r1, r2),
        (r1 * r2) ** 0.5,
        (r1 + r2) * KroneckerDelta(d, 0),
        rate(m1) * KroneckerDelta(m1, m2),
        sympy.expand(
            (r1 - shift(w1)) * (r2 - shift(w2)) + F.subs(w, w1) * conjugate(F.subs(w, w2))
        ),
    ],
    ids=str,
)
def test_positive_kernels(gamma):
    assert positivity(gamma).status == "proved"


@pytest.mark.parametrize(
    "gamma",
    [
        a * root,
        root * exp(d**2),
        root * exp(-(d**4)),
        root / (1 + d**4),
        root / (1 - d**2),
        root * (2 - cos(d)),
        root * sinc(w1 + w2),
        (r1 + r2) * sinc(tau * d),
        rate((w1 + w2) / 2),
        Max(r1, r2),
        shift(w1) * KroneckerDelta(w1, w2),
        r1 * KroneckerDelta(m1, m2) + r2 * KroneckerDelta(m1, m2),
    ],
    ids=str,
)
def test_indefinite_kernels(gamma):
    assert positivity(gamma).status == "refuted"


def test_proved_kernels_are_numerically_positive():
    rng, proved = random.Random(0), 0
    leaves = [d**2, abs(d), w1 * w2, w1 + w2, w1**2 + w2**2, I * d, cos(d), sinc(d), sympy.S.One]

    def kernel(depth):
        if not depth:
            return rng.choice(leaves)
        x, y = kernel(depth - 1), kernel(rng.randrange(depth))
        return rng.choice([x + y, x * y, x - y, exp(x), exp(-x), 1 / (2 + x), x**2])

    points = np.linspace(-0.9, 0.8, 12)
    for _ in range(50):
        gamma = kernel(2)
        if positivity(gamma):
            proved += 1
            values = sympy.lambdify((w1, w2), gamma)(points[:, None], points) * np.ones((12, 12))
            assert np.linalg.eigvalsh(values).min() > -1e-10 * np.abs(values).max(), gamma
    assert proved >= 10


def test_a_loss_that_depends_on_nu_is_not_called_positive():
    form = perlind.normal_form
    mutant = mutated(perlind, left=form.left * cos(nu), right=form.right * cos(nu))
    assert mutant.check().complete_positivity.status == "undecided"


def test_report_as_text():
    lines = str(Variant("a\nb", crb).check()).splitlines()
    assert lines[0] == r"'a\nb'"
    assert lines[1].split() == ["trace", "proved"]
    assert lines[3].split()[:3] == ["complete", "positivity", "refuted"]
    assert "residual" in lines[4]
