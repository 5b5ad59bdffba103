"""The coarse-grained Redfield equation: k1, averaged over the time tau.

    ermea check examples/coarse_grained.py
    ermea generate examples/coarse_grained.py -o kernels

At tau = 0 it is k1. As tau grows, terms between unequal Bohr frequencies fade, and it
becomes davies.
"""

import sympy

from ermea.symbolic import Variant, w1, w2
from ermea.symbolic.equations import k1

tau = sympy.Symbol("tau", nonnegative=True)

coarse_grained = Variant("coarse_grained", k1 * sympy.sinc((w1 - w2) * tau / 2))
