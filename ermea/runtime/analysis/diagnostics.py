"""Signs that the physics of an answer is in doubt.

`doubts` works on a batch too, and gives a value for each point.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ermea.runtime.analysis.cutoffs import top_weights
from ermea.runtime.analysis.kondo import kondo_logarithm
from ermea.runtime.analysis.low_symmetry import connected_parts, low_states_fall_apart
from ermea.runtime.analysis.observables import reservoir_currents
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.charges import Charges, ChargeStep, Sector
from ermea.runtime.errors import (
    CutoffWarning,
    ErmeaWarning,
    KondoWarning,
    NarrowWindowWarning,
    NegativePopulationWarning,
    SeveralSteadyStatesWarning,
    StrongCouplingWarning,
)
from ermea.runtime.linear.direct import DirectSolver
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.outcome import Outcome
from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED, MOST_NOISE, NEGLIGIBLE, SIZEABLE, UNDERFLOW

MIXING = 0.1
"""Past this coupling over splitting, the coherence of two states is no perturbation."""

_NEGATIVE = SIZEABLE / 10
# How near to μ a transition counts as resonant, in its widths. Cotunnelling has the far tails.
_RESONANT_WIDTHS = 20.0
_WIDTHS_WITH_COTUNNELLING = 5.0
_VIRTUAL_MARGIN = 2.0
LEADING_STATES = 32
_GRAPH_STATES = 256


class Doubt(NamedTuple):
    """A warning that applies where `value` is not 0. The text has a place for the value."""

    category: type[ErmeaWarning]
    text: str
    value: Array

    def warning(self, value: Array | float) -> ErmeaWarning:
        return self.category(self.text.format(value))


def doubts_about(outcome: Outcome) -> list[ErmeaWarning]:
    options, solution = outcome.problem.options, outcome.solution
    found = doubts(solution.generator, solution.x, options.tolerance, options.gap)
    warnings = [doubt.warning(doubt.value) for doubt in found if doubt.value]
    if cause := _second_steady_state(outcome):
        text = (
            f"there are several steady states: {cause}. The answer depends on the initial state; "
            "this is the one that the lowest level leads to"
        )
        warnings.insert(0, SeveralSteadyStatesWarning(text))
    return warnings


def doubts(generator: Generator, x: Array, tolerance: float, gap: float = np.inf) -> list[Doubt]:
    """`gap` is the window that terms of fourth order act within."""
    plain = generator.second_order is generator
    found = _of_second_order(generator, x) if plain else _with_cotunnelling(generator, x, gap)
    return [*found, *_cutoffs(generator, x, tolerance), *_signless_calls(generator)]


def _of_second_order(generator: Generator, x: Array) -> list[Doubt]:
    mixing = _dropped_mixing(generator, x)
    return [
        Doubt(
            NegativePopulationWarning,
            "the state has a negative population of {:.2g}. The equation does not preserve "
            "positivity here: weaken the coupling, or use a completely positive equation",
            _negative_population(generator.space, x),
        ),
        Doubt(
            NarrowWindowWarning,
            "the reservoirs couple populated states of different clusters by {:.2g} times their "
            "splitting, but the coherence between them is dropped: widen `window`, with an "
            "equation that is not secular",
            np.where(mixing < np.inf, mixing, 0.0),
        ),
        Doubt(
            NarrowWindowWarning,
            "the coherences that are dropped would have an infinite Lamb shift, so nothing shows "
            "that they are small. An equation that keeps them names the cause",
            np.where(mixing < np.inf, 0.0, mixing),
        ),
        Doubt(
            StrongCouplingWarning,
            "a transition near a chemical potential has a width of {:.2g}, which is more than "
            "the lead's temperature. A second-order master equation leaves that broadening out",
            _broadening(generator, x[generator.space.diagonal], _RESONANT_WIDTHS),
        ),
    ]


def _with_cotunnelling(with_currents: Generator, x: Array, gap: float) -> list[Doubt]:
    generator, space = with_currents.second_order, with_currents.space
    negative, populations = _negative_population(space, x), x[space.diagonal]
    virtual = _virtual_populations(generator, populations)
    # Where only cotunnelling fills and empties a state, the next order moves it by this much.
    negative = np.where(negative < -_NEGATIVE - virtual.sum(axis=0), negative, 0.0)
    beyond = np.abs(np.delete(space.unpack(x), space.with_gap(gap).places_in(space), axis=0))
    beyond = beyond.max(axis=0, initial=0.0)
    return [
        Doubt(
            NegativePopulationWarning,
            "the state has a negative population of {:.2g}, so higher orders in the couplings "
            "matter here: weaken them, or raise the temperature",
            negative,
        ),
        Doubt(
            NarrowWindowWarning,
            "a coherence between clusters has a size of {:.2g}, but the terms of fourth order do "
            "not act on it: widen `window`",
            np.where(beyond > MIXING / 2, beyond, 0.0),
        ),
        Doubt(
            StrongCouplingWarning,
            "a transition near a chemical potential has a width of {:.2g}, which is more than "
            "the lead's temperature. The series in the coupling fails there, at fourth order too",
            _broadening(
                generator, populations - _VIRTUAL_MARGIN * virtual, _WIDTHS_WITH_COTUNNELLING
            ),
        ),
        Doubt(
            StrongCouplingWarning,
            "the currents lower the entropy, at the rate {:.2g}. They are smaller than the next "
            "order, which flows even without a bias: weaken all couplings, or raise the bias",
            _entropy_loss(with_currents, x),
        ),
        Doubt(
            ErmeaWarning,
            "a bath's own equation takes the coherences between distant levels to oscillate, and "
            "draws a false flux of {:.2g} from them, which is not small beside the current. Leave "
            "the bath without an equation, or give it a secular one",
            _false_flux(with_currents, x),
        ),
        Doubt(
            KondoWarning,
            "the leads flip a degenerate level, and the Kondo logarithm ρJ ln(Δ/T) is {:.2g}. The "
            "fourth order takes it for 0, and it is 1 at the Kondo temperature: weaken the "
            "coupling, or raise the temperature, the bias or the level's splitting",
            kondo_logarithm(generator, x),
        ),
    ]


def _signless_calls(generator: Generator) -> Iterator[Doubt]:
    links, couplings = generator.links, generator.couplings.all
    doubted = {
        family.kernel: links.kernels[family.kernel]
        for family, members in links.families.items()
        if links.kernels[family.kernel].signless_call
        and any(couplings[k].rates.particles for k in members)
    }
    for kernel in doubted.values():
        text = (
            f"{kernel.name!r} takes {kernel.signless_call} for every jump, though the system "
            "gains the energy in an entering jump that it loses in a leaving one. Write "
            "rate(-reservoir.particles * eps) for a level at eps"
        )
        escaped = text.replace("{", "{{").replace("}", "}}")
        yield Doubt(ErmeaWarning, escaped, generator.space.batch.zeros() + 1)


def _cutoffs(generator: Generator, x: Array, tolerance: float) -> Iterator[Doubt]:
    for index, weight in top_weights(generator, x).items():
        mode = generator.space.spectrum.modes[index]
        name = str(mode).replace("{", "{{").replace("}", "}}")
        text = (
            f"the top level of {name} holds a weight of {{:.2g}}, so the answer depends on where "
            f"it is cut: give it more than {mode.levels} levels"
        )
        # Ladder operators grow with the level, and so does what they miss.
        yield Doubt(CutoffWarning, text, np.where(mode.levels * weight > tolerance, weight, 0.0))


def _populated(space: KeptSpace, x: Array) -> Array:
    """For each state, whether it is populated at any point of a batch."""
    return space.batch.any(x[space.diagonal] > SIZEABLE)


def _negative_population(space: KeptSpace, x: Array) -> Array:
    lowest = space.lowest_eigenvalue(x, LEADING_STATES, below=-_NEGATIVE)
    return np.where(lowest < -_NEGATIVE, lowest, 0.0)


def _dropped_mixing(generator: Generator, x: Array) -> Array:
    """The largest |G_ab / (E_a − E_b)| between clusters, where a or b is populated."""
    space, links = generator.space, generator.links
    spectrum, populations = space.spectrum, x[space.diagonal]
    populated = _populated(space, x)
    near = 2 * generator.couplings.level_width / MIXING
    counts = {}
    for sector, block in space.blocks.items():
        energies = spectrum.energies(sector)
        for top in np.flatnonzero(populated[block.states])[-1:]:
            count = int(np.searchsorted(energies, energies[top] + near))
            steps = np.diff(energies[:count])
            if ((steps > space.gap) & (steps < near)).any():
                counts[sector] = count
    if not counts:
        return space.batch.zeros()
    wide = KeptSpace(space.ranking, counts, np.inf)
    try:
        drift = Generator(links, wide, generator.virtual_threshold).drift
    except ValueError:
        # A Lamb shift that diverges mixes the states without bound.
        return space.batch.zeros() + np.inf
    worst = space.batch.zeros()
    for sector, block in wide.blocks.items():
        energies, kept = spectrum.energies(sector)[: block.count], space.blocks[sector]
        cluster = np.cumsum(np.diff(energies, prepend=energies[0]) > space.gap)
        filled = space.batch.zeros(max(block.count, kept.count), dtype=bool)
        filled[: kept.count] = populations[kept.states] > SIZEABLE
        apart = np.flatnonzero(cluster[block.row] != cluster[block.column])
        mixing = np.abs(drift[block.pairs][apart] / wide.splitting[block.pairs][apart])
        mixing *= filled[block.row[apart]] | filled[block.column[apart]]
        worst = np.maximum(worst, mixing.max(axis=0))
    return np.where(worst > MIXING, worst, 0.0)


def _broadening(generator: Generator, populations: Array, resonant_widths: float) -> Array:
    """The largest width of a transition out of a populated state that exceeds the temperature."""
    space, couplings, drive = generator.space, generator.couplings, generator.couplings.drive
    worst = space.batch.zeros()
    leads = len(couplings.leads)
    if not leads or couplings.level_width * drive.betas[:leads].max() <= 1:
        return worst
    populated = space.batch.any(populations > SIZEABLE)
    for source, _, link, _ in generator.cut_links:
        for top in np.flatnonzero(populated[source.states])[-1:]:
            part = link.part(slice(None), slice(top + 1))
            members = [couplings.all[k] for k in link.ends.couplings]
            densities = np.concatenate([each.rates.width(part.w) for each in members], axis=1)
            densities[:, [not each.particles for each in members]] = 0
            widths = np.square(np.abs(part.L)) * densities / link.ends.weight
            total = widths.sum(axis=1) * (populations[source.states][: top + 1] > SIZEABLE)
            for k, each in enumerate(members):
                distance = np.abs(part.w[:, 0] + each.particles * drive.potentials[each.reservoir])
                strong = total * drive.finite_betas[each.reservoir] > 1
                strong &= (resonant_widths * total > distance) & (widths[:, k] > SIZEABLE * total)
                worst = np.maximum(worst, (total * strong).max(axis=(0, 1), initial=0.0))
    return worst


def _false_flux(generator: Generator, x: Array) -> Array:
    """In a steady state they stand still, which only a loss that depends on σ's frequency knows."""
    space, couplings = generator.space, generator.couplings
    owners = [
        k
        for k, (_, kind, *_, own) in enumerate(couplings.reservoirs)
        if kind == "bosons" and own and own.drift and not own.secular
    ]
    if not owners:
        return space.batch.zeros()
    far = np.abs(space.splitting) > couplings.level_width
    flux = np.abs(generator.flux[np.isin(couplings.reservoir, owners)] * (x * far)).sum(axis=(0, 1))
    current = np.abs(reservoir_currents(generator, x)["current"]).max(axis=0)
    return np.where(flux > MIXING * current, flux, 0.0)


