"""Lanczos runs from a random vector: what they prove about a Hermitian matrix's spectrum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ermea.runtime.spectra.tall_blocks import Matrix, project_out, random_vectors
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING

_RISK = 1e-9
"""The probability of a start vector so unlucky that a statement made here is false."""

_SURVEY_STEPS = 100
_STEPS_BETWEEN_PROJECTIONS = 4


class Survey(NamedTuple):
    """A coarse picture of a spectrum: Ritz values, and how many eigenvalues each stands for."""

    nodes: Array
    counts: Array
    margin: float

    @property
    def bottom(self) -> float:
        return float(self.nodes[0] - self.margin)

    @property
    def top(self) -> float:
        return float(self.nodes[-1] + self.margin)

    @property
    def width(self) -> float:
        return self.top - self.bottom

    def count_below(self, energy: float) -> float:
        """An estimate, good to some tens of percent."""
        totals = np.cumsum(self.counts)
        return float(np.interp(energy, self.nodes, totals - self.counts / 2, 0, totals[-1]))


def survey(matrix: Matrix, rng: np.random.Generator) -> Survey:
    """Bound the spectrum from both sides, and sketch its density."""
    size = matrix.shape[0]
    if size <= _SURVEY_STEPS:
        nodes, counts = np.linalg.eigvalsh(matrix @ np.eye(size)), np.ones(size)
    else:
        steps = np.array(list(islice(_steps(matrix, np.empty((size, 0)), rng), _SURVEY_STEPS)))
        nodes, vectors = eigh_tridiagonal(steps[:, 0], steps[:-1, 1], lapack_driver="stev")
        counts = size * vectors[0] ** 2
    # After m steps, an end of the spectrum is further than ε × its width from the Ritz values
    # with a probability below 1.648 √size exp(−(2m − 1) √ε) (Kuczyński and Woźniakowski).
    miss = (math.log(1.648 * math.sqrt(size) / _RISK) / (2 * _SURVEY_STEPS - 1)) ** 2
    margin = miss / (1 - 2 * miss) * (nodes[-1] - nodes[0]) + SUM_ROUNDING * abs(nodes).max()
    return Survey(nodes, counts, float(margin))


def nothing_below(
    matrix: Matrix, known: Array, energy: float, steps: int, rng: np.random.Generator
) -> bool:
    """Whether at most `steps` steps show that `known` spans all eigenvectors below `energy`.

    While every Ritz value is above `energy`, the start vector's weight on any eigenvector below it
    is at most 1/Σ_k p_k(energy)², with the Lanczos polynomials p_k. A random vector's weight is
    below risk²/size only with a probability of about `risk`.
    """
    enough = matrix.shape[0] / _RISK**2
    previous, value, total, last_beta = 0.0, 1.0, 1.0, 0.0
    for alpha, beta in islice(_steps(matrix, known, rng), steps):
        following = (alpha - energy) * value - last_beta * previous
        if following <= 0:  # Sturm's rule: a Ritz value has come down to `energy`.
            return False
        if following**2 >= (enough - total) * beta**2:
            return True
        previous, value, last_beta = value, following / beta, beta
        total += value**2
    return False


def _steps(matrix: Matrix, known: Array, rng: np.random.Generator) -> Iterator[tuple[float, float]]:
    """The diagonal and off-diagonal of the Lanczos matrix, orthogonal to `known`."""
    start = project_out(known, random_vectors(rng, matrix.shape[0], 1, matrix.dtype))[:, 0]
    previous, current, beta = np.zeros_like(start), start / np.linalg.norm(start), 0.0
    while True:
        for step in range(_STEPS_BETWEEN_PROJECTIONS):
            image = matrix @ current
            image -= beta * previous
            alpha = float(np.vdot(current, image).real)
            image -= alpha * current
            scale, beta = abs(alpha) + beta, float(np.linalg.norm(image))
            # Known states creep back in from rounding errors, at once if much has cancelled.
            if known.shape[1] and (step == 0 or beta < 1e-2 * scale):
                current, image = project_out(known, np.column_stack([current, image])).T
                beta = float(np.linalg.norm(image))
            yield alpha, beta
            if beta <= SUM_ROUNDING / 10 * scale:
                return
            previous, current = current, image / beta
