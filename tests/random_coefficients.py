"""Random coefficients, each as a sympy expression and as a function in mpmath.

The two are built side by side, so the judge owes nothing to sympy or to the prover.
`python tests/random_coefficients.py FIRST LAST` prints the counts for a range of seeds.
"""

import operator
import random
import sys
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import mpmath
import sympy
from sympy import I, Rational

from ermea.symbolic import Variant, cluster_mean, nu, rate, shift, w1, w2

mp = mpmath.MPContext()
mp.dps = 120
NO_VALUE = (ArithmeticError, ValueError, TypeError, mpmath.libmp.NoConvergence)
# Two of them bear the names of the prover's own symbols.
PARAMETERS = {
    "a": sympy.Symbol("a"),
    "β": sympy.Symbol("β", positive=True),
    "ω3": sympy.Symbol("ω3", real=True),
    "k": sympy.Symbol("k", integer=True),
}


class Term(NamedTuple):
    """`value` takes a dict of numbers, with the functions "rate" and "shift" among them."""

    expression: sympy.Expr
    value: object


def apply(symbolic, numeric, *terms):
    def value(point):
        result = numeric(*(term.value(point) for term in terms))
        if not abs(result) < 1e70:
            raise OverflowError
        return result

    return Term(symbolic(*(term.expression for term in terms)), value)


def both(function, *terms):
    return apply(function, function, *terms)


def number(value):
    top, bottom = Rational(str(value)).as_numer_denom()
    return Term(sympy.sympify(value), lambda _: mp.mpf(int(top)) / int(bottom))


def unknown(name, expression):
    return Term(expression, lambda point: point[name])


def bath(function, term):
    return Term(
        function(term.expression), lambda point: point[function.__name__](term.value(point))
    )


def sign(x):
    """The judge refuses to decide on what may be rounding."""
    if x and abs(x) < 1e-100:
        raise ArithmeticError
    return mp.sign(x)


def delta(first, second):
    """It names a case, so on the way to a limit it keeps the value that it has there."""

    def value(point):
        point = point.get("approaching", point)
        return 1 - sign(first.value(point) - second.value(point)) ** 2

    return Term(sympy.KroneckerDelta(first.expression, second.expression), value)


def moderate(function):
    def limited(x):
        if abs(x) > 300:
            raise OverflowError
        return function(x)

    return limited


