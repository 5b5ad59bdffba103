"""Which unknowns the direct solver eliminates.

All of them in a small space. In a large one, the populations and the coherences between close
levels. The other coherences rotate fast, so dividing by their frequency nearly solves for them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.linear.between_jumps import BetweenJumps
from ermea.runtime.resources import memory_limit
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING

DIRECT_LIMIT = 900
"""Up to this many unknowns, eliminating them all is faster than iterating."""

_CLOSE_PAIRS = 100
_CLOSE, _VERY_CLOSE = 0.25, 2.0
# A pair is mixed if the leads couple its states by this part of their complex splitting.
_MIXED = 0.1
_FEW_MIXED = 0.01
# Unknowns of one layer, whose cube an elimination costs.
_CHEAP_LAYER, _LARGEST_LAYER = 1000, 4000


class FastPairs(NamedTuple):
    """What stands in for the coherences that are not eliminated, on all pairs."""

    inverse_frequency: Array

    mixing: Array
    """A state that hardly decays by itself still does through the states that it mixes with."""

    hide_slow_modes: bool
    """Whether K may relax far more slowly than it seems to without them."""

    between_jumps: BetweenJumps | None
    """Takes the place of `inverse_frequency` where the Lamb shift mixes many states thoroughly."""


def select(
    generator: Generator, allowed: Array, fastest: float, *, everything: bool
) -> tuple[Array, FastPairs | None]:
    """The unknowns to eliminate, ascending, and the others if there are any."""
    space, unknowns = generator.space, np.flatnonzero(allowed)
    if everything or len(unknowns) <= max(DIRECT_LIMIT, space.state_count):
        return unknowns, None
    frequency = generator.own_frequencies()
    size = np.abs(generator.drift)
    coupling = size + size[space.transposed] + 2 * np.abs(frequency.real)
    distance = np.maximum(np.abs(frequency.imag), SUM_ROUNDING * fastest)
    close = np.flatnonzero((coupling > _CLOSE * distance) & (space.row < space.column) & allowed)
    mixed = size[close] + size[space.transposed[close]] > 2 * _MIXED * np.abs(frequency[close])

    def with_populations(pairs: Array) -> Array:
        return np.sort(np.concatenate((space.diagonal, pairs, space.transposed[pairs])))

    # Where many states mix, as in dots whose hopping is as weak as the leads, only all their
    # coherences together show that some combinations hardly decay.
    entangled = bool(mixed.sum() > 2 + _FEW_MIXED * space.state_count)
    if entangled and _fits(generator, unknowns, _CHEAP_LAYER):
        return unknowns, None
    chosen = with_populations(close)
    fits = entangled and _fits(generator, chosen, _LARGEST_LAYER)
    frequency[frequency == 0] = -fastest
    # Leads shift a level by about its width, so their mixing is that of the close pairs.
    scrambled = entangled and not (fits and generator.couplings.only_electrons)
    scrambled = scrambled and _is_scrambled(generator, frequency)
    if scrambled or not fits:
        # High states weigh little, so they yield first.
        less_close = coupling[close] < _VERY_CLOSE * distance[close]
        order = np.lexsort((space.cost[space.row[close]], less_close, ~mixed))
        chosen = with_populations(close[order[:_CLOSE_PAIRS]])
    inverse = allowed / frequency
    inverse[chosen] = 0
    mixing = -2 * size * size[space.transposed] * inverse.real
    if scrambled:
        return chosen, FastPairs(inverse, 0 * mixing, True, BetweenJumps(generator, allowed))
    return chosen, FastPairs(inverse, mixing, entangled, None)


def _is_scrambled(generator: Generator, frequency: Array) -> bool:
    """Whether G's mixing of a state with all others is no perturbation, for a tenth of them."""
    space = generator.space
    mixing = np.square(np.abs(generator.drift / frequency)) * (space.row != space.column)
    return bool(np.quantile(np.bincount(space.row, mixing), 0.9) > 1)


def layer_of(generator: Generator, unknowns: Array) -> Array:
    """Counted from 0. A jump stays within a layer, or goes to the next one up or down."""
    height, charges = generator.space.height, generator.space.spectrum.charges
    stride = max(1, *(abs(charges.height(step)) for step in generator.couplings.by_step))
    layers: Array = (height - height[0]) // stride
    return layers.take(generator.space.row[unknowns])


def _fits(generator: Generator, unknowns: Array, largest: int) -> bool:
    sizes = np.bincount(layer_of(generator, unknowns))
    return bool(sizes.max() <= largest and 200 * sizes @ sizes <= memory_limit())
