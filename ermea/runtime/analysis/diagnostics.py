"""Signs that the physics of an answer is in doubt.

All but `several_steady_states` work on a batch too, and give a value for each point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import Space
from ermea.runtime.errors import (
    ErmeaWarning,
    NarrowWindowWarning,
    NegativePopulationWarning,
    SeveralSteadyStatesWarning,
    StrongCouplingWarning,
)
from ermea.runtime.system import Array
from ermea.runtime.truncation.growth import Run

_POPULATED = 1e-3
_NEGATIVE = 1e-4
_MIXING = 0.1
_RESONANT_WIDTHS = 20.0
LEADING_STATES = 32
_GRAPH_STATES = 256


class Doubt(NamedTuple):
    """A warning that applies where `value` is not 0. The text has a place for the value."""

    category: type[ErmeaWarning]
    text: str
    value: Array


def doubts(generator: Generator, x: Array) -> list[Doubt]:
    return [
        Doubt(
            NegativePopulationWarning,
            "the state has a negative population of {:.2g}. The equation does not preserve "
            "positivity here: weaken the coupling, or use a completely positive equation",
            _negative_population(generator.space, x),
        ),
        Doubt(
            NarrowWindowWarning,
            "the leads couple populated states of different clusters by {:.2g} times their "
            "splitting, but the coherence between them is dropped: widen `window`, with an "
            "equation that is not secular",
            _dropped_mixing(generator, x),
        ),
        Doubt(
            StrongCouplingWarning,
            "a transition near a chemical potential has a width of {:.2g}, which is more than "
            "the lead's temperature. A second-order master equation leaves that broadening out",
            _broadening(generator, x),
        ),
    ]


def _populated(populations: Array) -> Array:
    """The states that are populated at any point of a batch."""
    return np.flatnonzero(populations.reshape(len(populations), -1).max(axis=1) > _POPULATED)


def _negative_population(space: Space, x: Array) -> Array:
    lowest = space.lowest_eigenvalue(x, LEADING_STATES, below=-_NEGATIVE)
    return np.where(lowest < -_NEGATIVE, lowest, 0.0)


def _dropped_mixing(generator: Generator, x: Array) -> Array:
    """The largest |G_ab / (E_a − E_b)| between clusters, where a or b is populated."""
    space, links = generator.space, generator.links
    spectrum, populations = space.landscape.spectrum, x[space.diagonal]
    near = 2 * links.strength.sum() / _MIXING
    counts = {}
    for sector, block in space.blocks.items():
        energies = spectrum.energies(sector)
        for top in _populated(populations[block.states])[-1:]:
            count = int(np.searchsorted(energies, energies[top] + near))
            steps = np.diff(energies[:count])
            if ((steps > space.gap) & (steps < near)).any():
                counts[sector] = count
    if not counts:
        return np.zeros(generator.batch)
    wide = Space(space.landscape, counts, np.inf)
    try:
        drift = Generator(links, wide, generator.virtual_threshold).drift
    except ValueError:
        # A Lamb shift that diverges mixes the states without bound.
        return np.full(generator.batch, np.inf)
    worst = np.zeros(generator.batch)
    for sector, block in wide.blocks.items():
        energies, kept = spectrum.energies(sector)[: block.count], space.blocks[sector]
        cluster = np.cumsum(np.diff(energies, prepend=energies[0]) > space.gap)
        populated = np.zeros((max(block.count, kept.count), *generator.batch), bool)
        populated[: kept.count] = populations[kept.states] > _POPULATED
        apart = np.flatnonzero(cluster[block.row] != cluster[block.column])
        splitting = space.landscape.lift(wide.splitting[block.pairs][apart])
        mixing = np.abs(drift[block.pairs][apart] / splitting)
        mixing *= populated[block.row[apart]] | populated[block.column[apart]]
        worst = np.maximum(worst, mixing.max(axis=0))
    return np.where(worst > _MIXING, worst, 0.0)


def _broadening(generator: Generator, x: Array) -> Array:
    """The largest width of a transition out of a populated state that exceeds the temperature."""
    links, populations = generator.links, x[generator.space.diagonal]
    leads = links.landscape.system.leads
    worst = np.zeros(generator.batch)
    if links.strength.sum() * max(np.max(lead.beta) for lead in leads) <= 1:
        return worst
    for source, _, link, _ in generator.routes:
        for top in _populated(populations[source.states])[-1:]:
            part = link.part(slice(None), slice(top + 1))
            owners = links.lead_of_channel[link.channels]
            densities = [links.baths[link.sign][owner].width(part.w) for owner in owners]
            widths = np.square(np.abs(part.L)) * np.concatenate(densities, axis=1)
            widths /= generator.space.link_copies(source.sector)
            total = widths.sum(axis=1) * (populations[source.states][: top + 1] > _POPULATED)
            for k, lead in enumerate(leads[owner] for owner in owners):
                distance = np.abs(link.sign * part.w[:, 0] + lead.mu)
                strong = total * np.minimum(lead.beta, 1e200) > 1
                strong &= (_RESONANT_WIDTHS * total > distance) & (widths[:, k] > 1e-3 * total)
                worst = np.maximum(worst, (total * strong).max(axis=(0, 1), initial=0.0))
    return worst


def several_steady_states(run: Run) -> Doubt:
    cause = _second_steady_state(run)
    text = (
        f"there are several steady states: {cause}. The answer depends on the initial state; "
        "this is the one that the lowest level leads to"
    )
    return Doubt(SeveralSteadyStatesWarning, text, np.array(float(bool(cause))))


def _second_steady_state(run: Run) -> str:
    problem, solution, horizon = run.problem, run.solution, run.horizon
    for group in problem.system.groups:
        if not problem.links.amplitudes[:, list(group)].any():
            return "no lead changes the number of electrons in some of the modes"
    spectrum = problem.landscape.spectrum
    if spectrum.symmetry:
        return "H and the channels share a symmetry, so the leads cannot connect all states"
    if not spectrum.searched:
        return "a symmetry may keep states apart, which is too costly to rule out for this model"
    if solution.solver.has_dark_states or (horizon is not None and horizon.solver.has_dark_states):
        return "a superposition of degenerate states is dark to the leads"
    generator = solution.generator if horizon is None else horizon.generator
    if _closed_sets(generator, horizon is not None) > 1:
        return "the leads connect some low states to no others"
    return ""


def _closed_sets(generator: Generator, looks_ahead: bool) -> int:
    """Count the sets of low states that the system never leaves."""
    space, landscape = generator.space, generator.space.landscape
    states = np.sort(np.argsort(space.cost)[:_GRAPH_STATES])
    rates = np.zeros((len(states), len(states)))
    for piece in generator.pieces(space.diagonal[states]):
        rates[piece.rows, piece.columns] += piece.values
    np.fill_diagonal(rates, 0)
    faintest = 1e-240 * generator.links.strength.max()
    edges = rates > faintest
    count, member = connected_components(edges, connection="strong")
    leaves = (edges & (member[:, None] != member)).any(axis=0)
    decay = generator.decay[states]
    escapes = decay - rates.sum(axis=0) > 1e-9 * decay + faintest
    escapes |= generator.leak[space.diagonal[states]] > faintest
    cost = space.cost[states]
    # States that the band's edges cut off do not count, since no lead fills them either.
    highest = cost.min() + landscape.longest_fall
    closed = 0
    for label in np.setdiff1d(np.arange(count), member[leaves]):
        inside = member == label
        # A low set that only climbs out of sight would show a way down if there were one.
        hidden = looks_ahead and inside.sum() > 1 and cost[inside].min() <= np.median(cost)
        if (hidden or not escapes[inside].any()) and cost[inside].min() < highest:
            closed += space.state_copies[states][inside].min()
    return closed
