"""Coherences that the Lamb shift feeds at any height.

Where the LσL† term holds S(w1) − S(w2), a low state feeds coherences in clusters that no real
jump reaches, and a low coherence feeds populations there, of either sign. Little trace goes with
that, so the leak misses it, yet it moves populations and currents.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.products import gain_block
from ermea.runtime.assembly.space import Space
from ermea.runtime.explicit import apply_kernel
from ermea.runtime.linear.steady import Solution
from ermea.runtime.truncation.forecast import Profile

# What fainter elements of σ feed this way is small beside what they leak.
_SOURCES = 200


def shift_feeds_coherences(problem: Problem) -> bool:
    """Try the kernel on one state that jumps to two others, through a bath without rates."""
    kernel = problem.kernel
    if kernel.secular or not problem.options.lamb_shift or not problem.options.window:
        return False
    unit = problem.links.strength.max()
    operator, sigma = np.zeros((2, 3, 3))
    operator[1:, 0] = sigma[0, 0] = 1
    energies = unit * np.array([0.0, 1.0, 1.3])
    try:
        change = apply_kernel(
            kernel, energies, operator, np.zeros_like, np.negative, sigma, problem.links.params
        )
    except ValueError:
        return True
    return not abs(change[1, 2]) <= 1e-12 * unit


def virtual_flux(problem: Problem, solution: Solution) -> Profile:
    """The flux that this feed stirs up above each cost. Every state has to be known."""
    generator, landscape = solution.generator, problem.landscape
    whole = Space(landscape, landscape.all_states, problem.gap, generator.space.folded)
    sigma = generator.space.unpack(solution.x)
    faintest = max(np.sort(np.abs(sigma))[-_SOURCES:][0], 1e-300)
    half = np.zeros(whole.size, complex)
    for source in generator.space.blocks.values():
        chosen = np.flatnonzero(np.abs(sigma[source.pairs]) >= faintest)
        if not len(chosen):
            continue
        b, d = source.row[chosen], source.column[chosen]
        copies = whole.link_copies(source.sector)
        for link in problem.links.leaving(source.sector, b[-1] + 1, coherent=True, copies=copies):
            target = whole.blocks[whole.home(link.target)]
            with np.errstate(all="ignore"):
                gain = gain_block(
                    problem.kernel.gain_elements, link, target.row, target.column, b, d
                )
            half[target.pairs] += gain @ sigma[source.pairs][chosen]
    feed = np.abs(half + half[whole.transposed].conj()) * whole.allowed
    # A coherence is its feed over its frequency, and moves populations at about this rate.
    coupling = problem.links.strength.max() / 2
    stirred = coupling * feed / np.maximum(np.abs(whole.splitting), 1e-3 * coupling)
    return Profile.of(whole, np.where(whole.row == whole.column, feed, stirred), 0.0, np.inf)
