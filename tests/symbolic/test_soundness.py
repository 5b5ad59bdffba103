"""Expressions on which sympy alone would lead to a wrong verdict, a wrong limit or a hang."""

import threading
from concurrent.futures import ThreadPoolExecutor

import mpmath
import pytest
import sympy
from sympy import Abs, Heaviside, I, KroneckerDelta, Piecewise, Rational, cos, exp, sign, sin, sqrt
from verdict_judge import survey

from ermea.symbolic import (
    Dagger,
    L,
    Variant,
    cluster_mean,
    filtered,
    nu,
    rate,
    sigma,
    time_limit,
    w,
    w1,
    w2,
)
from ermea.symbolic import report as reports
from ermea.symbolic import variant as variants
from ermea.symbolic.equations import crb, davies
from ermea.symbolic.time_limit import within

a, tau = sympy.Symbol("a", real=True), sympy.Symbol("tau", positive=True)
d, r1, r2 = w1 - w2, rate(w1), rate(w2)
root, delta = sqrt(r1 * r2), KroneckerDelta(w1, w2)
m1, m2 = cluster_mean(w1), cluster_mean(w2)


def only_jump(jump):
    return Variant.from_coefficients("x", jump=jump, left=0, right=0)


def at(expression, counterexample):
    return complex(expression.xreplace(counterexample).xreplace(counterexample))


def test_mpmath_contradicts_no_verdict():
    counts, faults = survey(range(6, 20))
    assert faults == []
    confirmed = {(claim, status) for claim, status, judged in counts if judged}
    assert {("secular", "found"), ("equals", "proved"), ("gibbs", "refuted")} <= confirmed


@pytest.mark.slow
def test_mpmath_contradicts_no_verdict_among_many():
    counts, faults = survey(range(100, 700))
    assert faults == []
    for claim in ("trace", "hermiticity", "positivity", "gibbs", "equals"):
        assert min(counts[claim, "proved", True], counts[claim, "refuted", True]) >= 20


@pytest.mark.parametrize(
    ("kernel", "limit"),
    [
        (sin(Abs(d)) ** 2 / d**2, 1),
        (sin(Abs(a * nu)) / Abs(nu), Abs(a)),
        (d * sympy.coth(d), 1),
        (sign(d) ** 2 * sin(d) / d, 1),
        (sign(d) ** 2 * sympy.sinc(d), 0),
        ((sympy.Max(w1, w2) - sympy.Min(w1, w2)) / Abs(d), 1),
        (d / ((w1 + 1) ** 2 - w2**2 - 2 * w2 - 1), 1 / (2 * w1 + 2)),
        ((1 + d) ** (1 / d), sympy.E),
        (sin(m1 - m2) / (m1 - m2), 1),
        ((1 + delta) * sin(d) / d, 2),
        (exp(sympy.gamma(w1**2) - sympy.gamma(w2**2)), 1),
        ((r1 - r2) / d, r1.diff(w1)),
        (1 + nu**2 * d**2 / (nu**2 + d**2), 1),
        (sin(nu) * (1 - cos(d)) / (nu * d**2), Rational(1, 2)),
        (KroneckerDelta(w1, 0) * m2, KroneckerDelta(w1, 0) * m1),
    ],
    ids=str,
)
def test_limits(kernel, limit):
    assert only_jump(kernel).secular().equals(only_jump(limit * delta))


@pytest.mark.parametrize(
    "kernel",
    [
        sin(Abs(d)) / d,
        Heaviside(d) * sin(d) / d,
        sympy.atan(1 / d),
        cos(1 / nu),
        nu**2 / (nu**2 + d**2),
        nu**2 * d / (nu**4 + d**2),
        nu * d**3 / (nu**2 + d**6),
        sin(m1 - m2) / d,
        Abs(d) ** tau / Abs(d) ** Rational(1, 10**4) * sin(d) / d,
        sqrt(-1 + I * d * Heaviside(w1 - 10**4)) * sin(d) / d,
    ],
    ids=str,
)
def test_a_limit_that_does_not_exist_is_not_guessed(kernel):
    with pytest.raises(ValueError, match="no finite limit"):
        only_jump(kernel).secular()


