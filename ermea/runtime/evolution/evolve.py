"""Time evolution, on a kept space that grows until little trace is lost."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.diagnostics import LEADING_STATES, doubts
from ermea.runtime.analysis.observables import CurrentRows, current_rows, diagonal_functional
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem, pose
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.cotunnelling.requirements import MEMORY, leads_kernel, require_second_order
from ermea.runtime.equation_values import naming_zeros
from ermea.runtime.errors import ConvergenceWarning, ErmeaWarning, NarrowWindowWarning, warn
from ermea.runtime.evolution.coherences import Coherences
from ermea.runtime.evolution.cut_clusters import missed_current
from ermea.runtime.evolution.initial import Blocks, InOccupations, Preparation, preparation
from ermea.runtime.evolution.propagation import propagate
from ermea.runtime.evolution.result import Evolution
from ermea.runtime.evolution.varying import propagate_varying
from ermea.runtime.kernel import Kernel
from ermea.runtime.modes import Masks
from ermea.runtime.options import Options
from ermea.runtime.spectra.spectrum import Spectrum
from ermea.runtime.system import Array, System
from ermea.runtime.terms import norm_of, step_of
from ermea.runtime.tolerances import SIZEABLE, SUM_ROUNDING, UNDERFLOW
from ermea.runtime.truncation.outlook import outlook
from ermea.runtime.truncation.thresholds import (
    choose_space,
    find_targets,
    threshold_above,
)

_GROWTH = 1.4
_CHEAP_UNKNOWNS, _AFFORDABLE_UNKNOWNS = 1000, 4000
# The share of its jumps that a reservoir may lose is this many times that of the trace.
_JUMPS_PER_TRACE = 100
# Initial coherences that are this part of the tolerance in all are left out.
_NOT_WORTH_EVOLVING = SIZEABLE / 10


class _Start(NamedTuple):
    """The initial state on a kept space."""

    x: Array
    coherences: Blocks
    """What `x` has no place for, and evolves apart from it."""

    dropped: float
    """The norm of what lies outside the window."""


class _Course(NamedTuple):
    """σ(t) on one kept space."""

    generator: Generator
    """If it depends on the time, at its strongest."""

    start: _Start
    x: Array

    lost: float
    """The trace that is missing at the start, or has leaked by the end."""

    currents: CurrentRows


def evolve(
    kernel: Kernel,
    system: System,
    options: Options,
    times: Array,
    initial: object,
    tolerance: float,
) -> Evolution:
    require_second_order(leads_kernel(kernel, system), "evolve", MEMORY)
    problem = pose(kernel, system, options)
    with problem.ranking.spectrum.exclusive(), naming_zeros(kernel, system):
        whole = preparation(system, problem.ranking, initial)
        course = _converge(problem, whole, times, tolerance)
        remarks = [
            *_removals(whole, tolerance),
            *_shortfalls(problem, course, times, tolerance),
            *_doubts(system, course, tolerance),
        ]
    coherences = Coherences(system, course.generator, course.start.coherences, times)
    for each in problem.links.kernels:
        if coherences.steps and each.drops_nu:
            text = (
                f"{each.name!r} is compiled for coherences whose clusters have equal "
                "energies: on the initial state's other coherences it takes nu, or its mean, as 0"
            )
            remarks.append(ErmeaWarning(text))
    warn(remarks)
    generator, _, x, _, currents = course
    return Evolution(system, generator, times, x, currents, coherences, whole, tolerance)


def _converge(
    problem: Problem, whole: Preparation | None, times: Array, tolerance: float
) -> _Course:
    fixed = problem.options.threshold
    threshold = _first_threshold(problem) if fixed is None else fixed
    while True:
        threshold = min(threshold, problem.virtual_threshold)
        # A prepared state need not be its own mirror image, so the space is not folded.
        space = KeptSpace(problem.ranking, choose_space(problem, threshold).counts, problem.gap)
        find_targets(problem, threshold + _extra_reach(problem, whole))
        last = fixed is not None or threshold >= problem.virtual_threshold or space.is_whole
        with threads_for(space):
            generator = assemble(problem, space)
            start = _start(generator, whole, _NOT_WORTH_EVOLVING * tolerance)
        lost = 1 - float(space.trace(start.x))
        # While it costs little, keep the amplitudes within the tolerance, and not only the weights.
        careful = isinstance(whole, InOccupations) and space.size < _CHEAP_UNKNOWNS
        if last or lost <= (max(tolerance**2, SUM_ROUNDING) if careful else tolerance / 2):
            if problem.links.time is None:
                x, leaked = propagate(generator, start.x, times)
                currents = CurrentRows(*(rows @ x for rows in current_rows(generator)))
            else:
                x, leaked, currents, generator = propagate_varying(generator, start.x, times)
            lost += np.abs(leaked).max()
            course = _Course(generator, start, x, lost, currents)
            if last or (lost <= tolerance and space.size >= _AFFORDABLE_UNKNOWNS):
                return course
            if lost <= tolerance and _jumps_lost(course, times) <= _JUMPS_PER_TRACE * tolerance:
                return course
        threshold = threshold_above(problem, threshold, int(_GROWTH * space.kept) + 1)


def _jumps_lost(course: _Course, times: Array) -> float:
    """The largest share of a reservoir's jumps that is missing: those from above the threshold.

    In a blockade they make the current, though the states there hold next to no trace.
    """
    generator, start, x, *_ = course
    couplings, space = generator.couplings, generator.space
    if space.is_whole:
        return 0.0
    leaving = couplings.channels_by_reservoir(np.abs(generator.channel_leak @ x)).max(axis=1)
    leaving *= min(1.0, times[-1] * couplings.level_width)
    absent = max(0.0, 1 - float(space.trace(start.x)) - SUM_ROUNDING)
    missing = leaving + absent * couplings.channels_by_reservoir(couplings.channel_strength)
    jumps = couplings.by_reservoir(np.abs(generator.flux @ x)).max(axis=1)
    return float((missing / np.maximum(jumps + missing, UNDERFLOW)).max())


def _first_threshold(problem: Problem) -> float:
    """Unlike a solve, a propagation gains nothing by taking in many states before they fill."""
    ranking = problem.ranking
    small = outlook(problem).keeps_everything
    if small and problem.space(ranking.all_states).unknowns < _CHEAP_UNKNOWNS:
        return np.inf
    return ranking.lowest_cost + ranking.reach


def _removals(whole: Preparation | None, tolerance: float) -> Iterator[Warning]:
    for removal in whole.removed if isinstance(whole, InOccupations) else ():
        if removal.share > tolerance:
            text = f"a weight of {removal.share:.2g} of the initial state {removal.cause}"
            yield removal.category(f"{text}. It is left out, and the rest is normalised")


def _shortfalls(problem: Problem, course: _Course, times: Array, tolerance: float) -> list[Warning]:
    generator, start, x, lost, _ = course
    if lost > tolerance:
        return [ConvergenceWarning(f"a trace of {lost:.2g} is lost: raise the threshold")]
    if problem.options.threshold is not None:
        return []
    if (share := _jumps_lost(course, times)) > max(SIZEABLE, _JUMPS_PER_TRACE * tolerance):
        text = f"up to {share:.2g} of a reservoir's jumps involve states above the threshold"
        return [ConvergenceWarning(f"{text}, so its currents may be off: lower `trace_tolerance`")]
    cut = "coherences with states above the threshold"
    try:
        missed = missed_current(problem, generator, start.x, x, times)
    except ValueError as error:
        return [ConvergenceWarning(f"{cut} may change the currents, by an unknown amount: {error}")]
    if missed <= max(SIZEABLE, tolerance):
        return []
    text = f"{cut} would change the currents by about {missed:.2g} of the largest"
    return [ConvergenceWarning(f"{text}: set or narrow `window`, or pass threshold=math.inf")]


def _doubts(system: System, course: _Course, tolerance: float) -> list[Warning]:
    generator, start, x, *_ = course
    remarks: list[Warning] = []
    if start.dropped > tolerance:
        text = f"coherences of norm {start.dropped:.2g} in the initial state lie outside the window"
        remarks.append(NarrowWindowWarning(f"{text}, and are dropped"))
    if (unseen := _unseen(system, generator.space.spectrum, start.coherences)) > tolerance:
        text = f"coherences in the initial state change a contact's filling by {unseen:.2g}"
        remarks.append(NarrowWindowWarning(f"{text}, which a secular equation's currents ignore"))
    lowest = min(
        range(x.shape[1]),
        key=lambda k: float(generator.space.lowest_eigenvalue(x[:, k], LEADING_STATES, below=0.0)),
    )
    for state in (*_fullest(generator.space, x), x[:, lowest], x.mean(axis=1)):
        for doubt in doubts(generator, state, tolerance):
            if doubt.value and doubt.category not in map(type, remarks):
                remarks.append(doubt.warning(doubt.value))
    return remarks


def _fullest(space: KeptSpace, x: Array) -> Iterator[Array]:
    """For each oscillator, the state at the time when its top level holds the most."""
    modes = space.spectrum.modes
    for mode in modes.of_kind("b"):

        def at_top(masks: Masks, mode: int = mode) -> Array:
            return np.asarray(modes.occupations(masks, mode) == modes[mode].levels - 1)

        yield x[:, np.argmax(diagonal_functional(space, at_top) @ x)]


def _extra_reach(problem: Problem, whole: Preparation | None) -> float:
    """A loss that depends on σ's frequency looks μ̄ further for each electron between its sides."""
    if all(kernel.drift for kernel in problem.links.kernels) or not isinstance(
        whole, InOccupations
    ):
        return 0.0
    particles = problem.couplings.charges.particles_in
    spread = max(np.ptp(list(map(particles, part.vectors))) for part in whole.parts)
    return float(abs(problem.couplings.drive.mu) * spread)


