"""The error of a solution, but for the rounding that a slow mode magnifies."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.estimation.on_horizon import Estimate, error_per_flux, estimate_on
from ermea.runtime.estimation.virtual_feed import virtual_flux
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution
from ermea.runtime.truncation.horizon import Horizon, horizon_to, look_beyond
from ermea.runtime.truncation.outlook import Extent, outlook
from ermea.runtime.truncation.thresholds import threshold_above

_log = logging.getLogger(__name__)

_MINOR_SHARE = 0.2


def estimate_error(
    problem: Problem, threshold: float, solution: Solution, horizon: Horizon | None = None
) -> Estimate:
    """It finds a horizon if it is given none."""
    generator, x = solution.generator, solution.x
    if generator.space.is_whole:
        floor = solution.error + float(ErrorNorm(generator, x).rounding)
        estimate = Estimate(0.0, floor, generator.space, x)
    elif horizon is None and (quick := _from_nearby(problem, threshold, solution)):
        estimate = quick
    else:
        horizon = horizon or look_beyond(problem, threshold)
        with threads_for(horizon.equation.generator.space):
            estimate = _with_virtual_feed(problem, solution, horizon)
    _log.info("estimate: truncation %.2g, floor %.2g", estimate.truncation, estimate.floor)
    return estimate


def _from_nearby(problem: Problem, threshold: float, solution: Solution) -> Estimate | None:
    """Without a window the horizon holds every state. A large error shows on far fewer."""
    if problem.gap < np.inf:
        return None
    horizon = horizon_to(problem, outlook(problem).near_extent(threshold))
    with threads_for(horizon.equation.generator.space):
        estimate = estimate_on(horizon, solution)
    return estimate if estimate.floor <= _MINOR_SHARE * estimate.truncation else None


def _with_virtual_feed(problem: Problem, solution: Solution, horizon: Horizon) -> Estimate:
    """Add what the Lamb shift feeds beyond the horizon, which widens until that is small."""
    estimate = estimate_on(horizon, solution)
    if horizon.unseen or horizon.limit == np.inf or not outlook(problem).shift_feeds_coherences:
        return estimate
    flux = virtual_flux(problem, solution)
    sensitivity = error_per_flux(horizon.equation, estimate.x)
    allowance = _MINOR_SHARE * max(problem.options.tolerance, estimate.truncation)
    if sensitivity * flux.at(horizon.limit) > allowance:
        cost = flux.cost_for(allowance / sensitivity, horizon.limit, reach=0.0)
        horizon = horizon_to(problem, Extent(threshold_above(problem, cost, 1)))
        estimate = estimate_on(horizon, solution)
    beyond = sensitivity * flux.at(horizon.limit)
    return replace(estimate, truncation=estimate.truncation + float(beyond))
