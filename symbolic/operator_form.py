"""From the normal form back to an operator expression."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import sympy
from sympy import Expr

from ermea.symbolic.language import filtered, nu, w, w1, w2
from ermea.symbolic.normal_form import ENERGIES, NormalForm

Span = tuple[int, int]


def operator_form(form: NormalForm) -> Expr:
    return sympy.Add(
        *(
            _filtered_product(term, operators, energies)
            for coefficient, (operators, energies) in zip(form, ENERGIES.items(), strict=True)
            for term in sympy.Add.make_args(sympy.expand_mul(coefficient))
        )
    )


def _filtered_product(term: Expr, operators: Sequence[Expr], energies: Sequence[Expr]) -> Expr:
    constant, varying = term.as_independent(w1, w2, nu, as_Add=False)
    filters: dict[Span, Expr] = defaultdict(lambda: sympy.S.One)
    for factor in sympy.Mul.make_args(varying) if varying.has(w1, w2, nu) else ():
        for span, function in _as_filters(factor, energies):
            filters[span] *= function
    if {(0, 2), (1, 3)} <= set(filters):
        raise ValueError(f"there is no operator form: the filters of {term} would overlap")

    def build(start: int, stop: int) -> Expr:
        if stop == start + 1:
            inner = operators[start]
        else:
            cut = start + 1 if (start + 1, stop) in filters else stop - 1
            inner = build(start, cut) * build(cut, stop)
        return filtered(filters[start, stop], inner) if (start, stop) in filters else inner

    return constant * build(0, 3)


def _as_filters(factor: Expr, energies: Sequence[Expr]) -> list[tuple[Span, Expr]]:
    """The factor as functions of the Bohr frequency across one run of operators each."""
    for start, stop in combinations(range(4), 2):
        frequency = sympy.sympify(energies[stop] - energies[start])
        symbol = next(x for x in (w1, w2, nu) if frequency.has(x))
        solution = symbol + (w - frequency) / frequency.coeff(symbol)
        function = factor.xreplace({symbol: solution})
        for form in (function, sympy.expand(function)):
            if not form.has(w1, w2, nu):
                return [((start, stop), form)]
    parts = sympy.Mul.make_args(sympy.expand(factor))
    if len(parts) > 1 and all(part.has(w1, w2, nu) for part in parts):
        return [found for part in parts for found in _as_filters(part, energies)]
    raise ValueError(f"there is no operator form: {factor} is no function of one Bohr frequency")
