"""A quick proof, from the terms alone, that H and the jumps share no symmetry.

A mode is reached if they generate every operator on it, which a symmetry then leaves alone. So it
commutes with each factor that multiplies a product of reached modes. Two independent combinations
of a mode's annihilator, creator and number, or of a spin's components, reach that mode too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ermea.runtime.modes import Modes
from ermea.runtime.system import JumpOperator, Term
from ermea.runtime.tolerances import SIZEABLE

_Direction = list[complex]
"""The coefficients of a mode's annihilator, number and creator."""

_POWERS = (0, 1), (1, 1), (1, 0)


def reaches_every_mode(operators: Sequence[JumpOperator], modes: Modes) -> bool:
    """If not, there may be a symmetry or none."""
    if modes.limits:
        # Projected modes have no factors. But if each can be emptied, all states lead to one.
        alone = [x[0][0][0] + x[0][0][1] for x in operators if len(x) == 1]
        emptied = {word[0] for word in alone if len(word) == 1}
        return len(emptied) == len(modes) and all(min(x.weights) >= 0 for x in modes.limits)
    hidden = set(range(len(modes)))
    while hidden:
        directions = defaultdict(list)
        for operator in operators:
            for mode, direction in _simple_factors(operator, hidden, modes):
                directions[mode].append(direction)
        reached = {mode for mode, found in directions.items() if _span_a_plane(found)}
        if not reached:
            return False
        hidden -= reached
    return True


def _simple_factors(
    operator: JumpOperator, hidden: set[int], modes: Modes
) -> Iterator[tuple[int, _Direction]]:
    """Those that are a direction of one hidden mode."""
    factors: dict[Term, list[tuple[Term, complex]]] = defaultdict(list)
    for (made, gone), value in operator:
        own = tuple(m for m in made if m in hidden), tuple(m for m in gone if m in hidden)
        if any(own):
            rest = (
                tuple(m for m in made if m not in hidden),
                tuple(m for m in gone if m not in hidden),
            )
            odd = [m in hidden for m in made + gone if modes.is_fermion[m]]
            factors[rest].append((own, -value if any(odd) and odd.index(True) % 2 else value))
    for terms in factors.values():
        used = {mode for (made, gone), _ in terms for mode in made + gone}
        powers = {(len(made), len(gone)): value for (made, gone), value in terms}
        if len(used) == 1 and powers.keys() <= set(_POWERS):
            yield used.pop(), [powers.get(key, 0) for key in _POWERS]


def _span_a_plane(directions: Sequence[_Direction]) -> bool:
    """With their adjoints, and by a clear margin."""
    if any(bool(lower) != bool(upper) and not number for lower, number, upper in directions):
        return True
    rows = np.array(directions)
    rows = np.vstack((rows, rows[:, ::-1].conj()))
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    return bool(np.linalg.svd(rows, compute_uv=False)[1] > SIZEABLE)
