"""The steady state on one kept space: by elimination, refined by GMRES if the space is large."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.closed import ClosedEquation
from ermea.runtime.linear.direct import BorrowedSolver, DirectSolver
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.pumped import SparseEquation, SparseSolver
from ermea.runtime.linear.selection import DIRECT_LIMIT
from ermea.runtime.resources import memory_limit
from ermea.runtime.system import Array
from ermea.runtime.tolerances import (
    DEFAULT_RTOL,
    EPSILON,
    ERROR_FLOOR,
    HALF_THE_DIGITS,
    NOISE,
    RESOLUTION,
    SIZEABLE,
)

KRYLOV_VECTORS = 40
_RESTARTS = 8
_TRUSTED, _THOROUGH_VECTORS = 0.01, 250
# A change of the observables that no digit shows.
_NOTHING = NOISE**2
# The largest error of a solution, relative to itself, at which an iteration may stop.
_ROUGHEST = 0.05
# If the iteration stalls on a space of this size or less, elimination is still affordable.
_LAST_RESORT = 8000

# Operations of a sparse factorisation that beat any iteration, and that beat one which stalls.
_CHEAP_WORK, _MOST_WORK = 3e9, 1e12


class Solver(Protocol):
    """An inverse of K, or a preconditioner. `DirectSolver` says what each part means."""

    exact: bool
    trust: float
    cancelled: bool
    has_dark_states: bool

    def steady_state(self) -> Array: ...

    def solve_traceless(self, b: Array) -> Array: ...


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def gmres(
    operator: Callable[[Array], Array], b: Array, goal: float, steps: int
) -> tuple[Array, Array, float]:
    """Solve operator(x) = b to within `goal`, for an operator that is nearly the identity.

    Gives x, the residual, and the most that the operator was seen to shrink a vector by: the
    error is the residual over that. SciPy's spends another product on the residual, which is a
    tenth of a solve here.
    """
    norm = _length(b)
    if norm <= goal:
        return np.zeros(len(b)), b, 1.0
    basis = np.empty((steps + 1, len(b)))
    hessenberg = np.zeros((steps + 1, steps))
    basis[0] = b / norm
    for k in range(1, steps + 1):
        vector = operator(basis[k - 1])
        for _ in range(2):
            overlap = basis[:k] @ vector
            vector -= overlap @ basis[:k]
            hessenberg[:k, k - 1] += overlap
        length = hessenberg[k, k - 1] = _length(vector)
        if not np.isfinite(length):
            raise ConvergenceError("the iteration for the steady state overflowed")
        basis[k] = vector / (length or 1.0)
        target = np.append(norm, np.zeros(k))
        solution, _, _, singular = np.linalg.lstsq(hessenberg[: k + 1, :k], target, rcond=None)
        residual = target - hessenberg[: k + 1, :k] @ solution
        shrinks = float(np.clip(singular[-1], RESOLUTION, 1.0))
        aim = shrinks * min(goal, _ROUGHEST * _length(solution))
        # Further steps would work on rounding, and bring in the steady state, which K cannot see.
        if _length(residual) <= max(aim, RESOLUTION * norm) or not length:
            break
    return solution @ basis[:k], residual @ basis[: k + 1], shrinks


def refine(
    operator: Callable[[Array], Array],
    solver: Solver,
    guess: Array,
    weights: Array,
    goal: float,
    steps: int = KRYLOV_VECTORS,
) -> tuple[Array, Array]:
    """Solve operator(x) = b, given guess = solver.solve_traceless(b); give x and its likely error.

    The preconditioner stands on the left, so that the residual is an error in x, which
    `weights` turn into an error of the observables.
    """
    start = weights * guess
    goal = min(goal, solver.trust * _length(start))
    if solver.trust < _TRUSTED:
        steps = max(steps, min(_THOROUGH_VECTORS, int(memory_limit() / 32 / len(start))))
    solution, residual, shrinks = gmres(
        lambda v: weights * solver.solve_traceless(operator(v / weights)), start, goal, steps
    )
    if _length(residual) > goal:
        # It stalled, so the slowest modes may not have shown at all.
        shrinks = min(shrinks, solver.trust)
    return (solution + residual) / weights, residual / weights / shrinks


@dataclass(frozen=True)
class Solution:
    """The eigenvector `x` of trace 1, and the error that the iteration left in it."""

    generator: Generator
    solver: Solver
    x: Array
    error: float

    @property
    def eigenvalue(self) -> float:
        return -float(self.generator.leak @ self.x)

    def respond(self, source: Array, rtol: float = NOISE) -> Array:
        """The y of trace 0 with K y = source − x Tr(source), with the leak left aside."""
        generator, x = self.generator, self.x
        source = source - generator.space.subspaces.filling(source) * x
        guess = self.solver.solve_traceless(source)
        if self.solver.exact:
            return guess
        weights = ErrorNorm(generator, x).weights()
        goal = max(rtol * _length(weights * guess), _NOTHING)
        operator = _jacobian(generator, x)
        y = np.zeros(len(x))
        for _ in range(_RESTARTS):
            step, rest = refine(operator, self.solver, guess, weights, goal)
            # Rounding can leave a multiple of x in the step.
            y += step - generator.space.subspaces.filling(step) * x
            if _length(weights * rest) <= goal:
                return y
            guess = self.solver.solve_traceless(source - operator(y))
        raise ConvergenceError("the iteration for the response of the steady state stalled")


def find_steady_state(
    generator: Generator,
    tolerance: float,
    guess: Array | None = None,
    larger: ClosedEquation | None = None,
) -> Solution:
    """The eigenvector nearest zero, to a relative error `tolerance` where rounding allows.

    `guess` is a nearby state, and `larger` the same equation on more states.
    """
    space = generator.space
    enough = max(10 * tolerance, ERROR_FLOOR)
    likely = None if guess is None else guess[space.diagonal]
    found: list[Solution] = []
    for make in _solvers(generator, likely, larger):
        with suppress(ConvergenceError):
            solver = make()
            if isinstance(solver, DirectSolver) and solver.exact:
                break
            start = solver.steady_state()
            own = isinstance(solver, DirectSolver)
            if own and guess is not None and np.count_nonzero(guess) > np.count_nonzero(start):
                start = guess / space.subspaces.filling(guess)
            found.append(iterate(generator, solver, start, tolerance))
            if found[-1].error <= enough:
                return found[-1]
    else:
        if not found:
            raise ConvergenceError("the iteration for the steady state overflowed")
        return min(found, key=lambda solution: solution.error)
    x = solver.steady_state()
    if not np.isfinite(x).all():
        raise ConvergenceError("the generator is singular beyond what rounding lets us resolve")
    if not solver.damped:
        return Solution(generator, solver, x, 0.0)
    drift = ErrorNorm(generator, x).measure(solver.relaxed(x) - x)
    return Solution(generator, solver, x, 10 * HALF_THE_DIGITS + 2 * drift)


def _solvers(
    generator: Generator, likely: Array | None, larger: ClosedEquation | None
) -> Iterator[Callable[[], Solver]]:
    """Those to try, the cheapest first."""
    if larger is not None and (borrowed := _borrowed(larger, generator)):
        yield lambda: borrowed
    size = generator.space.size
    sparse = SparseEquation.of(generator) if size > DIRECT_LIMIT / 2 else None
    if sparse and sparse.work <= _CHEAP_WORK:
        yield partial(SparseSolver, sparse, generator)
    yield partial(DirectSolver, generator, likely=likely)
    if sparse and _CHEAP_WORK < sparse.work <= _MOST_WORK:
        yield partial(SparseSolver, sparse, generator)
    if size <= _LAST_RESORT:
        yield partial(DirectSolver, generator, likely=likely, exact=True)


def _borrowed(larger: ClosedEquation, generator: Generator) -> BorrowedSolver | None:
    """The factorisation on more states, if it is close enough to precondition this equation."""
    same_loss = larger.generator.virtual_threshold == generator.virtual_threshold
    if not same_loss or generator.space.allowed.sum() <= DIRECT_LIMIT:
        return None
    if larger.solver.has_dark_states:
        return None
    borrowed = BorrowedSolver(larger.solver, generator)
    return borrowed if borrowed.mismatch < SIZEABLE else None


def iterate(generator: Generator, solver: Solver, start: Array, tolerance: float) -> Solution:
    """The steady state, from a state near it."""
    x, error = _newton(generator, solver, start, tolerance)
    return Solution(generator, solver, x, 4 * error + _rounding_error(generator, solver, x, x))


def _rounding_error(generator: Generator, solver: Solver, x: Array, v: Array) -> float:
    """Rounding in K v acts like a faint source, which a long-lived set of states magnifies."""
    source = np.zeros(len(x))
    diagonal = generator.space.diagonal
    source[diagonal] = 4 * EPSILON * np.abs(generator.decay * v[diagonal])
    return ErrorNorm(generator, x).measure(solver.solve_traceless(source))


def _jacobian(generator: Generator, x: Array) -> Callable[[Array], Array]:
    """The derivative of K x − λ(x) x, where λ = −leak @ x keeps the trace."""
    mean, leak = generator.space.subspaces.mean, generator.leak
    loss = mean(leak, x)
    return lambda v: generator.apply(v) + loss * v + mean(leak, v) * x


def _newton(
    generator: Generator, solver: Solver, x: Array, tolerance: float
) -> tuple[Array, float]:
    error = remaining = np.inf
    for _ in range(_RESTARTS):
        norm = ErrorNorm(generator, x)
        loss = generator.space.subspaces.mean(generator.leak, x)
        # The eigenvalue rests on the faint states at the threshold, so they need weight too.
        weights = norm.weights() + SIZEABLE * np.abs(generator.leak) / max(
            np.abs(loss).max(), DEFAULT_RTOL * norm.flux_scale.max()
        )
        guess = solver.solve_traceless(-generator.residual(x) - loss * x)
        previous, error = error, norm.measure(guess)
        if error > 0.5 * previous:
            return x + guess, max(error, remaining)
        if max(error, _length(weights * guess)) <= tolerance * solver.trust:
            return x + guess, error
        operator = _jacobian(generator, x)
        step, rest = refine(operator, solver, guess, weights, 0.3 * tolerance)
        x = x + step
        # A long step leaves its rounding in the trace.
        x /= generator.space.subspaces.filling(x)
        # Newton's step is final if it was small enough for rounding and its square not to count.
        rest += abs(generator.leak @ step) / norm.flux_scale.min() * step
        remaining = ErrorNorm(generator, x).measure(rest) + _rounding_error(
            generator, solver, x, step
        )
        if max(remaining, _length(weights * rest)) <= tolerance:
            return x, remaining
    return x, remaining
