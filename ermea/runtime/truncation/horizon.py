"""The error of a truncation, from a look beyond the threshold.

The leak ν_c says nothing of how long the system stays in the states that it leaks to. So the
equation is set up again on a larger space, the horizon, which holds every state that a lead can
reach from a kept one. A rough solve there shows how the answer would change.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.landscape import Counts
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import Space, cluster_edges
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.accuracy import Yardstick, by_lead
from ermea.runtime.linear.direct import USUAL_JUMPS, DirectSolver
from ermea.runtime.linear.steady import Solution, refine
from ermea.runtime.system import Array
from ermea.runtime.truncation.forecast import Profile
from ermea.runtime.truncation.virtual_feed import shift_feeds_coherences

SAFETY = 2.0
"""The estimate is this many times the change that the horizon shows."""

_SEEN_WHOLE = 256
_FEWEST_STATES = 64
_MOST_UNKNOWNS = 2_000_000
# A state beyond the horizon may live at least this many times longer than its channel allows.
_LIFETIME_FACTOR = 10.0
_MOST_UNSEEN = 1.5
_CORRECTION_STEPS = 20


@dataclass(frozen=True)
class Estimate:
    """The relative error of a solution, in two parts, and the better state on the horizon."""

    truncation: float
    """What a higher threshold removes."""

    floor: float
    """What it does not: rounding, the iteration, quadrature over states that are not computed."""

    space: Space
    x: Array
    profile: Profile | None = None

    quadrature: float = 0.0
    """The quadrature's part of the floor."""

    @property
    def error(self) -> float:
        return self.truncation + self.floor


class Extent(NamedTuple):
    """The cost that a horizon goes up to."""

    limit: float

    unseen: str = ""
    """If kept states may feed coherences beyond it: which, and what to do about it."""


_WIDE_CLUSTERS = "Coherences with high states are too many to include: set or narrow `window`."
_SHIFT_FED = (
    "This equation's Lamb shift feeds coherences among states at any height, which are too many "
    "to include: pass lamb_shift=False, or use an equation whose LσL† term has no shift."
)


def near_extent(problem: Problem, threshold: float, share: float = 1.0) -> Extent:
    """As far as real jumps go, or a `share` of that, even if it cuts through kept clusters."""
    landscape = problem.landscape
    limit = threshold + share * problem.look_ahead
    if landscape.spectrum.complete:
        costs = landscape.all_costs
        if len(costs) - 1 <= _SEEN_WHOLE:
            return Extent(np.inf)
        fewest = max(_FEWEST_STATES, sum(problem.kept_states(threshold).values()) + 1)
        limit = max(limit, landscape.just_above(costs[min(fewest, len(costs) - 1)]))
    return Extent(limit, _WIDE_CLUSTERS)


def horizon_extent(problem: Problem, threshold: float, share: float = 1.0) -> Extent:
    """`near_extent`, and beyond it what coherences reach, if that can be afforded."""
    landscape, near = problem.landscape, near_extent(problem, threshold, share)
    spectrum = landscape.spectrum
    if spectrum.complete:
        tops = []
        for sector, count in problem.kept_states(threshold).items():
            edges = cluster_edges(spectrum.energies(sector), problem.gap)
            tops.append(landscape.costs(sector)[edges[np.searchsorted(edges, count)] - 1])
        whole_clusters = max(near.limit, landscape.just_above(max(tops)))
        if problem.unknowns(landscape.below(whole_clusters)) <= _MOST_UNKNOWNS:
            return Extent(np.inf if problem.gap == np.inf else whole_clusters)
        return near
    shift_fed = shift_feeds_coherences(problem)
    affordable = sum(count**2 for count in landscape.all_states.values()) <= _MOST_UNKNOWNS
    if affordable and (shift_fed or problem.gap == np.inf):
        return Extent(np.inf)
    return near._replace(unseen=_SHIFT_FED) if shift_fed else near


