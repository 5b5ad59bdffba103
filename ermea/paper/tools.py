"""What the figures share."""

from __future__ import annotations

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ermea import SteadyState

THRESHOLD_LABEL = r"threshold $\mathcal{E}$ (eV)"
BIAS_LABEL = "bias (V)"
COUPLING_LABEL = "coupling (eV)"


def panels(
    rows: int, columns: int = 1, *, sharex: bool | Literal["col"] = False, sharey: bool = False
) -> tuple[Figure, NDArray[np.object_]]:
    figure = _figure(rows, columns)
    return figure, np.asarray(figure.subplots(rows, columns, sharex=sharex, sharey=sharey))


def panel() -> tuple[Figure, Axes]:
    figure = _figure(1, 1)
    return figure, figure.subplots()


def _figure(rows: int, columns: int) -> Figure:
    return Figure(figsize=(2.2 + 4 * columns, 1.6 + 2.7 * rows), layout="constrained")


def distance(first: SteadyState, second: SteadyState) -> float:
    """The Frobenius norm of the difference, for two states of one Hamiltonian."""
    total = 0.0
    for sector in first.sigma.keys() | second.sigma.keys():
        blocks = [state.sigma.get(sector, np.zeros((0, 0))) for state in (first, second)]
        size = max(map(len, blocks))
        a, b = (np.pad(block, (0, size - len(block))) for block in blocks)
        total += float(np.square(np.abs(a - b)).sum())
    return float(np.sqrt(total))