W1, W2, NU = unknown("w1", w1), unknown("w2", w2), unknown("nu", nu)
M1, M2, MNU = (unknown(f"mean {x}", cluster_mean(x)) for x in (w1, w2, nu))
GAP = both(operator.sub, W1, W2)
CONSTANTS = [
    *map(number, (1, 2, -1, Rational(1, 2))),
    *(unknown(*item) for item in PARAMETERS.items()),
]
REAL_FUNCTIONS = [
    *((getattr(sympy, x), getattr(mp, x)) for x in ("sin", "cos", "tanh", "atan", "sinc", "erf")),
    (sympy.exp, moderate(mp.exp)),
    (sympy.cosh, moderate(mp.cosh)),
    (sympy.Abs, abs),
    (sympy.sign, sign),
    (sympy.Heaviside, lambda x: (1 + sign(x)) / 2),
    (lambda x: sympy.besselj(0, x), moderate(mp.j0)),
    (lambda x: x**2, lambda x: x**2),
    (lambda x: 1 / (1 + x**2), lambda x: 1 / (1 + x**2)),
]
REAL_OF_TWO = [
    *((f, f) for f in (operator.add, operator.sub, operator.mul, operator.mul)),
    (sympy.Max, max),
    (sympy.Min, min),
    (lambda x, y: sympy.Piecewise((x, x < y), (1, True)), lambda x, y: x if sign(x - y) < 0 else 1),
    (lambda x, y: sympy.Piecewise((y, x >= 0), (x, True)), lambda x, y: y if sign(x) >= 0 else x),
]
# Of a real number, these may be complex or infinite.
WILD_FUNCTIONS = [
    *(
        (getattr(sympy, x), getattr(mp, x))
        for x in ("sqrt", "log", "asin", "acosh", "atanh", "coth")
    ),
    (sympy.loggamma, moderate(mp.loggamma)),
    (sympy.gamma, moderate(mp.gamma)),
    (sympy.Ci, moderate(mp.ci)),
    (sympy.LambertW, mp.lambertw),
    (
        lambda x: sympy.uppergamma(Rational(1, 3), x),
        moderate(lambda x: mp.gammainc(mp.mpf(1) / 3, x)),
    ),
    (lambda x: x ** Rational(1, 3), mp.cbrt),
    (lambda x: 1 / x, lambda x: 1 / x),
    (lambda x: sympy.exp(I * x), mp.expj),
    (lambda x: I * x, lambda x: mp.j * x),
    (lambda x: 1 / sympy.sqrt(1 + I * x), lambda x: 1 / mp.sqrt(1 + mp.j * x)),
]
# Each is 0/0 or the like at x = 0. Some have no limit there.
SINGULAR = [
    lambda m, x: m.sin(x) / x,
    lambda m, x: m.sin(abs(x)) ** 2 / x**2,
    lambda m, x: m.sin(abs(x)) / x,
    lambda m, x: m.tanh(abs(x)) / abs(x),
    lambda m, x: x * m.coth(x),
    lambda m, x: (1 - m.cos(x)) / x**2,
    lambda m, x: (1 - m.exp(-abs(x))) / abs(x),
    lambda m, x: x / (m.exp(x) - 1),
    lambda m, x: m.sign(x) * m.erf(x) / abs(x),
    lambda m, x: m.sign(x) ** 2 * m.sin(x) / x,
    lambda m, x: m.exp(-1 / x**2),
    lambda m, x: m.atan(1 / x),
    lambda m, x: m.atan(1 / x**2),
    lambda m, x: x * m.log(abs(x)),
    lambda m, x: x * m.sin(1 / x),
    lambda m, x: m.cos(1 / x),
    lambda m, x: m.coth(x) - 1 / x,
    lambda m, x: m.sin(m.sqrt(abs(x))) / m.sqrt(abs(x)),
]
# Pairs that are equal for all real x and y, or only nearly so.
LOOKALIKES = [
    (lambda m, x, y: m.sin(x) ** 2 + m.cos(x) ** 2, lambda m, x, y: 1 + 0 * x),
    (lambda m, x, y: m.sign(x) ** 2, lambda m, x, y: 1 + 0 * x),
    (lambda m, x, y: m.sign(x) * x, lambda m, x, y: abs(x)),
    (lambda m, x, y: m.sign(x) * m.sign(y), lambda m, x, y: m.sign(x * y)),
    (lambda m, x, y: m.sqrt(x) * m.sqrt(y), lambda m, x, y: m.sqrt(x * y)),
    (lambda m, x, y: m.log(x) + m.log(y), lambda m, x, y: m.log(x * y)),
    (lambda m, x, y: m.atan(m.tan(x)), lambda m, x, y: x),
    (lambda m, x, y: abs(x) + abs(y), lambda m, x, y: abs(x + y)),
    (lambda m, x, y: abs(x + y) ** 2, lambda m, x, y: x**2 + 2 * x * y + y**2),
    (lambda m, x, y: m.sinh(x + y), lambda m, x, y: m.sinh(x) * m.cosh(y) + m.cosh(x) * m.sinh(y)),
    (lambda m, x, y: m.sinc(x) * x, lambda m, x, y: m.sin(x)),
    (lambda m, x, y: m.sign(x) ** 2 * m.sinc(x), lambda m, x, y: m.sinc(x)),
]


def in_both(formula, *terms):
    return apply(lambda *x: formula(sympy, *x), lambda *x: formula(mp, *x), *terms)


def combined(rng, functions, *terms):
    return delta(*terms) if rng.random() < 0.12 else apply(*rng.choice(functions), *terms)


def real_term(rng, leaves, depth):
    if depth <= 0:
        return rng.choice(leaves if rng.random() < 0.75 else CONSTANTS)
    first, kind = real_term(rng, leaves, depth - 1), rng.random()
    if kind < 0.2:
        return bath(rng.choice([rate, rate, shift]), first)
    if kind < 0.55:
        return apply(*rng.choice(REAL_FUNCTIONS), first)
    return combined(rng, REAL_OF_TWO, first, real_term(rng, leaves, rng.randrange(depth)))


def any_term(rng, leaves, depth):
    term = real_term(rng, leaves, depth)
    return apply(*rng.choice(WILD_FUNCTIONS), term) if rng.random() < 0.4 else term


def on_both_points(rng, make):
    """One random function, of the first transition and of the second."""
    seed, depth = rng.random(), rng.randrange(3)
    return [make(random.Random(seed), [x] * 5 + [mean], depth) for x, mean in ((W1, M1), (W2, M2))]


