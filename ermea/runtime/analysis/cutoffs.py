"""How much weight lies in the top level of an oscillator, where the model is cut."""

from __future__ import annotations

import numpy as np

from ermea.runtime.analysis.observables import diagonal_functional
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.modes import Masks
from ermea.runtime.system import Array
from ermea.runtime.tolerances import UNDERFLOW

# A state counts as a bottleneck if it is left this many times faster than the average one.
_BOTTLENECK = 30.0


def top_weights(generator: Generator, x: Array) -> dict[int, Array]:
    """By mode. In a blockade, the rare states that all the flux passes count as full."""
    space, modes = generator.space, generator.space.spectrum.modes
    if not (oscillators := modes.of_kind("b")):
        return {}
    couplings, rates = generator.couplings, generator.counted.gross
    # A pump has no blockade, and the states that it fills can cancel in the top level.
    thermal = np.append(np.ones(len(couplings.leads), bool), couplings.drive.thermal)
    rates = rates[thermal[: len(rates)]]
    flux = np.maximum(space.batch.dot(rates, np.abs(x[space.diagonal])), UNDERFLOW)
    haste = (rates / flux[:, None]).max(axis=0, initial=0.0)
    emphasis = np.sqrt(np.where(haste > _BOTTLENECK, haste, 1.0))
    stressed = x * emphasis[space.row] * emphasis[space.column]

    def weight(mode: int) -> Array:
        def at_top(masks: Masks) -> Array:
            return np.asarray(modes.occupations(masks, mode) == modes[mode].levels - 1)

        top = diagonal_functional(space, at_top)
        return np.asarray(np.maximum(top @ x, np.minimum(top @ stressed, 1.0)))

    return {mode: weight(mode) for mode in oscillators}
