"""Bounds on sums of occupations, and the terms that have no element within a space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr

from ermea.symbolic.hamiltonian import terms_latex
from ermea.symbolic.language import ExprLike, as_expression
from ermea.symbolic.modes import AnyMode, Spin, is_fermion, parts_of
from ermea.symbolic.polynomials import (
    Monomial,
    OperatorLike,
    modes_of,
    normal_order,
    term_text,
    with_sizes,
)

# These keep every sum within the 64 bits in which the runtime counts.
_MOST_WEIGHT = 10**6
_BEYOND_REACH = 2**61


class OccupationBound(NamedTuple):
    """A weighted sum of occupations is at most `most`. That of a spin is S_z + s."""

    weights: Mapping[AnyMode, int]
    most: int

    def allows(self, lowest: Mapping[AnyMode, int]) -> bool:
        """Whether some state within the bound has at least these occupations."""
        return self.most >= sum(
            weight * (lowest.get(mode, 0) if weight > 0 else parts_of(mode)[2] - 1)
            for mode, weight in self.weights.items()
        )


@dataclass(frozen=True)
class AtMost:
    """Keep only the states in which `occupations` is at most `count`.

    `occupations` is an integer combination of `n`, `Dagger(a) * a` and `S.z`, as in
    `AtMost(n(0, "up") + n(0, "down"), 1)`. Every operator is normal-ordered, and then projected
    on these states.
    """

    occupations: OperatorLike
    count: ExprLike

    def __post_init__(self) -> None:
        self.bound({})

    @cached_property
    def terms(self) -> dict[Monomial, Expr]:
        return normal_order(self.occupations)

    def bound(self, sizes: Mapping[AnyMode, AnyMode]) -> OccupationBound:
        """With the `known_sizes` of a model."""
        count = as_expression(self.count, "count of AtMost")
        if not (count.is_number and count.is_real):
            raise ValueError(f"count of AtMost must be a finite real number, not {count}")
        weights: dict[AnyMode, int] = {}
        for term, value in with_sizes(self.terms, sizes).items():
            if not any(term) and value.is_number and value.is_real:
                count -= value
                continue
            is_integer = value.is_number and value.is_real and (value % 1).is_zero
            if not is_integer or len(term[0]) != 1 or term[0] != term[1]:
                raise ValueError(
                    "AtMost takes an integer combination of n, Dagger(a)*a and S.z, "
                    f"not the term {term_text(term, value)}"
                )
            if abs(value) > _MOST_WEIGHT:
                raise ValueError(
                    f"AtMost takes weights up to {_MOST_WEIGHT}, not {term_text(term, value)}"
                )
            (mode,) = term[0]
            weights[mode] = int(value)
            if isinstance(mode, Spin):
                count += weights[mode] * sympy.Rational(mode.levels - 1, 2)
        if not weights:
            raise ValueError(f"AtMost needs occupations to bound, not {self.occupations}")
        return OccupationBound(weights, int(sympy.floor(min(count, _BEYOND_REACH))))

    def latex(self) -> str:
        return rf"{terms_latex(self.terms)} \le {sympy.latex(self.count)}"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


def acting_terms(
    terms: dict[Monomial, Expr], bounds: Sequence[OccupationBound] = ()
) -> dict[Monomial, Expr]:
    """Without those that pass an oscillator's top level, or a bound, from every state."""
    if not bounds and all(map(is_fermion, modes_of(terms))):
        return terms

    def acts(term: Monomial) -> bool:
        made, gone = map(Counter, term)
        in_middle: Counter[AnyMode] = Counter(
            x for x in (made & gone).elements() if type(x) is Spin
        )
        return all(
            all(power < parts_of(mode)[2] for mode, power in lowest.items())
            and all(bound.allows(lowest) for bound in bounds)
            for lowest in (made - in_middle, gone - in_middle)
        )

    return {term: value for term, value in terms.items() if acts(term)}
