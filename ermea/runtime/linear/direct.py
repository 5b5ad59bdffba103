"""The direct solver: exact on small spaces, and the preconditioner on large ones."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.elimination import Elimination, Layer, Loss
from ermea.runtime.linear.selection import DIRECT_LIMIT, layer_of, select
from ermea.runtime.system import Array
from ermea.runtime.tolerances import (
    CANCELLED,
    DEFAULT_RTOL,
    FINEST_RTOL,
    HALF_THE_DIGITS,
    NEGLIGIBLE,
    NOISE,
    RESOLUTION,
)

USUAL_JUMPS = 20.0
"""A system without slow modes relaxes within about this many jumps."""

# Every state is given this decay, relative to the fastest rate. It picks the long-time limit
# where there are several steady states, and is the smallest rate that the solver resolves.
_FAINTEST_RATE = NOISE * NEGLIGIBLE
# The same with dark states, where rounding blurs every rate by 1e-16 of the fastest.
_DARK_RATE = HALF_THE_DIGITS
# Rounding cannot tell relaxation that takes more jumps than this from none.
_DARK_JUMPS = 1e13
_LEAST_TRUST = CANCELLED
_STUCK = RESOLUTION**2 / 10
_SMALLEST_LAYER = 40


def _leading_to(goals: Array, jumps: Array) -> Array:
    """Which states some chain of jumps[to, from] takes to a goal."""
    found, newest = goals.copy(), goals
    while newest.any():
        newest = jumps[newest].any(axis=0) & ~found
        found |= newest
    return found


class DirectSolver:
    """An inverse of K, with one population in each subspace pinned to make it regular.

    That is the largest of the `likely` populations. With `reflect`, jumps out of the space do not
    happen, and K keeps the trace. With `damping`, it is K less that rate.
    """

    def __init__(
        self,
        generator: Generator,
        *,
        reflect: bool = False,
        exact: bool = False,
        likely: Array | None = None,
        damping: float = 0.0,
    ) -> None:
        self.generator, self._reflect, self._least_damping = generator, reflect, damping
        space = generator.space
        self._fastest = float(max(np.abs(generator.decay).max(), generator.couplings.strongest))
        self.cut_off = self._cut_off_states() | space.subspaces.empty
        lively = ~(self.cut_off[space.row] | self.cut_off[space.column])
        allowed = space.allowed & (lively | (space.row == space.column))
        self._chosen, self._fast = select(generator, allowed, self._fastest, everything=exact)
        self.exact = self._fast is None
        self._is_population = (space.row == space.column)[self._chosen]
        self._populations = np.flatnonzero(self._is_population)
        self._leak = np.zeros(len(self._chosen)) if reflect else generator.leak[self._chosen]
        self._leak[self._populations[self.cut_off]] += self._fastest
        self._assemble()
        self.has_dark_states = False
        self.damped = False
        """Whether dark states would fill, so that every state is given a decay to stop them."""
        self._members = (
            space.subspaces.of_state[space.row[self._chosen]] == np.c_[: space.subspaces.count]
        )
        self._factorise(self._likeliest(space.ground_level if likely is None else likely))
        weights = np.abs(self._pinned[self._populations])
        if self._elimination.cancelled or weights.max() > 1e3:
            self._factorise(self._likeliest(weights))
        self.cancelled = self._elimination.cancelled
        """Whether some rate may be lost in the rounding of larger ones."""
        if self.cancelled and not damping:
            self._look_for_dark_states()
        self.trust = self._trust()
        """An iteration must reduce its residual by this factor, for slow modes to show in it."""

    def _trust(self) -> float:
        if self._fast is None:
            return 1.0
        if self._fast.hide_slow_modes:
            return _LEAST_TRUST
        # Beside a slow rate, even what the fast coherences add to it may be large.
        jumps = self._jumps_to_relax(self._flux() + 1 / self.generator.space.state_count)
        return max((USUAL_JUMPS / max(USUAL_JUMPS, jumps)) ** 3, _LEAST_TRUST)

    def _flux(self) -> Array:
        """The share of each state in all jumps."""
        flux = np.abs(self.generator.decay * self._pinned[self._populations])
        shares: Array = flux / (flux.sum() or 1.0)
        return shares

    def _jumps_to_relax(self, populations: Array) -> float:
        start = np.zeros(len(self._chosen))
        start[self._populations] = populations
        with np.errstate(all="ignore"):
            times = self._solve_unpinned(start)[self._populations]
            return float(np.abs(self.generator.decay * times).sum())

    def _look_for_dark_states(self) -> None:
        space = self.generator.space
        self.has_dark_states = not self._jumps_to_relax(np.ones(space.state_count)) < _DARK_JUMPS
        fed = not self._jumps_to_relax(self._flux() + space.ground_level) < _DARK_JUMPS
        if self.has_dark_states and fed:
            self.damped = True
            self._factorise(self._pins)

    def is_stuck(self, states: Array) -> bool:
        """Whether some of these take so long to relax that the faintest rate has a say."""
        jumps = self._jumps_to_relax((states & ~self.cut_off).astype(float))
        return not jumps * _FAINTEST_RATE < NOISE

    def _likeliest(self, populations: Array) -> Array:
        """The unknown to pin in each subspace."""
        eligible = self._members[:, self._populations] & ~self.cut_off
        pins: Array = self._populations[np.where(eligible, populations, -np.inf).argmax(axis=1)]
        return pins

    def _filling(self, x: Array) -> Array:
        """For each chosen unknown, the trace of its subspace over that which belongs there."""
        traces = self._members[:, self._populations] @ x[self._populations]
        filling: Array = traces / self.generator.space.subspaces.traces @ self._members
        return filling

    def _cut_off_states(self) -> Array:
        """High states that the band's edges leave without a way down, and no real jump fills.

        Coherences still touch them, and would fill them given all eternity.
        """
        generator, space = self.generator, self.generator.space
        high = space.cost > space.cost.min() + space.ranking.longest_fall
        if not space.has_coherences or not high.any():
            return np.zeros(space.state_count, bool)
        jumps = np.zeros((space.state_count,) * 2, bool)
        for piece in generator.pieces(space.diagonal):
            jumps[piece.rows, piece.columns] |= piece.values > _STUCK * self._fastest
        stuck = ~_leading_to(~high, jumps)
        if jumps[stuck][:, ~stuck].any():
            solver = DirectSolver(generator.among_populations(), reflect=self._reflect)
            stuck = ~_leading_to(~high | (np.abs(solver.steady_state()) >= _STUCK), jumps)
        return stuck

    def _assemble(self) -> None:
        """Sort the elements into layers, which only touch their neighbours."""
        space = self.generator.space
        layers = layer_of(self.generator, self._chosen)
        edges = [0]
        for start in np.flatnonzero(np.diff(layers)) + 1:
            if start - edges[-1] >= _SMALLEST_LAYER:
                edges.append(int(start))
        edges.append(len(layers))
        self._spans = [slice(*span) for span in pairwise(edges)]
        sizes = np.diff(edges)
        self._parts = {
            (i, j): np.zeros((sizes[i], sizes[j]))
            for i, j in np.ndindex(len(sizes), len(sizes))
            if abs(i - j) <= 1
        }
        layer = np.repeat(np.arange(len(sizes)), sizes)

        def locate(span: slice) -> tuple[int, slice]:
            k = int(layer[span.start])
            return k, slice(span.start - edges[k], span.stop - edges[k])

        for piece in self.generator.pieces(self._chosen):
            (i, rows), (j, columns) = locate(piece.rows), locate(piece.columns)
            self._parts[i, j][rows, columns] += piece.values
        if self._fast is not None:
            for block in space.blocks.values():
                places = self._populations[block.states]
                k = int(layer[places[0]])
                within = places - edges[k]
                self._parts[k, k][np.ix_(within, within)] += block.dense(
                    self._fast.mixing[block.pairs]
                )

    def _factorise(self, pins: Array) -> None:
        self._pins = pins
        faintest = self._fastest * (_DARK_RATE if self.damped else _FAINTEST_RATE)
        self._damping = max(faintest, self._least_damping)
        parts = dict(self._parts)
        self._into_pin, from_pin = np.zeros((2, len(self._chosen)))
        for i, j in self._parts:
            rows, columns = (
                pins[(span.start <= pins) & (pins < span.stop)] - span.start
                for span in (self._spans[i], self._spans[j])
            )
            if len(rows) or len(columns):
                part = parts[i, j] = parts[i, j].copy()
                self._into_pin[self._spans[j]] += part[rows].sum(axis=0)
                part[rows] = 0
                from_pin[self._spans[i]] += part[:, columns].sum(axis=1)
                part[:, columns] = 0
        self._into_pin[pins] = 0
        self._drain = self._leak + self._damping * self._is_population
        rate = self._drain + self._into_pin
        size = np.abs(self._drain) + np.abs(self._into_pin)
        rate[pins] = size[pins] = self._fastest
        chain = [
            Layer(
                parts[k, k] - self._damping * np.eye(span.stop - span.start),
                self._is_population[span],
                Loss(rate[span], size[span]),
                parts.get((k + 1, k)),
                parts.get((k, k + 1)),
            )
            for k, span in enumerate(self._spans)
        ]
        self._elimination = Elimination(chain)
        self._pinned = self._solve_unpinned(-from_pin)
        self._pinned[pins] = 1

    def _solve_unpinned(self, b: Array) -> Array:
        b = b.copy()
        b[self._pins] = b[self._populations[self.cut_off]] = 0
        x = self._elimination.solve(b)
        x[self._populations[self.cut_off]] = 0
        return x

    def _relax(self, x: Array) -> Array:
        """−K⁻¹x: the time spent in each state, starting from x."""
        before_pin = self._solve_unpinned(-x)
        arriving = x[self._pins] + (self._members * self._into_pin) @ before_pin
        pinned = self._members * self._pinned
        relaxed: Array = before_pin + (pinned.T / (pinned @ self._drain)) @ arriving
        return relaxed

    def steady_state(self) -> Array:
        """Of the eigenvectors that the ground level reaches, the one that decays most slowly."""
        x = np.zeros(len(self._chosen))
        x[self._populations] = self.generator.space.ground_level
        tolerance = FINEST_RTOL if self.exact else DEFAULT_RTOL
        power = None
        # Without a leak one step reaches the limit, and more would only magnify rounding.
        leaks = self._leak[self._populations[~self.cut_off]].any() and not self.damped
        for step in range(100 if leaks else 2):
            # Under a strong leak the iteration crawls. Squaring the inverse then doubles its pace.
            if step >= 40 and len(x) <= 2 * DIRECT_LIMIT:
                power = self._relax(np.eye(len(x))) if power is None else power @ power
                power /= (self._members * np.abs(power).max(axis=0)).max(axis=1) @ self._members
            previous, x = x, self._relax(x) if power is None else power @ x
            x /= self._filling(x)
            weight, change = np.abs(x[self._populations]), np.abs(x - previous)[self._populations]
            if (change <= tolerance * weight + NEGLIGIBLE).all():
                break
        if leaks and self.exact and not np.abs(x - previous).max() < 10 * tolerance:
            raise ConvergenceError(
                "the truncated generator has no single slowest mode: raise the threshold"
            )
        state = np.zeros(self.generator.space.size)
        state[self._chosen] = x
        return state

    def relaxed(self, state: Array) -> Array:
        """A steady state after one more step of the iteration that found it."""
        x, later = self._relax(state[self._chosen]), np.zeros(len(state))
        later[self._chosen] = x / self._filling(x)
        return later

    def solve_traceless(self, b: Array) -> Array:
        """The x with K x = b, where both have the trace 0 in each subspace."""
        if self._fast is None:
            x = np.zeros(len(b))
        elif self._fast.between_jumps is not None:
            return self._in_two_stages(b, self._fast.between_jumps.solve(b))
        else:
            factor = self._fast.inverse_frequency
            x = factor.real * b + factor.imag * b[self.generator.space.transposed]
        slow = self._solve_unpinned(b[self._chosen])
        x[self._chosen] = slow - self._filling(slow) / self._filling(self._pinned) * self._pinned
        return x

    def _in_two_stages(self, b: Array, x: Array) -> Array:
        """Eliminate for what a first guess leaves of b."""
        x[self.generator.space.diagonal[self.cut_off]] = 0
        slow = x[self._chosen] + self._solve_unpinned((b - self.generator.apply(x))[self._chosen])
        x[self._chosen] = slow - self._filling(slow) / self._filling(self._pinned) * self._pinned
        return x


class BorrowedSolver:
    """The solver of a larger space as a preconditioner, which saves a factorisation."""

    exact = False

    def __init__(self, larger: DirectSolver, generator: Generator) -> None:
        self._larger, self._space = larger, generator.space
        self._places = generator.space.places_in(larger.generator.space)
        self.has_dark_states = larger.has_dark_states
        self.trust, self.cancelled = larger.trust, larger.cancelled
        state = larger.steady_state()[self._places]
        filling = self._space.subspaces.filling(state)
        self.mismatch = float(np.abs(filling - 1).max())
        """How much of the larger space's steady state lies outside this one."""
        self._state: Array = state / np.where(filling, filling, 1.0)

    def steady_state(self) -> Array:
        return self._state

    def solve_traceless(self, b: Array) -> Array:
        padded = np.zeros(self._larger.generator.space.size)
        padded[self._places] = b
        x: Array = self._larger.solve_traceless(padded)[self._places]
        x -= self._space.subspaces.filling(x) * self._state
        return x
