"""Operator algebra, master equations and proofs about them, in sympy alone."""

from ermea.symbolic.charges import conserved_groups
from ermea.symbolic.derivation import born_markov
from ermea.symbolic.diagrams import Diagram
from ermea.symbolic.expansion import Expansion, fourth_order, memory_kernel
from ermea.symbolic.hamiltonian import Hamiltonian
from ermea.symbolic.jumps import channel_amplitudes
from ermea.symbolic.language import (
    Dagger,
    L,
    cluster_mean,
    filtered,
    nu,
    principal_value,
    rate,
    reservoir,
    reverse_rate,
    shift,
    sigma,
    w,
    w1,
    w2,
)
from ermea.symbolic.language import time as time
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.operators import b, c, majoranas, n, spin
from ermea.symbolic.polynomials import normal_order
from ermea.symbolic.report import Report
from ermea.symbolic.variant import CanonicalForm, Variant
from ermea.symbolic.verdict import Verdict

# `time` is public too, but a star import of it would hide the module of that name.
__all__ = [
    "CanonicalForm",
    "Dagger",
    "Diagram",
    "Expansion",
    "Hamiltonian",
    "L",
    "NormalForm",
    "Report",
    "Variant",
    "Verdict",
    "b",
    "born_markov",
    "c",
    "channel_amplitudes",
    "cluster_mean",
    "conserved_groups",
    "filtered",
    "fourth_order",
    "majoranas",
    "memory_kernel",
    "n",
    "normal_order",
    "nu",
    "principal_value",
    "rate",
    "reservoir",
    "reverse_rate",
    "shift",
    "sigma",
    "spin",
    "w",
    "w1",
    "w2",
]
