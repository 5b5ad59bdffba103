"""Judges the prover's verdicts on random coefficients, by mpmath.

`python tests/support/verdict_judge.py FIRST LAST` prints the counts for a range of seeds.
"""

import random
import sys
from collections import Counter
from contextlib import suppress

import sympy
from random_coefficients import NO_VALUE, PARAMETERS, RoundingError, mp, random_case

from ermea.symbolic import cluster_mean, rate, shift, w1, w2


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
    try:
        return term.value(point)
    except NO_VALUE as error:
        if isinstance(error, RoundingError):
            raise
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
    """Of Γ on these transitions, relative to its largest entry unless all are close to 0."""

    def entry(i, j):
        gaps = (frequencies[i], frequencies[j], energies[i] - energies[j])
        at = moved(point, *gaps, means=None if mean is None else (mean, mean, mp.zero))
        return limit(case.jump, at) if i == j else case.jump.value(at)

    size = range(len(frequencies))
    gamma = mp.matrix([[entry(i, j) for j in size] for i in size])
    return min(mp.eigh(gamma, eigvals_only=True)) / max(1e-9, *map(abs, gamma))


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
