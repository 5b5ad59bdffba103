"""The null vector of a small symbolic matrix, and ratios that stay readable."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache

import sympy
from sympy import Basic, Expr, Matrix

from ermea.symbolic.samples import SamplePoint

_MOST_VARIABLES = 9
_MOST_TERMS = 3000
_MOST_FRACTIONS = 300


def _opaque(expression: Basic) -> tuple[Basic, Mapping[Expr, Expr]]:
    """Symbols in place of functions and roots, which polynomial algebra would only take apart."""
    roots = {x for x in expression.atoms(sympy.Pow) if not (x.exp.is_Integer or x.is_number)}
    sums = {x for x in expression.atoms(sympy.Pow) if x.exp.is_negative and x.has(sympy.exp)}
    parts = sympy.ordered(expression.atoms(sympy.Function) | roots | sums)
    symbols = {part: sympy.Dummy() for part in parts}
    return expression.xreplace(symbols), {symbol: part for part, symbol in symbols.items()}


def gathered(entry: Expr) -> Expr:
    polynomial, meanings = _opaque(entry)
    return sympy.factor_terms(sympy.expand(polynomial)).xreplace(meanings)


def factored(top: Expr, bottom: Expr) -> Expr:
    """The ratio in lowest terms, unless so many variables or terms would only make it longer."""
    pair, meanings = _opaque(sympy.Tuple(top, bottom))
    has_fractions = any(x.base.is_Add and x.exp.is_negative for x in pair.atoms(sympy.Pow))
    most_terms = _MOST_FRACTIONS if has_fractions else _MOST_TERMS
    if len(pair.free_symbols) > _MOST_VARIABLES or max(map(_term_count, pair)) > most_terms:
        return top / bottom
    return (sympy.factor(pair[0].expand()) / sympy.factor(pair[1].expand())).xreplace(meanings)


def _term_count(expression: Expr) -> int:
    """A bound on how many it has when it is multiplied out."""
    if expression.is_Add or expression.is_Mul:
        counts = list(map(_term_count, expression.args))
        return sum(counts) if expression.is_Add else math.prod(counts)
    if expression.is_Pow and expression.exp.is_Integer:
        return int(_term_count(expression.base) ** abs(expression.exp))
    return 1


def has_full_rank(rows: Matrix, sample: SamplePoint) -> bool:
    numbers = [[sample.number(entry) or 0.0 for entry in row] for row in rows.tolist()]
    scale = math.prod(max(map(abs, row)) for row in numbers)
    return any(abs(complex(cofactor)) > 1e-13 * scale for cofactor in null_vector(numbers))


def null_vector(rows: list[list[Expr | complex]]) -> list[Expr | complex]:
    """The cofactors of an (n − 1) × n matrix, by Laplace's expansion and not multiplied out."""

    def without(columns: tuple[int, ...], k: int) -> Expr | complex:
        return (-1) ** k * minor(columns[:k] + columns[k + 1 :])

    @cache
    def minor(columns: tuple[int, ...]) -> Expr | complex:
        if not columns:
            return 1
        row = rows[len(columns) - 1]
        return sum(row[j] * without(columns, k) for k, j in enumerate(columns) if row[j] != 0)

    columns = tuple(range(len(rows) + 1))
    return [without(columns, k) for k in columns]
