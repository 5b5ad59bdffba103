"""From a threshold to a kept space, and from a cost to the next threshold."""

from __future__ import annotations

import logging

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.tolerances import RESOLUTION
from ermea.runtime.truncation.outlook import outlook

_log = logging.getLogger(__name__)


def choose_space(problem: Problem, threshold: float) -> KeptSpace:
    """The states that cost less than the threshold."""
    counts = problem.ranking.below(threshold)
    if not counts:
        raise ValueError(
            f"a threshold of {threshold:g} keeps no state: "
            f"the lowest cost χ = E − μ̄N is {problem.ranking.lowest_cost:.9g}"
        )
    space = problem.space(counts)
    if not space.is_whole:
        find_targets(problem, threshold)
    _log.info("choose: %d states below the threshold %.6g", space.kept, threshold)
    return space


def find_targets(problem: Problem, threshold: float) -> None:
    """Have the states computed that take most of the real jumps from below the threshold.

    Sums over the rest are done by quadrature, which needs rates that are smooth there.
    """
    problem.ranking.below(threshold + outlook(problem).look_ahead)


def first_threshold(problem: Problem) -> float:
    """One jump above the lowest level."""
    ranking, view = problem.ranking, outlook(problem)
    return np.inf if view.keeps_everything else view.rounded_up(ranking.lowest_cost + ranking.reach)


def threshold_above(problem: Problem, cost: float, fewest: int) -> float:
    """A threshold between two levels that keeps the states up to `cost`, and `fewest` at least."""
    ranking, spectrum = problem.ranking, problem.ranking.spectrum
    if cost == np.inf:
        return cost
    resolution = ranking.resolution(cost)
    step = (ranking.reach if np.isfinite(ranking.reach) else 1e9 * spectrum.resolution) / 8
    while True:
        limit = spectrum.free_limit(cost + step)
        costs = ranking.sorted_costs(limit)
        last = max(int(np.searchsorted(costs, cost + resolution)), fewest) - 1
        if len(costs) == spectrum.state_count:
            limit = np.inf
        costs = np.append(costs, limit)
        widths = resolution + RESOLUTION * np.abs(costs[last:-1] - cost)
        gaps = last + np.flatnonzero(np.diff(costs[last:]) > 10 * widths)
        if len(gaps):
            return float(costs[gaps[0]] + costs[gaps[0] + 1]) / 2
        if limit == np.inf:
            return limit
        step *= 1.5
