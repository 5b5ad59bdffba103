"""A normal form on the states of an explicit system."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product

import sympy
from sympy import Expr, Matrix

from ermea.symbolic.conjugation import conjugate
from ermea.symbolic.identities import vanishes
from ermea.symbolic.language import FREQUENCIES, ExprLike, as_expression, nu, w1, w2
from ermea.symbolic.limits import restrict
from ermea.symbolic.matrices import MatrixLike
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.scalars import MEANS, exact, is_finite, substitute
from ermea.symbolic.time_limit import in_time

Pair = tuple[int, int]


def dissipator_matrix(form: NormalForm, energies: Sequence[ExprLike], jump: MatrixLike) -> Matrix:
    energies = [as_expression(energy, "an energy") for energy in energies]
    jump, size = Matrix(jump), len(energies)
    if jump.shape != (size, size):
        raise ValueError(f"{size} energies need a {size} × {size} matrix, not {jump.shape}")
    matrix = sympy.zeros(size**2)
    for (a, c), (b, d), value in dissipator_elements(form, energies, energies, jump):
        matrix[a + size * c, b + size * d] += value
    return matrix


def dissipator_elements(
    form: NormalForm, energies: Sequence[Expr], means: Sequence[Expr], jump: Matrix
) -> Iterator[tuple[Pair, Pair, Expr]]:
    """Summands (element of dσ/dt, element of σ, factor). `means` are the clusters' energies."""
    for energy in energies:
        if energy.has(*FREQUENCIES):
            raise ValueError(f"the energy {energy} uses a reserved symbol: w, w1, w2 or nu")

    # As floats, 0.3 − 0.1 and 0.2 would be two Bohr frequencies.
    has_floats = sympy.Tuple(*energies).has(sympy.Float)
    energies, means = (list(map(exact, x)) for x in (energies, means))

    def at(coefficient: Expr, *pairs: Pair) -> Expr:
        gaps, mean_gaps = (
            tuple(sympy.expand(x[i] - x[j]) for i, j in pairs) for x in (energies, means)
        )
        return evaluate(coefficient, (*gaps, *mean_gaps))

    @cache
    def evaluate(coefficient: Expr, gaps: tuple[Expr, ...]) -> Expr:
        value = in_time("evaluate the coefficients", lambda: _evaluate(coefficient, gaps))
        return sympy.nfloat(value) if has_floats else value

    for ((a, b), first), ((c, d), second) in product(jump.todok().items(), repeat=2):
        weight = sympy.expand_mul(first * conjugate(second))
        yield (a, c), (b, d), weight * at(form.jump, (b, a), (d, c), (b, d))
        for z in range(len(energies)) if a == c else ():
            yield (d, z), (b, z), weight * at(form.left, (b, a), (d, a), (b, z))
            yield (z, b), (z, d), weight * at(form.right, (b, a), (d, a), (z, d))


def _evaluate(coefficient: Expr, gaps: Sequence[Expr]) -> Expr:
    point = dict(zip((w1, w2, nu, *MEANS), gaps, strict=True))
    deltas = {
        delta: sympy.Integer(vanishes(substitute(delta.args[0] - delta.args[1], point)))
        for delta in coefficient.atoms(sympy.KroneckerDelta)
        if delta.has(w1, w2, nu)
    }
    value = restrict(coefficient.xreplace(deltas), point)
    if not is_finite(value):
        raise ValueError(f"{coefficient} is not finite at (w1, w2, nu) = {gaps[:3]}")
    return value