def _entropy_loss(generator: Generator, x: Array) -> Array:
    """The rate at which that of the reservoirs falls, where it clearly does."""
    couplings, drive = generator.couplings, generator.couplings.drive
    if drive.is_pumped or not np.isfinite(drive.betas).all():
        return generator.space.batch.zeros()
    flows, leads = reservoir_currents(generator, x), len(couplings.leads)
    # What is conserved is taken out first, so that its errors do not count.
    potentials = (drive.betas * drive.potentials)[:leads]
    potentials = potentials - potentials.mean(axis=0) * any(couplings.charges.particles)
    betas = drive.betas - drive.betas[:leads].mean(axis=0)
    terms = np.concatenate((betas * flows["energy_current"], -potentials * flows["current"]))
    loss, gross = terms.sum(axis=0), ErrorNorm(generator, x).gross[:leads]
    forces = np.abs(potentials) + np.abs(betas / drive.betas).max(axis=0)
    unsure = SIZEABLE * np.abs(terms).sum(axis=0) + CANCELLED * (gross * forces).sum(axis=0)
    return np.where(drive.is_on & (loss > unsure), loss, 0.0)


def _virtual_populations(generator: Generator, populations: Array) -> Array:
    """About Γ/2πΔ: what the fourth order puts into the states that lie Δ above populated ones."""
    virtual = np.zeros(populations.shape)
    for source, target, _, link in generator.cut_links:
        for k, each in enumerate(generator.couplings.all[j] for j in link.ends.couplings):
            if each.particles and target is not None:
                width = np.square(np.abs(link.L[:, k])) * each.rates.peak
                height = -link.w[:, 0] - each.particles * each.rates.mu
                least = np.maximum(width, 1 / np.maximum(each.rates.beta, UNDERFLOW))
                shares = (height > 0) * width / np.maximum(height, least) / (2 * np.pi)
                virtual[target.states] += (shares * np.abs(populations[source.states])).sum(axis=1)
    return virtual


