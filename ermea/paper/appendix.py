"""The figures on three and six spinless sites."""

from __future__ import annotations

from itertools import product

import numpy as np
import sympy
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from numpy.typing import ArrayLike, NDArray

from ermea import SteadyState, landauer, solve
from ermea.examples import spinless_benzene, three_sites
from ermea.paper.superoperator import whole_superoperator
from ermea.paper.tools import BIAS_LABEL, COUPLING_LABEL, THRESHOLD_LABEL, distance, panel, panels
from ermea.symbolic.equations import crb

WINDOW = 0.2
_COUPLING = sympy.Symbol("coupling", real=True)
_BIASES, _COUPLINGS = np.linspace(0.2, 4, 20), np.geomspace(0.003, 1, 21)
_REDUCTION_COLORS = ("C0", "C3", "C2")


def _grid() -> list[dict[str, float]]:
    return [{"coupling": coupling, "V": bias} for coupling, bias in product(_COUPLINGS, _BIASES)]


def _draw_map(ax: Axes, values: ArrayLike, title: str, *, logarithmic: bool = True) -> None:
    table = np.abs(np.reshape(values, (len(_COUPLINGS), len(_BIASES))))
    norm = LogNorm(max(table.min(), 1e-10 * table.max()), table.max()) if logarithmic else None
    ax.figure.colorbar(ax.pcolormesh(_BIASES, _COUPLINGS, table, norm=norm), ax=ax)
    ax.set(xlabel=BIAS_LABEL, ylabel=COUPLING_LABEL, yscale="log", title=title)


def _kept_elements(state: SteadyState) -> NDArray[np.bool_]:
    """Which elements of the whole σ a state keeps."""
    levels = state.levels
    place = np.flatnonzero(levels.cost < state.threshold)
    kept = np.zeros((len(levels.cost),) * 2, bool)
    kept[place[state.generator.rows], place[state.generator.columns]] = True
    return kept


def three_reductions() -> Figure:
    figure, ax = panel()
    model, params = three_sites(), {"V": 2.0}
    states = [
        solve(model, "crb", params),
        solve(model, "crb", params, window=1.0),
        solve(model, "crb", params, window=1.0, threshold=1.1),
    ]
    ax.imshow(sum(map(_kept_elements, states)), cmap=ListedColormap(["white", *_REDUCTION_COLORS]))
    names = ("by sector", "window 1 eV", "threshold 1.1 eV")
    handles = [
        Patch(color=color, label=f"{name}: {state.dimension}")
        for color, name, state in zip(_REDUCTION_COLORS, names, states, strict=True)
    ]
    ax.legend(handles=handles, loc="lower left")
    levels = states[0].levels
    labels = [f"N = {n}, {e:.2f} eV" for (n,), e in zip(levels.sector, levels.energy, strict=True)]
    ax.set(title="Kept elements of σ for three sites", xticks=[])
    ax.set_yticks(range(len(labels)), labels)
    return figure


def exact_comparison() -> Figure:
    figure, axes = panels(2, 2)
    model = three_sites(interaction=0, coupling=_COUPLING)
    exact, approximate = (
        np.array([(state.current["L"], state.particles) for state in states]).T
        for states in (
            [landauer(model, params) for params in _grid()],
            [solve(model, "crb", params) for params in _grid()],
        )
    )
    _draw_map(axes[0, 0], exact[0], "exact $|I_L|$")
    _draw_map(axes[0, 1], exact[1], "exact $N$", logarithmic=False)
    _draw_map(axes[1, 0], approximate[0] / exact[0] - 1, "relative error of $I_L$ under crb")
    _draw_map(axes[1, 1], approximate[1] / exact[1] - 1, "relative error of $N$ under crb")
    return figure


def partial_secular_three_sites() -> Figure:
    figure, ax = panel()
    model = three_sites(coupling=_COUPLING)
    errors = [
        distance(solve(model, "crb", p), solve(model, "crb", p, window=WINDOW)) for p in _grid()
    ]
    _draw_map(ax, errors, rf"Three sites: $\Delta\sigma$ from a window of {WINDOW} eV")
    return figure


