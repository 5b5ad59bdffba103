"""How much cotunnelling a solve of second order leaves out.

A rate equation on the states that matter is solved with the T-matrix rates of two jumps, and
without. So the estimate also sees cotunnelling that only frees a trapped state, or fills one
from which electrons go on one by one.
"""

from __future__ import annotations

from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.main_states import MainStates, main_states
from ermea.runtime.analysis.two_jumps import (
    Arrivals,
    arrivals,
    both_orders,
    damped_inverse,
    in_order,
    lead_couplings,
    through_known,
)
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.baths.rates import Rates
from ermea.runtime.couplings import Couplings
from ermea.runtime.system import Array
from ermea.runtime.tolerances import NEGLIGIBLE, RESOLUTION, UNDERFLOW

# In units of the temperature: the spread of a Fermi edge, where its tail ends, how far a
# resonance is cut off, and the bias of a linear response.
_SPREAD = np.pi / np.sqrt(3)
_TAIL = 12.0
_CUT = 2.0
_PROBE = 0.1

_NODES = 6


def cotunnelling_share(generator: Generator, x: Array, current: Array) -> float:
    """Beside the largest current, or in the linear response if none flows."""
    couplings = generator.couplings
    if not _can_conduct(couplings):
        return 0.0
    with np.errstate(all="ignore"):
        network = _Network(generator, x)
        leads = len(couplings.leads)
        if couplings.drive.is_on:
            sequential, added = network.currents(np.zeros(leads))
            if added.any():
                # Coherences that hold the current back do so to what is added too. In blockade
                # they carry a current of their own, which the fourth order takes away again.
                change = np.maximum(np.abs(added), np.abs(sequential + added - current))
                return min(_beside(added, sequential), _beside(change, current))
        sequential, added = network.currents(network.probe * np.linspace(1, -1, leads))
        return _beside(added, sequential) if added.any() else 0.0


def _beside(change: Array, current: Array) -> float:
    return float(np.abs(change).max() / np.abs(current).max())


def _can_conduct(couplings: Couplings) -> bool:
    """Whether an electron from one lead has anywhere else to go."""
    charges = couplings.charges
    leads = {each.reservoir for each in lead_couplings(couplings)}
    lost = any(x.norm and x.particles != charges.particles_in(x.step) for x in couplings.all)
    return len(leads) + lost > 1 and bool(leads)


class _Flow(NamedTuple):
    """One kind of process among the main states."""

    rates: Array
    """[f, i], from i to f."""

    counted: Array
    """The electrons that each lead brings in unit time, by state."""

    gross: Array
    """The same by their moduli."""

    def add(self, lead: int, particles: int, sources: Array | slice, rates: Array) -> None:
        """Count the electrons of jumps with these rates, from each source to any state."""
        total = rates.sum(axis=0)
        self.counted[lead, sources] += particles * total
        self.gross[lead, sources] += abs(particles) * total


class _Side(NamedTuple):
    """One direction of one lead."""

    lead: int
    rates: Rates

    def edge(self, bias: Array) -> float:
        """The energy that the system loses in a jump at the Fermi level."""
        return float(-self.rates.particles * (self.rates.mu + bias[self.lead]))

    def rate(self, w: Array, bias: Array) -> Array:
        return self.rates.rate(w + self.rates.particles * bias[self.lead])


