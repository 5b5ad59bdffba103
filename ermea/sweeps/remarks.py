"""Errors and warnings as values that travel between processes, and their text in a result."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from ermea.runtime import errors
from ermea.runtime.system import Array

KNOWN_KINDS: Set[type[Exception]] = {
    ArithmeticError,
    FloatingPointError,
    MemoryError,
    OverflowError,
    RuntimeError,
    ValueError,
    ZeroDivisionError,
    errors.ConvergenceError,
    errors.TooLargeError,
    errors.ErmeaWarning,
    errors.ConvergenceWarning,
    errors.CutoffWarning,
    errors.FailedPointsWarning,
    errors.KondoWarning,
    errors.NarrowWindowWarning,
    errors.NegativePopulationWarning,
    errors.SeveralSteadyStatesWarning,
    errors.StrongCouplingWarning,
}
"""The classes that every process has, and the only ones that a name in a file can stand for."""

_KIND_NAMED = {kind.__name__: kind for kind in KNOWN_KINDS}
_NEXT_WARNING = re.compile(r"\n(?=\w+Warning: )")


class Remark(NamedTuple):
    """Why a point failed, or a doubt about its result."""

    kind: type[Exception] | None
    """None if the class is not a known one. Then the text begins with its name."""

    text: str

    @classmethod
    def of(cls, error: Exception) -> Remark:
        if type(error) in KNOWN_KINDS:
            return cls(type(error), str(error))
        if isinstance(error, MemoryError):  # NumPy raises a private subclass.
            return cls(MemoryError, str(error))
        return cls(None, f"{type(error).__name__}: {error}")

    def __str__(self) -> str:
        return self.text if self.kind is None else f"{self.kind.__name__}: {self.text}"


Message = tuple[Remark, ...]
"""A point's entry under `failure`, which has one remark at most, or under `warning`."""


def message_text(message: Message) -> str:
    """A message as the dataset and the files hold it."""
    return "\n".join(map(str, message))


def read_message(stored: str) -> Message:
    """The message that a file holds as this text."""
    return tuple(map(_read_remark, _NEXT_WARNING.split(stored))) if stored else ()


def _read_remark(stored: str) -> Remark:
    name, colon, text = stored.partition(": ")
    kind = _KIND_NAMED.get(name)
    return Remark(kind, text) if kind and colon else Remark(None, stored)


class Messages:
    """A message for each point of a sweep. Equal ones are held once."""

    def __init__(self, size: int, initial: Message = ()) -> None:
        self._codes: dict[Message, int] = {(): 0}
        self._code_at = np.full(size, self._code(initial), np.int64)

    @classmethod
    def read(cls, stored: Iterable[str]) -> Messages:
        """From the texts of a finished sweep."""
        texts = list(stored)
        messages = cls(len(texts))
        codes = {text: messages._code(read_message(text)) for text in set(texts)}
        messages._code_at[:] = [codes[text] for text in texts]
        return messages

    def put(self, indices: Array, by_row: Mapping[int, Message]) -> None:
        """Set the messages of some points. Those without a row in `by_row` have none."""
        self._code_at[indices] = 0
        self._code_at[indices[list(by_row)]] = [self._code(x) for x in by_row.values()]

    def count(self) -> int:
        """How many points have a message."""
        return int(np.count_nonzero(self._code_at))

    def distinct(self) -> Iterator[tuple[Message, int, int]]:
        """Each message with its first point and its number of points, earliest first."""
        messages, points = list(self._codes), np.flatnonzero(self._code_at)
        codes, first, counts = np.unique(
            self._code_at[points], return_index=True, return_counts=True
        )
        for k in np.argsort(first):
            yield messages[codes[k]], int(points[first[k]]), int(counts[k])

    def texts(self) -> Array:
        return np.array([message_text(message) for message in self._codes], object)[self._code_at]

    def _code(self, message: Message) -> int:
        return self._codes.setdefault(message, len(self._codes))