class Horizon:
    """The equation on the states below `limit`, where jumps to still higher ones bounce back."""

    def __init__(self, problem: Problem, extent: Extent) -> None:
        self.problem, (self.limit, self.unseen) = problem, extent
        self.counts: Counts = problem.landscape.below(self.limit)

    @cached_property
    def generator(self) -> Generator:
        return self.problem.generator(self.counts, whole_loss=True)

    @cached_property
    def solver(self) -> DirectSolver:
        return DirectSolver(self.generator, reflect=True)

    def _reflecting(self, x: Array, careful: bool = False) -> Array:
        generator, diagonal = self.generator, self.generator.space.diagonal
        change = generator.residual(x) if careful else generator.apply(x)
        change[diagonal] += generator.leak[diagonal] * x[diagonal]
        return change

    def assess(self, solution: Solution) -> Estimate:
        kept, generator = solution.generator, self.generator
        space = generator.space
        inside = kept.space.places_in(space)
        x = kept.space.carry(solution.x, space)
        residual = self._reflecting(x, careful=True)
        current_change: Array | float = 0.0
        if self.problem.virtual_threshold == np.inf:
            # Known without the rounding of the product, which a long-lived state would magnify.
            returned = np.where(space.row == space.column, generator.leak, 0)[inside]
            residual[inside] = (
                returned - kept.space.subspaces.mean(kept.leak, solution.x)
            ) * solution.x
        else:
            current_change = Yardstick(generator, x).currents - Yardstick(kept, solution.x).currents
        change, doubt = self._correction(x, residual)
        yardstick = Yardstick(generator, x + change)
        seen = yardstick.measure(change, current_change) + yardstick.measure(doubt)
        better = x + change
        unseen = self._beyond(better, yardstick, seen, solution)
        floor = float(yardstick.rounding) + solution.error
        quadrature = _quadrature_error(solution)
        floor += quadrature + self._dropped_coherences(solution)

        shares = np.abs(better) * yardstick.weights()
        shares[inside] = 0
        shares *= SAFETY * seen / (shares.sum() or 1.0)
        profile = Profile.of(space, shares, SAFETY * unseen, self.limit)
        return Estimate(SAFETY * (seen + unseen), floor, space, better, profile, quadrature)

    def _correction(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The change that makes x steady here, and the likely error of that change."""
        change = self.solver.solve_traceless(-residual)
        if self.solver.damped and self.solver.exact:
            change = self.solver.steady_state() - x
        if self.solver.exact:
            return change, np.zeros(len(x))
        weights = Yardstick(self.generator, x + change).weights()
        goal = 0.1 * float(np.linalg.norm(weights * change))
        return refine(self._reflecting, self.solver, change, weights, goal, _CORRECTION_STEPS)

    def _descent(self, x: Array) -> Array:
        """The change of x by a unit of flux that comes down from beyond the horizon."""
        space, filled = self.generator.space, ~self.solver.cut_off
        source = np.zeros(len(x))
        source[space.diagonal[filled & (space.cost >= np.quantile(space.cost[filled], 0.8))]] = 1
        source /= space.trace(source)
        return self.solver.solve_traceless(source - space.subspaces.filling(source) * x)

    def error_per_flux(self, x: Array) -> float:
        """The error that a unit of flux makes, if it comes down from beyond the horizon."""
        yardstick = Yardstick(self.generator, x)
        return yardstick.measure(self._descent(x)) + 1 / float(yardstick.scale.max())

    def _beyond(self, x: Array, yardstick: Yardstick, seen: float, solution: Solution) -> float:
        """What the states beyond the horizon may add, from the flux into them."""
        generator = self.generator
        flux = np.abs(generator.channel_leak @ x)
        if not flux.any():
            return 0.0
        # Where slow modes hold on to what comes down, those out of sight may be far slower still.
        descent, strength = self._descent(x), generator.links.strength
        jumps = np.abs(generator.decay * descent[generator.space.diagonal]).sum()
        lifetime = _LIFETIME_FACTOR * np.clip(jumps / USUAL_JUMPS, 1, 400) ** 5
        population = lifetime * (flux[strength > 0] / strength[strength > 0]).sum()
        currents = (by_lead(generator, flux) / yardstick.scale).max()
        trapped = flux.sum() * yardstick.measure(descent)
        # The flux beyond the horizon does as much harm as that which ends within it.
        within = abs(solution.eigenvalue) - flux.sum()
        share = flux.sum() / max(within, flux.sum() / _MOST_UNSEEN)
        return float(max(population + currents, trapped) + seen * share)

    def _dropped_coherences(self, solution: Solution) -> float:
        """A coherence with a state beyond the horizon is about the coupling over the gap."""
        if not self.unseen or self.problem.holds_every_state(self.counts):
            return 0.0
        space, horizon = solution.generator.space, self.generator.space
        is_open = np.full(space.state_count, self.unseen == _SHIFT_FED)
        for sector, block in space.blocks.items():
            larger = horizon.blocks[sector]
            if horizon.cost[larger.states][-1] + self.problem.gap >= self.limit:
                is_open[block.states][larger.edges[-2] :] = True
        weights = Yardstick(solution.generator, solution.x).weights()
        shares = np.abs(solution.x * weights)[space.diagonal] / (self.limit - space.cost)
        return float(self.generator.links.strength.sum() * shares[is_open].sum())


def _quadrature_error(solution: Solution) -> float:
    """How much the answer moves with a coarser quadrature over the states that are not computed."""
    fine, x = solution.generator, solution.x
    if fine.space.landscape.spectrum.complete:
        return 0.0
    rough = Generator(fine.links, fine.space, fine.virtual_threshold, rough=True)
    try:
        change = solution.respond(fine.apply(x) - rough.apply(x), rtol=0.05)
    except ConvergenceError:
        return 1.0
    yardstick = Yardstick(fine, x)
    return yardstick.measure(change, Yardstick(rough, x).currents - yardstick.currents)