class _Network:
    """The main states of a solve, and all the ways between them."""

    def __init__(self, generator: Generator, x: Array) -> None:
        couplings = self._couplings = generator.couplings
        self._leads = lead_couplings(couplings)
        self._baths = [x for x in couplings.all if x.norm and not x.particles]
        self._states: MainStates = main_states(generator, x, len(self._leads))
        ranking, chosen = self._states.ranking, self._states.chosen
        self._paths = list(arrivals(ranking, self._leads, chosen))
        self._bath_paths = list(arrivals(ranking, self._baths, chosen))
        self._sides = list(dict.fromkeys(_Side(x.reservoir, x.rates) for x in self._leads))
        self._side = np.array([self._sides.index(_Side(x.reservoir, x.rates)) for x in self._leads])
        unknown = {particles: _unknown_distance(generator, x, particles) for particles in (1, -1)}
        self._unknown = np.array([unknown[each.particles] for each in self._leads])
        width = max(np.square(x.norm) * x.rates.peak for x in self._leads)
        coldest = min(_temperature(side.rates) for side in self._sides)
        self._temperature = max(_temperature(side.rates) for side in self._sides)
        self._cut = max(_CUT * coldest, width)
        self.probe = _PROBE * (coldest or width)

    def currents(self, bias: Array) -> tuple[Array, Array]:
        """With more bias on the leads: their sequential currents, and what cotunnelling adds."""
        single, double = self._single_jumps(bias), self._double_jumps(bias)
        # A very slow return to the solved state settles what no rate does.
        restart = NEGLIGIBLE * self._couplings.strongest * self._states.populations[:, None]
        before = _stationary(single.rates + restart)
        after = _stationary(single.rates + double.rates + restart)
        sequential = single.counted @ before
        added = (single.counted + double.counted) @ after - sequential
        noise = RESOLUTION * (single.gross @ (before + after) + double.gross @ after)
        added[np.abs(added) <= noise + restart.max()] = 0
        return sequential, added

    def _no_flow(self) -> _Flow:
        count = len(self._states.populations)
        return _Flow(np.zeros((count, count)), *np.zeros((2, len(self._couplings.leads), count)))

    def _single_jumps(self, bias: Array) -> _Flow:
        flow, spectrum = self._no_flow(), self._states.ranking.spectrum
        chosen = {each.sector: each for each in self._states.chosen}
        lost = np.zeros(len(flow.rates))
        for couplings, paths in ((self._leads, self._paths), (self._baths, self._bath_paths)):
            for path in paths:
                elements, w = path.elements, path.w.copy()
                if target := chosen.get(path.sector):
                    elements = elements.astype(np.result_type(elements, target.rotation))
                    elements[target.own] = target.rotation.conj().T @ elements[target.own]
                    moved = spectrum.energies(path.sector)[target.own] - target.energies
                    w[target.own] += moved[:, None]
                rates = np.square(np.abs(elements))
                for k in set(path.coupling.tolist()):
                    each, columns = couplings[k], path.coupling == k
                    offset = each.particles * bias[each.reservoir] if each.particles else 0.0
                    rate = each.rates.rate(w[:, columns] + offset)
                    made = rates[:, columns] * np.where(rate < np.inf, rate, each.rates.peak)
                    sources = path.state[columns]
                    if target:
                        flow.rates[target.places[:, None], sources] += made[target.own]
                        if each.particles:
                            flow.add(each.reservoir, each.particles, sources, made[target.own])
                        made[target.own] = 0
                    lost[sources] += made.sum(axis=0)
        # What jumps to other states comes back as it left, which keeps detailed balance.
        leak = lost * self._states.populations
        flow.rates[...] += np.outer(leak / max(leak.sum(), UNDERFLOW), lost)
        return flow

    def _double_jumps(self, bias: Array) -> _Flow:
        flow, states = self._no_flow(), self._states
        energies = np.concatenate(
            [
                x.energies + states.ranking.offset_between(x.sector, states.chosen[0].sector)
                for x in states.chosen
            ]
        )
        squares = self._squared_amplitudes(bias)
        for a, b in combinations_with_replacement(range(len(self._sides)), 2):
            final, initial = np.nonzero(squares[1, b, :, a])
            sides, released = (self._sides[a], self._sides[b]), energies[initial] - energies[final]
            room = self._phase_space(*sides, released, bias)
            rates = np.zeros(flow.rates.shape)
            # The same side twice counts each pair of electrons in both orders.
            rates[final, initial] = (squares[:, b, final, a, initial] * room).sum(axis=0) / (
                1 + (a == b)
            )
            flow.rates[...] += rates
            for lead in {side.lead for side in sides}:
                brought = sum(side.rates.particles for side in sides if side.lead == lead)
                flow.add(lead, brought, slice(None), rates)
        return flow

    def _squared_amplitudes(self, bias: Array) -> Array:
        """[3, side, f, side, i]: below, between and above the Fermi edges of the two electrons.

        Between them, the mean of a single pole's square is the product of its values at both. The
        tails have values of their own, whose difference is the thermopower.
        """
        edges = np.array([side.edge(bias) for side in self._sides])[self._side]
        shape = len(self._leads), len(self._states.populations)

        def through(shift: float, path: Arrivals) -> Array:
            distance = path.w - edges[path.coupling] + shift
            summed = through_known(path, damped_inverse(distance, self._cut))
            if path.beyond is None:
                return summed
            far = np.minimum(self._unknown[path.coupling] + shift, distance.min(axis=0, initial=0))
            return np.asarray(summed + path.beyond * damped_inverse(far, self._cut))

        def by_sides(amplitudes: Array) -> Array:
            """The root of a sum over the channels, with the second jump in place of its adjoint."""
            member = np.equal.outer(np.arange(len(self._sides)), self._side).astype(float)
            squares = member @ np.square(np.abs(amplitudes))
            return np.asarray(np.tensordot(member[:, np.arange(shape[0]) ^ 1], squares, 1) ** 0.5)

        spread = _SPREAD * self._temperature
        low, high = (in_order(self._paths, shape, partial(through, x)) for x in (spread, -spread))
        low, high = by_sides(both_orders(low, high)), by_sides(both_orders(high, low))
        # Where one electron has less energy, the other has more.
        below, above = low * high.swapaxes(0, 2), high * low.swapaxes(0, 2)
        return np.stack([below, (below + above) / 2, above])

    def _phase_space(self, first: _Side, second: _Side, released: Array, bias: Array) -> Array:
        """∫ O(w) O′(released − w) dw / 2π over the same three ranges."""
        edges = first.edge(bias), released - second.edge(bias)
        low, high, tail = np.minimum(*edges), np.maximum(*edges), _TAIL * self._temperature
        (start, end), (other_start, other_end) = first.rates.support, second.rates.support
        ends = np.clip(
            [low - tail, low, high, high + tail],
            np.maximum(start, released - other_end),
            np.minimum(end, released - other_start),
        )
        nodes, weights = _gauss_rule()
        halves = np.diff(ends, axis=0) / 2
        w = ends[:-1, :, None] + halves[:, :, None] * (1 + nodes)
        product = first.rate(w, bias) * second.rate(released[:, None] - w, bias)
        return np.asarray(halves * (product @ weights) / (2 * np.pi))


