"""The restricted parser gives Python's values, and refuses everything else."""

import cmath
import random

import pytest
import sympy

from ermea.readers.expressions import parse_expression
from ermea.symbolic import Dagger, c, n, normal_order


def random_formula(rng, depth):
    """Text, and its value at V = 0.7."""
    if depth == 0:
        return rng.choice([("V", 0.7), ("3", 3), ("2.5e-1", 0.25), ("pi", cmath.pi), ("2j", 2j)])
    (a, x), (b, y) = random_formula(rng, depth - 1), random_formula(rng, rng.randrange(depth))
    return rng.choice(
        [
            (f"({a}) - ({b}) + 1", x - y + 1),
            (f"-({a})*({b})", -x * y),
            (f"({a})/(9.1 + abs({b}))/2", x / (9.1 + abs(y)) / 2),
            (f"-({a})^2", -(x**2)),
            (f"conjugate({a}) + sqrt(abs({b}))", complex(x).conjugate() + abs(y) ** 0.5),
            (f"2**cos(abs({a}))", 2 ** cmath.cos(abs(x))),
        ]
    )


@pytest.mark.parametrize("seed", range(40))
def test_values_are_those_of_plain_arithmetic(seed):
    text, value = random_formula(random.Random(seed), 3)
    parsed = parse_expression(text, ["V"]).subs(sympy.Symbol("V", real=True), 0.7)
    assert complex(parsed) == pytest.approx(value, rel=1e-12)


def test_operators_keep_their_order():
    text = "I*(Dagger(c(0))*c(-1, 'up') - Dagger(c(-1, \"up\"))*c(0))/2\n + (n(0) - 0.5)**2"
    hop = Dagger(c(0)) * c(-1, "up")
    expected = normal_order(0.5j * (hop - Dagger(hop)) + (n(0) - 0.5) ** 2)
    parsed = normal_order(parse_expression(text, operators=True))
    assert {k: complex(x) for k, x in parsed.items()} == {
        k: complex(x) for k, x in expected.items()
    }


def test_long_sums_and_infinity():
    assert float(parse_expression("+".join(["1"] * 500))) == 500
    assert parse_expression("inf") == sympy.oo
    assert parse_expression("2*µ", ["µ"]).free_symbols == {sympy.Symbol("µ", real=True)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print(1)", "not a known function"),
        ("V.real", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("[V][0]", "only numbers"),
        ("'V'", "only numbers"),
        ("True", "only numbers"),
        ("v/2", "did you mean 'V'"),
        ("sqr(V)", "did you mean 'sqrt'"),
        ("0,5*V", "decimals take a point"),
        ("2 V", "needs its"),
        ("V # + 1", "not allowed"),
        ("V/0", "divides by zero"),
        ("log(0)", "not finite"),
        ("2*inf", "not finite"),
        ("9**9**9**9", "not finite"),
        ("exp(exp(exp(9)))", "not finite"),
        ("9" * 400, "not finite"),
        ("(V + 1)**1000", "more than"),
        ("(((V + V)**30)**30)**30", "more than"),
        ("(V + 1)**(V + 1000)", "exponent"),
        ("(V + 1)*" * 20 + "1", "more than 2000 terms"),
        ("n(0)**7", "operators in a product"),
        ("-" * 3000 + "1", "nested"),
        ("(" * 300 + "1" + ")" * 300, "nested"),
        ("1+" * 3000 + "1", "longer than"),
        ("1/c(0)", "divided"),
        ("exp(n(0))", "not an operator"),
        ("c(0, up)", "quoted words"),
        ("c()", "label"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_expression(text, ["V"], operators=True)


def test_an_operator_is_no_number():
    with pytest.raises(ValueError, match="number is needed"):
        parse_expression("n(0)")