def _unseen(system: System, spectrum: Spectrum, coherences: Blocks) -> float:
    """How much the coherences between the levels of a sector can add to what a lead touches."""
    within = {first: block for (first, second), block in coherences.items() if first == second}
    worst = 0.0
    for lead in system.leads if within else ():
        channels, change = list(filter(None, lead.channels)), 0.0
        for sector, block in within.items():
            vectors, contact = spectrum.vectors(sector, len(block)), np.zeros(block.shape, complex)
            for channel in channels:
                target = system.charges.moved(sector, step_of(channel, system.modes))
                if target in spectrum.dimensions:
                    image = spectrum.act(channel.polynomial, target, sector, vectors)
                    contact += image.conj().T @ image
            change += 2 * float(np.abs(contact.T * block).sum())
        strongest = max((norm_of(channel, system.modes) for channel in channels), default=0.0)
        worst = max(worst, change / (strongest**2 or 1.0))
    return worst


def _start(generator: Generator, whole: Preparation | None, negligible: float) -> _Start:
    space = generator.space
    x, dropped = np.zeros(space.size), 0.0
    coherences: Blocks = {}
    if whole is None:
        x[space.diagonal] = generator.space.ground_level
        return _Start(x, coherences, dropped)
    for (first, second), matrix in whole.blocks(space.counts).items():
        if first == second:
            block = space.blocks[first]
            x[block.pairs] = pack(matrix[block.row, block.column])
            matrix[block.row, block.column] = 0
            # Only under a secular equation do the other elements evolve on their own.
            if not generator.links.secular:
                dropped += float(np.square(np.abs(matrix)).sum())
                continue
            matrix = np.tril(matrix)
        matrix[np.abs(matrix) < negligible / space.state_count] = 0
        if matrix.any():
            coherences[first, second] = matrix
    return _Start(x, coherences, dropped**0.5)
