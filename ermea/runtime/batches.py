"""Points of a small model that differ only in gates, μ and β, solved together."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.diagnostics import doubts
from ermea.runtime.analysis.observables import OperatorBlocks, reservoir_currents, state_measures
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import Problem, pose
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.errors import ConvergenceError, ErmeaWarning
from ermea.runtime.estimation.rounding_bound import rounding_bound
from ermea.runtime.estimation.rounding_trial import harmless
from ermea.runtime.kernel import Kernel
from ermea.runtime.linear.batch import steady_states
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.options import Options
from ermea.runtime.resources import single_thread
from ermea.runtime.spectra.gates import split_gates
from ermea.runtime.system import Array, System
from ermea.runtime.truncation.outlook import SMALL, outlook

_log = logging.getLogger(__name__)

FAILURES = (ValueError, ArithmeticError, MemoryError, ConvergenceError)
"""What one point may raise while the others are sound."""

_FEWEST_IN_BATCH = 3
# The matrices of a batch should fit in the processor's cache.
_BATCH_ELEMENTS, _WITH_COTUNNELLING = 2_500_000, 120_000


class SolvedBatch(NamedTuple):
    rows: Array
    """Which of the points these are."""

    columns: dict[str, Array]
    """By the name of an attribute of `SteadyState` or of a mean, a row for each point."""

    warnings: dict[int, list[ErmeaWarning]]
    """By point, for those that have any."""


def solve_batches(
    kernel: Kernel,
    model: CompiledModel,
    points: Mapping[str, Array],
    options: Options,
    means: Mapping[str, object],
    of_means: Iterable[str],
) -> list[SolvedBatch]:
    """The points that batches solve reliably. Alone, each other gives an answer or a reason.

    `means` holds operators by name, and `of_means` the parameters that they depend on.
    """
    of_equations = {*kernel.parameters, *(set(points) - set(model.parameters))}
    shared = {*model.coupling_parameters, *of_equations, *of_means}.intersection(points)
    solved: list[SolvedBatch] = []
    if (options.threshold, options.delta, options.virtual_threshold) == (None, None, None):
        with single_thread():
            for rows, system in _batches(kernel, model, points, options, shared):
                with suppress(*FAILURES):
                    solved.append(_solve_batch(pose(kernel, system, options), system, rows, means))
    return solved


def _groups(columns: Array) -> list[Array]:
    """The indices of equal columns, for those that repeat enough to be worth a batch."""
    columns = columns[(columns != columns[:, :1]).any(axis=1)]
    order = np.lexsort(columns) if len(columns) else np.arange(columns.shape[1])
    starts = np.flatnonzero((np.diff(columns[:, order]) != 0).any(axis=0)) + 1
    return [group for group in np.split(order, starts) if len(group) >= _FEWEST_IN_BATCH]


def _batches(
    kernel: Kernel,
    model: CompiledModel,
    points: Mapping[str, Array],
    options: Options,
    shared: set[str],
) -> Iterator[tuple[Array, System]]:
    """Sets of points of a small model that differ only in gates, μ and β."""
    if model.state_count > SMALL or not set(points) - shared:
        return
    count = len(next(iter(points.values())))

    def at(rows: Array) -> System:
        return model.bind({k: v[rows[0]] if k in shared else v[rows] for k, v in points.items()})

    for group in _groups(np.array([points[name] for name in shared]).reshape(-1, count)):
        try:
            for same in _same_eigenvectors(at(group)):
                first = pose(kernel, at(group[same[:1]]), options)
                if first.links.has_integrals:  # These are computed reservoir by reservoir.
                    return
                if outlook(first).keeps_everything and not first.ranking.spectrum.symmetry:
                    size = first.space(first.ranking.all_states).unknowns
                    most = _WITH_COTUNNELLING if first.cotunnelling else _BATCH_ELEMENTS
                    parts = min(1 + len(same) * max(size, 16) ** 2 // most, len(same))
                    for rows in np.array_split(group[same], parts):
                        yield rows, at(rows)
        except FAILURES:
            continue


def _same_eigenvectors(system: System) -> list[Array]:
    hamiltonian = split_gates(system)
    static, noise = hamiltonian.static, hamiltonian.noise
    # Number the values of each coefficient, with those that differ by rounding as one.
    labels = np.zeros((2 * len(static), static.shape[1]), int)
    parts = np.concatenate((static.real, static.imag))
    for label, values, errors in zip(labels, parts, (*noise, *noise), strict=True):
        if np.ptp(values) > errors.min():
            order = np.argsort(values)
            steps = np.diff(values[order]) > np.maximum(errors[order][1:], errors[order][:-1])
            label[order[1:]] = np.cumsum(steps)
    return _groups(labels)


def _solve_batch(
    problem: Problem, system: System, rows: Array, means: Mapping[str, object]
) -> SolvedBatch:
    generator = assemble(problem, problem.space(problem.ranking.all_states))
    if problem.cotunnelling:
        from ermea.runtime.cotunnelling.batch import states_with_cotunnelling

        with np.errstate(all="ignore"):
            generator, x, error = states_with_cotunnelling(problem, generator)
        trusted = error <= problem.options.tolerance
        x[:, ~trusted] = 0
    else:
        x, trusted, slowness = steady_states(generator)
        error = rounding_bound(generator, x, slowness)
        trusted &= error <= harmless(problem.options.tolerance)
    values = {name: value.T for name, value in reservoir_currents(generator, x).items()}
    whole, unfolded = generator.space.unfold(x)
    values |= state_measures(whole, unfolded)
    for name, operator in means.items():
        blocks = OperatorBlocks(system, whole, operator)
        values[name] = blocks.typed(blocks.packed_mean(unfolded))
    values["error"] = ErrorNorm(generator, x).rounding + error
    trusted &= values["error"] <= problem.options.tolerance
    remarks: dict[int, list[ErmeaWarning]] = {}
    for doubt in doubts(generator, x, problem.options.tolerance, problem.options.gap):
        for k in np.flatnonzero(doubt.value * trusted):
            remarks.setdefault(rows[k], []).append(doubt.warning(doubt.value[k]))
    _log.info("batch: %d of %d points solved together", trusted.sum(), len(rows))
    size = whole.with_gap(min(problem.gap, problem.options.gap)).unknowns
    values |= {"dimension": np.full(len(rows), size), "threshold": np.full(len(rows), np.inf)}
    return SolvedBatch(rows[trusted], {name: v[trusted] for name, v in values.items()}, remarks)
