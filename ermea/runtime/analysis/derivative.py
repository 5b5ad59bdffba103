"""The derivative of the currents by a parameter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ermea.runtime.analysis.differences import Sample, StepRange, differentiate
from ermea.runtime.analysis.response import TIGHT, Response, converged
from ermea.runtime.analysis.sensitivity import OUTSIDE_DOMAIN, Dial, choose_steps
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.equation_values import bound_system
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.outcome import Outcome
from ermea.runtime.parameters import check_names, name_of, stem_of
from ermea.runtime.system import Array, System
from ermea.runtime.tolerances import DEFAULT_RTOL, NOISE
from ermea.runtime.truncation.thresholds import find_targets

# A current is flat if a change of the model by its own scale alters it by less than this fraction
# of itself, or by less than this multiple of its rounding.
_FLAT = NOISE
_FLAT_ROUNDINGS = 1e3
# Beside the tolerance, for currents that each take an iteration of their own.
_SAMPLE_ERROR = 1e-4


def conductance(model: CompiledModel, system: System, outcome: Outcome, parameter: object) -> Array:
    """For each lead, d(current)/d(parameter), which is a name or a symbol."""
    if not system.leads:
        raise ValueError("a conductance is that of a lead's current, and this model has no leads")
    dial = Dial(model, system, name_of(parameter))
    if dial.name not in system.params and any(stem_of(x, [dial.name]) for x in system.params):
        raise ValueError(f"{dial.name!r} differs by reservoir: name one, as in '{dial.name}[L]'")
    if dial.name not in system.params and (stem := stem_of(dial.name, system.params)):
        # A reservoir that has the common value can be given its own.
        params = {**system.params, dial.name: system.params[stem]}
        system = bound_system(model, outcome.problem.kernel, params)
        dial = dial._replace(system=system)
    check_names({*system.params, dial.name}, list(system.params))
    with threads_for(outcome.space):
        steps, natural = choose_steps(dial, outcome.problem, outcome.solution)
    return converged(outcome, _Derivative(dial, steps, natural), f"derivative by {dial.name!r}")


class _Derivative:
    """Finite differences on a fixed set of kept states. Each set starts at the last one's step."""

    def __init__(self, dial: Dial, steps: StepRange, natural: float) -> None:
        self._dial, self._steps, self._natural = dial, steps, natural

    def __call__(self, problem: Problem, solution: Solution) -> Response:
        if problem.cotunnelling:
            solution = _with_cotunnelling(problem)
        elif solution.error > 10 * TIGHT:
            solution = find_steady_state(solution.generator, TIGHT, solution.x)
        refusals: list[Exception] = []

        def currents(shift: float) -> Sample | None:
            # Where the neighbours may have found more states, the centre is solved anew, so that
            # all leave the same states to quadrature.
            if not shift and not solution.generator.approximate:
                return _currents(solution)
            try:
                return _currents(self._moved(problem, solution, shift))
            except (*OUTSIDE_DOMAIN, ConvergenceError) as error:
                refusals.append(error)
                return None

        # At second order a loose `rtol` saves no work, and would let a narrow feature pass unseen.
        aim = 3 * min(problem.options.tolerance, np.inf if problem.cotunnelling else DEFAULT_RTOL)
        slope = differentiate(currents, self._steps, aim)
        if slope is None:
            raise ValueError(f"there is no derivative by {self._dial.name!r}: {refusals[0]}")
        self._steps = self._steps._replace(first=slope.step)
        norm = ErrorNorm(solution.generator, solution.x)
        flat = (_FLAT * norm.scale + _FLAT_ROUNDINGS * norm.noise)[: len(slope.value)]
        negligible = np.maximum(flat / self._natural, slope.negligible)
        value = np.where(np.abs(slope.value) <= np.minimum(slope.error, negligible), 0, slope.value)
        cause = (
            "The current changes too little beside its rounding, or has a kink"
            if slope.smooth
            else "The current is not smooth here: it has a jump, a kink or a very narrow feature"
        )
        return Response(value, slope.error, negligible, cause)

    def _moved(self, problem: Problem, solution: Solution, shift: float) -> Solution:
        space = solution.generator.space
        moved = problem.moved(self._dial.turned(shift))
        if moved.cotunnelling:
            return _with_cotunnelling(moved)
        same_basis = moved.ranking.spectrum is problem.ranking.spectrum
        if not same_basis:
            find_targets(moved, space.cost.max())
        generator = assemble(moved, moved.space(space.counts))
        same_layout = same_basis and np.array_equal(generator.space.column, space.column)
        return find_steady_state(generator, TIGHT, solution.x if same_layout else None)


def _with_cotunnelling(problem: Problem) -> Solution:
    from ermea.runtime.cotunnelling.solve import solve_with_cotunnelling

    outcome = solve_with_cotunnelling(problem, _SAMPLE_ERROR * problem.options.tolerance)
    return replace(outcome.solution, error=outcome.solution.error + outcome.numerical_error)


def _currents(solution: Solution) -> Sample:
    norm = ErrorNorm(solution.generator, solution.x)
    noise = norm.noise / 4 + solution.error * norm.scale
    # Any further rows are energy currents.
    leads = slice(len(solution.generator.couplings.leads))
    return Sample(norm.currents[leads], noise[leads], norm.scale[leads])
