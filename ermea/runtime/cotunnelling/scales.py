"""How fast cotunnelling is, what it acts on, and in which steps to get it more exactly."""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED, SUM_ROUNDING
from ermea.runtime.truncation.thresholds import choose_space

# The sum of the cubes of the sectors' sizes: where thresholds start, and the factor between two.
_CHEAP, _GROWTH = 1e6, 3.0
# In blockade, a current is far smaller than the terms that it is made of.
_MARGIN = 0.002
_LEFT_OUT = 0.03


def first_accuracy(tolerance: float) -> float:
    """That of the expansion, unless a trial asks for more. A few more nodes beat a second solve."""
    return float(np.clip(_MARGIN * tolerance, SUM_ROUNDING, CANCELLED))


def cotunnelling_rate(problem: Problem, space: KeptSpace) -> float:
    """About Γ²/2πΔ for one channel, where Δ is the least cost of another electron or hole."""
    couplings, odd = problem.couplings, space.by_sector(space.spectrum.charges.is_odd)
    other = space.cost[odd != odd[space.cost.argmin()]]
    gap = other.min() - space.cost.min() if len(other) else 0.0
    width = couplings.strength[couplings.particles != 0].max()
    return float(width**2 / (2 * np.pi * (gap + couplings.drive.push + width)))


def kept_space(problem: Problem, highest: float = np.inf) -> KeptSpace:
    """What the options let the terms act on, up to a cost."""
    options = problem.options
    fixed = problem.virtual_threshold if options.threshold is None else options.threshold
    return choose_space(problem, min(fixed, highest)).with_gap(options.gap)


def among(kept: KeptSpace, space: KeptSpace) -> Array:
    """For each pair of a space, whether a smaller one has it."""
    found = np.zeros(space.size, bool)
    found[kept.places_in(space)] = True
    return found


def virtual_weights(generator: Generator, x: Array) -> Array:
    """For each state, how strongly an electron or a hole leads there from σ."""
    space = generator.space
    populations, weights = np.abs(x[space.diagonal]), np.zeros(space.state_count)
    for source, target, _, link in generator.cut_links:
        if target is not None and generator.couplings.particles[link.ends.couplings].any():
            weights[target.states] += (
                np.square(np.abs(link.L)).sum(axis=1) @ populations[source.states]
            )
    return weights


def bulk_cost(space: KeptSpace, weights: Array) -> float:
    """The cost up to which the states hold nearly all of these weights."""
    order = np.argsort(space.cost)
    shares = np.cumsum(np.abs(weights[order]))
    return float(space.cost[order][np.searchsorted(shares, (1 - _LEFT_OUT) * shares[-1])])


def thresholds(space: KeptSpace, highest: float) -> list[float]:
    """Ascending, such that the terms take three times as long below each as below the last."""
    blocks = space.blocks.values()
    ranks = np.concatenate([np.arange(1.0, block.count + 1) for block in blocks])
    order = np.argsort(space.cost)
    costs, work = space.cost[order], np.cumsum((3 * ranks**2 * space.multiplicity)[order])
    # No threshold may divide a level.
    apart = np.flatnonzero(np.diff(costs) > 10 * space.ranking.resolution(costs[-1]))
    found, most = set(), work[-1] / _GROWTH
    while most > _CHEAP and len(fitting := apart[work[apart] <= most]):
        found.add(float(costs[fitting[-1]] + costs[fitting[-1] + 1]) / 2)
        most /= _GROWTH
    return [*sorted(found), highest]
