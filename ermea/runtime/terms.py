"""The algebra of normal-ordered terms that the runtime needs: order, adjoints, sizes and text."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations

import numpy as np

from ermea.runtime.charges import ChargeStep
from ermea.runtime.modes import Mode, Modes
from ermea.runtime.system import Array, JumpOperator, Term, real_if_possible
from ermea.runtime.tolerances import RESOLUTION


def ordered(term: Term, modes: Modes) -> tuple[Term, int]:
    """With ascending creators and descending annihilators, and the sign that this takes."""
    made, gone = term
    if len(made) < 2 and len(gone) < 2:
        return term, 1
    strings = ([mode for mode in side if modes.is_fermion[mode]] for side in (made, gone[::-1]))
    swaps = sum(i > j for string in strings for i, j in combinations(string, 2))
    return (tuple(sorted(made)), tuple(sorted(gone, reverse=True))), -1 if swaps % 2 else 1


def adjoint_of(term: Term) -> Term:
    return term[1][::-1], term[0][::-1]


def jump_operator(terms: Iterable[tuple[Term, complex]], modes: Modes) -> JumpOperator:
    """A sum of terms in the one form in which equal operators compare equal."""
    sums: dict[Term, complex] = defaultdict(complex)
    for term, value in terms:
        term, sign = ordered(term, modes)
        sums[term] += sign * value
    return JumpOperator(sorted((term, complex(value)) for term, value in sums.items() if value))


@lru_cache(maxsize=256)
def adjoint(operator: JumpOperator) -> JumpOperator:
    return JumpOperator(sorted((adjoint_of(term), value.conjugate()) for term, value in operator))


def adjoint_phase(operator: JumpOperator) -> complex | None:
    """The z in L† = z L, which is 1 if L is Hermitian; None if there is no such number."""
    own, other = defaultdict(complex, operator), defaultdict(complex, adjoint(operator))
    if not own:
        return 1.0
    largest = max(own, key=lambda term: abs(own[term]))
    phase = other[largest] / own[largest]
    mismatch = max(abs(other[term] - phase * own[term]) for term in {*own, *other})
    return phase if mismatch <= RESOLUTION * abs(own[largest]) else None


def is_hermitian(operator: JumpOperator) -> bool:
    phase = adjoint_phase(operator)
    return phase is not None and abs(phase - 1) <= RESOLUTION


@lru_cache(maxsize=256)
def step_of(operator: JumpOperator, modes: Modes) -> ChargeStep:
    """The charges are found so that all of its terms make the same one."""
    return modes.charges.step_of(*operator[0][0]) if operator else modes.charges.no_step


def is_linear(operator: JumpOperator, modes: Modes) -> bool:
    """Whether each term is one fermion's creator or annihilator."""
    sides = ((*made, *gone) for (made, gone), _ in operator)
    return all(len(factors) == 1 and modes.is_fermion[factors[0]] for factors in sides)


def amplitudes_of(operator: JumpOperator, modes: Modes) -> Array | None:
    """The V of an operator Σ V_m c_m, and None for any other."""
    if not is_linear(operator, modes) or any(made for (made, _), _ in operator):
        return None
    amplitudes = np.zeros(len(modes), complex)
    for (_, (mode,)), value in operator:
        amplitudes[mode] = value
    return real_if_possible(amplitudes)


@lru_cache(maxsize=256)
def norm_of(operator: JumpOperator, modes: Modes) -> float:
    """A bound on the largest singular value."""
    if is_linear(operator, modes):
        return math.hypot(*(abs(value) for _, value in operator))
    return sum(abs(value) * term_size(term, modes) for term, value in operator)


def powers(term: Term) -> dict[int, tuple[int, int]]:
    """How often each of its modes is among the creators, and among the annihilators."""
    made, gone = map(Counter, term)
    return {mode: (made[mode], gone[mode]) for mode in {*made, *gone}}


def term_size(term: Term, modes: Modes) -> float:
    """Its largest element."""
    if all(modes.is_fermion):
        return 1.0
    return math.prod(_largest(modes[mode], *both) for mode, both in powers(term).items())


@lru_cache(maxsize=256)
def _largest(mode: Mode, made: int, gone: int) -> float:
    return float(np.abs(mode.amplitudes(made, gone)).max())


def term_text(term: Term, modes: Modes) -> str:
    """A term as a user would write it."""
    made, gone = map(list, term)
    middle = []
    for mode in term[0]:
        if modes[mode].kind == "spin" and mode in gone:
            made.remove(mode)
            gone.remove(mode)
            middle.append(f"{modes[mode]}.z")
    factors = [
        *(f"{modes[m]}.plus" if modes[m].spin else f"Dagger({modes[m]})" for m in made),
        *middle,
        *(f"{modes[m]}.minus" if modes[m].spin else str(modes[m]) for m in gone),
    ]
    return "*".join(factors) or "the constant term"
