"""Whether the two-electron integrals of an FCIDUMP file have eightfold or fourfold symmetry.

Real integrals always obey (ij|kl) = (kl|ij) = (ji|lk). In real orbitals each also equals its
partner (ij|lk), and files leave that out. In orbitals of definite momentum or angular momentum
the partner is another number, and files leave it out because it is zero.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

Indices = tuple[int, ...]
Integrals = Mapping[Indices, float]
"""By `canonical` indices, in the order of the file."""

_FOLDS = {"4": 4, "four": 4, "8": 8, "eight": 8, "auto": None}
# Relative to the largest two-electron integral, what rounding leaves of a forbidden one.
_ROUNDING = 1e-7


class Labels(NamedTuple):
    """What a header says of its orbitals."""

    orbitals: int
    lz: Sequence[int]
    has_k_points: bool


class Reading(NamedTuple):
    """Every integral up to fourfold symmetry, and any reason to doubt this reading."""

    integrals: Integrals
    doubt: str = ""


def fold_of(symmetry: object) -> int | None:
    """4 or 8, however it is spelt, or None to decide from the file."""
    word = re.sub(r"[-_ ]?fold$", "", str("auto" if symmetry is None else symmetry).lower())
    if word not in _FOLDS:
        raise ValueError(f"symmetry must be 4, 8, 'fourfold' or 'eightfold', not {symmetry!r:.60}")
    return _FOLDS[word]


def canonical(indices: Indices) -> Indices:
    """One of the four orders of the indices that always give the same integral."""
    i, j, k, m = indices
    return max((i, j, k, m), (k, m, i, j), (j, i, m, k), (m, k, j, i))


def partner(indices: Indices) -> Indices:
    i, j, k, m = indices
    return canonical((i, j, m, k))


def same_value(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-7, abs_tol=1e-8)


def unequal_partners(listed: Integrals) -> list[Indices]:
    return [key for key, x in listed.items() if not same_value(x, listed.get(partner(key), x))]


def complete(listed: Integrals, labels: Labels, fold: int | None) -> Reading:
    """Fill in what the symmetry implies. Without a `fold`, the file has to show it."""
    if fold is not None:
        return Reading(listed if fold == 4 else _eightfold(listed))
    floor = _ROUNDING * max((abs(x) for key, x in listed.items() if all(key)), default=0.0)
    present = [key for key, x in listed.items() if all(key) and abs(x) > floor]
    if any(labels.lz) and len(labels.lz) == labels.orbitals:

        def conserves(key: Indices) -> bool:
            return not sum(m * n for m, n in zip(labels.lz, _transfer(key, labels), strict=True))

        if all(map(conserves, present)):
            # Between orbitals of equal Lz the densities are real, and partners are equal.
            implied = {partner(key): listed[key] for key in present if conserves(partner(key))}
            return Reading({**implied, **listed})
    return _from_pattern(listed, present, labels)


def _eightfold(listed: Integrals) -> Integrals:
    integrals: dict[Indices, float] = {}
    for key, value in listed.items():
        integrals[partner(key)] = integrals.setdefault(key, value)
    return integrals


def _from_pattern(listed: Integrals, present: list[Indices], labels: Labels) -> Reading:
    """Fourfold if some conservation law allows what is listed, and forbids what is missing."""
    alone = [key for key in present if partner(key) not in listed]
    # Programs that use eightfold symmetry write i ≥ j and k ≥ l.
    crossed = [key for key in alone if key[2] < key[3]]
    unequal = unequal_partners(listed)
    forbidden = 0
    if crossed or unequal:
        allowed = _Lattice(_transfer(key, labels) for key in present)
        forbidden = sum(_transfer(partner(key), labels) not in allowed for key in alone)
    if unequal:
        doubt = (
            f"was read with fourfold symmetry, since {_text(unequal[0])} differs from "
            f"{_text(partner(unequal[0]))}, yet other integrals lack such a partner"
        )
        return Reading(listed, doubt if forbidden < len(alone) else "")
    if not alone:
        return Reading(_eightfold(listed))

    declared = any(labels.lz) or labels.has_k_points
    exchange = [key for key in crossed if key[:2] == (key[3], key[2])]
    # Exchange integrals alone show little: people write them as (ij|ji) in real orbitals too.
    scatters = len(exchange) < len(alone)
    twins = _has_equal_densities(listed, labels.orbitals)
    if forbidden == len(alone) and exchange and (labels.has_k_points or (scatters and twins)):
        return Reading(listed)
    hops = any(x and key[0] != key[1] and not key[2] for key, x in listed.items())
    if 2 * forbidden > len(alone) and ((scatters and exchange) or (twins and not hops)):
        against = f"it lists {_text(crossed[0])} and not {_text(partner(crossed[0]))}"
        against += ", as files in orbitals of definite momentum or Lz do"
    elif declared:
        against = "its header has SYMLZ or NPROP, which the integrals do not bear out"
    else:
        return Reading(_eightfold(listed))
    return Reading(_eightfold(listed), f"was read with eightfold symmetry, but {against}")


def _text(key: Indices) -> str:
    return "({} {}|{} {})".format(*key)


def _transfer(key: Indices, labels: Labels) -> tuple[int, ...]:
    """The electrons that an integral's term adds to each orbital."""
    change = [0] * labels.orbitals
    for index, sign in zip(key, (1, -1, 1, -1), strict=True):
        change[index - 1] += sign
    return tuple(change)


def _has_equal_densities(listed: Integrals, count: int) -> bool:
    """Whether two orbitals repel all others alike, as a complex orbital and its conjugate do."""
    orbitals = range(1, count + 1)
    rows = [[listed.get(canonical((i, i, k, k)), 0.0) for k in orbitals] for i in orbitals]
    return any(
        all(math.isclose(x, y, rel_tol=1e-4) for x, y in zip(one, other, strict=True))
        for one, other in combinations(rows, 2)
    )


class _Lattice:
    """The integer combinations of some transfers: all that their conservation laws allow."""

    def __init__(self, vectors: Iterable[Sequence[int]]) -> None:
        self._rows: dict[int, Sequence[int]] = {}
        for vector in dict.fromkeys(vectors):
            # Euclid's algorithm on each leading entry keeps the rows in echelon form.
            while any(vector := self._reduced(vector)):
                lead = next(place for place, entry in enumerate(vector) if entry)
                self._rows[lead], vector = vector, self._rows.get(lead, ())

    def _reduced(self, vector: Sequence[int]) -> Sequence[int]:
        for lead, row in sorted(self._rows.items()) if vector else ():
            if multiple := vector[lead] // row[lead]:
                vector = [x - multiple * y for x, y in zip(vector, row, strict=True)]
        return vector

    def __contains__(self, vector: Sequence[int]) -> bool:
        return not any(self._reduced(vector))
