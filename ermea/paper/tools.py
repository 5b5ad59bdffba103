"""What the figures share."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ermea.runtime.state import SteadyState

THRESHOLD_LABEL = r"threshold $\mathcal{E}$ (eV)"
BIAS_LABEL = "bias (V)"
COUPLING_LABEL = "coupling (eV)"


def panels(rows: int = 1, columns: int = 1, **layout: Any) -> tuple[Figure, Any]:
    size = (2.2 + 4 * columns, 1.6 + 2.7 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **layout)


def distance(first: SteadyState, second: SteadyState) -> float:
    """The Frobenius norm of the difference, for two states of one Hamiltonian."""
    total = 0.0
    for sector in first.sigma.keys() | second.sigma.keys():
        blocks = [state.sigma.get(sector, np.zeros((0, 0))) for state in (first, second)]
        size = max(map(len, blocks))
        a, b = (np.pad(block, (0, size - len(block))) for block in blocks)
        total += float(np.square(np.abs(a - b)).sum())
    return float(np.sqrt(total))
