"""The steady states of a small model at many parameter points at once.

This is the elimination of `elimination.py` with the points along the last axis: coherences first,
then the populations from the highest cost down, by sums alone.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.system import Array
from ermea.runtime.tolerances import NEGLIGIBLE, NOISE

# Well above what the careful solver takes for no rate, so that it alone decides on those.
_FAINT = NEGLIGIBLE / NOISE


def stacked_matrix(generator: Generator, chosen: Array) -> Array:
    """K among the chosen pairs, at each point."""
    matrix = generator.space.batch.zeros(len(chosen), len(chosen))
    for piece in generator.pieces(chosen):
        matrix[piece.rows, piece.columns] += piece.values
    return matrix


def steady_states(generator: Generator) -> tuple[Array, Array, Array]:
    """The packed states, which of them to trust, and how many jumps each takes to relax.

    The others need the careful solver.
    """
    space, points = generator.space, generator.space.batch.size
    chosen = np.flatnonzero(space.allowed)
    matrix = stacked_matrix(generator, chosen)
    is_population = (space.row == space.column)[chosen]
    populations, coherences = np.flatnonzero(is_population), np.flatnonzero(~is_population)

    def stack(rows: Array, columns: Array) -> Array:
        return matrix[rows[:, None], columns].transpose(2, 0, 1)

    rates = stack(populations, populations)
    decay = np.abs(np.diagonal(rates, axis1=1, axis2=2)).T
    with np.errstate(all="ignore"):
        response = np.linalg.solve(stack(coherences, coherences), stack(coherences, populations))
        order, point = np.argsort(space.cost, axis=0), np.arange(points)
        # Sets of states that only coherences connect are for the careful solver too.
        _, connected, _ = _stationary(rates[point, order[:, None], order], decay[order, point])
        back = np.ascontiguousarray(stack(populations, coherences))
        rates = rates - back @ response
        # What flows through a coherence can cancel to far less, as it does in a cold blockade.
        decay = decay + np.einsum("pc,pcs->sp", np.abs(back).sum(axis=1), np.abs(response))
        weights, trusted, slowness = _stationary(
            rates[point, order[:, None], order], decay[order, point]
        )
        x = np.zeros((space.size, points))
        x[space.diagonal[order], point] = weights
        x[chosen[coherences]] = -np.einsum("pcs,sp->cp", response, x[space.diagonal])
    trusted &= connected & np.isfinite(x).all(axis=0)
    # Sectors that are folded into one exchange their weight only through the others.
    trusted &= np.abs(x[space.diagonal[space.multiplicity == 1]]).sum(axis=0) > _FAINT
    x[:, ~trusted] = 0
    return x, trusted, np.where(trusted, slowness, 0.0)


def _stationary(rates: Array, decay: Array) -> tuple[Array, Array, Array]:
    """The stationary distribution for the rates[to, from], whose diagonal is not read."""
    size = len(rates)
    outflow = np.empty(rates.shape[1:])
    for k in range(size - 1, 0, -1):
        outflow[k] = rates[:k, k].sum(axis=0)
        rates[:k, :k] += (rates[:k, k] / outflow[k])[:, None] * rates[k, :k]
    weights = np.ones(outflow.shape)
    for k in range(1, size):
        weights[k] = (rates[k, :k] * weights[:k]).sum(axis=0) / outflow[k]
    # An outflow far below the state's own decay may be rounding noise on a dark state.
    trusted = (outflow[1:] > NOISE * decay[1:] + _FAINT * decay.max(axis=0)).all(axis=0)
    weights /= weights.sum(axis=0)
    return weights, trusted, np.abs(weights[1:] * decay[1:] / outflow[1:]).sum(axis=0)
