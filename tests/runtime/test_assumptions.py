"""A value has to obey what its symbol declares, since sympy simplifies by that."""

import math

import numpy as np
import pytest
import sympy
from sympy import I, KroneckerDelta, Rational, S

import ermea
from ermea.runtime.assumptions import check_assumptions
from ermea.symbolic import Variant, c, n, rate, w1, w2
from ermea.symbolic.closed_form import evaluate
from ermea.symbolic.scalars import assumptions

FACTS = [
    *("real", "imaginary", "zero", "nonzero", "positive", "negative", "nonnegative", "nonpositive"),
    *("integer", "noninteger", "even", "odd", "prime", "composite"),
]
VALUES = [*map(S, (0, 1, 2, -2, 3, -3, 9, 561, 7919)), Rational(-1, 3), sympy.pi, 2 * I, 1 + I]
K = sympy.Symbol("k", even=True, positive=True)


def passes(symbol, value):
    try:
        check_assumptions({symbol.name: value}, assumptions([symbol]))
    except ValueError:
        return False
    return True


def dot(level=0.3, beta=4.0):
    biases = {"L": 0.9, "R": -0.4}
    leads = [ermea.Lead(x, [0.1 * c(0)], ermea.Chain(3.0), mu, beta) for x, mu in biases.items()]
    return ermea.Model(level * n(0), leads)


@pytest.mark.parametrize("holds", [True, False])
@pytest.mark.parametrize("fact", FACTS)
def test_a_value_passes_if_sympy_says_that_it_obeys(fact, holds):
    symbol = sympy.Symbol("x", **{fact: holds})
    for value in VALUES:
        is_a_limit = value == 0 and holds and fact in ("positive", "negative", "imaginary")
        obeys = getattr(value, f"is_{fact}") is holds
        assert passes(symbol, complex(value)) == (obeys or is_a_limit), value


def test_a_float_may_stand_for_an_irrational_number():
    irrational, rational = sympy.Symbol("x", irrational=True), sympy.Symbol("x", rational=True)
    assert [passes(irrational, x) for x in (2, 1 / 3, math.pi, 1j)] == [False, False, True, False]
    assert passes(rational, 0.123456789)


def test_zero_and_infinity_pass_as_limits_of_real_numbers_only():
    beta = sympy.Symbol("beta", positive=True)
    for value in (0, math.inf):
        found = ermea.solve(dot(beta=beta), "davies", {"beta": value}).current["L"]
        assert found == pytest.approx(ermea.solve(dot(beta=value), "davies").current["L"])
        assert not passes(K, value)


def test_in_a_variant_and_in_a_model():
    variant = Variant.canonical("x", KroneckerDelta(w1, w2) * rate(w1) * (S.Half + w1**K))
    assert variant.check().complete_positivity
    for model, equation in ((dot(), variant), (dot(level=(-0.5) ** K), "davies")):
        assert ermea.solve(model, equation, {"k": 2}).current["L"] > 0
        with pytest.raises(ValueError, match="'k' is declared even"):
            ermea.solve(model, equation, {"k": 1})


def test_in_a_sweep():
    with pytest.warns(ermea.ErmeaWarning, match="declared even"):
        result = ermea.sweep(dot(level=K / 20), "davies", {"k": [2, 3, 4, 6]})
    assert list(np.isnan(result.current.sel(lead="L"))) == [False, True, False, False]


def test_in_a_closed_form():
    assert evaluate(K + 1, {K: 2}) == 3
    with pytest.raises(ValueError, match="'k' is declared even"):
        evaluate(K + 1, {K: 3})


def test_an_assumption_from_a_later_version_is_named():
    with pytest.raises(ValueError, match="declared perfect: upgrade"):
        check_assumptions({"x": 6}, [("x", "perfect")])
