"""A definite integral in a model has its true value, or an error that names the cause."""

import math
import random

import mpmath as mp
import numpy as np
import pytest
import sympy
from sympy import Abs, Integral, Piecewise, cos, exp, log, oo, sin, sqrt

import ermea
from ermea.codegen import load_source
from ermea.codegen.models import model_source
from ermea.evaluation import evaluator
from ermea.model_plan import plan_model
from ermea.symbolic import c, n

x, y, s, t = sympy.symbols("x y s t", real=True)
ROOT_PI = math.sqrt(math.pi)


def value(expression, point):
    return evaluator([expression])({"x": point})[0]


VALUES = [
    (exp(-((t - x) ** 2)), -1000, 1000, 30, ROOT_PI),
    (exp(-((t - x) ** 2)), -oo, oo, -3e4, ROOT_PI),
    (exp(-((t - x) ** 2)), oo, 0, 300, -ROOT_PI),
    (exp(-(10**4) * (t - x) ** 2), 0, 10, 3.3, ROOT_PI / 100),
    (exp(-(t**2) + 2 * t * x - x**2), -1000, 1000, 30, ROOT_PI),
    (1 + (t - x) ** 2 * exp(-(10**6) * (t - x) ** 2) * 10**9, 0, 10, 3.3, 10 + ROOT_PI / 2),
    (exp(-x * t**2), 0, oo, 2, ROOT_PI / math.sqrt(8)),
    (exp(-t / x), 0, oo, 1e-21, 1e-21),
    (exp(-t / x), 0, oo, 1e14, 1e14),
    (exp(-t) + exp(-t / x) / x, 0, oo, 1e20, 2),
    (x / (x**2 + (t - 7) ** 2), -oo, oo, 1e-5, math.pi),
    (1 / sympy.cosh(x * (t - 2)) ** 2, -50, 50, 1e3, 2e-3),
    (t**3 / (exp(t / x) - 1), 0, oo, 1, math.pi**4 / 15),
    (exp(x * (cos(t) - 1)), 0, 200 * sympy.pi, 1e5, 200 * mp.pi * mp.besseli(0, 1e5) / mp.e**1e5),
    (exp(-t) * cos(x * t), 0, oo, 20, 1 / 401),
    (exp(-t) * Abs(sin(x * t)), 0, oo, 1, 0.5 / math.tanh(math.pi / 2)),
    (cos(x * t), 0, 10, 2000, math.sin(2e4) / 2000),
    (exp(sympy.I * x * t), 0, 1, math.pi, 2j / math.pi),
    (sin(x * t) / t, -1, 1, 1, 2 * mp.si(1)),
    (Piecewise((1, Abs(t - x) < 2**-10), (0, True)), 0, 1000, 3.3, 2**-9),
    (sympy.Max(0, 1 - 1000 * Abs(t - x)), 0, 1000, 3.3, 1e-3),
    (sympy.Heaviside(t - x) * sympy.Heaviside(x + 0.001 - t), -oo, oo, 7, 1e-3),
    (sympy.floor(t), 0, x, 10.5, 50),
    (1 / sqrt(x**2 - t**2), -x, x, 2, math.pi),
    (1 / sqrt(Abs(t - x)), 0, 1, 0.3, 2 * math.sqrt(0.3) + 2 * math.sqrt(0.7)),
    (log(Abs(t - x)), 0, 2, 1, -2),
    (t**x, 0, 1, -0.9, 10),
    (t**x, 1, oo, -1.5, 2),
    (t**x * exp(-t), 0, oo, 100, math.factorial(100)),
    (x * exp(-t), 0, oo, 0, 0),
    (x, 0, 3, 2, 6),
    (Integral(exp(-((s - t) ** 2)), (s, -1000, 1000)), 0, x, 2, 2 * ROOT_PI),
]


