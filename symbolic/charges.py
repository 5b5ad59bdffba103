"""The particle numbers that a Hamiltonian and its channels conserve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from itertools import product

from ermea.symbolic.fermions import Label, Monomial, OperatorLike, label_order
from ermea.symbolic.hamiltonian import Hamiltonian, channel_amplitudes


def conserved_groups(
    hamiltonian: OperatorLike, channels: Iterable[OperatorLike] = ()
) -> tuple[tuple[Label, ...], ...]:
    """Split the modes into groups whose particle numbers are conserved.

    Each channel lies within one group. Where a term such as exchange allows several splittings,
    modes that share their string labels (the spin, usually) stay together.
    """
    hamiltonian = Hamiltonian(hamiltonian)
    supports = [list(channel_amplitudes(channel)) for channel in channels]
    modes = sorted(set(hamiltonian.modes).union(*supports), key=label_order)
    group = {mode: index for index, mode in enumerate(modes)}

    def merge(first: Label, second: Label) -> None:
        kept, dropped = sorted((group[first], group[second]))
        group.update({mode: kept for mode in modes if group[mode] == dropped})

    for support in supports:
        for mode in support[1:]:
            merge(support[0], mode)

    pending = list(hamiltonian.terms)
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


def _moves(term: Monomial, group: dict[Label, int]) -> list[tuple[Label, Label]]:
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
