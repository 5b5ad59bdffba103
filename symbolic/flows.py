"""The flows of particles and energy, from the normal form of an equation that preserves trace.

Under the dissipator, a quantity X that is diagonal in the eigenbasis changes at the rate

    Tr(X dσ/dt) = Σ L*_ad L_ab σ_bd (X_a jump + X_d left + X_b right)      at nu = w1 − w2

Since jump + left + right vanishes there, only the steps X_a − X_b and X_a − X_d matter.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy
from sympy import Expr

from ermea.symbolic.language import w1, w2


class Flow(NamedTuple):
    """The bracket above, as jump_weight · jump + loss_weight · (left − right).

    On the diagonal, `loss_weight` is 0. So no rounding error of a Lamb shift gets there, where it
    would drown a small rate. An adjoint keeps the first weight and negates the second, so that
    jump_weight · jump/2 + loss_weight · left is a Hermitian half.
    """

    jump_weight: Expr
    loss_weight: Expr

    @classmethod
    def of_steps(cls, first: Expr, second: Expr) -> Flow:
        """For a quantity that gains `first` in the transition of L, and `second` in that of L†."""
        return cls((first + second) / 2, (first - second) / 2)


JUMPS = Flow.of_steps(sympy.S.One, sympy.S.One)
"""The rate of jumps. Times the particles that one jump adds, it is their current."""

ENERGY = Flow.of_steps(-w1, -w2)
"""The system's gain in energy, which equals w2 left + w1 right."""
