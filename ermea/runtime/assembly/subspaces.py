"""How a steady state is spread over the subspaces that a symmetry keeps apart."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ermea.runtime.system import Array

if TYPE_CHECKING:
    from ermea.runtime.assembly.space import KeptSpace


class Subspaces:
    """Each keeps the trace that the lowest level gives it, and those that get none stay empty.

    Without a symmetry there is one, of trace 1. A value for each subspace is given as an array
    over the unknowns, or as one number if a single subspace is filled.
    """

    def __init__(self, space: KeptSpace) -> None:
        self._space, self.count = space, 1
        self.empty = np.zeros(space.state_count, bool)
        """For each state, whether it is in a subspace that stays empty."""
        self.of_state = np.zeros(space.state_count, int)
        """For each state, its number among the filled subspaces; 0 in an empty one."""
        self.traces: Array = np.ones(1)
        if space.spectrum.symmetry:
            traces = np.bincount(space.subspace, space.ground_level)
            self.empty = traces[space.subspace] == 0
            self.of_state = np.where(self.empty, 0, np.cumsum(traces > 0)[space.subspace] - 1)
            self.traces = traces[traces > 0]
            self.count = len(self.traces)

    def mean(self, functional: Array, x: Array) -> Array | float:
        """functional @ x within each subspace, over the trace that belongs there."""
        if self.count == 1:
            return float(functional @ x)
        return self._spread(self.of_state[self._space.row], functional * x)

    def filling(self, x: Array) -> Array | float:
        """The trace of x within each subspace, over the trace that belongs there."""
        if self.count == 1:
            return float(self._space.trace(x))
        return self._spread(self.of_state, x[self._space.diagonal])

    def _spread(self, owners: Array, values: Array) -> Array:
        sums = np.bincount(owners, values, self.count) / self.traces
        spread: Array = sums[self.of_state][self._space.row]
        return spread
