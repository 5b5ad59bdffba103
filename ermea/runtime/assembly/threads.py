"""When BLAS may use more than one thread: only where matrices are large."""

from __future__ import annotations

from contextlib import AbstractContextManager

from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.resources import threads_if

_MANY_STATES = 8192
_MANY_UNKNOWNS = 200_000


def threads_for_states(state_count: int) -> AbstractContextManager[object]:
    return threads_if(state_count >= _MANY_STATES)


def threads_for(space: KeptSpace) -> AbstractContextManager[object]:
    large = space.spectrum.state_count >= _MANY_STATES
    return threads_if(large or space.unknowns > _MANY_UNKNOWNS)