def _second_steady_state(outcome: Outcome) -> str:
    """Why there is one; empty if there is none."""
    solution, horizon = outcome.solution, outcome.horizon
    ranking = outcome.problem.unbundled_links.ranking
    spectrum = ranking.spectrum
    steps = tuple(outcome.problem.couplings.by_step)
    if not _connected(spectrum.charges, tuple(spectrum.dimensions), steps):
        if outcome.problem.couplings.only_electrons and spectrum.modes.are_grouped_fermions:
            return "no lead changes the number of electrons in some of the modes"
        return "H and all jumps conserve some charge"
    if spectrum.symmetry:
        return "H and the jumps share a symmetry, so the reservoirs cannot connect all states"
    limit = outcome.threshold if horizon is None else horizon.limit
    if not spectrum.searched and low_states_fall_apart(ranking, outcome.problem.couplings, limit):
        return (
            "a symmetry seems to keep the low states apart, but is too costly to enforce in this "
            "model, so that rounding may mix them"
        )
    if outcome.problem.cotunnelling:
        # It leads out of what single jumps leave dark or closed, if they have any element.
        apart = outcome.space.is_whole and connected_parts(solution.generator).any()
        return "the reservoirs connect some states to no others" if apart else ""
    if solution.solver.has_dark_states or (horizon and horizon.equation.solver.has_dark_states):
        return "a superposition of degenerate states is dark to the reservoirs"
    generator = solution.generator if horizon is None else horizon.equation.generator
    if _closed_sets(generator, horizon is not None) > 1:
        return "the reservoirs connect some low states to no others"
    # Only a ladder of many levels builds such a barrier from jumps that are each fast enough.
    solver = solution.solver if horizon is None else horizon.equation.solver
    if isinstance(solver, DirectSolver) and not all(spectrum.modes.is_fermion):
        cost = generator.space.cost
        if solver.is_stuck(cost < cost.min() + ranking.longest_fall):
            return "some states lie behind a barrier that is crossed too rarely to be resolved"
    return ""