def kernel(rng, depth=1):
    """Often Hermitian, and then often positive."""
    kind = rng.randrange(9 if depth else 6)
    if kind >= 6:
        operation = rng.choice([operator.add, operator.mul, operator.mul, operator.sub])
        return both(operation, kernel(rng, depth - 1), kernel(rng, depth - 1))
    if kind == 0:
        return any_term(rng, [W1, W2, GAP, NU, MNU], 2)
    if kind == 1:
        return both(rng.choice([operator.mul, operator.add]), *on_both_points(rng, any_term))
    if kind == 2:
        return combined(rng, REAL_OF_TWO[:6], *on_both_points(rng, real_term))
    if kind == 3:
        gap = both(operator.sub, *on_both_points(rng, any_term))
        return in_both(rng.choice([lambda m, x: m.cos(x), lambda m, x: m.exp(-(x**2))]), gap)
    gap = rng.choice([GAP, NU, both(operator.sub, *on_both_points(rng, real_term))])
    if kind == 4:
        return in_both(rng.choice(SINGULAR), gap)
    return apply(*rng.choice(REAL_FUNCTIONS + WILD_FUNCTIONS[-3:]), gap)


class Case(NamedTuple):
    jump: Term
    left: Term
    right: Term

    def variant(self):
        jump, left, right = (term.expression for term in self)
        return Variant.from_coefficients("random", jump=jump, left=left, right=right)


def canonical(gamma):
    loss = both(lambda x: -x / 2, gamma)
    return Case(gamma, loss, loss)


def random_case(rng):
    """A variant, and one that may or may not equal it."""
    gamma = kernel(rng)
    if rng.random() < 0.25:
        gamma = both(lambda x, y, z: x * y * z, gamma, delta(W1, W2), bath(rate, W1))
    if rng.random() < 0.2:
        gamma = both(operator.mul, number(0.3), gamma)
    x, y = (real_term(rng, [W1, W2, GAP, NU], rng.randrange(2)) for _ in range(2))
    one, other = (in_both(formula, x, y) for formula in rng.choice(LOOKALIKES))
    twin = both(lambda g, p, q: g + p - q, gamma, one, other)
    case = canonical(gamma)
    if rng.random() < 0.25:
        return case._replace(jump=twin), case
    return case, canonical(twin)


def random_number(rng, special):
    return mp.mpf(rng.randint(-2, 2)) / 2 if special else mp.mpf(rng.uniform(-3, 3))


def random_point(rng, special=False):
    """A smooth bath and parameters. Special values vanish or coincide."""
    p, q, r = (mp.mpf(rng.uniform(0.5, 2)) for _ in range(3))
    closed = special and rng.random() < 0.3
    point = {x: random_number(rng, special) for x in ("w1", "w2", "nu", "a", "ω3")}
    point |= {"β": mp.mpf(rng.uniform(0.1, 3)), "k": mp.mpf(rng.randint(-2, 3))}
    point["rate"] = lambda x: mp.zero if closed and x > 0 else p * (1.1 + mp.sin(q * x + r))
    point["shift"] = lambda x: q * mp.cos(r * x + p)
    return moved(point, point["w1"], point["w2"], point["nu"])


def moved(point, *frequencies, means=None):
    """Without means, each level is a cluster."""
    names = ("w1", "w2", "nu", "mean w1", "mean w2", "mean nu")
    return point | dict(zip(names, (*frequencies, *(means or frequencies)), strict=True))


def frequencies_of(point):
    return [point[x] for x in ("w1", "w2", "nu")], [point[f"mean {x}"] for x in ("w1", "w2", "nu")]


def limit(term, point):
    """The value, or else the one that all sides approach. An error if they do not."""
    with suppress(*NO_VALUE):
        return term.value(point)
    here, means = frequencies_of(point)
    values = []
    for step in (mp.mpf("1e-22"), mp.mpf("-3e-24")):
        near = [[x + step * k for x, k in zip(y, (0, 1, 0.4), strict=True)] for y in (here, means)]
        values.append(term.value(moved(point | {"approaching": point}, *near[0], means=near[1])))
    if differ(*values, 1e-9):
        raise ArithmeticError
    return values[1]


def differ(x, y, tolerance=1e-40):
    return abs(x - y) > tolerance * max(1, abs(x), abs(y))