@pytest.mark.parametrize(("integrand", "lower", "upper", "point", "expected"), VALUES, ids=str)
def test_value(integrand, lower, upper, point, expected):
    found = value(Integral(integrand, (t, lower, upper)), point)
    assert found == pytest.approx(complex(expected), rel=1e-8, abs=0)


def test_an_integrand_that_underflows():
    assert 0 <= value(Integral(exp(-x - t**2), (t, 0, 30)), 735) < 1e-318


@pytest.mark.slow
def test_a_peak_where_two_ridges_cross():
    peak = exp(-(10**6) * ((s + t - x) ** 2 + (s - t) ** 2))
    assert value(Integral(peak, (s, 0, 10), (t, 0, 10)), 6.6) == pytest.approx(math.pi / 2e6)


@pytest.mark.parametrize("limit", [1000, oo])
def test_a_peak_anywhere_on_a_background(limit):
    rng = random.Random(1)
    centres = np.array([rng.uniform(-900, 900) for _ in range(20)])
    widths = np.array([10 ** rng.uniform(-4, 1) for _ in range(20)])
    total = Integral(exp(-(((t - x) / y) ** 2)) / y + exp(-Abs(t)), (t, -limit, limit))
    assert evaluator([total])({"x": centres, "y": widths})[0] == pytest.approx(
        ROOT_PI + 2, rel=1e-8
    )


@pytest.mark.parametrize(
    ("integrand", "lower", "upper", "cause"),
    [
        (x / t, 1, oo, "decays too slowly"),
        (exp(x * t), 0, oo, "decays too slowly"),
        (sin(x * t) / t, 0, oo, "only by oscillation"),
        (cos(x * t) / (1 + t**2), 0, oo, "oscillates too often"),
        (1 / (t - x), 0, 3, "diverges"),
        (x / t ** sympy.Rational(3, 2), 0, 1, "diverges"),
        (exp(-(10**40) * (t - x) ** 2), 0, 3, "too narrow"),
        (t, 0, sympy.I * x, "must be real"),
    ],
    ids=str,
)
def test_refusal(integrand, lower, upper, cause):
    with pytest.raises(ValueError, match=f"cannot evaluate the Integral from .*{cause}"):
        value(Integral(integrand, (t, lower, upper)), 1)


def test_a_divergent_integral_in_a_branch_that_is_not_taken():
    cases = Piecewise((Integral(exp(-x * t), (t, 0, oo)), x > 0), (7, True))
    assert value(cases, np.array([-1.0, 2.0])) == pytest.approx([7, 0.5])


@pytest.mark.parametrize(
    ("level", "expected"),
    [
        (Integral(exp(-x * t**2), (t, 0, oo)), ROOT_PI / math.sqrt(8)),
        (Integral(exp(-((t - 30) ** 2)), (t, -1000, 1000)), ROOT_PI),
        (x * sympy.erfc(Integral(exp(-((t - 30) ** 2)), (t, -1000, 1000))), 2 * math.erfc(ROOT_PI)),
    ],
    ids=str,
)
def test_as_a_level_in_memory_and_in_a_module(level, expected):
    lead = ermea.Lead("L", [0.001 * c(0)], ermea.Flat(100, 1), x, 0.1)
    model = ermea.Model(level * n(0), [lead])
    for each in (model, load_source(model_source(plan_model("dot", model))).MODEL):
        state = ermea.solve(each, "davies", {"x": 2}, threshold=np.inf)
        assert state.expect(n(0)) == pytest.approx(1 / (1 + math.exp(0.1 * (expected - 2))))
        assert state.expect(level * n(0)) == pytest.approx(expected * state.particles)


def test_an_infinite_series_is_not_taken_for_a_number():
    k = sympy.Symbol("k", integer=True)
    with pytest.raises(ValueError, match="infinite series"):
        ermea.symbolic.Hamiltonian(sympy.Sum(1 / sqrt(k), (k, 1, oo)) * n(0))
