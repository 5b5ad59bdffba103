"""Redfield equations from the Born-Markov double commutator.

The coupling is H_I = L B† + L† B, and the correlation function ⟨B(τ) B†⟩ = C(τ) of the bath has
∫_0^∞ C(τ) exp(iωτ) dτ = O(ω)/2 + i S(ω).
"""

from __future__ import annotations

from typing import NamedTuple

import sympy
from sympy import Expr

from ermea.symbolic.language import Dagger, ExprLike, L, filtered, rate, shift, sigma, w
from ermea.symbolic.normal_form import NormalForm, as_coefficient, reduce_expression
from ermea.symbolic.variant import Variant

_TAU = sympy.Dummy("tau", positive=True)


class _Tensor(NamedTuple):
    """A system operator times a row of bath operators, each at its own time."""

    system: Expr
    bath: tuple[tuple[str, Expr], ...]

    def times(self, other: _Tensor, sign: int = 1) -> _Tensor:
        return _Tensor(sign * self.system * other.system, self.bath + other.bath)


_COUPLING = (_Tensor(L, (("B†", 0),)), _Tensor(Dagger(L), (("B", 0),)))
_PRODUCT_STATE = [_Tensor(sigma, (("ρ", 0),))]


def born_markov(name: str, *, before: ExprLike = 0, after: ExprLike = 0) -> Variant:
    """Derive −∫_0^∞ dτ Tr_B [H_I, exp(−iL_0 τ) [H_I, ρ(t − τ)]] for a Markov substitution.

    ρ(t − τ) becomes σ(t) ⊗ ρ_B, and the lag is made up for by the free evolution exp(iL_0 τ):
    a fraction `before` the two interactions, and a fraction `after` them. Neither gives k0,
    `before=1` gives k1, and `after=1` gives k2.
    """
    before, after = as_coefficient(before, "before", ()), as_coefficient(after, "after", ())
    if not (before.is_real and after.is_real):
        raise ValueError(f"before and after must be real, not {before} and {after}")
    past = _evolve(_PRODUCT_STATE, -before * _TAU)
    integrand = _evolve(_commutator(_evolve(_commutator(past), _TAU)), -after * _TAU)
    integrals = [_integrate(term) for term in integrand]
    return Variant(name, NormalForm(*(-sympy.Add(*x) for x in zip(*integrals, strict=True))))


def _commutator(terms: list[_Tensor]) -> list[_Tensor]:
    """[H_I, X]."""
    return [x for h in _COUPLING for term in terms for x in (h.times(term), term.times(h, -1))]


def _evolve(terms: list[_Tensor], time: Expr) -> list[_Tensor]:
    """exp(−iH_0 t) X exp(iH_0 t)."""
    phase = sympy.exp(sympy.I * w * time)
    return [
        _Tensor(filtered(phase, system), tuple((kind, moment - time) for kind, moment in bath))
        for system, bath in terms
    ]


def _integrate(term: _Tensor) -> NormalForm:
    """∫_0^∞ dτ Tr_B of one term."""
    place = [kind for kind, _ in term.bath].index("ρ")
    (first, later), (second, earlier) = term.bath[place + 1 :] + term.bath[:place]
    # ⟨BB⟩ and ⟨B†B†⟩ vanish, and ⟨B†B⟩ belongs to the jump operator L†, which has its own turn.
    if (first, second) != ("B", "B†"):
        return NormalForm(*[sympy.S.Zero] * 3)
    direction = sympy.expand((later - earlier) / _TAU)

    def transform(oscillation: Expr) -> Expr:
        """Of C(±τ) times a exp(iΩτ), with C(−τ) = C(τ)*."""
        if oscillation == 0:
            return oscillation
        amplitude = oscillation.subs(_TAU, 0)
        slope = oscillation.diff(_TAU).subs(_TAU, 0)
        frequency = sympy.expand(direction * slope / (sympy.I * amplitude))
        return amplitude * (rate(frequency) / 2 + direction * sympy.I * shift(frequency))

    return reduce_expression(term.system).map(transform)