def reordered_superoperator() -> Figure:
    figure, axes = panels(3, 2)
    model, params = spinless_benzene(), {"V": 2.0}
    states = [
        solve(model, "crb", params, threshold=np.inf),
        solve(model, "crb", params, threshold=np.inf, window=WINDOW),
        solve(model, "crb", params, delta=1e-10, window=WINDOW),
    ]
    matrix, cost = np.abs(whole_superoperator(model, crb, params)), states[0].levels.cost
    elements = np.arange(len(matrix))
    ranks = [elements, elements, np.add.outer(cost, cost).ravel()]
    names = ("sectors", f"window {WINDOW} eV", "threshold")
    norm = LogNorm(1e-12, 10)
    for row, state, rank, name, color in zip(
        axes, states, ranks, names, _REDUCTION_COLORS, strict=True
    ):
        kept = _kept_elements(state).ravel()
        reordered = elements[np.lexsort((rank[elements], ~kept[elements]))]
        for ax, order in zip(row, (elements, reordered), strict=True):
            # Maxima over tiles, so that single elements survive the drawing.
            starts = np.arange(0, len(order), len(order) // 256 or 1)
            part = matrix[np.ix_(order, order)]
            part = np.maximum.reduceat(np.maximum.reduceat(part, starts), starts, axis=1)
            image = ax.imshow(part, norm=norm, extent=(0, len(order), len(order), 0))
        row[0].set_title(f"{len(elements):,} unknowns")
        row[1].set_title(f"reordered; {name}: {kept.sum()}")
        row[1].add_patch(Rectangle((0, 0), kept.sum(), kept.sum(), fill=False, color=color, lw=2))
        elements = np.flatnonzero(kept)
    figure.colorbar(image, ax=axes, label="$|K_{ij}|$ (eV)", shrink=0.5)
    return figure


def errors_six_sites() -> Figure:
    figure, axes = panels(2, 2, sharex="col")
    model = spinless_benzene(coupling=_COUPLING)
    biases = np.linspace(0.2, 8, 40)
    scans = [
        (biases, [{"V": bias, "coupling": 0.1} for bias in biases]),
        (_COUPLINGS, [{"V": 2.0, "coupling": coupling} for coupling in _COUPLINGS]),
    ]
    for (errors, currents), (places, points) in zip(axes.T, scans, strict=True):
        rows = []
        for params in points:
            full = solve(model, "crb", params, threshold=np.inf)
            partial = solve(model, "crb", params, threshold=np.inf, window=WINDOW)
            both = solve(model, "crb", params, delta=1e-11, window=WINDOW)
            distances = distance(partial, full), distance(both, partial)
            rows.append((*distances, full.current["R"], both.current["R"]))
        window_error, threshold_error, exact, approximate = np.abs(rows).T
        errors.semilogy(places, window_error, label=f"window {WINDOW} eV")
        errors.semilogy(places, threshold_error.clip(1e-17), label="threshold, δ = 1e-11")
        currents.semilogy(places, exact, label="full crb")
        currents.semilogy(places, approximate, "--", label="window and threshold")
        errors.set_ylabel(r"$\Delta\sigma$")
        currents.set_ylabel("$|I|$ (eV)")
    axes[0, 0].set_title("Six spinless sites, coupling 0.1 eV")
    axes[0, 1].set_title("bias 2 V")
    axes[1, 0].set_xlabel(BIAS_LABEL)
    axes[1, 1].set(xlabel=COUPLING_LABEL, xscale="log")
    for ax in axes[:, 0]:
        ax.legend()
    return figure


def errors_with_threshold() -> Figure:
    figure, axes = panels(1, 2, sharey=True)
    model, params = spinless_benzene(), {"V": 3.6}
    full = solve(model, "crb", params, threshold=np.inf)
    thresholds = full.states.cost.min() + np.arange(0.5, 30, 0.5)
    for ax, window in zip(axes, (None, WINDOW), strict=True):
        states = [solve(model, "crb", params, threshold=t, window=window) for t in thresholds]
        ax.semilogy(thresholds, [distance(s, full) for s in states], label=r"$\Delta\sigma$")
        ax.semilogy(thresholds, [s.quality.nu_c for s in states], label=r"$\nu_c$")
        title = f"window {window} eV" if window else "Six spinless sites at 3.6 V, every coherence"
        ax.set(xlabel=THRESHOLD_LABEL, title=title, ylim=(1e-20, 10))
    axes[0].legend()
    return figure
