"""Coherences that the Lamb shift feeds at any height.

Where the LσL† term holds S(w1) − S(w2), a low state feeds coherences in clusters that no real
jump reaches, and a low coherence feeds populations there, of either sign. Little trace goes with
that, so the leak misses it, yet it moves populations and currents.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.products import gain_block
from ermea.runtime.linear.steady import Solution
from ermea.runtime.tolerances import SIZEABLE, UNDERFLOW
from ermea.runtime.truncation.forecast import Profile

# What fainter elements of σ feed this way is small beside what they leak.
_SOURCES = 200


def virtual_flux(problem: Problem, solution: Solution) -> Profile:
    """The flux that this feed stirs up above each cost. Every state has to be known."""
    generator = solution.generator
    whole = problem.space(problem.ranking.all_states)
    sigma = generator.space.unpack(solution.x)
    faintest = max(np.sort(np.abs(sigma))[-_SOURCES:][0], UNDERFLOW)
    half = np.zeros(whole.size, complex)
    for source in generator.space.blocks.values():
        chosen = np.flatnonzero(np.abs(sigma[source.pairs]) >= faintest)
        if not len(chosen):
            continue
        b, d = source.row[chosen], source.column[chosen]
        for link in problem.links.leaving(whole, source.sector, b[-1] + 1, coherent=True):
            target = whole.block_of(link.ends.target)
            assert target is not None
            with np.errstate(all="ignore"):
                gain = gain_block(link.kernel.gain_elements, link, target.row, target.column, b, d)
            half[target.pairs] += gain @ sigma[source.pairs][chosen]
    feed = np.abs(half + half[whole.transposed].conj()) * whole.allowed
    # A coherence is its feed over its frequency, and moves populations at about this rate.
    coupling = problem.couplings.strongest / 2
    stirred = coupling * feed / np.maximum(np.abs(whole.splitting), SIZEABLE * coupling)
    return Profile.of(whole, np.where(whole.row == whole.column, feed, stirred), 0.0, np.inf)
