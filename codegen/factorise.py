"""Expansion of a coefficient into products of functions of one transition each."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import sympy
from sympy import Expr

from ermea.codegen.accuracy import is_steep, is_tame
from ermea.codegen.plan import FilterSum, FilterTerm, combine
from ermea.codegen.scalars import (
    BATH,
    MEAN,
    MEAN1,
    MEAN2,
    ONE,
    SPLITTING,
    W,
    conjugate,
    frequencies,
    function_of,
    is_constant,
    is_singular,
    tidy,
)
from ermea.symbolic import nu, w1, w2
from ermea.symbolic.normal_form import DIAGONAL

_HIGHEST_EXPANDED_POWER = 3


def factorise(coefficient: Expr, *, with_sigma: bool, splitting: bool) -> FilterSum:
    """Terms that add up to the coefficient.

    Filters on Lσ exist only `with_sigma`, and `splitting` admits a factor outside the sum.
    """
    expansion = _Expansion(with_sigma, splitting and not with_sigma)
    if (terms := _with_removable_factor(coefficient, expansion)) is not None:
        return terms
    terms = combine(map(_with_steep_factors_joined, expansion.of(coefficient)))
    # A pole cancels between terms, so these are evaluated together unless one filter holds them.
    entangled = any(is_singular(term.coupled) or is_singular(term.outside) for term in terms)
    shapes = {(x.middle, x.mirror, x.outside, x.coupled) for x in terms if is_singular_term(x)}
    entangled |= len(shapes) > 1 and any(
        is_singular(term.first) or is_singular(term.second) or len({x[2:] for x in shapes}) > 1
        for term in terms
        if is_singular_term(term)
    )
    cancelling = _cancelling_parameters(terms)
    together = [
        term
        for term in terms
        if (entangled and is_singular_term(term))
        or any(_pole_order(term, parameter) for parameter in cancelling)
    ]
    if not together:
        return terms
    whole = coefficient if len(together) == len(terms) else _total(together)
    number, whole = whole.as_coeff_Mul()
    return (*(x for x in terms if x not in together), FilterTerm(constant=number, coupled=whole))


def _with_steep_factors_joined(term: FilterTerm) -> FilterTerm:
    """One factor may underflow where another is huge, as in exp(w1) / (exp(w1) + exp(w2))."""
    steep = [slot for slot, value in vars(term).items() if is_steep(value)]
    if len(steep) < 2 or is_tame(term.expression()):
        return term
    if "coupled" in steep:
        joined = FilterTerm(**{slot: getattr(term, slot) for slot in steep}).expression()
        return replace(term, **dict.fromkeys(steep, ONE) | {"coupled": joined})
    if "constant" not in steep:
        return term
    slot = steep[1]
    weight = conjugate(term.constant) if slot in ("second", "mirror") else term.constant
    return replace(term, constant=ONE, **{slot: weight * getattr(term, slot)})


def _with_removable_factor(coefficient: Expr, expansion: _Expansion) -> FilterSum | None:
    """The terms of A + B K(w1 − w2), if only K is singular, and its limits exist without B."""
    singular = [x for x in sympy.Add.make_args(coefficient) if is_singular(x)]
    if len(singular) != 1:
        return None
    factors = sympy.Mul.make_args(singular[0])
    number, kernel = sympy.Mul(
        *(x for x in factors if is_constant(x) or _of_splitting(x) is not None)
    ).as_coeff_Mul()
    rest = sympy.Mul(*(x for x in factors if not is_constant(x) and _of_splitting(x) is None))
    kernel = _of_splitting(kernel)
    if kernel is None or is_singular(rest):
        return None
    if sympy.expand(rest.xreplace({**DIAGONAL, MEAN2: MEAN1})) == 0:
        return None
    factor = FilterTerm(
        constant=number, **{"outside" if expansion.splitting else "coupled": tidy(kernel)}
    )
    others = expansion.of(coefficient - singular[0])
    if _cancelling_parameters(others + expansion.of(rest)):
        return None
    return (*others, *(factor * term for term in expansion.of(rest)))


def _of_splitting(value: Expr) -> Expr | None:
    """The value as a function of `SPLITTING`, if it depends on nothing but w1 − w2."""
    if frequencies(value) != {w1, w2} or value.has(*BATH):
        return None
    return function_of(value, w1, SPLITTING + w2, w2)


def is_singular_term(term: FilterTerm) -> bool:
    return any(map(is_singular, vars(term).values()))


def needs_limit(value: Expr) -> bool:
    """Can plain evaluation meet 0/0, or lose its digits next to it?"""
    if is_singular(value):
        return True
    value = value.xreplace({SPLITTING: w1 - w2, W: w1, MEAN: MEAN1})
    divides = any(
        x.exp.is_negative and is_constant(x) and x.free_symbols for x in value.atoms(sympy.Pow)
    )
    return divides and bool(_cancelling_parameters(_Expansion(False, False).of(value)))


def _total(terms: list[FilterTerm]) -> Expr:
    return sympy.factor_terms(sympy.Add(*(term.expression() for term in terms)))


def _pole_order(term: FilterTerm, parameter: Expr) -> int:
    powers = sympy.together(term.constant).as_powers_dict()
    exponent = powers.get(parameter, sympy.S.Zero)
    return max(0, -int(exponent)) if sympy.sympify(exponent).is_Integer else 0


def _cancelling_parameters(terms: FilterSum) -> list[Expr]:
    """The parameters p whose poles cancel between terms, as in (1 − exp(−p w1))/p."""
    found = []
    for parameter in {p for term in terms for p in term.constant.free_symbols}:
        order = max(_pole_order(term, parameter) for term in terms)
        leading = [term for term in terms if _pole_order(term, parameter) == order]
        if order and len(leading) > 1:
            residue = sympy.Add(*(term.expression() * parameter**order for term in leading))
            if sympy.expand_mul(residue.xreplace({parameter: sympy.S.Zero})) == 0:
                found.append(parameter)
    return found


class _Expansion:
    def __init__(self, with_sigma: bool, splitting: bool) -> None:
        self.with_sigma, self.splitting = with_sigma, splitting

    def of(self, value: Expr) -> FilterSum:
        if is_constant(value):
            return combine([FilterTerm(constant=value)])
        if value.is_Mul:
            return self._product(value.args)
        if self.splitting and (outside := _of_splitting(value)) is not None:
            return (FilterTerm(outside=tidy(outside)),)
        if value.is_Add:
            return combine(term for summand in value.args for term in self.of(summand))
        if (filtered := self._filter(value)) is not None:
            return (filtered,)
        factors = self._split(value)
        if len(factors) > 1:
            return self._product(factors)
        outside = _of_splitting(value)
        return (FilterTerm(coupled=tidy(value if outside is None else outside)),)

    def _product(self, factors: tuple[Expr, ...]) -> FilterSum:
        terms: FilterSum = (FilterTerm(),)
        for factor in factors:
            terms = combine(a * b for a, b in product(terms, self.of(factor)))
        return terms

    def _filter(self, value: Expr) -> FilterTerm | None:
        """The value as a filter, if it depends on one transition."""
        used = frequencies(value)
        if used <= {w1, MEAN1}:
            return FilterTerm(first=value.xreplace({w1: W, MEAN1: MEAN}))
        if used <= {w2, MEAN2}:
            return FilterTerm(second=conjugate(value.xreplace({w2: W, MEAN2: MEAN})))
        if self.with_sigma and used == {w1, nu}:
            middle = function_of(value, w1, W + nu, nu)
            return None if middle is None else FilterTerm(middle=middle)
        if self.with_sigma and used == {w2, nu}:
            mirror = function_of(value, w2, W - nu, nu)
            return None if mirror is None else FilterTerm(mirror=conjugate(mirror))
        return None

    def _split(self, value: Expr) -> tuple[Expr, ...]:
        """Factors of exp(a + b), (a b)**x or (a + b)**n, if they are any simpler."""
        base, exponent = value.as_base_exp()
        if is_constant(base):
            parts: dict[frozenset[Expr], Expr] = {}
            for summand in sympy.Add.make_args(exponent):
                pieces = (summand,) if self._filter(summand) else _summands(summand)
                for piece in pieces:
                    parts[frequencies(piece)] = parts.get(frequencies(piece), 0) + piece
            # exp(−w1²) exp(2 w1 w2) exp(−w2²) would overflow, and gain nothing.
            separable = base.is_positive and all(self._filter(part) for part in parts.values())
            # The factors of exp(w1 − w2) would overflow too, where the whole is close to 1.
            if exponent.is_real and _of_splitting(exponent) is not None:
                separable = False
            return tuple(base**part for part in parts.values()) if separable else (value,)
        if exponent.is_Integer and 1 < exponent <= _HIGHEST_EXPANDED_POWER:
            separable = all(term.coupled == 1 for term in self.of(base))
            # w1² − 2 w1 w2 + w2² would lose the digits of a small splitting.
            separable &= _of_splitting(base) is None
            return (base,) * int(exponent) if separable else (value,)
        if value.is_Pow and is_constant(exponent):
            split = sympy.expand_power_base(sympy.factor_terms(base) ** exponent, deep=False)
            return tuple(sympy.Mul.make_args(split))
        return (value,)


def _summands(value: Expr) -> tuple[Expr, ...]:
    return tuple(sympy.Add.make_args(sympy.expand_mul(value, deep=False)))
