"""Properties of a master equation, as identities between its three coefficients."""

from __future__ import annotations

from collections import defaultdict

import sympy
from sympy import Expr, Symbol

from ermea.symbolic.conjugation import held_conjugate
from ermea.symbolic.identities import Claim, prove_all
from ermea.symbolic.language import BathFunction, nu, rate, shift, w1, w2
from ermea.symbolic.normal_form import ADJOINT, TRACE, NormalForm
from ermea.symbolic.scalars import differentiated, relabel, unused_symbol
from ermea.symbolic.verdict import Verdict


class reverse_shift(BathFunction):
    """S(ω) of the jump in the other direction. KMS does not tie it to `shift`."""

    letter = r"\tilde{S}"


def prove_trace(form: NormalForm) -> Verdict:
    reason = "jump + left + right is not 0 at nu = w1 - w2"
    return Claim(*form, at=TRACE, reason=reason).prove()


def prove_hermiticity(form: NormalForm) -> Verdict:
    def adjoint(coefficient: Expr) -> Expr:
        return held_conjugate(relabel(coefficient, ADJOINT))

    jump, left, right = form
    return prove_all(
        [
            Claim(jump, -adjoint(jump), reason="the jump term is not its own adjoint"),
            Claim(right, -adjoint(left), reason="the right term is not the adjoint of the left"),
        ]
    )


def prove_equal(first: NormalForm, second: NormalForm) -> Verdict:
    shared = _by_name(sympy.Tuple(*first, *second).free_symbols)
    return prove_all(
        Claim(x.xreplace(shared), -y.xreplace(shared), reason=f"the {name} coefficients differ")
        for name, x, y in zip(NormalForm._fields, first, second, strict=True)
    )


def _by_name(symbols: set[Symbol]) -> dict[Symbol, Symbol]:
    """Parameters of one name get one value, which has to meet the assumptions of both."""
    namesakes = defaultdict(list)
    for symbol in symbols:
        namesakes[symbol.name].append(symbol)
    shared = {}
    for name, (one, *others) in namesakes.items():
        for other in others:
            if any(
                other.assumptions0.get(x, holds) != holds for x, holds in one.assumptions0.items()
            ):
                raise ValueError(f"no value meets the assumptions of both parameters {name!r}")
            shared[one] = shared[other] = Symbol(name, **(one.assumptions0 | other.assumptions0))
    return shared


def prove_gibbs(form: NormalForm) -> Verdict:
    """Whether exp(−β(H − μN)) is stationary when every bath has that β and μ.

    In dσ_db, the product L*_ad L_ab comes from the two loss terms of L, and from the jump term
    of L† out of the state a. By KMS, L† has the rate O(ω) exp(−β(ω − μ)) at −ω.
    """
    beta = unused_symbol("β", sympy.Tuple(*form), positive=True)
    mu = unused_symbol("μ", sympy.Tuple(*form), real=True)

    def weight(frequency: Expr) -> Expr:
        return sympy.exp(-beta * (frequency - mu))

    back = relabel(form.jump, {w1: -w2, w2: -w1}).replace(shift, reverse_shift)
    back = differentiated(back.replace(rate, lambda x: rate(-x) * weight(-x)))
    reason = "gain and loss do not balance under the KMS relation"
    flows = (back, form.left * weight(w1), form.right * weight(w2))
    return Claim(*flows, at={nu: sympy.S.Zero}, reason=reason).prove()
