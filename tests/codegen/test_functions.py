"""Every function that compiles has sympy's value, at negative, complex and fractional points."""

import cmath
import itertools
import random

import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Rational
from sympy.codegen import cfunctions, numpy_nodes, scipy_nodes

from ermea.codegen import functions
from ermea.evaluation import evaluator

SYMBOLS = sympy.symbols("x0:4")
REAL = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, 0.3125, -0.8125, 1.75, -2.25, 7.5, -11.25]
COMPLEX = [0.5j, -0.5j, 2j, -2j, 0.75 + 0.5j, -1.5 + 0.25j, -2.5 - 3j, 4 - 6j]
EXTREME = [2.0**-30, -(2.0**-30), 2.0**-100, 45.5, -45.5, 300.25, -300.25, 0.5 + 40j]

NAMES = [
    *((name, 1) for name in functions._NUMPY),
    *(
        (name, count)
        for table in (functions.ELEMENTARY, functions.SPECIAL)
        for count, names in table.items()
        for name in names.split()
    ),
    *((name, 1) for name in ("factorial", "subfactorial", "catalan", "zeta", "LambertW", "frac")),
    *(
        (name, 1)
        for name in ("sqrt", "cbrt", "Heaviside", "Sqrt", "exp2", "log2", "log10", "cosm1")
    ),
    *((name, 2) for name in ("Pow", "Mod", "erf2", "Min", "Max", "powm1", "logaddexp")),
]


def function(name):
    homes = (sympy, cfunctions, numpy_nodes, scipy_nodes)
    return next(getattr(home, name) for home in homes if hasattr(home, name))


POLYNOMIALS = {
    "assoc_laguerre": mpmath.laguerre,
    "assoc_legendre": mpmath.legenp,
    "gegenbauer": mpmath.gegenbauer,
    "jacobi": mpmath.jacobi,
}


def sympy_value(name, point):
    """None where sympy has no finite number. Where its evalf is at fault, mpmath is asked."""
    exact = [Rational(x.real) + I * Rational(x.imag) for x in map(complex, point)]
    try:
        if name in POLYNOMIALS and not exact[0].is_Integer:  # sympy cuts the degree to a whole one
            with mpmath.workdps(40):
                call = sympy.sympify(POLYNOMIALS[name](*point))
        elif name in ("jn", "yn"):  # it has the wrong sign at negative numbers
            bessel = sympy.besselj if name == "jn" else sympy.bessely
            order, z = exact
            call = sympy.sqrt(sympy.pi / 2) / sympy.sqrt(z) * bessel(order + sympy.S.Half, z)
        elif name == "subfactorial":
            call = sympy.uppergamma(exact[0] + 1, -1) / sympy.E
        elif name == "erfcinv":
            call = sympy.erfinv(1 - exact[0])
        elif name == "lowergamma" and abs(point[1]) < 1e-5:  # it never returns
            return None
        elif hasattr(sympy, name):
            call = function(name)(*exact)
        else:
            call = function(name)(*exact).expand(func=True).rewrite(sympy.log).rewrite(sympy.Pow)
        value = complex(call.evalf(70))
    except (TypeError, ValueError, ArithmeticError, RecursionError, NotImplementedError):
        return None
    return value if cmath.isfinite(value) else None


def contradictions(name, count, points):
    """The points with another value than sympy's, and how many have one on both sides."""
    evaluate = evaluator([function(name)(*SYMBOLS[:count])])
    together = evaluate(
        {x.name: np.array(y) for x, y in zip(SYMBOLS, zip(*points, strict=True), strict=False)}
    )
    wrong, compared = [], 0
    for point, in_array in zip(points, together[0], strict=True):
        alone = evaluate({x.name: y for x, y in zip(SYMBOLS, point, strict=False)})[0]
        if np.isfinite(alone) and (expected := sympy_value(name, point)) is not None:
            compared += 1
            # Only at a root is the error an absolute one.
            within = 1e-10 * abs(expected) if abs(expected) > 1e-290 else 1e-13
            if not all(abs(found - expected) <= within for found in (alone, in_array)):
                wrong.append((point, alone, in_array, expected))
    return wrong, compared


def points_for(name, count, most):
    # mpmath takes seconds for these at a large argument.
    last = REAL + COMPLEX + EXTREME[: 3 if name in ("harmonic", "polygamma", "polylog") else None]
    points = list(itertools.product(*[REAL[:-2] + COMPLEX[-4:-2]] * (count - 1), last))
    return random.Random(name).sample(points, min(most, len(points)))


@pytest.mark.parametrize("most", [8, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "count"), NAMES)
def test_function_has_the_value_of_sympy(name, count, most):
    wrong, compared = contradictions(
        name, count, points_for(name, count, most if count > 1 else 2 * most)
    )
    assert not wrong
    assert compared
