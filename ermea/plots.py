"""Pictures of sweeps and of steady states. Each function draws on `ax`, or on a new figure."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from ermea.runtime.modes import Mode
from ermea.runtime.parameters import name_of
from ermea.runtime.system import Array
from ermea.sweeps.columns import reservoir_dimensions

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

    from ermea.runtime.state import SteadyState

__all__ = [
    "coherence",
    "conductance",
    "convergence",
    "current",
    "populations",
    "spectrum",
    "stability_diagram",
    "variable",
]

_COST = r"cost $\chi = E - \bar\mu N$"
_SMALLEST_POPULATION = 1e-30


def current(
    dataset: Dataset, *, lead: str | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """The current of one lead, or of each, along a sweep's one axis. `style` is for the lines."""
    values = _currents(dataset, 1)
    (axis,) = _swept(values)
    names = values["lead"].values.tolist() if lead is None else [_lead(values, lead, axis)]
    ax = _axes(ax)
    for name in names:
        _line(ax, values.sel(lead=name), **{"label": f"lead {name}"} | style)
    subject = "current" if lead is None else f"current from lead {lead}"
    _label(ax, axis, subject + _unit(values))
    _legend(ax)
    return ax


def conductance(
    dataset: Dataset, *, lead: str | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """The slope of a lead's current along a sweep's one axis, by finite differences.

    The default lead is the one whose current grows most along the axis.
    """
    values = _currents(dataset, 1)
    (axis,) = _swept(values)
    slope, label = _slope(values, _lead(values, lead, axis), axis)
    ax = _axes(ax)
    _line(ax, slope, **style)
    _label(ax, axis, label)
    _legend(ax)
    return ax


def coherence(dataset: Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The l1 norm of σ's off-diagonal elements along a sweep's one axis."""
    values = _prepared(dataset["coherence"], 1)
    ax = _axes(ax)
    _line(ax, values, **style)
    _label(ax, _swept(values)[0], "l1 coherence")
    _legend(ax)
    return ax


def stability_diagram(
    dataset: Dataset,
    *,
    bias: str | None = None,
    lead: str | None = None,
    quantity: str = "conductance",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The "conductance" or the "current" over a sweep's two axes, with the bias upwards.

    By default the bias is the axis that drives the chemical potentials apart, and the lead is the
    one whose current grows most with it. Points without a result are grey.
    """
    if quantity not in ("conductance", "current"):
        raise ValueError(
            f"quantity must be 'conductance' or 'current', not {quantity!r}; "
            "`plots.variable` draws any other"
        )
    values = _currents(dataset, 2)
    bias = _bias(dataset, _swept(values), bias)
    lead = _lead(values, lead, bias)
    if quantity == "conductance":
        shown, label = _slope(values, lead, bias)
    else:
        shown, label = values.sel(lead=lead), f"current from lead {lead}{_unit(values)}"
    return _map(_axes(ax), shown.transpose(bias, ...), label, signed=True, **style)


def variable(
    dataset: Dataset,
    name: str,
    *,
    reservoir: str | None = None,
    bias: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Any number of a sweep, such as a mean or "heat_current": along one axis, or over two.

    By default a current has a curve for each reservoir, and the map of the first. A complex mean
    is drawn by its part, as in "field.imag". `bias` is the upward axis of a map.
    """
    values, label = _numbers(dataset, name)
    count = 2 if sum(values.sizes[axis] > 1 for axis in _swept(values)) > 1 else 1
    parts = _by_reservoir(_prepared(values, count), reservoir)
    first, shown = next(iter(parts.items()))
    if first and (count == 2 or len(parts) == 1):
        label += f" from {first}"
    if count == 2:
        grid = shown.transpose(_bias(dataset, _swept(shown), bias), ...)
        return _map(_axes(ax), grid, label, signed=bool(grid.min() < 0 < grid.max()), **style)
    ax = _axes(ax)
    for owner, curve in parts.items():
        _line(ax, curve, **{"label": f"from {owner}" if len(parts) > 1 else None} | style)
    _label(ax, _swept(shown)[0], label)
    _legend(ax)
    return ax


def spectrum(state: SteadyState, *, span: float | None = None, ax: Axes | None = None) -> Axes:
    """The levels of each sector, up to `span` above the lowest cost, and the threshold."""
    sectors, costs = np.asarray(state.levels.sector), np.asarray(state.levels.cost)
    if span is None:
        span = 1.5 * (state.threshold - costs.min())
    elif not span > 0:
        raise ValueError(f"span must be positive, not {span}")
    shown = costs <= costs.min() + span
    sectors, costs = sectors[shown].astype(int), costs[shown]
    # By the sum of the charges first, so that spin partners stand side by side.
    keys = np.column_stack([sectors.sum(axis=1), sectors])
    columns, place = np.unique(keys, axis=0, return_inverse=True)
    place, kept = place.ravel(), costs < state.threshold
    ax = _axes(ax)
    for chosen, color, label in ((kept, "C0", "kept"), (~kept, "0.65", "left out")):
        if chosen.any():
            middle = place[chosen]
            ax.hlines(costs[chosen], middle - 0.35, middle + 0.35, color=color, label=label)
    if state.threshold <= costs.min() + span < np.inf:
        ax.axhline(state.threshold, color="C3", linestyle="--", label="threshold")
    labels = [", ".join(map(str, column[1:])) for column in columns]
    ax.set_xticks(range(len(labels)), labels)
    if len(labels) > 10:
        ax.tick_params("x", labelrotation=90, labelsize="x-small")
    ax.set(xlabel="sector (conserved charges)", ylabel=_COST)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def convergence(state: SteadyState, *, ax: Axes | None = None) -> Axes:
    """The estimated error and ν_c at each step of the threshold, against the number of unknowns.

    A value that is zero, infinite or was not estimated is left out.
    """
    ax = _axes(ax)
    dimensions = [step.dimension for step in state.history]
    for name, label in (("error", "estimated relative error"), ("nu_c", r"leak rate $\nu_c$")):
        values = np.array([getattr(step, name) for step in state.history], float)
        ax.plot(dimensions, np.where(values > 0, values, np.nan), marker="o", label=label)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set(xscale="log", yscale="log")
    ax.set_xlabel("number of unknowns")
    ax.legend()
    return ax


def populations(state: SteadyState, *, ax: Axes | None = None) -> Axes:
    """The kept states' populations against their cost, by particle number if sectors have one.

    Negative ones are drawn by their modulus and crossed. The axis ends at 1e-30.
    """
    states = state.states
    costs, weights = np.asarray(states.cost), np.asarray(states.population)
    counted = _counts_fermions(state)
    particles = states.sector.sum(axis=1) * counted
    shown = np.abs(weights) >= _SMALLEST_POPULATION
    ax = _axes(ax)
    for number in np.unique(particles[shown]):
        chosen = shown & (particles == number)
        label = f"N = {number}" if counted else "kept states"
        ax.plot(costs[chosen], np.abs(weights[chosen]), "o", markersize=4, label=label)
    if (negative := shown & (weights < 0)).any():
        ax.plot(costs[negative], -weights[negative], "kx", label="negative")
    if np.isfinite(state.threshold):
        ax.axvline(state.threshold, color="C3", linestyle="--", label="threshold")
    ax.set(xlabel=_COST, ylabel="population", yscale="log")
    ax.locator_params("x", nbins=6)
    ax.legend()
    return ax


def _counts_fermions(state: SteadyState) -> bool:
    """Whether the charges are the numbers of fermions in separate groups of modes."""
    labels = [label for group in state.groups for label in group]
    counts = [" + ".join(str(Mode("c", label)) for label in group) for group in state.groups]
    return list(state.charges) == counts and len(set(labels)) == len(labels)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It chooses a backend, which a given `ax` has no need of.

    return pyplot.subplots(layout="constrained")[1]


def _swept(values: DataArray) -> list[str]:
    return [str(name) for name in values.dims if name not in reservoir_dimensions(values)]


def _numbers(dataset: Dataset, name: str) -> tuple[DataArray, str]:
    """A variable as real numbers, and what to call them."""
    known = [str(x) for x, values in dataset.data_vars.items() if values.dtype.kind in "iufc"]
    stem, _, part = (name, "", "") if name in known else str(name).rpartition(".")
    if stem not in known or part not in ("", "real", "imag"):
        raise ValueError(f"the sweep has no numbers named {name!r}; it has {known}")
    values = dataset[stem]
    if part or np.iscomplexobj(values):
        return getattr(values, part or "real"), f"{stem}.{part or 'real'}"
    return values, name


def _by_reservoir(values: DataArray, chosen: str | None) -> dict[str, DataArray]:
    """Under the name "", values that belong to no reservoir."""
    across = [x for x in reservoir_dimensions(values) if x in values.dims]
    if not across:
        if chosen is not None:
            raise ValueError(f"{values.name!r} has no reservoirs to choose from")
        return {"": values}
    names: list[str] = values[across[0]].values.tolist()
    if chosen is not None and chosen not in names:
        raise ValueError(f"{values.name!r} has no {across[0]} {chosen!r}, only {names}")
    return {name: values.sel({across[0]: name}) for name in names if chosen in (None, name)}


def _currents(dataset: Dataset, count: int) -> DataArray:
    if "current" not in dataset and "current_amperes" not in dataset:
        raise ValueError(
            "the sweep has no particle current, which takes a lead. Draw 'heat_current' or a mean "
            "with `plots.variable` (--variable)"
        )
    values = dataset["current_amperes" if "current_amperes" in dataset else "current"]
    return _prepared(values if "lead" in values.dims else values.expand_dims("lead"), count)


def _prepared(values: DataArray, count: int) -> DataArray:
    """The values on `count` axes, each finite, ascending and free of repeats."""
    if len(_swept(values)) > count:
        values = values.squeeze([name for name in _swept(values) if values.sizes[name] == 1])
    axes = _swept(values)
    if len(axes) != count:
        advice = ": fix the others, as in dataset.sel(name=value)" if len(axes) > count else ""
        raise ValueError(
            f"this picture needs a sweep over {count} of the parameters, not over {axes}{advice}"
        )
    for name in axes:
        if np.iscomplexobj(values[name].values):
            raise ValueError(f"the axis {name!r} is complex, and cannot be drawn")
        places, first = np.unique(values[name].values, return_index=True)
        values = values.isel({name: first[np.isfinite(places)]})
    return values


def _bias(dataset: Dataset, axes: list[str], chosen: str | None) -> str:
    """By default the first axis that drives the chemical potentials apart, or else the first."""
    if chosen is not None:
        if name_of(chosen) not in axes:
            raise ValueError(f"bias must be one of the axes {axes}, not {name_of(chosen)!r}")
        return name_of(chosen)
    recorded = json.loads(dataset.attrs.get("bias_parameters", "[]"))
    biases = (name for name in axes if name in recorded or (not recorded and _parts(dataset, name)))
    return next(biases, axes[0])


def _parts(dataset: Dataset, axis: str) -> bool:
    """For a sweep that records no bias: the heat current is the energy current less μ I."""
    if "heat_current" not in dataset or "energy_current" not in dataset or "current" not in dataset:
        return False
    flow, energy = dataset["current"], dataset["energy_current"]
    work = energy - dataset["heat_current"]
    if "lead" not in work.dims:
        return False
    mu = work / flow.where(abs(work) >= 1e-6 * abs(energy)).where(flow != 0)
    mu = mu.where(work != 0, 0 * flow.where(flow != 0))
    drop = (mu - mu.isel(lead=0)).transpose(axis, ...).values
    spread = np.fmax.reduce(drop) - np.fmin.reduce(drop)
    return bool((spread > 1e-6 * np.fmax.reduce(np.abs(mu.values), axis=None)).any())


def _lead(values: DataArray, lead: str | None, axis: str) -> str:
    names: list[str] = values["lead"].values.tolist()
    if lead is None:
        rises = values.diff(axis).sum(_swept(values)).values
        return names[int(np.argmax(rises))]
    if lead not in names:
        raise ValueError(
            f"there is no lead {lead!r}; the leads are {names}. (A bath has no particle current.)"
        )
    return lead


def _slope(values: DataArray, lead: str, axis: str) -> tuple[DataArray, str]:
    if values.sizes[axis] < 2:
        raise ValueError(f"a conductance needs at least two values of {axis!r}")
    unit = f" (A per unit of {axis})" if _unit(values) else ""
    return values.sel(lead=lead).differentiate(axis), f"dI/d{axis} of lead {lead}{unit}"


def _unit(values: DataArray) -> str:
    return " (A)" if values.name == "current_amperes" else ""


def _line(ax: Axes, values: DataArray, **style: Any) -> None:
    places: Array = values[_swept(values)[0]].values
    # A line does not show a point between two gaps.
    known = np.pad(np.isfinite(values.values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    markers = {"marker": ".", "markevery": alone} if alone.any() and "marker" not in style else {}
    ax.plot(places, values.values, **markers | style)


def _map(ax: Axes, grid: DataArray, label: str, *, signed: bool, **style: Any) -> Axes:
    """The first axis of `grid` goes upwards. With `signed`, white is zero."""
    defaults: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    if signed:
        defaults["cmap"] = "RdBu_r"
        if not style.keys() & {"vmin", "vmax"}:
            defaults["norm"] = CenteredNorm()
    upward, across = _swept(grid)
    mesh = ax.pcolormesh(grid[across].values, grid[upward].values, grid.values, **defaults | style)
    ax.set_facecolor("0.7")
    ax.figure.colorbar(mesh, ax=ax).set_label(label, parse_math=False)
    _label(ax, across, upward)
    return ax


def _label(ax: Axes, horizontal: str, vertical: str) -> None:
    ax.set_xlabel(horizontal, parse_math=False)
    ax.set_ylabel(vertical, parse_math=False)


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[1]:
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
