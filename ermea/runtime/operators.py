"""A user's operator in numbers, on the modes of any model.

An operator is a sympy expression, which the runtime cannot read. The layer above lends it a reader.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable

    from ermea.runtime.modes import Modes
    from ermea.runtime.parameters import Values
    from ermea.runtime.system import Polynomial, System

    Reader = Callable[[object, Modes, Values], Polynomial]

_reader: Reader


def set_reader(reader: Reader) -> None:
    global _reader
    _reader = reader


def bind_operator(operator: object, system: System) -> Polynomial:
    """Any polynomial in the modes' operators, with numbers for the parameters in it."""
    return _reader(operator, system.modes, system.params)
