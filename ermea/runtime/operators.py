"""A user's operator in numbers, on the modes of any model.

An operator is a sympy expression, which the runtime cannot read. The layer above lends it a reader.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import combinations
from typing import TYPE_CHECKING

from ermea.runtime.tolerances import RESOLUTION

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from ermea.runtime.parameters import Values
    from ermea.runtime.system import Label, Polynomial, System, Term

    Reader = Callable[[object, Sequence[Label], Values], Polynomial]

_reader: Reader


def set_reader(reader: Reader) -> None:
    global _reader
    _reader = reader


def bind_operator(operator: object, system: System) -> Polynomial:
    """Any polynomial in `c` and `n`, with the values of the parameters in its coefficients."""
    return _reader(operator, system.labels, system.params)


def is_hermitian(operator: Polynomial) -> bool:
    asymmetry: dict[Term, complex] = defaultdict(complex)
    for (made, gone), value in zip(operator.terms, operator.coefficients, strict=True):
        swaps = sum(i > j for modes in (made, gone[::-1]) for i, j in combinations(modes, 2))
        left, right = tuple(sorted(made)), tuple(sorted(gone))
        asymmetry[left, right] += (-1) ** swaps * value
        asymmetry[right, left] -= (-1) ** swaps * value.conjugate()
    size = max(map(abs, operator.coefficients), default=0.0)
    return all(abs(value) <= RESOLUTION * size for value in asymmetry.values())


def mode_text(label: Label) -> str:
    return f"c({', '.join(map(repr, label))})"
