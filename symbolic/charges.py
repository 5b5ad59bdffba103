"""What a Hamiltonian and the jump operators of its reservoirs conserve.

A charge is a weighted sum of occupations, perhaps modulo some number, that no term of H changes
and that all the terms of one jump operator change by the same step.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import product
from typing import NamedTuple, cast

from sympy import Expr

from ermea.symbolic.constraints import AtMost, OccupationBound, acting_terms
from ermea.symbolic.hamiltonian import Hamiltonian
from ermea.symbolic.jumps import channel_amplitudes
from ermea.symbolic.lattice import Vector, dot, quotient
from ermea.symbolic.modes import AnyMode, Label, is_fermion, mode_order, mode_text, required_sizes
from ermea.symbolic.polynomials import (
    Monomial,
    OperatorLike,
    fermions_added,
    modes_of,
    term_text,
    with_sizes,
)

_FermionTerm = tuple[tuple[Label, ...], tuple[Label, ...]]


class Conservation(NamedTuple):
    """The modes of a model in order, and its charges. The last four fields are the runtime's."""

    modes: tuple[AnyMode, ...]

    groups: tuple[tuple[int, ...], ...]
    """The indices of fermions whose numbers are the charges; empty if the charges are others."""

    of_mode: tuple[Vector, ...]
    moduli: Vector
    particles: Vector
    fermions: Vector


def model_space(
    hamiltonian: dict[Monomial, Expr],
    jumps: Sequence[dict[Monomial, Expr]],
    constraints: Sequence[AtMost] = (),
) -> tuple[Conservation, list[OccupationBound]]:
    """The modes, charges and bounds of a model. A term without any element costs no charge."""
    used = set().union(*map(modes_of, (hamiltonian, *jumps)))
    if not used:
        raise ValueError("the model has no modes: neither H nor a reservoir holds an operator")
    sizes = required_sizes(used.union(*(modes_of(bound.terms) for bound in constraints)))
    modes = {sizes.get(mode, mode) for mode in used}
    bounds = [constraint.bound(sizes) for constraint in constraints]
    for constraint, bound in zip(constraints, bounds, strict=True):
        for mode in (mode for mode in bound.weights if mode not in modes):
            raise ValueError(
                f"a constraint holds {mode_text(mode)}, but neither H nor a reservoir does"
            )
        if not bound.allows({}):
            raise ValueError(
                f"AtMost({constraint.occupations}, {constraint.count}) leaves no state"
            )
    acting = [acting_terms(with_sizes(terms, sizes), bounds) for terms in (hamiltonian, *jumps)]
    return conservation(modes, acting[0], acting[1:]), bounds


def conservation(
    modes: Iterable[AnyMode], hamiltonian: Iterable[Monomial], jumps: Iterable[Collection[Monomial]]
) -> Conservation:
    """From the terms of H and those of each jump operator."""
    modes = sorted(modes, key=mode_order)
    neutral = [*_differences(jumps), *hamiltonian]
    keeps_number = not any(map(fermions_added, neutral))
    if keeps_number and all(map(is_fermion, modes)):
        groups = _groups(cast(list[Label], modes), neutral)
        ordered = tuple(mode for group in groups for mode in group)
        indices = tuple(tuple(map(ordered.index, group)) for group in groups)
        of_mode = tuple(tuple(int(mode in group) for group in groups) for mode in ordered)
        ones = (1,) * len(groups)
        return Conservation(ordered, indices, of_mode, (0,) * len(groups), ones, ones)

    factors = quotient(len(modes), _steps(modes, neutral))
    if not factors:
        return Conservation(tuple(modes), (), ((0,),) * len(modes), (1,), (0,), (0,))
    number = [int(is_fermion(mode)) for mode in modes]
    counts = [dot(number, factor.unit) for factor in factors]
    return Conservation(
        modes=tuple(modes),
        groups=(),
        of_mode=tuple(zip(*(factor.weights for factor in factors), strict=True)),
        moduli=tuple(factor.modulus for factor in factors),
        particles=tuple(count if keeps_number else 0 for count in counts),
        fermions=tuple(count % 2 for count in counts),
    )


