"""exp(Kt) on packed vectors."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.integrate import solve_ivp

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.errors import ConvergenceError, TooLargeError
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Array

DENSE_LIMIT = 8000
_MOST_STEPS = 1e6
_TAYLOR_ORDER = 18


def propagate(generator: Generator, x: Array, times: Array) -> tuple[Array, Array]:
    """The states at ascending times, a column each, and the trace that has leaked by then."""
    space, size = generator.space, generator.space.size
    require_memory(32.0 * size * len(times), f"σ at {len(times):,} times", "Ask for fewer times.")
    # The leak flows into one more unknown, which is exact where 1 − Tr σ would be noise.
    start = np.append(x, 0.0)
    pace = np.abs(generator.space.splitting).max() + 2 * np.abs(generator.drift).max()
    steps = pace * times[-1]
    # Squaring costs size³ for each doubling of the time, and stepping costs every step.
    squaring, stepping = 5e-11 * size**3 * np.log2(16 + steps), (1e-2 + 1e-5 * size) * steps
    if size <= DENSE_LIMIT and squaring <= max(stepping, 0.1):
        matrix = np.zeros((size + 1, size + 1))
        matrix[:size, :size], matrix[size, :size] = generator.matrix().toarray(), generator.leak
        states = _by_squaring(matrix, start, times, np.append(space.diagonal[space.row], size))
    elif steps <= _MOST_STEPS:
        states = _by_steps(generator, start, times)
    else:
        raise TooLargeError(
            f"evolving {size:,} unknowns to t = {times[-1]:g} takes about {steps:.2g} steps, past "
            f"the limit of {_MOST_STEPS:.0e}. Set or narrow `window`, or stop earlier."
        )
    return states[:-1], states[-1]


def _by_squaring(matrix: Array, start: Array, times: Array, owner: Array) -> Array:
    """Write each time as whole steps, taken by binary digits, and a rest for a Taylor series.

    `owner` is the population of each unknown's row.
    """
    is_population = owner == np.arange(len(owner))
    step = 1 / (np.abs(matrix).sum(axis=0).max() or 1.0)
    whole, rest = np.divmod(times, step)
    term = states = np.repeat(start[:, None], len(times), axis=1)
    for order in range(1, _TAYLOR_ORDER + 1):
        term = matrix @ term * (rest / order)
        states = states + term
    power = linalg.expm(matrix * step)
    while whole.any():
        whole, odd = np.divmod(whole, 2)
        states[:, odd > 0] = power @ states[:, odd > 0]
        if whole.any():
            power = power @ power
            # Each squaring would double the rounding error of the trace.
            power -= power[:, owner] * (is_population @ power - is_population)
    return states


def _by_steps(generator: Generator, start: Array, times: Array) -> Array:
    if times[-1] == 0:
        return np.repeat(start[:, None], len(times), axis=1)
    distinct, repeats = np.unique(times, return_inverse=True)
    result = solve_ivp(
        lambda _, y: np.append(generator.apply(y[:-1]), generator.leak @ y[:-1]),
        (0.0, times[-1]),
        start,
        method="DOP853",
        t_eval=distinct,
        rtol=1e-10,
        atol=1e-12 / np.sqrt(len(start)),
    )
    if not result.success:
        raise ConvergenceError(f"the time integration failed: {result.message}")
    states: Array = result.y[:, repeats]
    return states
