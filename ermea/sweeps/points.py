"""Steady states at many parameter points, as a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ermea.runtime.batches import FAILURES, solve_batches
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.errors import ConvergenceWarning
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.solver import solve_quietly
from ermea.runtime.system import Array

BY_LEAD = ("current", "energy_current", "heat_current")
SCALARS = ("particles", "purity", "coherence", "dimension", "threshold", "error")


def solve_points(
    kernel: Kernel, model: CompiledModel, points: Mapping[str, Array], options: Options
) -> dict[str, Array]:
    """One row for each point. A point that fails is NaN, with the reason under "failure"."""
    count = max(map(len, points.values()), default=1)
    leads = _count_leads(model, points, count)
    table: dict[str, Array] = {name: np.full((count, leads), np.nan) for name in BY_LEAD}
    table |= {name: np.full(count, np.nan) for name in SCALARS}
    table |= {name: np.full(count, "", object) for name in ("failure", "warning")}
    left = np.ones(count, bool)
    for batch in solve_batches(kernel, model, points, options):
        left[batch.rows] = False
        for name, column in batch.columns.items():
            table[name][batch.rows] = column
        for row, remarks in batch.warnings.items():
            table["warning"][row] = _joined(remarks)
    for row in np.flatnonzero(left).tolist():
        values = _solve_one(kernel, model, {name: v[row] for name, v in points.items()}, options)
        for name, value in values.items():
            table[name][row] = value
    return table


def _solve_one(
    kernel: Kernel, model: CompiledModel, params: Mapping[str, Any], options: Options
) -> dict[str, Any]:
    try:
        state = solve_quietly(kernel, model, params, options)
    except FAILURES as error:
        return {"failure": _joined([error])}
    values: dict[str, Any] = {name: getattr(state, name) for name in SCALARS if name != "error"}
    remarks = list(state.warnings)
    try:
        values["error"] = state.error
    except FAILURES as error:
        remarks.append(ConvergenceWarning(f"the error could not be estimated: {error}"))
    values |= {name: list(getattr(state, name).values()) for name in BY_LEAD}
    return values | {"warning": _joined(remarks)}


def _count_leads(model: CompiledModel, points: Mapping[str, Array], count: int) -> int:
    """The number of leads; 1, which broadcasts, if the model is invalid at every point."""
    for row in range(count):
        with suppress(*FAILURES):
            return len(model.bind({name: values[row] for name, values in points.items()}).leads)
    return 1


def _joined(remarks: Iterable[Exception]) -> str:
    return "\n".join(f"{type(remark).__name__}: {remark}" for remark in remarks)
