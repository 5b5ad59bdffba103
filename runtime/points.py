"""Steady states at many parameter points, as a table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ermea.runtime.analysis.diagnostics import doubts
from ermea.runtime.analysis.observables import lead_currents, state_measures
from ermea.runtime.assembly.landscape import split_gates
from ermea.runtime.assembly.problem import SMALL, Problem, check_parameters
from ermea.runtime.errors import ConvergenceError, ConvergenceWarning
from ermea.runtime.kernel import Kernel
from ermea.runtime.linear.accuracy import Yardstick
from ermea.runtime.linear.batch import steady_states
from ermea.runtime.linear.rounding import harmless
from ermea.runtime.linear.rounding_bound import rounding_bound
from ermea.runtime.options import Options
from ermea.runtime.resources import single_thread
from ermea.runtime.solver import solve_quietly
from ermea.runtime.system import Array, Bindable, System

BY_LEAD = ("current", "energy_current", "heat_current")
SCALARS = ("particles", "purity", "coherence", "dimension", "threshold", "error")

_FAILURES = (ValueError, ArithmeticError, MemoryError, ConvergenceError)
_FEWEST_IN_BATCH = 3
# The matrices of a batch should fit in the processor's cache.
_BATCH_ELEMENTS = 2_500_000


def solve_points(
    kernel: Kernel, model: Bindable, points: Mapping[str, Array], options: Options
) -> dict[str, Array]:
    """One row for each point. A point that fails is NaN, with the reason under "failure"."""
    check_parameters(kernel, model, points)
    count = max(map(len, points.values()), default=1)
    leads = _count_leads(model, points, count)
    table: dict[str, Array] = {name: np.full((count, leads), np.nan) for name in BY_LEAD}
    table |= {name: np.full(count, np.nan) for name in SCALARS}
    table |= {name: np.full(count, "", object) for name in ("failure", "warning")}
    left = np.ones(count, bool)
    if (options.threshold, options.delta, options.virtual_threshold) == (None, None, None):
        with single_thread():
            for rows, problem in _batches(kernel, model, points, options):
                try:
                    left[_solve_batch(problem, rows, table)] = False
                except _FAILURES:
                    continue  # Alone, each of these points gives an answer or its own reason.
    for row in np.flatnonzero(left):
        values = _solve_one(kernel, model, {name: v[row] for name, v in points.items()}, options)
        for name, value in values.items():
            table[name][row] = value
    return table


def _solve_one(
    kernel: Kernel, model: Bindable, params: Mapping[str, Any], options: Options
) -> dict[str, Any]:
    try:
        state = solve_quietly(Problem(kernel, model, params, options))
    except _FAILURES as error:
        return {"failure": _joined([error])}
    values: dict[str, Any] = {name: getattr(state, name) for name in SCALARS if name != "error"}
    remarks = list(state.warnings)
    try:
        values["error"] = state.error
    except _FAILURES as error:
        remarks.append(ConvergenceWarning(f"the error could not be estimated: {error}"))
    values |= {name: list(getattr(state, name).values()) for name in BY_LEAD}
    return values | {"warning": _joined(remarks)}


def _count_leads(model: Bindable, points: Mapping[str, Array], count: int) -> int:
    """The number of leads; 1, which broadcasts, if the model is invalid at every point."""
    for row in range(count):
        with suppress(*_FAILURES):
            return len(model.bind({name: values[row] for name, values in points.items()}).leads)
    return 1


def _joined(remarks: Iterable[Exception]) -> str:
    return "\n".join(f"{type(remark).__name__}: {remark}" for remark in remarks)


def _groups(columns: Array) -> list[Array]:
    """The indices of equal columns, for those that repeat enough to be worth a batch."""
    columns = columns[(columns != columns[:, :1]).any(axis=1)]
    order = np.lexsort(columns) if len(columns) else np.arange(columns.shape[1])
    starts = np.flatnonzero((np.diff(columns[:, order]) != 0).any(axis=0)) + 1
    return [group for group in np.split(order, starts) if len(group) >= _FEWEST_IN_BATCH]


def _batches(
    kernel: Kernel, model: Bindable, points: Mapping[str, Array], options: Options
) -> Iterator[tuple[Array, Problem]]:
    """Sets of points of a small model that differ only in gates, μ and β."""
    shared = {*model.coupling_parameters, *kernel.parameters}
    if not set(model.parameters) - shared:
        return
    count = len(next(iter(points.values())))

    def at(rows: Array) -> dict[str, Any]:
        return {name: v[rows[0]] if name in shared else v[rows] for name, v in points.items()}

    for group in _groups(np.array([points[name] for name in shared]).reshape(-1, count)):
        try:
            system = model.bind(at(group))
            if 2 ** len(system.labels) > SMALL:
                return
            for same in _same_eigenvectors(system):
                first = Problem(kernel, model, at(group[same[:1]]), options)
                if first.is_small and not first.landscape.spectrum.symmetry:
                    size = first.unknowns(first.landscape.all_states)
                    parts = 1 + len(same) * max(size, 16) ** 2 // _BATCH_ELEMENTS
                    for rows in np.array_split(group[same], parts):
                        yield rows, Problem(kernel, model, at(rows), options)
        except _FAILURES:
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


def _solve_batch(problem: Problem, rows: Array, table: dict[str, Array]) -> Array:
    """Fill in the rows that the batch solves reliably, and return them."""
    generator = problem.generator(problem.landscape.all_states)
    x, trusted, slowness = steady_states(generator)
    values = {name: value.T for name, value in lead_currents(generator, x).items()}
    whole, unfolded = generator.space.unfold(x)
    values |= state_measures(whole, unfolded)
    rounding = rounding_bound(generator, x, slowness)
    values["error"] = Yardstick(generator, x).rounding + rounding
    trusted &= rounding <= harmless(problem.options.tolerance)
    trusted &= values["error"] <= problem.options.tolerance
    remarks: dict[int, list[Exception]] = {}
    for category, text, value in doubts(generator, x):
        for k in np.flatnonzero(value * trusted):
            remarks.setdefault(rows[k], []).append(category(text.format(value[k])))
    for name, value in values.items():
        table[name][rows[trusted]] = value[trusted]
    table["dimension"][rows[trusted]] = whole.size
    table["threshold"][rows[trusted]] = np.inf
    for row, found in remarks.items():
        table["warning"][row] = _joined(found)
    solved: Array = rows[trusted]
    return solved
