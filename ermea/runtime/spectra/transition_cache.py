"""The matrices of jump operators that a spectrum has computed, up to a size in bytes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from ermea.runtime.charges import Sector
from ermea.runtime.resources import GIB, memory_limit
from ermea.runtime.spectra.eigenstates import read_only
from ermea.runtime.spectra.spectrum import Transitions
from ermea.runtime.system import JumpOperator

_ENTRY_OVERHEAD = 1000


class TransitionKey(NamedTuple):
    """The arguments of `Spectrum.transitions`, but for the number of columns."""

    operator: JumpOperator
    source: Sector
    rough: bool
    gap: float


class TransitionCache:
    """What has gone unused for longest makes way."""

    def __init__(self) -> None:
        self._entries: OrderedDict[TransitionKey, Transitions] = OrderedDict()
        self._limit = min(2 * GIB, memory_limit() / 8)
        self.nbytes = 0

    def get(self, key: TransitionKey) -> Transitions | None:
        found = self._entries.get(key)
        if found is not None:
            self._entries.move_to_end(key)
        return found

    def put(self, key: TransitionKey, transitions: Transitions) -> None:
        self._drop(key)
        self._entries[key] = Transitions(*map(read_only, transitions))
        self.nbytes += transitions.matrix.nbytes + _ENTRY_OVERHEAD
        while self.nbytes > self._limit and len(self._entries) > 1:
            self._drop(next(iter(self._entries)))

    def drop_where(self, outdated: Callable[[TransitionKey], bool]) -> None:
        for key in list(filter(outdated, self._entries)):
            self._drop(key)

    def _drop(self, key: TransitionKey) -> None:
        if key in self._entries:
            self.nbytes -= self._entries.pop(key).matrix.nbytes + _ENTRY_OVERHEAD