def test_gibbs_rests_on_the_true_limit():
    assert (crb * sin(Abs(nu)) ** 2 / nu**2).check().gibbs.status == "refuted"
    assert (davies * sin(Abs(nu)) ** 2 / nu**2).check().gibbs
    verdict = (davies * cos(1 / nu)).check().gibbs
    assert (verdict.status, "no finite limit" in verdict.reason) == ("undecided", True)


def test_a_parameter_is_not_the_provers_own_symbol():
    beta = sympy.Symbol("β", positive=True)
    verdict = Variant.canonical("x", root, -I * sympy.tanh(beta * d / 4) * root / 2).check().gibbs
    assert verdict.status == "refuted"
    assert {"β", "β′"} <= set(map(str, verdict.counterexample))
    third = sympy.Symbol("ω3", real=True)
    verdict = Variant.canonical("x", third**2 / (1 + d**4)).check().complete_positivity
    assert {"ω3", "ω3′"} <= set(map(str, verdict.counterexample))


def test_parameters_of_one_name_are_one():
    assert (crb * tau).equals(crb * Abs(sympy.Symbol("tau")))
    verdict = (crb * tau).equals(crb * sympy.Symbol("tau", negative=True))
    assert (verdict.status, "'tau'" in verdict.reason) == ("undecided", True)


def test_equal_arguments_give_equal_rates():
    mixed = Variant.canonical("x", rate(cos(a) ** 2 * w1 + sin(a) ** 2 * w2))
    assert mixed.secular().equals(davies.without_lamb_shift())


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (sign(d) ** 2 + delta, 1),
        (Heaviside(d) + Heaviside(-d), 1),
        (Heaviside(d - 1) * Heaviside(d), Heaviside(d - 1)),
        (sympy.Max(r1, r2), (r1 + r2 + Abs(r1 - r2)) / 2),
        (r1 * sign(r1), r1),
        (KroneckerDelta(w1 + a, w2) * m2 * w2, KroneckerDelta(w1 + a, w2) * m2 * (w1 + a)),
    ],
    ids=str,
)
def test_identities_that_hold_case_by_case(first, second):
    factor = sympy.Mul(*sympy.symbols("p:4", positive=True)) * root
    assert only_jump(factor * first).equals(only_jump(factor * second))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (sign(d - Rational(3, 11)) ** 2, 1),
        (sign(r1), 1),
        (sign(a) ** 2 * r1, r1),
        (Piecewise((1, Abs(d) < tau), (0, True)), Piecewise((1, Abs(d) <= tau), (0, True))),
        (KroneckerDelta(w1, 0) * m1, 0),
        (sqrt(w1) * sqrt(w2), sqrt(w1 * w2)),
        (r1 + 1 / w1 + KroneckerDelta(w2, 7), r1 + 1 / w1),
        (sympy.Float("1.000000000000000000001", 30) * w1, w1),
    ],
    ids=str,
)
def test_a_counterexample_holds_for_the_expressions_as_written(first, second):
    first, second = only_jump(first), only_jump(second)
    verdict = first.equals(second)
    assert verdict.status == "refuted"
    sides = [x.normal_form.jump for x in (first, second)]
    assert all(abs(at(x, verdict.counterexample)) < 1e6 for x in sides)
    assert at(sides[0] - sides[1], verdict.counterexample) != 0


def test_cases_are_not_taken_of_a_bound_variable():
    x = sympy.Symbol("x", real=True)
    up, down = (Piecewise((r1, test), (0, True)) for test in (x > 0, x <= 0))
    both = sympy.Sum(up, (x, -1, 1)) * sympy.Sum(down, (x, -1, 1))
    assert not only_jump(both).equals(only_jump(0))
    assert not only_jump(KroneckerDelta(r1, 1) * r1.diff(w1)).equals(only_jump(0))


