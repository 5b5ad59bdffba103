"""The derivative of the currents by a parameter."""

from __future__ import annotations

import numpy as np

from ermea.runtime.analysis.response import _TIGHT, Response, converged
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.compiled import check_names
from ermea.runtime.errors import ConvergenceWarning, warn
from ermea.runtime.linear.accuracy import Yardstick
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array, System
from ermea.runtime.truncation.growth import Run

_STEP_TRIALS = 5


def conductance(run: Run, parameter: object) -> Array:
    """For each lead, d(current)/d(parameter), which is a name or a symbol."""
    return converged(run, derivative(str(getattr(parameter, "name", parameter))), "conductance")


def derivative(parameter: str) -> Response:
    """d(current)/d(parameter), by a five-point stencil on a fixed set of kept states."""

    def response(problem: Problem, solution: Solution) -> tuple[Array, Array]:
        known = list(problem.params)
        check_names({*known, parameter}, known)
        counts = solution.generator.space.counts

        def currents(shift: float) -> Array:
            params = problem.params | {parameter: problem.params[parameter] + shift}
            moved = Problem(problem.kernel, problem.model, params, problem.options)
            moved.look_beyond(solution.generator.space.cost.max())
            generator = moved.generator(counts)
            same = np.array_equal(generator.space.column, solution.generator.space.column)
            x = find_steady_state(generator, _TIGHT, solution.x if same else None).x
            return Yardstick(generator, x).currents

        yardstick = Yardstick(solution.generator, solution.x)
        blur = np.maximum(10 * yardstick.noise, 10 * _TIGHT * yardstick.scale)
        step = _first_step(problem, parameter)
        for _ in range(_STEP_TRIALS):
            near, far = (
                (currents(k * step) - currents(-k * step)) / (2 * k * step) for k in (1, 2)
            )
            value = (4 * near - far) / 3
            if (np.abs(near - far) <= 1e-3 * np.abs(value) + blur / step).all():
                return value, blur / step
            step /= 8
        warn([ConvergenceWarning(f"the current is not smooth in {parameter!r} at this point")])
        return value, np.full(len(value), np.inf)

    return response


def _first_step(problem: Problem, parameter: str) -> float:
    """A step that moves no energy by more than a hundredth of the temperature."""

    def energies(system: System) -> Array:
        return np.append(system.hamiltonian.coefficients, [lead.mu for lead in system.leads])

    size = abs(problem.params[parameter])
    if not np.isfinite(size):
        raise ValueError(f"there is no derivative at {parameter} = {size}")
    coldest = max(lead.beta for lead in problem.system.leads)
    strength = problem.links.strength.sum()
    width = 1 / coldest if 0 < coldest < np.inf else strength
    probe = 1e-4 * max(size, min(width, strength))
    moved = problem.model.bind(problem.params | {parameter: problem.params[parameter] + probe})
    slope = np.abs(energies(moved) - energies(problem.system)).max() / probe
    return float(0.01 * width / slope if slope else 1e-3 * (size or 1.0))
