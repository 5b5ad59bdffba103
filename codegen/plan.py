"""The kernel plan: what lowering makes, optimisation rewrites and rendering reads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import sympy
from sympy import Expr

from ermea.codegen.cotunnelling import Combination
from ermea.codegen.scalars import MEAN, MEAN1, MEAN2, ONE, SPLITTING, W, adjoint, conjugate
from ermea.symbolic import Diagram, nu, w1, w2
from ermea.symbolic.flows import ENERGY, JUMPS, Flow

FLOWS = {"flux": JUMPS, "energy_flux": ENERGY}
"""By the names of their functions in a kernel."""


@dataclass(frozen=True)
class Optimisations:
    """Each can be switched off, to measure its share. None changes a result."""

    factorise: bool = True
    """Split coefficients into filters on one transition each, for matrix products."""

    collect: bool = True
    """Add up the terms that differ in one factor."""

    halve: bool = True
    """Keep one term of each Hermitian pair."""

    share: bool = True
    """Evaluate a repeated subexpression once, and take an adjoint instead of a second product."""

    real_filters: bool = True
    """Keep filters real where that costs no more products."""

    splitting: bool = True
    """Take functions of w1 − w2 out of the sum over target states."""

    fold_constant: bool = True
    """Put the gain's constant into a filter, where it costs no pass over the elements."""

    sum_channels: bool = True
    """Sum over the channels before multiplying by a factor that they all share."""

    joints: bool = True
    """Hand smooth factors of w1 and w2 to the solver, which separates them on large models."""


@dataclass(frozen=True)
class FilterTerm:
    """constant · first(w1) · second*(w2) · middle(w1 − nu) · mirror*(w2 + nu) · outside · coupled

    The four filters are functions of `W`, and `outside` is one of `SPLITTING`. `coupled` holds
    what does not factorise.
    """

    constant: Expr = ONE
    first: Expr = ONE
    second: Expr = ONE
    middle: Expr = ONE
    mirror: Expr = ONE
    outside: Expr = ONE
    coupled: Expr = ONE

    def __mul__(self, other: FilterTerm) -> FilterTerm:
        return FilterTerm(
            **{slot: value * getattr(other, slot) for slot, value in vars(self).items()}
        )

    def adjoint(self) -> FilterTerm:
        return FilterTerm(
            constant=conjugate(self.constant),
            first=self.second,
            second=self.first,
            middle=self.mirror,
            mirror=self.middle,
            outside=adjoint(self.outside),
            coupled=adjoint(self.coupled),
        )

    def expression(self) -> Expr:
        """The product, as a function of w1, w2 and nu."""
        return sympy.Mul(
            self.constant,
            self.first.xreplace({W: w1, MEAN: MEAN1}),
            conjugate(self.second).xreplace({W: w2, MEAN: MEAN2}),
            self.middle.xreplace({W: w1 - nu}),
            conjugate(self.mirror).xreplace({W: w2 + nu}),
            (self.outside * self.coupled).xreplace({SPLITTING: w1 - w2}),
        )


FilterSum = tuple[FilterTerm, ...]


def combine(terms: Iterable[FilterTerm]) -> FilterSum:
    """Add up the terms that differ in their constant only."""
    constants: dict[FilterTerm, Expr] = {}
    for term in terms:
        key = replace(term, constant=ONE)
        constants[key] = constants.get(key, 0) + term.constant
    return tuple(replace(key, constant=value) for key, value in constants.items() if value != 0)


def factorises(terms: FilterSum) -> bool:
    return all(term.coupled == 1 for term in terms)


def sandwich_products(terms: FilterSum) -> int:
    """Matrix products for terms with σ: one for each filtered L, and one for each filtered L†."""
    return len({term.first for term in terms}) + len({term.second for term in terms})


def inner_products(terms: FilterSum, *, share: bool = True) -> int:
    """Matrix products for terms without σ. A product serves its adjoint too."""
    pairs = [(term.first, term.second) for term in terms if term.coupled == 1]
    return len({frozenset(pair) if share else pair for pair in pairs})


class JointFactor(NamedTuple):
    """A smooth function of w1 and w2."""

    apart: Expr

    diagonal: Expr | None
    """Its value at w1 = w2 = `W`, if that has a form of its own."""

    symmetrised: bool
    """Whether each term that holds it is its own adjoint."""

    of_splitting: bool
    """Whether it depends on the frequencies through w1 − w2 alone."""

    in_gain: bool

    @property
    def outside(self) -> bool:
        """Whether it can stay outside the sums over target states, and so needs no table."""
        return self.of_splitting and not self.in_gain


@dataclass(frozen=True)
class KernelPlan:
    """An equation as sums of terms. A half, plus its adjoint, is the whole coefficient."""

    name: str
    source_hash: str

    parameters: Mapping[Expr, str]
    """From the symbols in the terms, whose names are safe identifiers, to the user's names."""

    assumptions: tuple[tuple[str, str], ...]
    equation: Mapping[str, Expr]
    secular: bool
    shift_in_rates: bool
    shift_in_gain: bool
    needs_whole_shift: bool
    principal_values_may_diverge: bool
    drops_nu: bool
    has_drift: bool

    gain: FilterSum
    """A half of `jump`."""

    traced_gain: FilterSum
    """A half of `jump` at nu = w1 − w2."""

    loss: FilterSum
    """`left`, if it depends on nu."""

    drift: FilterSum
    """`left` at nu = w1 − w2, which is all of `left` if there is a drift."""

    lamb_shift: Expr
    """That of the canonical form, if the equation has one."""

    uses_time: bool = False
    """If so, the time is among the `parameters`."""

    moments: tuple[Expr, ...] = ()
    signless_call: str = ""

    joints: Mapping[Expr, JointFactor] = field(default_factory=dict)
    """By what stands for each in `coupled`."""

    diagrams: tuple[Diagram, ...] = ()
    """Those of fourth order. All of the above is the second order."""

    cotunnelling: Combination | None = None
    """Their sum, as actions on σ."""

    partial_diagrams: bool = False

    optimisations: Optimisations = Optimisations()

    @property
    def separates(self) -> bool:
        return not all(joint.outside for joint in self.joints.values())

    def half_of(self, flow: Flow) -> tuple[FilterSum, FilterSum]:
        """A half of a flow with linear weights, as the terms that w1 multiplies and the others."""
        splitting = 0 if self.secular else SPLITTING
        times_w1, others = [], []
        for weight, terms in ((flow.jump_weight, self.traced_gain), (flow.loss_weight, self.drift)):
            linear = sympy.expand(weight.xreplace({w2: w1 - splitting}))
            times_w1 += _times(linear.coeff(w1), terms)
            others += _times(linear.coeff(w1, 0), terms)
        return combine(times_w1), combine(others)

    def matrix_products(self) -> dict[str, int | None]:
        """The matrix products in each function of the kernel; None where it is left out."""
        share = self.optimisations.share
        has_loss = not self.has_drift and factorises(self.loss)
        counts = {
            "gain": sandwich_products(self.gain) if factorises(self.gain) else None,
            "drift": inner_products(self.drift, share=share) if self.has_drift else None,
            "loss": sandwich_products(self.loss) if has_loss else None,
        }
        for name, flow in FLOWS.items():
            times_w1, rest = self.half_of(flow)
            counts[name] = inner_products(times_w1, share=False) + inner_products(rest, share=share)
        return counts


def _times(weight: Expr, terms: FilterSum) -> list[FilterTerm]:
    """The terms times a function of `SPLITTING`."""
    number, outside = weight.as_coeff_Mul()
    return [term * FilterTerm(constant=number, outside=outside) for term in terms]
