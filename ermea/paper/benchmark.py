"""The figures on benzene, the paper's benchmark."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from xarray import Dataset

from ermea import plots, solve, sweep
from ermea.generated.benzene import MODEL
from ermea.paper.tools import BIAS_LABEL, THRESHOLD_LABEL, distance, panel, panels

WINDOW = 0.1
DELTAS = {1e-6: "-", 1e-12: "--"}
BIASES = np.linspace(0, 5, 51)
_STUDIED_BIAS = 3.6
_solve = partial(solve, MODEL, "crb", params={"V": _STUDIED_BIAS}, window=WINDOW)


def spectrum() -> Figure:
    figure, ax = panel()
    state = _solve(delta=1e-6)
    plots.spectrum(state, span=12.0, ax=ax)
    figure.suptitle("Benzene: the lowest level with seven electrons is a quasi-degenerate pair")
    return figure


def convergence_with_threshold() -> Figure:
    figure, ((leak, size), (numbers, traces)) = panels(2, 2)
    converged = _solve(rtol=1e-10)
    thresholds = np.arange(-111.0, -94.9, 0.5)
    states = [_solve(threshold=threshold) for threshold in thresholds]

    leak.semilogy(thresholds, [s.quality.nu_c for s in states], label=r"$\nu_c$")
    leak.semilogy(thresholds, [distance(s, converged) for s in states], label=r"$\Delta\sigma$")
    errors = [abs(s.current["L"] / converged.current["L"] - 1) for s in states]
    size.semilogy(thresholds, errors, label=r"relative error of $I_L$")
    size.semilogy(thresholds, [s.error for s in states], ":", label="state.error")
    size.semilogy(thresholds, [s.dimension for s in states], label=r"unknowns $\mathcal{N}$")
    numbers.semilogy(thresholds, [s.quality.nu_t for s in states], label=r"$\nu_t$")
    numbers.semilogy(thresholds, [s.quality.nu_m for s in states], label=r"$\nu_m$")
    for threshold, marker in zip((-109, -106, -103, -101), "soD+", strict=True):
        quality, below = _solve(threshold=threshold).quality, np.arange(-112, threshold + 0.1, 0.5)
        values = [quality.partial_trace_number(subthreshold) for subthreshold in below]
        traces.semilogy(below, values, marker=marker, ms=4, label=rf"$\mathcal{{E}}$ = {threshold}")
    for ax in (leak, size, numbers):
        ax.set_xlabel(THRESHOLD_LABEL)
    traces.set(xlabel="subthreshold $E$ (eV)", ylabel=r"$\tilde\nu_t$", ylim=(1e-40, 1e-3))
    for ax in figure.axes:
        ax.legend()
    figure.suptitle(f"Benzene at {_STUDIED_BIAS} V, crb")
    return figure


def generator_eigenvalues() -> Figure:
    figure, ax = panel()
    values = _solve(delta=1e-12).generator.eigenvalues()
    ax.plot(values.real[1:], values.imag[1:], ".", ms=2)
    ax.plot(values.real[0], values.imag[0], "o", color="red", label="steady state")
    title = f"The {len(values):,} eigenvalues of K at {_STUDIED_BIAS} V, δ = 1e-12"
    ax.set(xlabel="real part (eV)", ylabel="imaginary part (eV)", title=title)
    ax.legend()
    return figure


class _Scan(NamedTuple):
    """What the figures need of the states along the bias, which are too large to keep."""

    values: dict[float, list[dict[str, float]]]
    distances: list[float]
    energies: list[NDArray[np.float64]]
    populations: list[NDArray[np.float64]]


@cache
def _scan() -> _Scan:
    scan = _Scan({delta: [] for delta in DELTAS}, [], [], [])
    for bias in BIASES:
        states = [_solve(params={"V": bias}, delta=delta) for delta in DELTAS]
        for rows, state in zip(scan.values.values(), states, strict=True):
            rows.append(
                {name: getattr(state, name) for name in ("threshold", "dimension", "purity")}
                | {name: getattr(state.quality, name) for name in ("nu_c", "nu_m")}
            )
        scan.distances.append(distance(*states))
        scan.energies.append(states[-1].states.energy)
        scan.populations.append(states[-1].states.population)
    return scan


def _draw_scan(ax: Axes, name: str, label: str, color: str) -> None:
    for delta, style in DELTAS.items():
        values = [row[name] for row in _scan().values[delta]]
        ax.plot(BIASES, values, style, color=color, label=f"δ = {delta:g}")
    ax.set_ylabel(label, color=color)


def convergence_with_bias() -> Figure:
    figure, (top, middle, bottom) = panels(3, sharex=True)
    _draw_scan(top, "nu_c", r"$\nu_c$", "C0")
    top.plot(BIASES, _scan().distances, color="C2", label=r"$\Delta\sigma$ between the two")
    for delta, style in DELTAS.items():
        top.axhline(delta, color="black", linestyle=style, linewidth=0.6)
    top.set(yscale="log", ylim=(1e-20, 10), title="Benzene, crb, under the paper's stopping rule")
    top.legend(loc="upper left", ncols=3)
    _draw_scan(middle, "threshold", THRESHOLD_LABEL, "C0")
    _draw_scan(middle.twinx(), "dimension", r"unknowns $\mathcal{N}$", "C3")
    _draw_scan(bottom, "nu_m", r"$\nu_m$", "C0")
    _draw_scan(bottom.twinx(), "purity", "purity", "C3")
    bottom.set_xlabel(BIAS_LABEL)
    return figure


def weights() -> Figure:
    figure, ax = panel()
    scan = _scan()
    bias = np.repeat(BIASES, list(map(len, scan.energies)))
    energy = np.concatenate(scan.energies)
    weight = np.abs(np.concatenate(scan.populations)).clip(1e-14)
    order = np.argsort(weight)
    bias, energy, weight = bias[order], energy[order], weight[order]
    dashes = ax.scatter(
        bias, energy, s=14, c=weight, marker="_", cmap="YlGn", norm=LogNorm(1e-14, 1)
    )
    figure.colorbar(dashes, label="weight")
    _draw_scan(ax, "threshold", "energy (eV)", "black")
    ax.axvline(_STUDIED_BIAS, color="black", linestyle=":")
    ax.set(xlabel=BIAS_LABEL, title="Populations of benzene's eigenstates, and the thresholds")
    ax.legend(loc="upper left")
    return figure


def curves() -> dict[str, Dataset]:
    curve = partial(sweep, window=WINDOW, delta=1e-12, energy_unit="eV", progress=False)
    return {
        name: curve(MODEL, name, {"V": BIASES}).sel(lead="R")
        for name in ("davies", "crb", "perlind")
    }
