"""The entry point of a generated module."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from ermea.runtime.analysis.diagnostics import doubts, several_steady_states
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.compiled import CompiledModel, ModelLike, model_of
from ermea.runtime.errors import ConvergenceWarning, ErmeaWarning, warn
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options, SolveOptions
from ermea.runtime.parameters import Params, point_values
from ermea.runtime.state import SteadyState
from ermea.runtime.truncation.growth import FIXED_TOLERANCE, Run, converge

_GROSS_ERROR = 0.1


def solve(
    kernel: Kernel, model: ModelLike, params: Params | None = None, **options: Unpack[SolveOptions]
) -> SteadyState:
    """The steady state of a model under a compiled equation; `Options` lists the options."""
    state = solve_quietly(kernel, model_of(model), params, Options.from_keywords(**options))
    warn(state.warnings)
    return state


def single_point(
    kernel: Kernel, model: object, params: Mapping[str, Any] | None, options: Options
) -> Problem:
    found = model_of(model)
    values = point_values(params, {*found.parameters, *kernel.parameters})
    return Problem(kernel, found, values, options)


def solve_quietly(
    kernel: Kernel, model: CompiledModel, params: Params | None, options: Options
) -> SteadyState:
    """Solve, and leave the warnings on the state."""
    problem = single_point(kernel, model, params, options)
    run = converge(problem)
    solution = run.solution
    with problem.threads(solution.generator.space.counts):
        found = [several_steady_states(run), *doubts(solution.generator, solution.x)]
        remarks = [doubt.category(doubt.text.format(doubt.value)) for doubt in found if doubt.value]
        return SteadyState(run, (*_missed_goal(run), *remarks))


def _missed_goal(run: Run) -> list[ErmeaWarning]:
    options = run.problem.options
    if options.delta is not None and (error := run.assess().error) > _GROSS_ERROR:
        text = f"ν_c is below delta, yet the estimated relative error is {error:.2g}: use `rtol`"
        return [ConvergenceWarning(text)]
    if options.delta is None and options.threshold is None:
        error, goal = run.assess().error, options.tolerance
    else:
        error, goal = run.solution.error + run.rounding, 1000 * FIXED_TOLERANCE
    if error <= goal:
        return []
    cause = run.stopped_by or "Rounding, or an iteration that stalled, allows no better."
    text = f"the estimated relative error is {error:.2g}, where {goal:.2g} was the goal. {cause}"
    return [ConvergenceWarning(text)]