CUT = [
    *(sympy.loggamma, sympy.li, sympy.log, sympy.Ci, sympy.asin, sympy.LambertW, sqrt),
    lambda x: sympy.uppergamma(Rational(1, 3), x),
    lambda x: sympy.legendre(Rational(1, 3), x),
    lambda x: sympy.besselk(0, x),
]


@pytest.mark.parametrize("function", CUT, ids=lambda f: str(f(w)))
def test_a_function_with_a_cut_is_not_taken_for_real(function):
    place = Rational(-5, 2)
    value = complex(function(place))
    assert value.imag != 0
    assert complex(Dagger(function(w)).subs(w, place)) == pytest.approx(value.conjugate())
    assert Variant.canonical("x", function(w1 + w2)).check().hermiticity.status == "refuted"


def test_an_operator_with_a_cut_has_its_true_adjoint():
    jump = filtered(sympy.loggamma(w), L)
    loss = Dagger(jump) * jump / 2
    lindblad = Variant("x", jump * sigma * Dagger(jump) - loss * sigma - sigma * loss)
    found = lindblad.normal_form.jump.subs({w1: -0.5, w2: -0.5})
    assert complex(found) == pytest.approx(float(abs(mpmath.loggamma(-0.5))) ** 2)
    assert lindblad.check()


@pytest.mark.parametrize(
    ("gamma", "status"),
    [
        (root / sqrt(1 + I * d), "proved"),
        (root * exp(-(cluster_mean(nu) ** 2)), "proved"),
        (r1 * delta / (1 + nu**2), "proved"),
        (cos(sympy.loggamma(w1) - sympy.loggamma(w2)), "refuted"),
        (root / d**2, "undecided"),
    ],
    ids=str,
)
def test_positivity(gamma, status):
    assert only_jump(gamma).check().complete_positivity.status == status


def forever():
    while True:
        try:  # noqa: SIM105
            sum(range(1000))
        except Exception:
            pass


def test_the_time_limit_holds_in_threads_and_when_nested():
    def nested():
        with pytest.raises(TimeoutError, match=r"0\.02 s"):
            within(60, lambda: within(0.02, forever))
        with pytest.raises(TimeoutError, match=r"0\.03 s"):
            within(0.03, lambda: within(60, forever))
        return within(60, threading.get_ident) == threading.get_ident()

    assert nested()
    with ThreadPoolExecutor(3) as pool:
        assert all(future.result() for future in [pool.submit(nested) for _ in range(3)])


def test_a_limit_breaks_off_work_that_keeps_setting_limits():
    def busy():
        while True:
            within(60, int)

    def broken_off(_):
        with pytest.raises(TimeoutError):
            within(0.01, busy)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(broken_off, range(9)))


def test_work_that_would_not_end_is_broken_off(monkeypatch):
    for module in (reports, variants, time_limit):
        monkeypatch.setattr(module, "SECONDS", 0.2)
    huge = (w1 + w2 + r1 + r2 + a + tau) ** 200
    lopsided = Variant.from_coefficients("x", jump=huge * (1 + a), left=-huge, right=-huge * a)
    for verdict in (lopsided.check().trace, (crb * huge * (1 + a)).equals(crb * (huge + huge * a))):
        assert (verdict.status, "no result within" in verdict.reason) == ("undecided", True)
    with pytest.raises(ValueError, match=r"secular limit.*no result within"):
        (crb * sin(d * huge) / d).secular()


def test_a_failure_inside_sympy_is_no_crash():
    class Hostile(sympy.Function):
        def _eval_conjugate(self):
            raise RuntimeError("no conjugate")

    verdict = only_jump(Hostile(w1)).check().hermiticity
    assert (verdict.status, "no conjugate" in verdict.reason) == ("undecided", True)
