"""The singular-coupling limit: the bath sees each cluster of states at its mean energy.

    ermea check examples/singular_coupling.py
    ermea generate examples/singular_coupling.py -o kernels

The `window` of `ermea.solve` sets the clusters, so always give one. The term −i[H, σ] keeps the
true energies.
"""

from sympy import I

from ermea.symbolic import Dagger, L, Variant, cluster_mean, filtered, rate, shift, sigma, w

mean = cluster_mean(w)
Lf = filtered(rate(mean) / 2 + I * shift(mean), L)
half = Lf * sigma * Dagger(L) - Dagger(L) * Lf * sigma

singular_coupling = Variant("singular_coupling", half + Dagger(half))