@cache
def _gauss_rule() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(_NODES)


def _temperature(rates: Rates) -> float:
    """That of a lead. One above its band's width is no different from that."""
    return float(min(np.divide(1, rates.beta), rates.band_width or 1 / NEGLIGIBLE))


def _unknown_distance(generator: Generator, x: Array, particles: int) -> float:
    """From the Fermi level to the states that are not computed: a mean over the pseudo-states."""
    space, weight, inverse = generator.space, 0.0, 0.0
    for source, _, link, _ in generator.cut_links:
        if link.ends.approximate:
            known = space.spectrum.energies(link.ends.target).max(initial=-np.inf)
            for place, k in enumerate(link.ends.couplings):
                each, unknown = generator.couplings.all[k], link.targets.own > known
                distance = link.w[unknown, 0] + particles * each.rates.mu
                shares = np.square(np.abs(link.L[unknown, place])) * (distance < 0)
                shares *= np.abs(x[space.diagonal][source.states]) * (each.particles == particles)
                weight += shares.sum()
                inverse += np.nansum(shares / distance)
    return weight / inverse if inverse else -1 / NEGLIGIBLE


def _stationary(rates: Array) -> Array:
    """Of rates[f, i], by sums alone, after Grassmann, Taksar and Heyman."""
    # The state that is left for last must be one that all others lead to.
    order = np.argsort(-rates.min(axis=1))
    rates, count = rates[np.ix_(order, order)], len(rates)
    for k in range(count - 1, 0, -1):
        rates[k, :k] /= rates[:k, k].sum()
        rates[:k, :k] += rates[:k, k, None] * rates[k, :k]
    populations = np.ones(count)
    for k in range(1, count):
        populations[k] = rates[k, :k] @ populations[:k]
    return np.asarray(populations[np.argsort(order)] / populations.sum())
