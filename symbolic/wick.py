"""The diagrams of the Nakajima-Zwanzig memory kernel, by Wick's theorem.

The kernel of order n is Tr_B of n commutators −i[H_I, ·] on σρ_B, with a free evolution between
each two from which the product states are projected out. In free leads that leaves the pairings in
which some line is always open.

The coupling is H_I = B†L + L†B, where the leads' operators B anticommute with the system's. σ and
ρ_B have no coherence between even and odd numbers of fermions, so they take no part in a sign.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

from ermea.symbolic.diagrams import LEFT, RIGHT, Diagram, Pairing, is_irreducible


class _Fermion(NamedTuple):
    of_lead: bool
    vertex: int


@cache
def wick_diagrams(order: int) -> tuple[Diagram, ...]:
    """Those of exactly this order."""
    return tuple(
        Diagram(lines, sides, _sign(lines, sides))
        for lines in _pairings(tuple(range(order)))
        if is_irreducible(lines)
        for sides in map("".join, product((LEFT, RIGHT), repeat=order))
    )


def _pairings(vertices: tuple[int, ...]) -> Iterator[Pairing]:
    if not vertices:
        yield ()
    for partner in reversed(vertices[1:]):
        for others in _pairings(tuple(x for x in vertices[1:] if x != partner)):
            yield ((vertices[0], partner), *others)


def _sign(lines: Pairing, sides: str) -> int:
    """The factor beside −i, which is left of a −i for each vertex and an i for each propagator."""
    opening = {start for start, _ in lines}
    left: list[_Fermion] = []
    right: list[_Fermion] = []
    for vertex, side in enumerate(sides):
        lead, system = _Fermion(True, vertex), _Fermion(False, vertex)
        coupling = [lead, system] if vertex in opening else [system, lead]
        left, right = (coupling + left, right) if side == LEFT else (left, right + coupling)
    commutators: int = (-1) ** sides.count(RIGHT)
    # Behind the system's operators, the leads' are an even product: a factor of a tensor product.
    separation = _parity([x.of_lead for x in left + right])
    # The trace over that factor is cyclic, so Tr(left ρ_B right) = ⟨right left⟩.
    in_mean = [x.vertex for x in right + left if x.of_lead]
    line_of = {vertex: line for line in lines for vertex in line}
    contraction = _parity([line_of[vertex][0] for vertex in in_mean])
    return commutators * separation * contraction


def _parity(keys: Sequence[int]) -> int:
    """The sign of the permutation that sorts them, and keeps equal ones in their order."""
    return -1 if sum(a > b for a, b in combinations(keys, 2)) % 2 else 1