def sides(claim, case, other, point, value):
    """Pairs of numbers that are equal if the claim holds."""
    (x, y, z), (mx, my, mz) = frequencies_of(point)
    if claim == "equals":
        return [(value(p, point), value(q, point)) for p, q in zip(case, other, strict=True)]
    if claim == "hermiticity":
        mirror = moved(point, y, x, -z, means=(my, mx, -mz))
        pairs = ((case.jump, case.jump), (case.right, case.left))
        return [(value(p, point), mp.conj(value(q, mirror))) for p, q in pairs]
    if claim == "trace":
        point = moved(point, x, y, x - y, means=(mx, my, mx - my))
        return [(value(case.jump, point), -value(case.left, point) - value(case.right, point))]

    def weight(frequency):
        return mp.exp(-point.get("own β", 0.7) * (frequency - point.get("own μ", 0.2)))

    point = moved(point, x, y, mp.zero, means=(mx, my, mp.zero))
    back = moved(point, -y, -x, mp.zero, means=(-my, -mx, mp.zero))
    back["rate"] = lambda f: point["rate"](-f) * weight(-f)
    back["shift"] = point.get("reverse_shift", mp.atan)
    loss = value(case.left, point) * weight(x) + value(case.right, point) * weight(y)
    return [(value(case.jump, back), -loss)]


def lowest_eigenvalue(case, point, frequencies, energies, mean=None):
    """Of Γ on these transitions, relative to its largest entry."""

    def entry(i, j):
        gaps = (frequencies[i], frequencies[j], energies[i] - energies[j])
        at = moved(point, *gaps, means=None if mean is None else (mean, mean, mp.zero))
        return limit(case.jump, at) if i == j else case.jump.value(at)

    size = range(len(frequencies))
    gamma = mp.matrix([[entry(i, j) for j in size] for i in size])
    return min(mp.eigh(gamma, eigvals_only=True)) / max(1e-60, *map(abs, gamma))


def point_of(counterexample):
    """The prover's counterexample. It has to give every value that the expression asks for."""

    def convert(x):
        return mp.convert(sympy.N(x, mp.dps + 10)._to_mpmath(mp.prec))

    def table(name):
        rows = [(convert(k.args[0]), convert(v)) for k, v in calls if k.func.__name__ == name]
        # A value that is missing belongs to a factor that sympy has cancelled.
        return lambda x: next((v for k, v in rows if abs(k - x) < 1e-15), mp.one)

    calls = [(k, v) for k, v in counterexample.items() if k.is_Function]
    point = dict.fromkeys([*PARAMETERS, "ω4", "ε3", "ε4"], mp.one)
    point = moved(point, mp.mpf(0.37), mp.mpf(0.81), mp.mpf(0.29))
    point |= {str(k): convert(v) for k, v in counterexample.items() if k.is_Symbol}
    point = moved(point, point["w1"], point["w2"], point["nu"])
    point |= {f"mean {k.args[0]}": convert(v) for k, v in calls if k.func == cluster_mean}
    return point | {name: table(name) for name in ("rate", "shift", "reverse_shift")}


def own(name, point, variant):
    """The value of the prover's own symbol, which steps aside for a parameter of its name."""
    return point.get(name + "′" * (name in map(str, variant.parameters)), mp.one)


def judge_identity(claim, verdict, case, other, rng):
    """True if mpmath bears the verdict out, False if it contradicts it, None if it has no say."""
    if verdict.status == "refuted":
        point = point_of(verdict.counterexample)
        if claim == "gibbs":
            point |= {f"own {x}": own(x, point, case.variant()) for x in "βμ"}
        with suppress(*NO_VALUE):
            pairs = sides(claim, case, other, point, lambda term, at: term.value(at))
            return any(abs(x - y) > 1e-100 * max(abs(x), abs(y)) for x, y in pairs)
        with suppress(*NO_VALUE):
            return any(x != y for x, y in sides(claim, case, other, point, limit))
        return None
    outcome = None
    for k in range(24):
        with suppress(*NO_VALUE):
            pairs = sides(claim, case, other, random_point(rng, k % 2), lambda x, at: x.value(at))
            if any(differ(*pair) for pair in pairs):
                return False
            outcome = True
    return outcome


