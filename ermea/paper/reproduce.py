"""`ermea reproduce`: every numerical figure of the paper, and its Table 1."""

from __future__ import annotations

import time
import warnings
from pathlib import Path

import numpy as np

from ermea import ErmeaWarning, solve
from ermea.demo import draw_curves
from ermea.examples import benzene
from ermea.paper import appendix, benchmark

FIGURES = {
    "spectrum": benchmark.spectrum,
    "convergence_with_threshold": benchmark.convergence_with_threshold,
    "generator_eigenvalues": benchmark.generator_eigenvalues,
    "convergence_with_bias": benchmark.convergence_with_bias,
    "weights": benchmark.weights,
    "current_and_coherence": lambda: draw_curves(benchmark.curves()),
    "three_reductions": appendix.three_reductions,
    "exact_comparison": appendix.exact_comparison,
    "partial_secular_three_sites": appendix.partial_secular_three_sites,
    "reordered_superoperator": appendix.reordered_superoperator,
    "errors_six_sites": appendix.errors_six_sites,
    "errors_with_threshold": appendix.errors_with_threshold,
}


def table() -> list[tuple[str, int, int]]:
    """Benzene's number of unknowns after each reduction: the paper's, and ours."""
    truncated = solve(benzene(), "crb", {"V": 5.0}, window=0.1, delta=1e-6)
    levels = truncated.levels
    new_sector = np.diff(levels.sector, axis=0).any(axis=1)

    def unknowns(window: float) -> int:
        """A cluster of n levels has n² of them. Each sector's levels ascend in energy."""
        starts = 1 + np.flatnonzero(new_sector | (np.diff(levels.energy) > window))
        return sum(len(cluster) ** 2 for cluster in np.split(levels.energy, starts))

    return [
        ("no reduction", 16_777_216, len(levels.energy) ** 2),
        ("conserved particle number and spin", 853_776, unknowns(np.inf)),
        ("partial secular, window 0.2 eV", 43_572, unknowns(0.2)),
        ("partial secular, window 0.1 eV", 17_050, unknowns(0.1)),
        ("secular, window 0", 4096, unknowns(0.0)),
        ("ERMEA, 5 V, window 0.1 eV, delta 1e-6", 5283, truncated.dimension),
    ]


def reproduce(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    with warnings.catch_warnings():
        # The figures explore on purpose where the approximations fail.
        warnings.simplefilter("ignore", ErmeaWarning)
        lines = [f"{'Table 1: unknowns of benzene':40}{'paper':>12}{'ermea':>12}"]
        lines += [f"{name:40}{paper:12,}{ours:12,}" for name, paper, ours in table()]
        (directory / "table.txt").write_text("\n".join(lines) + "\n")
        print(*lines, "", sep="\n", flush=True)
        for name, draw in FIGURES.items():
            draw().savefig(directory / f"{name}.png", dpi=110)
            print(f"{time.perf_counter() - start:4.0f} s  {directory / name}.png", flush=True)
