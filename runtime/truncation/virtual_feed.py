"""Coherences that the Lamb shift feeds at any height.

Where the LσL† term holds S(w1) − S(w2), a low state feeds coherences in clusters that no real
jump reaches. They carry no trace, so the leak misses them, yet they decay and move populations.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.products import gain_block
from ermea.runtime.assembly.space import Space
from ermea.runtime.explicit import apply_kernel
from ermea.runtime.linear.steady import Solution
from ermea.runtime.truncation.forecast import Profile

# What fainter states feed this way is small beside what they leak.
_SOURCES = 48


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
    """The flux that these coherences stir up above each cost. Every state has to be known."""
    generator, landscape = solution.generator, problem.landscape
    whole = Space(landscape, landscape.all_states, problem.gap, generator.space.folded)
    populations = solution.x[generator.space.diagonal]
    faintest = np.sort(np.abs(populations))[-_SOURCES:][0]
    half = np.zeros(whole.size, complex)
    for source in generator.space.blocks.values():
        weights = populations[source.states]
        b = np.flatnonzero(np.abs(weights) >= faintest)
        if not len(b):
            continue
        copies = whole.link_copies(source.sector)
        for link in problem.links.leaving(source.sector, b[-1] + 1, coherent=True, copies=copies):
            target = whole.blocks[whole.home(link.target)]
            with np.errstate(all="ignore"):
                gain = gain_block(
                    problem.kernel.gain_elements, link, target.row, target.column, b, b
                )
            half[target.pairs] += gain @ weights[b]
    coupling = problem.links.strength.max() / 2
    source_size = np.abs(half + half[whole.transposed].conj()) * whole.allowed
    source_size[whole.diagonal] = 0
    coherences = source_size / np.maximum(np.abs(whole.splitting), 1e-3 * coupling)
    return Profile.of(whole, coupling * coherences, 0.0, np.inf)
