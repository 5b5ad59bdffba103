"""A normal form on the states of an explicit system."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import sympy

from ermea.symbolic.language import FREQUENCIES, as_expression, cluster_mean, nu, w1, w2
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.scalars import NOT_FINITE, restrict
from ermea.symbolic.verdict import prove_zero

Pair = tuple[int, int]


def dissipator_matrix(form: NormalForm, energies: Sequence[Any], jump: Any) -> Any:
    energies = [as_expression(energy, "an energy") for energy in energies]
    jump, size = sympy.Matrix(jump), len(energies)
    if jump.shape != (size, size):
        raise ValueError(f"{size} energies need a {size} × {size} matrix, not {jump.shape}")
    matrix = sympy.zeros(size**2)
    for (a, c), (b, d), value in dissipator_elements(form, energies, energies, jump):
        matrix[a + size * c, b + size * d] += value
    return matrix


def dissipator_elements(
    form: NormalForm, energies: Sequence[Any], means: Sequence[Any], jump: Any
) -> Iterator[tuple[Pair, Pair, Any]]:
    """Summands (element of dσ/dt, element of σ, factor). `means` are the clusters' energies."""
    for energy in energies:
        if energy.has(*FREQUENCIES):
            raise ValueError(f"the energy {energy} uses a reserved symbol: w, w1, w2 or nu")

    def at(coefficient: Any, *pairs: Pair) -> Any:
        gaps, mean_gaps = (
            tuple(sympy.expand(x[i] - x[j]) for i, j in pairs) for x in (energies, means)
        )
        return evaluate(coefficient, gaps, mean_gaps)

    evaluate = cache(_evaluate)
    for ((a, b), first), ((c, d), second) in product(jump.todok().items(), repeat=2):
        weight = sympy.expand_mul(first * sympy.conjugate(second))
        yield (a, c), (b, d), weight * at(form.jump, (b, a), (d, c), (b, d))
        for z in range(len(energies)) if a == c else ():
            yield (d, z), (b, z), weight * at(form.left, (b, a), (d, a), (b, z))
            yield (z, b), (z, d), weight * at(form.right, (b, a), (d, a), (z, d))


def _evaluate(coefficient: Any, gaps: Sequence[Any], mean_gaps: Sequence[Any]) -> Any:
    symbols = (w1, w2, nu)
    value = coefficient.xreplace(dict(zip(map(cluster_mean, symbols), mean_gaps, strict=True)))
    for symbol, gap in zip(symbols, gaps, strict=True):
        value = restrict(value, symbol, gap)
    if value.has(*NOT_FINITE):
        raise ValueError(f"{coefficient} is not finite at (w1, w2, nu) = {gaps}")
    return value.replace(sympy.KroneckerDelta, lambda x, y: sympy.Integer(bool(prove_zero(x - y))))