@lru_cache(maxsize=16)
def _connected(
    charges: Charges, sectors: tuple[Sector, ...], steps: tuple[ChargeStep, ...]
) -> bool:
    """Whether these steps and their reverses lead from any sector to any other."""
    steps = (*steps, *map(charges.reverse, steps))
    rest, newest = set(sectors[1:]), {sectors[0]}
    while newest:
        newest = rest & {charges.moved(sector, step) for sector in newest for step in steps}
        rest -= newest
    return not rest


def _closed_sets(generator: Generator, looks_ahead: bool) -> int:
    """Count the sets of low states that the system never leaves."""
    space, ranking = generator.space, generator.space.ranking
    states = np.sort(np.argsort(space.cost)[:_GRAPH_STATES])
    rates = np.zeros((len(states), len(states)))
    for piece in generator.pieces(space.diagonal[states]):
        rates[piece.rows, piece.columns] += piece.values
    lost = -rates.sum(axis=0)
    np.fill_diagonal(rates, 0)
    faintest = NEGLIGIBLE * generator.couplings.strongest
    edges = rates > faintest
    count, member = connected_components(edges, connection="strong")
    leaves = (edges & (member[:, None] != member)).any(axis=0)
    decay = generator.decay[states]
    escapes = lost > MOST_NOISE * decay + faintest
    escapes |= generator.leak[space.diagonal[states]] > faintest
    cost = space.cost[states]
    # States that the band's edges cut off do not count, since no lead fills them either.
    highest = cost.min() + ranking.longest_fall
    closed = 0
    for label in np.setdiff1d(np.arange(count), member[leaves]):
        inside = member == label
        # A low set that only climbs out of sight would show a way down if there were one.
        hidden = looks_ahead and inside.sum() > 1 and cost[inside].min() <= np.median(cost)
        if (hidden or not escapes[inside].any()) and cost[inside].min() < highest:
            closed += space.multiplicity[states][inside].min()
    return closed
