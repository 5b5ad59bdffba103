"""The paper's current-voltage curves of benzene, from the generated modules."""

from __future__ import annotations

import csv
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ermea import NarrowWindowWarning, plots, sweep
from ermea.generated import benzene, crb, davies, perlind

BIAS = np.linspace(0, 5, 101)
_WINDOW = 0.1
_JOBS = 2
_COLUMNS = ("current", "current_amperes", "coherence", "dimension", "error")


def demo(directory: Path, bias: NDArray[np.floating] = BIAS) -> None:
    """Compute the three curves, and write them as a table and a picture."""
    directory.mkdir(parents=True, exist_ok=True)
    print(f"Benzene in meta position: {bias.size} points from {bias[0]:g} to {bias[-1]:g} V")
    curves, seconds, jobs = {}, 0.0, min(_JOBS, os.cpu_count() or 1)
    for name, equation in {"davies": davies, "crb": crb, "perlind": perlind}.items():
        start = time.perf_counter()
        with warnings.catch_warnings():
            # That a secular equation drops coherences which matter is what the picture shows.
            if equation is davies:
                warnings.simplefilter("ignore", NarrowWindowWarning)
            curve = sweep(
                benzene.MODEL, equation, {"V": bias}, window=_WINDOW, energy_unit="eV", jobs=jobs
            )
        elapsed = time.perf_counter() - start
        seconds += elapsed
        curves[name] = curve = curve.sel(lead="R")
        print(
            f"{name:8} {elapsed:5.1f} s, up to {curve['dimension'].max():,.0f} "
            f"unknowns, estimated relative error up to {curve['error'].max():.0e}",
            flush=True,
        )
    table, picture = directory / "benzene.csv", directory / "benzene.png"
    _write_table(curves, bias, table)
    draw_curves(curves).savefig(picture, dpi=150)
    print(f"Computed in {seconds:.1f} s. Wrote {table} and {picture}")


def _write_table(
    curves: Mapping[str, xarray.Dataset], bias: NDArray[np.floating], path: Path
) -> None:
    columns = {"V": bias} | {
        f"{quantity}_{name}": curve[quantity].values
        for quantity in _COLUMNS
        for name, curve in curves.items()
    }
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *np.transpose([*columns.values()]).tolist()])


def draw_curves(curves: Mapping[str, xarray.Dataset]) -> Figure:
    figure = Figure(figsize=(7, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    for (name, curve), linestyle in zip(curves.items(), ("-", "-", "--"), strict=True):
        plots.current(curve, lead="R", ax=above, label=name, linestyle=linestyle)
        plots.coherence(curve, ax=below, linestyle=linestyle)
    above.set(xlabel="", title=f"Benzene in meta position, ΔE = {_WINDOW} eV")
    below.set_xlabel("bias (V)")
    return figure