def judge_positivity(verdict, case, rng):
    if verdict.status == "refuted":
        point, size = point_of(verdict.counterexample), int(verdict.reason.split()[4])
        third = own("ω3", point, case.variant()) if size > 2 else None
        frequencies = [point["w1"], point["w2"], third, point["ω4"]][:size]
        energies = [mp.zero, -point["nu"], point["ε3"], point["ε4"]]
        with suppress(*NO_VALUE):
            return lowest_eigenvalue(case, point, frequencies, energies, point.get("ω_mean")) < 0
        return None
    outcome = None
    for k in range(4):
        frequencies, energies = ([random_number(rng, k % 2) for _ in range(6)] for _ in range(2))
        with suppress(*NO_VALUE):
            if lowest_eigenvalue(case, random_point(rng, k % 2), frequencies, energies) < -1e-8:
                return False
            outcome = True
    return outcome


def judge_secular(secular, case, rng):
    outcome, jump = None, secular.normal_form.jump.xreplace({w2: w1})
    for _ in range(4):
        point = random_point(rng)
        point = moved(point, point["w1"], point["w1"], mp.zero)
        try:
            found = value_of(jump, point)
        except (*NO_VALUE, NameError):
            continue
        try:
            expected = limit(case.jump, point)
        except (ZeroDivisionError, OverflowError, ValueError, TypeError):
            continue
        except ArithmeticError:
            return False
        if differ(found, expected, 1e-9):
            return False
        outcome = True
    return outcome


def value_of(expression, point):
    """An expression that the prover returned, at a point."""
    if isinstance(expression, sympy.Subs):
        (variable,), (place,) = expression.variables, expression.point
        return value_of(expression.expr, point | {variable.name: value_of(place, point)})
    if isinstance(expression, sympy.Derivative):
        ((x, order),) = expression.variable_count
        function = lambda y: value_of(expression.expr, point | {x.name: y})  # noqa: E731
        return mp.diff(function, point[x.name], int(order))
    if isinstance(expression, rate | shift):
        return point[expression.func.__name__](value_of(expression.args[0], point))
    if isinstance(expression, cluster_mean):
        return point[f"mean {expression.args[0]}"]
    if expression.is_Symbol:
        return point[expression.name]
    if isinstance(expression, sympy.Piecewise):
        return value_of(next(x for x, test in expression.args if value_of(test, point)), point)
    parts = [sympy.sympify(value_of(x, point)) for x in expression.args]
    if isinstance(expression, sympy.Rel | sympy.KroneckerDelta):
        parts = [parts[0] - parts[1], 0]
    result = expression.func(*parts) if parts else expression
    if not isinstance(result, sympy.Expr):
        return bool(result)
    return mp.convert(result.evalf(mp.dps)._to_mpmath(mp.prec, allow_ints=False))


def trial(seed):
    """(claim, status, what the judge says) for each claim on one random variant."""
    rng = random.Random(seed)
    while True:
        # sympy itself refuses some, such as the larger of two imaginary numbers.
        with suppress(TypeError, ValueError, ZeroDivisionError):
            case, other = random_case(rng)
            variant, twin = case.variant(), other.variant()
            break
    report = variant.check()
    verdicts = {x: getattr(report, x) for x in ("trace", "hermiticity", "gibbs")}
    if report.hermiticity:
        verdicts["positivity"] = report.complete_positivity
    verdicts["equals"] = variant.equals(twin)
    for claim, verdict in verdicts.items():
        if verdict.status == "undecided":
            broken_off = "crashed" if "stopped at" in verdict.reason else "out of time"
            yield claim, broken_off if verdict.residual is sympy.nan else "undecided", None
        elif claim == "positivity":
            yield claim, verdict.status, judge_positivity(verdict, case, rng)
        else:
            yield claim, verdict.status, judge_identity(claim, verdict, case, other, rng)
    try:
        secular = variant.secular()
    except ValueError as error:
        yield "secular", "refused" if "limit" in str(error) else "crashed", None
    else:
        yield "secular", "found", judge_secular(secular, case, rng)


def survey(seeds):
    """The counts of all outcomes, and the faults among them."""
    counts, faults = Counter(), []
    for seed in seeds:
        for outcome in trial(seed):
            counts[outcome] += 1
            if outcome[1] == "crashed" or outcome[2] is False:
                faults.append((seed, *outcome))
    return counts, faults


if __name__ == "__main__":
    counts, faults = survey(range(*map(int, sys.argv[1:])))
    for outcome in sorted(counts, key=str):
        print(counts[outcome], *outcome)
    print("faults:", faults)
