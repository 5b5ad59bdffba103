"""Pseudo-states: a quadrature for sums over the eigenstates that are never computed.

For vectors X outside the known states, X† f(H) X ≈ W† f(E) W with a few energies E and a small
matrix W, for any f that is smooth from a little below the unknown energies upwards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ermea.runtime.spectra.eigenstates import eigenpairs
from ermea.runtime.spectra.spectrum import Transitions
from ermea.runtime.spectra.tall_blocks import (
    Matrix,
    in_chunks,
    inner,
    orthonormalise,
    project_out,
    rescaled,
)
from ermea.runtime.system import Array
from ermea.runtime.tolerances import CANCELLED


class _Accuracy(NamedTuple):
    """For start vectors of unit length. Errors go with the squares of the first two numbers."""

    residual: float
    """Of the resolvent at the first pole, where the Lanczos run ends."""

    dropped: float
    """The largest singular value that compression leaves out."""

    poles: tuple[float, ...]
    """Distances below the unknown energies, as fractions of their range."""


_FINE = _Accuracy(1e-3, 1e-4, (0.012, 0.036, 0.11, 0.33, 1.0))
_ROUGH = _Accuracy(4e-3, 4e-4, (0.013, 0.045, 0.16, 0.6))
_MAX_STEPS = 80
_LARGE_BLOCK = 50_000
_SINGLE_BELOW = 0.5
_STRONG_COUPLING = 0.01


class _Run(NamedTuple):
    """A block tridiagonal matrix. `couplings[j]` leads into block j; the first, from X."""

    diagonals: list[Array]
    couplings: list[Array]
    residuals: list[float]


def pseudo_states(
    matrix: Matrix, known: Array, vectors: Array, floor: float, top: float
) -> tuple[Transitions, Transitions]:
    """A fine and a rough quadrature for the parts of `vectors` outside the span of `known`.

    No vector is longer than 1, and the other eigenvalues lie between `floor` and `top`.
    """
    width = max(top - floor, 10 * CANCELLED * abs(top)) or 1.0
    start = orthonormalise(project_out(known, vectors), CANCELLED, known)
    worthwhile = sparse.issparse(matrix) and vectors.size > _LARGE_BLOCK
    run = _block_lanczos(
        rescaled(matrix, floor, width), known, start, _SINGLE_BELOW if worthwhile else 0.0
    )
    if not run.diagonals:
        nothing = Transitions(np.empty(0), vectors[:0])
        return nothing, nothing
    # The rough rule stays clearly behind the fine one, even if the run was cut short.
    fine = len(run.residuals)
    good = np.array(run.residuals) <= max(_ROUGH.residual, 4 * run.residuals[-1])
    rough = int(good.argmax()) + 1
    if run.residuals[-1] > _FINE.residual**2:
        rough = max(min(rough, fine - 1), 1)
    rules = []
    for steps, accuracy in ((fine, _FINE), (rough, _ROUGH)):
        nodes, weights = _compress(run, steps, accuracy)
        rules.append(Transitions(floor + width * np.maximum(nodes, 0), weights))
    return rules[0], rules[1]


def _block_lanczos(
    matrix: Matrix, known: Array, start: tuple[Array, Array], single_below: float
) -> _Run:
    """Tridiagonalise a matrix whose unknown eigenvalues lie in [0, 1], from the QR factors of X.

    The run ends when the resolvent has converged just below 0. A block's errors count with the
    square of the residual before it, so below `single_below` it goes on in single precision.
    """
    run, (current, coupling) = _Run([], [], []), start
    previous, residual, feedback = current[:, :0], coupling, 0.0
    double, single = current.dtype, np.complex64 if np.iscomplexobj(current) else np.float32
    work, basis = matrix, known
    while current.shape[1] and len(run.diagonals) < _MAX_STEPS:
        image = in_chunks(work.__matmul__, current)
        if previous.shape[1]:
            image -= previous @ coupling.conj().T.astype(image.dtype)
        diagonal = inner(current, image)
        image -= current @ diagonal
        run.diagonals.append((diagonal + diagonal.conj().T).astype(double) / 2)
        run.couplings.append(coupling.astype(double))
        project_out(basis, image)
        following, coupling = orthonormalise(image, CANCELLED, basis, previous, current)
        previous, current = current, following
        # Single precision cannot tell a weak direction from none.
        strong = len(coupling) == len(diagonal) and np.linalg.norm(coupling, -2) > _STRONG_COUPLING
        if current.dtype != double and not strong:
            return _block_lanczos(matrix, known, start, 0.0)
        pivot = run.diagonals[-1] + _FINE.poles[0] * np.eye(len(diagonal)) - feedback
        step = coupling @ np.linalg.inv(pivot)
        residual, feedback = step @ residual, step @ coupling.conj().T
        run.residuals.append(float(np.linalg.norm(residual, axis=0).max()))
        if run.residuals[-1] <= _FINE.residual:
            break
        if current.dtype == double and strong and run.residuals[-1] < single_below:
            work, basis, previous, current = (
                array.astype(single) for array in (matrix, known, previous, current)
            )
    return run


def _compress(run: _Run, steps: int, accuracy: _Accuracy) -> tuple[Array, Array]:
    """Ritz pairs of the first `steps` blocks, in the span of X and of resolvents applied to it.

    That keeps the sum rule and the first moment, in far fewer rows than the run has.
    """
    diagonals, couplings = run.diagonals[:steps], run.couplings[:steps]
    start, size = couplings[0], len(diagonals[0])
    small = diagonals[0].copy()
    if steps > 1:
        samples = np.hstack([_resolvent(diagonals, couplings, d) for d in accuracy.poles])
        basis, _ = orthonormalise(samples[size:], accuracy.dropped)
        blocks = np.split(basis, np.cumsum([len(block) for block in diagonals[1:-1]], dtype=int))
        images = [diagonal @ block for diagonal, block in zip(diagonals[1:], blocks, strict=True)]
        for j, coupling in enumerate(couplings[2:]):
            images[j] += inner(coupling, blocks[j + 1])
            images[j + 1] += coupling @ blocks[j]
        link = inner(blocks[0], couplings[1])
        small = np.block([[small, link.conj().T], [link, inner(basis, np.vstack(images))]])
    nodes, vectors = eigenpairs(small)
    weights = inner(vectors[:size], start)
    kept = abs(weights).max(axis=1) > CANCELLED / 10
    return nodes[kept], weights[kept]


def _resolvent(diagonals: list[Array], couplings: list[Array], distance: float) -> Array:
    """(T + distance)⁻¹ X, scaled to about the length of X."""
    maps: list[Array] = []
    feedback: Array | float = 0.0
    for diagonal, coupling in zip(diagonals[::-1], couplings[::-1], strict=True):
        pivot = diagonal + distance * np.eye(len(diagonal)) + feedback
        maps.append(-np.linalg.solve(pivot, coupling))
        feedback = inner(coupling, maps[-1])
    blocks = [maps.pop()]
    while maps:
        blocks.append(maps.pop() @ blocks[-1])
    solution: Array = np.vstack(blocks)
    return solution * float(np.linalg.norm(couplings[0]) / np.linalg.norm(solution))