def conserved_groups(
    hamiltonian: OperatorLike, channels: Iterable[OperatorLike] = ()
) -> tuple[tuple[Label, ...], ...]:
    """Split fermion modes into groups whose particle numbers are conserved.

    Each channel lies within one group. Where a term such as exchange allows several splittings,
    modes that share their string labels (the spin, usually) stay together.
    """
    hamiltonian = Hamiltonian(hamiltonian)
    for term in filter(fermions_added, hamiltonian.terms):
        text = term_text(term, hamiltonian.terms[term])
        raise ValueError(f"the term {text} changes the particle number")
    supports = [list(channel_amplitudes(channel)) for channel in channels]
    labels = {label for support in supports for label in support}
    for mode in hamiltonian.modes:
        if not isinstance(mode, tuple):
            raise ValueError(f"only fermions fall into groups, and {mode_text(mode)} is none")
        labels.add(mode)
    differences = _differences([((), (label,)) for label in support] for support in supports)
    return _groups(sorted(labels, key=mode_order), [*differences, *hamiltonian.terms])


def _differences(jumps: Iterable[Collection[Monomial]]) -> list[Monomial]:
    """Products that make the step of an operator's first term, and undo that of another."""
    return [
        (first[0] + other[1], first[1] + other[0])
        for first, *others in filter(None, jumps)
        for other in others
    ]


def _steps(modes: Sequence[AnyMode], terms: Iterable[Monomial]) -> list[Vector]:
    """What the terms add to the occupations, each once whatever its sign, the smallest first."""
    index = {mode: k for k, mode in enumerate(modes)}
    steps = set()
    for creators, annihilators in terms:
        step = [0] * len(modes)
        for mode in creators:
            step[index[mode]] += 1
        for mode in annihilators:
            step[index[mode]] -= 1
        steps.add(max(tuple(step), tuple(-x for x in step)))
    return sorted(steps, key=lambda step: (sum(map(abs, step)), step))


def _groups(modes: Sequence[Label], terms: list[Monomial]) -> tuple[tuple[Label, ...], ...]:
    """A fine split, in which none of the terms moves a fermion to another group."""
    group = {mode: index for index, mode in enumerate(modes)}

    def merge(first: Label, second: Label) -> None:
        kept, dropped = sorted((group[first], group[second]))
        group.update({mode: kept for mode in modes if group[mode] == dropped})

    pending = cast(list[_FermionTerm], terms)
    while pending:
        count, undecided = len(set(group.values())), []
        for term in pending:
            moves = _moves(term, group)
            if len({(group[first], group[second]) for first, second in moves}) == 1:
                merge(*moves[0])
            elif moves:
                undecided.append(term)
        pending = undecided
        # Choose only when no merger is forced.
        if pending and len(set(group.values())) == count:
            merge(*max(_moves(pending[0], group), key=_likeness))
    return tuple(
        tuple(mode for mode in modes if group[mode] == index)
        for index in sorted(set(group.values()))
    )


def _moves(term: _FermionTerm, group: dict[Label, int]) -> list[tuple[Label, Label]]:
    """Pairs of a mode whose group the term fills, and one whose group it empties."""
    creators, annihilators = term
    filled, emptied = ([group[mode] for mode in side] for side in term)
    if sorted(filled) == sorted(emptied):
        return []
    change = Counter(filled)
    change.subtract(emptied)
    return list(
        product(
            (mode for mode in creators if change[group[mode]] > 0),
            (mode for mode in annihilators if change[group[mode]] < 0),
        )
    )


def _likeness(pair: tuple[Label, Label]) -> tuple[bool, int]:
    first, second = pair
    shared = [x for x, y in zip(first, second, strict=False) if x == y and isinstance(x, str)]
    last_decides = type(first[-1]) is str or not any(isinstance(x, str) for x in first)
    return last_decides and first[-1] == second[-1], len(shared)
