"""ermea's side of baths.py, one workload to a process: `bath_workloads.py WORKLOAD ...`."""

import math
import sys
import warnings
from itertools import pairwise

import cases
import sympy

import ermea
from ermea.symbolic import Dagger, b, c, n, spin

warnings.simplefilter("error", ermea.ErmeaWarning)


def chain_of(length):
    """The model, and S_z of each spin."""
    chain, spins = cases.SPIN_CHAIN, [spin(k, s=sympy.S.Half) for k in range(int(length))]
    hamiltonian = sum(field * S.z for field, S in zip(chain["fields"], spins, strict=False))
    for S, T in pairwise(spins):
        hamiltonian += chain["flip"] * (S.plus * T.minus + T.plus * S.minus)
        hamiltonian += chain["ising"] * S.z * T.z
    baths = [
        ermea.Bosons(name, [spins[site].x], ermea.Ohmic(strength, cutoff), beta)
        for name, site, strength, cutoff, beta in cases.SPIN_BATHS
    ]
    return ermea.Model(hamiltonian, baths=baths), [S.z for S in spins]


def from_scratch(model, equation, observables, repeats, **options):
    """Every repeat diagonalises H anew."""

    def solve(_):
        ermea.clear_cache()
        return ermea.solve(model, equation, **options)

    seconds, state = cases.fastest(solve, repeats)
    means = [state.expect(x) for x in observables]
    cases.report(seconds=seconds, means=means, unknowns=state.dimension)


def spin_chain(length):
    model, moments = chain_of(length)
    from_scratch(model, "k1", moments, 9, lamb_shift=False)


def every_coherence(length):
    model, moments = chain_of(length)
    from_scratch(model, "k1", moments, 1, threshold=math.inf)


def maser():
    p = cases.MASER
    a = b("cavity", levels=p["levels"])
    emission = p["coupling"] * Dagger(c(1)) * c(0) * Dagger(a)
    hamiltonian = p["splitting"] * ((n(0) - n(1)) / 2 + Dagger(a) * a)
    hamiltonian += p["repulsion"] * n(0) * n(1) + emission + Dagger(emission)
    baths = [
        ermea.Collapse("source", Dagger(c(0)), p["tunnelling"]),
        ermea.Collapse("drain", c(1), p["tunnelling"]),
        ermea.Collapse("loss", a, p["loss"]),
    ]
    from_scratch(ermea.Model(hamiltonian, baths=baths), "perlind", [Dagger(a) * a, n(0), n(1)], 9)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
