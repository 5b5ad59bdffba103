"""The normal order of one product of operators.

The factors are gathered by mode, and each mode's are multiplied out by its own algebra.
"""

from __future__ import annotations

import math
from collections import Counter
from functools import lru_cache
from itertools import combinations, product
from typing import TypeAlias

import sympy
from sympy import Expr, Poly

from ermea.symbolic.modes import AnyMode, ModeKind, Spin, known_sizes, mode_order, parts_of
from ermea.symbolic.operators import Action

Monomial = tuple[tuple[AnyMode, ...], tuple[AnyMode, ...]]
"""Creators in ascending order, then annihilators in descending order.

An oscillator or a spin may repeat. A spin's creator is S⁺ and its annihilator S⁻, but one of each
together stand for S_z, in the middle. A spin s stands at most 2s times on either side.
"""

Word = tuple[tuple[AnyMode, Action], ...]
"""Operators from left to right. A spin's are "plus", "minus" and "z"."""

Weight: TypeAlias = int | Expr

_Powers = dict[tuple[int, int], Weight]
"""An operator of one mode, by how often that is among the creators and among the annihilators."""

_Algebras = tuple[tuple[ModeKind, int], ...]
"""The kind of each mode, and its number of levels."""

_Z = sympy.Dummy("z")


def word_of(term: Monomial) -> Word:
    creators, annihilators = term
    middle: list[AnyMode] = []
    if Spin in map(type, creators):
        middle = [
            x for x in (Counter(creators) & Counter(annihilators)).elements() if type(x) is Spin
        ]
        creators, annihilators = (tuple(_without(side, middle)) for side in term)
    return (
        *[(mode, "plus") for mode in creators],
        *[(mode, "z") for mode in middle],
        *[(mode, "minus") for mode in annihilators],
    )


def _without(modes: tuple[AnyMode, ...], taken: list[AnyMode]) -> list[AnyMode]:
    rest = list(modes)
    for mode in taken:
        rest.remove(mode)
    return rest


def normal_terms(word: Word) -> list[tuple[Monomial, Weight]]:
    """The normal-ordered terms of a product, each with its rational weight."""
    if not word:
        return [(((), ()), 1)]
    factors, actions = zip(*word, strict=True)
    modes, ranks, algebras = _ranked(frozenset(factors))
    mode_at = modes.__getitem__
    return [
        ((tuple(map(mode_at, made)), tuple(map(mode_at, gone))), weight)
        for made, gone, weight in _ordered(tuple(map(ranks.get, factors)), actions, algebras)
    ]


@lru_cache(maxsize=4096)
def _ranked(given: frozenset[AnyMode]) -> tuple[list[AnyMode], dict[AnyMode, int], _Algebras]:
    """The modes in order, and the rank of each. An oscillator without a size may get one."""
    sizes = known_sizes(given)
    modes = sorted(given.difference(sizes), key=mode_order)
    ranks = {mode: modes.index(sizes.get(mode, mode)) for mode in given}
    return modes, ranks, tuple([parts_of(mode)[::2] for mode in modes])


@lru_cache(maxsize=4096)
def _ordered(
    ranks: tuple[int, ...], actions: tuple[Action, ...], algebras: _Algebras
) -> list[tuple[list[int], list[int], Weight]]:
    """With the rank of each mode in its place. A large model has few such patterns."""
    fermions = [rank for rank, (kind, _) in enumerate(algebras) if kind == "c"]
    string = [rank for rank in ranks if rank in fermions]
    gathering = sum(first > second for first, second in combinations(string, 2))
    factors = []
    for rank, (kind, levels) in enumerate(algebras):
        own = tuple(action for other, action in zip(ranks, actions, strict=True) if other == rank)
        result = _spin_product(own, levels) if kind == "spin" else _ladder_product(own, kind)
        factors.append(result.items())
    terms = []
    for choice in product(*factors):
        powers = [both for both, _ in choice]
        # Each fermion's annihilator moves to the right, past the operators of all later ones.
        nesting = sum(powers[i][1] * sum(powers[j]) for i, j in combinations(fermions, 2))
        creators, annihilators = (
            [rank for rank, both in enumerate(powers) for _ in range(both[side])] for side in (0, 1)
        )
        weight = (-1) ** (gathering + nesting) * math.prod(weight for _, weight in choice)
        terms.append((creators, annihilators[::-1], weight))
    return terms


def _ladder_product(actions: tuple[Action, ...], kind: ModeKind) -> _Powers:
    """By a a† = 1 ± a† a. A fermion's operators square to 0."""
    sign, most = (-1, 1) if kind == "c" else (1, len(actions))
    terms = Counter({(0, 0): 1})
    for action in actions:
        before, terms = terms, Counter()
        for (made, gone), weight in before.items():
            if max(made, gone) > most:
                continue
            if action == "minus":
                terms[made, gone + 1] += weight
                continue
            terms[made + 1, gone] += sign**gone * weight
            if gone:
                terms[made, gone - 1] += gone * weight
    return {both: weight for both, weight in terms.items() if weight and max(both) <= most}


@lru_cache(maxsize=4096)
def _spin_product(actions: tuple[Action, ...], levels: int) -> _Powers:
    """The product as S⁺^up f(S_z) S⁻^down, where `up` or `down` is 0."""
    s, z = sympy.Rational(levels - 1, 2), Poly(_Z, domain=sympy.QQ)
    minus_plus = (z + s + 1) * (s - z)
    up, middle, down = 0, z**0, 0
    for action in actions:
        if action == "z":
            middle *= z + down
        elif action == "plus" and down:
            middle, down = middle * minus_plus.shift(down - 1), down - 1
        elif action == "plus":
            middle, up = middle.shift(1), up + 1
        elif up:
            middle, up = (middle * minus_plus).shift(-1), up - 1
        else:
            down += 1
    # f matters only at the values of S_z that the whole step can start from.
    values = levels - up - down
    if middle.degree() >= values:
        middle %= math.prod((z + s - k for k in range(values)), start=z**0)
    return {(up + power, down + power): x for (power,), x in middle.terms() if x}
