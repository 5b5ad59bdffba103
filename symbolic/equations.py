"""The built-in master equations. Their physics is written here and nowhere else."""

from __future__ import annotations

from sympy import Expr, I, conjugate, sqrt

from ermea.symbolic.expansion import fourth_order
from ermea.symbolic.language import Dagger, L, filtered, rate, shift, sigma, w, w1, w2
from ermea.symbolic.variant import Variant

__all__ = ["BUILT_IN", "crb", "davies", "fourth_order", "k0", "k1", "k2", "perlind"]

F = rate(w) / 2 + I * shift(w)


def _redfield(name: str, outer: Expr, inner: Expr) -> Variant:
    """−[outer, inner] + h.c."""
    half = inner * outer - outer * inner
    return Variant(name, half + Dagger(half))


k0 = _redfield("k0", Dagger(L), filtered(F, L * sigma))
k1 = _redfield("k1", Dagger(L), filtered(F, L) * sigma)
k2 = _redfield("k2", Dagger(filtered(conjugate(F), L)), L * sigma)

crb = Variant("crb", (k1 + k2) / 2)

perlind = Variant.canonical(
    "perlind", gamma=sqrt(rate(w1) * rate(w2)), lamb_shift=(shift(w1) + shift(w2)) / 2
)

davies = Variant("davies", crb.secular())

BUILT_IN: dict[str, Variant] = {x.name: x for x in (k0, k1, k2, crb, perlind, davies)}
"""Those of second order. `fourth_order` is no variant: Wick's theorem gives its diagrams."""
