"""The derivative of the currents by a parameter."""

from __future__ import annotations

import numpy as np

from ermea.runtime.analysis.differences import Sample, Steps, differentiate
from ermea.runtime.analysis.response import TIGHT, Response, converged
from ermea.runtime.analysis.sensitivity import OUTSIDE_DOMAIN, choose_steps, shifted
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.accuracy import Yardstick
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.options import DEFAULT_RTOL
from ermea.runtime.parameters import check_names
from ermea.runtime.system import Array
from ermea.runtime.truncation.growth import Run

# A current is flat if a change of the model by its own scale alters it by less than this fraction
# of itself, or by less than this multiple of its rounding.
_FLAT = 1e-10
_FLAT_ROUNDINGS = 1e3


def conductance(run: Run, parameter: object) -> Array:
    """For each lead, d(current)/d(parameter), which is a name or a symbol."""
    name, known = str(getattr(parameter, "name", parameter)), list(run.problem.params)
    check_names({*known, name}, known)
    with run.problem.threads(run.solution.generator.space.counts):
        steps, natural = choose_steps(run.problem, run.solution, name)
    return converged(run, _Derivative(name, steps, natural), f"derivative by {name!r}")


class _Derivative:
    """Finite differences on a fixed set of kept states. Each set starts at the last one's step."""

    def __init__(self, parameter: str, steps: Steps, natural: float) -> None:
        self._parameter, self._steps, self._natural = parameter, steps, natural

    def __call__(self, problem: Problem, solution: Solution) -> Response:
        if solution.error > 10 * TIGHT:
            solution = find_steady_state(solution.generator, TIGHT, solution.x)
        refusals: list[Exception] = []

        def currents(shift: float) -> Sample | None:
            # An incomplete spectrum is searched anew for the centre if it was for the neighbours,
            # so that all leave the same states to quadrature.
            if not shift and problem.landscape.spectrum.complete:
                return _currents(solution)
            try:
                return _currents(self._moved(problem, solution, shift))
            except (*OUTSIDE_DOMAIN, ConvergenceError) as error:
                refusals.append(error)
                return None

        # A loose `rtol` saves no work here, and would let a narrow feature pass unseen.
        aim = 3 * min(problem.options.tolerance, DEFAULT_RTOL)
        slope = differentiate(currents, self._steps, aim)
        if slope is None:
            raise ValueError(f"there is no derivative by {self._parameter!r}: {refusals[0]}")
        self._steps = self._steps._replace(first=slope.step)
        yardstick = Yardstick(solution.generator, solution.x)
        flat = _FLAT * yardstick.scale + _FLAT_ROUNDINGS * yardstick.noise
        negligible = np.maximum(flat / self._natural, slope.negligible)
        value = np.where(np.abs(slope.value) <= np.minimum(slope.error, negligible), 0, slope.value)
        cause = (
            "The current changes too little beside its rounding, or has a kink"
            if slope.smooth
            else "The current is not smooth here: it has a jump, a kink or a very narrow feature"
        )
        return Response(value, slope.error, negligible, cause)

    def _moved(self, problem: Problem, solution: Solution, shift: float) -> Solution:
        params, space = shifted(problem, self._parameter, shift), solution.generator.space
        moved = Problem(problem.kernel, problem.model, params, problem.options)
        same_basis = moved.landscape.spectrum is problem.landscape.spectrum
        if not same_basis:
            moved.look_beyond(space.cost.max())
        generator = moved.generator(space.counts)
        same_layout = same_basis and np.array_equal(generator.space.column, space.column)
        return find_steady_state(generator, TIGHT, solution.x if same_layout else None)


def _currents(solution: Solution) -> Sample:
    yardstick = Yardstick(solution.generator, solution.x)
    noise = yardstick.noise / 4 + solution.error * yardstick.scale
    return Sample(yardstick.currents, noise, yardstick.scale)
