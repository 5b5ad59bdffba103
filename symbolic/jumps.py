"""The operators through which reservoirs act, checked and in normal order."""

from __future__ import annotations

import sympy
from sympy import Expr

from ermea.symbolic.hamiltonian import finite_number
from ermea.symbolic.modes import Label, is_fermion
from ermea.symbolic.polynomials import (
    Monomial,
    OperatorLike,
    fermions_added,
    normal_order,
    term_text,
)


def is_annihilator(term: Monomial) -> bool:
    """Whether the term is the `c` of one fermion."""
    return not term[0] and len(term[1]) == 1 and is_fermion(term[1][0])


def channel_amplitudes(channel: OperatorLike) -> dict[Label, Expr]:
    """The amplitudes V of a channel Σ_m V_m c_m."""
    amplitudes = {}
    for term, value in normal_order(channel).items():
        match term:
            case (), (tuple() as label,):
                finite_number(term, value)
                amplitudes[label] = value
            case _:
                raise ValueError(
                    f"the channel {channel} is not linear in annihilators: "
                    f"it has the term {term_text(term, value)}"
                )
    return amplitudes


def jump_terms(operator: OperatorLike) -> dict[Monomial, Expr]:
    """Those of an operator that is even or odd in fermions."""
    terms = {}
    for term, value in normal_order(operator).items():
        finite_number(term, value)
        # A term that is 0 in disguise must not cost a charge, or make the operator mixed.
        if is_annihilator(term) or sympy.expand(value) != 0:
            terms[term] = value
    examples = {fermions_added(term) % 2: term for term in reversed(terms)}
    if len(examples) > 1:
        even, odd = (term_text(examples[k], terms[examples[k]]) for k in (0, 1))
        raise ValueError(
            f"an operator mixes the term {odd}, which is odd in fermions, with the even term {even}"
        )
    return terms


def channel_terms(channel: OperatorLike) -> dict[Monomial, Expr]:
    """Those of an operator that can take an electron out of the system."""
    terms = jump_terms(channel)
    for term, value in terms.items():
        if fermions_added(term) % 2 == 0:
            raise ValueError(
                f"a channel must be odd in fermions, but the term {term_text(term, value)} is even"
            )
    if terms and min(map(fermions_added, terms)) > 0:
        raise ValueError(
            f"the channel {channel} only adds electrons: give its adjoint, which takes one out"
        )
    return terms


def coupling_terms(coupling: OperatorLike) -> dict[Monomial, Expr]:
    """Those of an operator that can couple to bosons."""
    terms = jump_terms(coupling)
    for term, value in terms.items():
        if fermions_added(term) % 2:
            raise ValueError(
                f"a coupling to bosons must be even in fermions, but the term "
                f"{term_text(term, value)} is odd. Use a Lead or a Collapse"
            )
    return terms
