"""Properties of a sum of diagrams, for every dimension and every lead.

The normal form is a factor for each topology. Any two differ in their operators' order or in their
poles, so a sum vanishes for all systems exactly if each factor does. The same holds under the
trace, once the last vertex is brought to one side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import sympy
from sympy import Expr

from ermea.symbolic.diagrams import LEFT, RIGHT, Topology
from ermea.symbolic.verdict import Verdict

Factors = Mapping[Topology, Expr]

_MIRROR = str.maketrans({LEFT: RIGHT, RIGHT: LEFT})
_MOST_TERMS_SHOWN = 2


def collected(terms: Iterable[tuple[Topology, Expr]]) -> dict[Topology, Expr]:
    """The normal form: like terms are added up, zeros go, and the order is always the same."""
    totals: dict[Topology, Expr] = {}
    for topology, factor in terms:
        totals[topology] = totals[topology] + factor if topology in totals else factor
    ordered = sorted(totals, key=lambda x: (len(x.sides), [-end for _, end in x.lines], x))
    return {topology: totals[topology] for topology in ordered if totals[topology] != 0}


def prove_traceless(factors: Factors) -> Verdict:
    """Tr(X L†) = Tr(L† X), and no propagator follows the last vertex."""
    cycled = ((x._replace(sides=x.sides[:-1] + LEFT), factor) for x, factor in factors.items())
    return _vanishes(collected(cycled), "diagrams do not cancel under the trace", _trace)


def prove_self_adjoint(factors: Factors) -> Verdict:
    """The adjoint of a diagram is its mirror image, with the conjugate factor.

    The adjoint takes each vertex to the other side, and swaps L and L†. Each line runs over all
    jumps and energies, so L → L† and x → −x undo the swap, and give it the weight of the other
    side. They turn the adjoint of each propagator into −G. There is an odd number of those, and
    their sign makes up for the conjugate of −i.
    """
    adjoint = {
        topology._replace(sides=topology.sides.translate(_MIRROR)): sympy.conjugate(factor)
        for topology, factor in factors.items()
    }
    return prove_same(factors, adjoint, "diagrams differ from the adjoints of their mirror images")


def prove_exclusion(factors: Factors) -> Verdict:
    """Pauli's principle: two lines that are open at once cannot use the same state of a lead.

    If they have the same jump and energy, it makes no difference to a diagram's value which of
    them closes where. So the two ways must cancel.
    """
    remainders = {}
    for topology, factor in factors.items():
        for (a, b), (c, d) in combinations(topology.lines, 2):
            if c < b:
                others = set(topology.lines) - {(a, b), (c, d)}
                swapped = topology._replace(lines=tuple(sorted({*others, (a, d), (c, b)})))
                if (total := factor + factors.get(swapped, 0)) != 0:
                    remainders[max(topology, swapped)] = total
    return _vanishes(remainders, "two lines in one state of a lead do not cancel")


def prove_same(first: Factors, second: Factors, reason: str) -> Verdict:
    negated = ((topology, -factor) for topology, factor in second.items())
    return _vanishes(collected([*first.items(), *negated]), reason)


def _trace(topology: Topology) -> Expr:
    return sympy.Function("Tr")(topology.expression())


def _vanishes(
    factors: Factors, reason: str, written: Callable[[Topology], Expr] = Topology.expression
) -> Verdict:
    if not factors:
        return Verdict("proved")
    shown = list(factors.items())[:_MOST_TERMS_SHOWN]
    if len(shown) < len(factors):
        reason += f" (the residual shows {len(shown)} of {len(factors)} terms)"
    residual = sympy.Add(*(-sympy.I * factor * written(topology) for topology, factor in shown))
    return Verdict("refuted", residual, reason)
