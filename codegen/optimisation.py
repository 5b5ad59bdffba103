"""Stage 2: rewrite a kernel plan for the fewest and cheapest matrix products."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import sympy
from sympy import Expr

from ermea.codegen.cotunnelling import collect_actions
from ermea.codegen.factorise import factorise, is_singular_term
from ermea.codegen.joint import with_joint_factors
from ermea.codegen.plan import (
    FilterSum,
    FilterTerm,
    KernelPlan,
    Optimisations,
    combine,
    inner_products,
    sandwich_products,
)
from ermea.codegen.scalars import ONE, conjugate, is_real

_FILTERS = ("first", "second", "middle", "mirror")
_CONJUGATED = ("second", "mirror")


def optimise(plan: KernelPlan, optimisations: Optimisations) -> KernelPlan:
    plan = replace(plan, optimisations=optimisations)
    if plan.cotunnelling and optimisations.collect:
        plan = replace(plan, cotunnelling=collect_actions(plan.cotunnelling))
    if not optimisations.factorise:
        return plan
    plan = replace(
        plan,
        gain=_cheapest(plan.gain, optimisations, half=True, with_sigma=True),
        loss=_cheapest(plan.loss, optimisations, half=False, with_sigma=True),
        traced_gain=_cheapest(plan.traced_gain, optimisations, half=True, with_sigma=False),
        drift=_cheapest(plan.drift, optimisations, half=False, with_sigma=False),
    )

    def half_of(coefficient: Expr) -> FilterSum:
        whole = (FilterTerm(coupled=coefficient),)
        return _cheapest(whole, optimisations, half=True, with_sigma=False)

    if optimisations.joints:
        plan = with_joint_factors(plan, half_of)
    return _fold_constant(plan) if optimisations.fold_constant else plan


def _fold_constant(plan: KernelPlan) -> KernelPlan:
    """Rescale one filter everywhere, so that the first term of the gain has no constant."""
    if not plan.gain or not plan.gain[0].constant.is_Rational:
        return plan
    lead = plan.gain[0]
    old = lead.middle if lead.first == 1 else lead.first
    uses = [getattr(lead, slot) for slot in _FILTERS].count(old)
    if old == 1 or (uses > 1 and lead.constant < 0):
        return plan
    scale = lead.constant ** sympy.Rational(1, uses)

    def rescaled(term: FilterTerm) -> FilterTerm:
        slots = {slot: scale * old for slot in _FILTERS if getattr(term, slot) == old}
        return replace(term, constant=term.constant / scale ** len(slots), **slots)

    return replace(
        plan,
        gain=tuple(map(rescaled, plan.gain)),
        loss=tuple(map(rescaled, plan.loss)),
        traced_gain=tuple(map(rescaled, plan.traced_gain)),
        drift=tuple(map(rescaled, plan.drift)),
    )


def _cheapest(
    terms: FilterSum, switches: Optimisations, *, half: bool, with_sigma: bool
) -> FilterSum:
    """Try the ways of halving and collecting a sum, and keep the first of the cheapest."""
    coefficient = sympy.Add(*(term.expression() for term in terms))
    terms = factorise(coefficient, with_sigma=with_sigma, splitting=switches.splitting)
    # A pole of a filter cancels against its other summands, so these are joined before all else.
    singular = tuple(filter(is_singular_term, terms))
    terms = tuple(term for term in terms if term not in singular)
    terms += min(_collections(singular, real=False), key=len)

    halves = [_one_of_each_pair(terms), terms] if half and switches.halve else [terms]
    candidates = [tuple(map(_without_mirror, terms)) for terms in halves]
    if switches.collect:
        modes = (True, False) if switches.real_filters else (False,)
        candidates = [
            x for terms in candidates for real in modes for x in _collections(terms, real)
        ]

    def cost(terms: FilterSum) -> tuple[int, ...]:
        coupled = [term.coupled for term in terms if term.coupled != 1]
        products = sandwich_products(terms) if with_sigma else inner_products(terms)
        filters = {getattr(term, slot) for term in terms for slot in _FILTERS}
        complex_filters = sum(not is_real(value) for value in filters) * switches.real_filters
        # σ is complex anyway, so next to it a real filter is not worth a further term.
        ties = (len(terms), complex_filters) if with_sigma else (complex_filters, len(terms))
        return len(coupled), len(set(coupled)), products, *ties

    return min(candidates, key=cost)


def _one_of_each_pair(terms: FilterSum) -> FilterSum:
    """In a half, a term may stand in for its adjoint. Turn both the same way, so that they add."""
    uses = Counter(value for term in terms for value in (term.first, term.second))

    def awkwardness(term: FilterTerm) -> tuple[bool, int, bool, list[object]]:
        # The commonest filter goes second, where the terms that share it can be collected.
        rest = (term.second, term.mirror, term.outside, term.coupled)
        order = [sympy.default_sort_key(value) for value in rest]
        return term.mirror != 1, -uses[term.second], term.second != 1, order

    return combine(min(term, term.adjoint(), key=awkwardness) for term in terms)


def _without_mirror(term: FilterTerm) -> FilterTerm:
    """The solver has filters on Lσ, but none on σL†."""
    mirror = FilterTerm(mirror=term.mirror).expression()
    return replace(term, mirror=ONE, coupled=term.coupled * mirror)


def _collections(terms: FilterSum, real: bool) -> Iterator[FilterSum]:
    """The sum with its factors collected, in each order."""
    varying = [x for x in (*_FILTERS, "coupled") if len({getattr(t, x) for t in terms}) > 1]
    for order in permutations(varying):
        collected = terms
        for slot in order:
            collected = _collect(collected, slot, real)
        yield collected


def _collect(terms: FilterSum, slot: str, real: bool) -> FilterSum:
    """Join the terms that differ in one factor only; if `real`, only by real weights."""
    groups: dict[tuple[FilterTerm, Expr | None, bool], list[FilterTerm]] = {}
    for term in terms:
        phase = term.constant.as_independent(sympy.I, as_Add=False)[1] if real else None
        # A term that factorises must not be dragged into one that does not.
        key = (replace(term, constant=ONE, **{slot: ONE}), phase, term.coupled == 1)
        groups.setdefault(key, []).append(term)
    return tuple(_join(group, slot) for group in groups.values())


def _join(terms: list[FilterTerm], slot: str) -> FilterTerm:
    if len(terms) == 1:
        return terms[0]
    terms = sorted(terms, key=lambda term: sympy.default_sort_key(getattr(term, slot)))
    common = _common_factor([term.constant for term in terms])
    weights = [term.constant / common for term in terms]
    if slot in _CONJUGATED:
        weights = [conjugate(weight) for weight in weights]
    total = sympy.Add(*(x * getattr(term, slot) for x, term in zip(weights, terms, strict=True)))
    return replace(terms[0], constant=common, **{slot: total})


def _common_factor(constants: list[Expr]) -> Expr:
    """The number in the first constant, times the parameters that all of them hold.

    Taking it out makes proportional filters equal, and never divides by a parameter.
    """
    number, rest = constants[0].as_independent(*constants[0].free_symbols, as_Add=False)
    shared = [
        x
        for x in sympy.Mul.make_args(rest)
        if all(x in sympy.Mul.make_args(constant) for constant in constants)
    ]
    return sympy.Mul(number, *shared)
