"""The error of a truncation, from a look beyond the threshold.

The leak ν_c says nothing of how long the system stays in the states that it leaks to. A rough
solve on the horizon does, by showing how the answer would change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.closed import ClosedEquation
from ermea.runtime.linear.direct import USUAL_JUMPS
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, refine
from ermea.runtime.system import Array
from ermea.runtime.truncation.forecast import Profile
from ermea.runtime.truncation.horizon import Horizon
from ermea.runtime.truncation.outlook import Unseen

# The estimate is this many times the change that the horizon shows.
_SAFETY = 2.0
# A state beyond the horizon may live at least this many times longer than its channel allows.
_LIFETIME_FACTOR = 10.0
_MOST_UNSEEN = 1.5
_CORRECTION_STEPS = 20


@dataclass(frozen=True)
class Estimate:
    """The relative error of a solution, in two parts, and a better state `x` on `space`."""

    truncation: float
    """What a higher threshold removes."""

    floor: float
    """What it does not: rounding, the iteration, quadrature over states that are not computed."""

    space: KeptSpace
    x: Array
    horizon: Horizon | None = None
    profile: Profile | None = None

    quadrature: float = 0.0
    """The quadrature's part of the floor."""


def estimate_on(horizon: Horizon, solution: Solution) -> Estimate:
    kept, equation, generator = solution.generator, horizon.equation, horizon.equation.generator
    space = generator.space
    inside = kept.space.places_in(space)
    x = kept.space.carry(solution.x, space)
    residual = equation.residual(x)
    current_change: Array | float = 0.0
    if kept.virtual_threshold == np.inf:
        # Known without the rounding of the product, which a long-lived state would magnify.
        returned = np.where(space.row == space.column, generator.leak, 0)[inside]
        loss = kept.space.subspaces.mean(kept.leak, solution.x)
        residual[inside] = (returned - loss) * solution.x
    else:
        current_change = ErrorNorm(generator, x).currents - ErrorNorm(kept, solution.x).currents
    change, doubt = _correction(equation, x, residual)
    better = x + change
    norm = ErrorNorm(generator, better)
    seen = norm.measure(change, current_change) + norm.measure(doubt)
    unseen = _beyond(equation, better, norm, seen, solution)
    quadrature = _quadrature_error(solution)
    floor = float(norm.rounding) + solution.error
    floor += quadrature + _dropped_coherences(horizon, solution)

    shares = np.abs(better) * norm.weights()
    shares[inside] = 0
    shares *= _SAFETY * seen / (shares.sum() or 1.0)
    profile = Profile.of(space, shares, _SAFETY * unseen, horizon.limit)
    return Estimate(_SAFETY * (seen + unseen), floor, space, better, horizon, profile, quadrature)


def error_per_flux(equation: ClosedEquation, x: Array) -> float:
    """The error that a unit of flux makes, if it comes down from beyond the horizon."""
    norm = ErrorNorm(equation.generator, x)
    return norm.measure(_descent(equation, x)) + 1 / float(norm.flux_scale.max())


def _correction(equation: ClosedEquation, x: Array, residual: Array) -> tuple[Array, Array]:
    """The change that makes x steady on the horizon, and the likely error of that change."""
    solver = equation.solver
    change = solver.solve_traceless(-residual)
    if solver.damped and solver.exact:
        change = solver.steady_state() - x
    if solver.exact:
        return change, np.zeros(len(x))
    weights = ErrorNorm(equation.generator, x + change).weights()
    goal = 0.1 * float(np.linalg.norm(weights * change))
    return refine(equation.apply, solver, change, weights, goal, _CORRECTION_STEPS)


def _descent(equation: ClosedEquation, x: Array) -> Array:
    """The change of x by a unit of flux that comes down from beyond the horizon."""
    space, filled = equation.generator.space, ~equation.solver.cut_off
    source = np.zeros(len(x))
    source[space.diagonal[filled & (space.cost >= np.quantile(space.cost[filled], 0.8))]] = 1
    source /= space.trace(source)
    return equation.solver.solve_traceless(source - space.subspaces.filling(source) * x)


def _beyond(
    equation: ClosedEquation, x: Array, norm: ErrorNorm, seen: float, solution: Solution
) -> float:
    """What the states beyond the horizon may add, from the flux into them."""
    generator, couplings = equation.generator, equation.generator.couplings
    flux = np.abs(generator.channel_leak @ x)
    if not flux.any():
        return 0.0
    # Where slow modes hold on to what comes down, those out of sight may be far slower still.
    descent, strength = _descent(equation, x), couplings.channel_strength
    jumps = np.abs(generator.decay * descent[generator.space.diagonal]).sum()
    lifetime = _LIFETIME_FACTOR * np.clip(jumps / USUAL_JUMPS, 1, 400) ** 5
    population = lifetime * (flux[strength > 0] / strength[strength > 0]).sum()
    currents = (couplings.channels_by_reservoir(flux) / norm.flux_scale).max()
    trapped = flux.sum() * norm.measure(descent)
    # The flux beyond the horizon does as much harm as that which ends within it.
    within = abs(solution.eigenvalue) - flux.sum()
    share = flux.sum() / max(within, flux.sum() / _MOST_UNSEEN)
    return float(max(population + currents, trapped) + seen * share)


def _dropped_coherences(horizon: Horizon, solution: Solution) -> float:
    """A coherence with a state beyond the horizon is about the coupling over the gap."""
    space, outer = solution.generator.space, horizon.equation.generator.space
    if not horizon.unseen or outer.is_whole:
        return 0.0
    is_open = np.full(space.state_count, horizon.unseen is Unseen.SHIFT_FED)
    for sector, block in space.blocks.items():
        larger = outer.blocks[sector]
        if outer.cost[larger.states][-1] + space.gap >= horizon.limit:
            is_open[block.states][larger.edges[-2] :] = True
    weights = ErrorNorm(solution.generator, solution.x).weights()
    shares = np.abs(solution.x * weights)[space.diagonal] / (horizon.limit - space.cost)
    return float(solution.generator.couplings.level_width * shares[is_open].sum())


def _quadrature_error(solution: Solution) -> float:
    """How much the answer moves with a coarser quadrature over the states that are not computed."""
    fine, x = solution.generator, solution.x
    if not fine.approximate:
        return 0.0
    rough = Generator(fine.links, fine.space, fine.virtual_threshold, rough=True)
    try:
        change = solution.respond(fine.apply(x) - rough.apply(x), rtol=0.05)
    except ConvergenceError:
        return 1.0
    norm = ErrorNorm(fine, x)
    return norm.measure(change, ErrorNorm(rough, x).currents - norm.currents)
