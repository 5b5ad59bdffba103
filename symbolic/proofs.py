"""Properties of a master equation, as identities between its three coefficients."""

from __future__ import annotations

from typing import Any

import sympy

from ermea.symbolic.language import BathFunction, nu, rate, shift, w1, w2
from ermea.symbolic.normal_form import NormalForm, mirror
from ermea.symbolic.scalars import restrict
from ermea.symbolic.verdict import Verdict, prove_all

# The names cannot be mistaken for a variant's parameters.
_BETA = sympy.Symbol("β", positive=True)
_MU = sympy.Symbol("μ", real=True)


class reverse_shift(BathFunction):
    """S(ω) of the jump in the other direction. KMS does not tie it to `shift`."""

    letter = r"\tilde{S}"


def prove_trace(form: NormalForm) -> Verdict:
    total = restrict(sympy.Add(*form), nu, w1 - w2)
    return prove_all([("jump + left + right is not 0 at nu = w1 - w2", total)])


def prove_hermiticity(form: NormalForm) -> Verdict:
    return prove_all(
        [
            ("the jump term is not its own adjoint", form.jump - mirror(form.jump)),
            ("the right term is not the adjoint of the left", form.right - mirror(form.left)),
        ]
    )


def prove_equal(first: NormalForm, second: NormalForm) -> Verdict:
    return prove_all(
        (f"the {name} coefficients differ", x - y)
        for name, x, y in zip(NormalForm._fields, first, second, strict=True)
    )


def prove_gibbs(form: NormalForm) -> Verdict:
    """Whether exp(−β(H − μN)) is stationary when every bath has that β and μ.

    In dσ_db, the product L*_ad L_ab comes from the two loss terms of L, and from the jump term
    of L† out of the state a. By KMS, L† has the rate O(ω) exp(−β(ω − μ)) at −ω.
    """

    def weight(frequency: Any) -> Any:
        return sympy.exp(-_BETA * (frequency - _MU))

    jump, left, right = form.map(lambda x: restrict(x, nu, sympy.S.Zero))
    back = jump.xreplace({w1: -w2, w2: -w1}).replace(shift, reverse_shift)
    back = back.replace(rate, lambda frequency: rate(-frequency) * weight(-frequency))
    flow = back + left * weight(w1) + right * weight(w2)
    return prove_all([("gain and loss do not balance under the KMS relation", flow)])
