"""Noise and differential conductance: how the steady state answers to a disturbance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.compiled import check_names
from ermea.runtime.errors import ConvergenceWarning, TooLargeError, warn
from ermea.runtime.linear.accuracy import Yardstick, by_lead
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array, System
from ermea.runtime.truncation.growth import Run
from ermea.runtime.truncation.horizon import horizon_extent

_TIGHT = 1e-12
_STEP_TRIALS = 5

Response = Callable[[Problem, Solution], tuple[Array, Array]]
"""Gives a value for each lead, and the size below which a change in it does not count."""


def converged(run: Run, response: Response, name: str) -> Array:
    """A response can weigh rare states more than a current does, so raise the threshold for it."""
    problem, solution, threshold = run.problem, run.solution, run.history[-1].threshold
    options = problem.options
    with problem.threads(solution.generator.space.counts):
        value, _ = response(problem, solution)
    if options.threshold is not None or options.delta is not None:
        return value
    while not problem.holds_every_state(solution.generator.space.counts):
        try:
            threshold = min(horizon_extent(problem, threshold).limit, problem.virtual_threshold)
            counts, previous = problem.kept_states(threshold), value
            with problem.threads(counts):
                solution = find_steady_state(problem.generator(counts), _TIGHT)
                value, noise = response(problem, solution)
        except TooLargeError as error:
            warn([ConvergenceWarning(f"the {name} may not have converged: {error}")])
            break
        if (np.abs(value - previous) <= 10 * options.tolerance * np.abs(value) + noise).all():
            break
    return value


def noise(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """For each lead, the rate at which the variance of the transferred charge grows."""
    generator, x = solution.generator, solution.x
    entering, leaving = (by_lead(generator, flux) for flux in generator.flux)
    values = (entering + leaving) @ x
    rounding = 1e-10 * np.abs(values)
    for lead in range(len(values)):
        gains = [
            Generator(problem.links.only(lead, sign), generator.space, generator.virtual_threshold)
            for sign in (1, -1)
        ]
        source = gains[0].gain(x) - gains[1].gain(x)
        values[lead] -= 2 * (entering[lead] - leaving[lead]) @ solution.respond(source)
    return values, rounding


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
