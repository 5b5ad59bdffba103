"""The horizon: a larger space around the kept one, with every state that a real jump reaches.

The equation there is assembled first. The kept generator is cut from its sums, the linear solver
borrows its factorisation, and the error estimate solves it roughly.
"""

from __future__ import annotations

from typing import NamedTuple

from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.linear.closed import ClosedEquation
from ermea.runtime.truncation.outlook import Extent, Unseen, outlook

# After a near miss, a horizon that goes this part of the way is still far enough.
_FAR_ENOUGH = 0.7


class Horizon(NamedTuple):
    equation: ClosedEquation
    limit: float
    unseen: Unseen | None


def horizon_to(problem: Problem, extent: Extent) -> Horizon:
    space = problem.space(problem.ranking.below(extent.limit))
    with threads_for(space):
        return Horizon(ClosedEquation(assemble(problem, space, as_horizon=True)), *extent)


def look_beyond(problem: Problem, threshold: float, earlier: Horizon | None = None) -> Horizon:
    """The horizon of a threshold, which may be the `earlier` one."""
    extent = outlook(problem).extent
    if earlier is not None and earlier.limit >= extent(threshold, _FAR_ENOUGH).limit:
        return earlier
    return horizon_to(problem, extent(threshold))
