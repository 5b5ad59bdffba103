"""The parts of an integrand that tell the quadrature where to look for narrow features."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import sympy
from sympy import Expr


def inner_parts(integrand: Expr, variable: Expr) -> list[Expr]:
    """What a nonlinear function is applied to, and the parts of that, the innermost first."""
    parts = (x for x in _parts(integrand, inside=False) if not x.has(sympy.Integral))
    known = {variable, *integrand.free_symbols}
    return list(dict.fromkeys(x for x in parts if x.has(variable) and x.free_symbols <= known))


def _parts(value: Expr, *, inside: bool) -> Iterator[Expr]:
    if isinstance(value, sympy.Integral):
        # A feature of an inner integrand shows where it crosses a limit or another feature.
        parts = list(_parts(value.function, inside=inside))
        for variable, *limits in value.limits:
            ends = [x for x in limits if not x.is_infinite]
            parts = list(dict.fromkeys(parts))
            places = dict.fromkeys([*ends, *(y for x in parts for y in _centre(x, variable))])
            parts += [x.xreplace({variable: place}) for x in parts for place in places]
            parts += [x for end in ends for x in _parts(end, inside=True)]
        yield from (x for x in parts if not x.has(sympy.nan, sympy.zoo))
        return
    arguments = list(_arguments(value))
    for part in value.args:
        yield from _parts(part, inside=inside or part in arguments)
    yield from arguments
    if not (value.is_Pow and value.exp.is_number):
        # A function has its features where its argument is of order 1.
        yield from (1 + sympy.Abs(x, evaluate=False) for x in arguments)
    if inside and (value.is_Add or value.is_Function) and isinstance(value, Expr):
        yield value


def _centre(part: Expr, variable: Expr) -> Iterator[Expr]:
    """The zero of a line, or the vertex of a parabola."""
    if part.is_polynomial(variable) and (degree := sympy.degree(part, variable)) in (1, 2):
        first, second, *_ = sympy.Poly(part, variable).all_coeffs()
        yield -second / first / degree


def _arguments(value: Expr) -> Iterator[Expr]:
    if isinstance(value, sympy.Rel | sympy.Min | sympy.Max | sympy.KroneckerDelta):
        yield from (x - y for x, y in combinations(value.args, 2) if not (x - y).is_infinite)
    elif isinstance(value, sympy.floor | sympy.ceiling):
        yield sympy.sin(sympy.pi * value.args[0])
    elif value.is_Pow:
        if not (value.exp.is_Integer and 0 < value.exp < 20):
            yield from value.args
    elif value.is_Function:
        yield from (x for x in value.args if isinstance(x, Expr))
