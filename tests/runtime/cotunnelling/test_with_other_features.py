"""Sweeps and conductances at fourth order, and what is refused."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy

import ermea
from ermea.symbolic import Dagger, b, c, n

V, GATE, BETA, HOPPING = sympy.symbols("V gate beta hopping", real=True)
POINT = {"V": 3.0, "gate": -6.0, "beta": 1.0, "hopping": 1.0}
WIDE, LORENTZIAN = ermea.WideBand(1.0), ermea.Lorentzian(30.0, 1.0, center=2.0)


def double_dot(band=WIDE, baths=(), constraints=(), **right):
    """`right` replaces arguments of the right lead."""
    hop = HOPPING * Dagger(c(0)) * c(1)
    H = GATE * (n(0) + n(1)) + 0.5 * n(0) + hop + Dagger(hop) + 14 * n(0) * n(1)
    leads = [
        ermea.Lead("L", [0.08 * c(0) + 0.02j * c(1)], band, V / 2, BETA),
        replace(ermea.Lead("R", [0.06 * c(1)], band, -V / 2, 0.8), **right),
    ]
    return ermea.Model(H, leads, baths, constraints)


def solve(model, point=POINT, **options):
    return ermea.solve(model, "fourth_order", point, **options)


def assert_equals_single_solves(result, model, grid):
    for index in np.ndindex(*map(len, grid.values())):
        point = {name: grid[name][k] for name, k in zip(grid, index, strict=True)}
        state, found = solve(model, POINT | point, rtol=1e-8), result.sel(point)
        for key in ("current", "energy_current", "heat_current"):
            expected = list(getattr(state, key).values())
            bound = 1e-6 * np.abs(expected).max()
            assert found[key].values == pytest.approx(expected, abs=bound), (key, point)
        assert found["particles"].item() == pytest.approx(state.particles, rel=1e-6)
        assert found["left"].item() == pytest.approx(state.expect(n(0)), abs=1e-6)


def sweep(model, grid, **options):
    options |= {"expect": {"left": n(0)}, "rtol": 1e-7}
    return ermea.sweep(model, "fourth_order", POINT | grid, **options)


@pytest.mark.parametrize("band", [WIDE, LORENTZIAN], ids=["wide", "lorentzian"])
@pytest.mark.parametrize(
    "grid",
    [
        {"V": [-20.0, 0.5, 4.0], "gate": [-25.0, -7.0, 0.0, 12.0]},
        {"hopping": [0.0, 0.01, 2.0], "beta": [0.3, 1.0, 4.0]},
    ],
    ids="-".join,
)
def test_a_sweep_equals_single_solves(grid, band):
    model = double_dot(band)
    assert_equals_single_solves(sweep(model, grid), model, grid)


def test_a_sweep_with_baths():
    phonons = ermea.Bosons("phonons", [n(0) - n(1)], ermea.Ohmic(0.01, 5.0), beta=2.0)
    model = double_dot(baths=[phonons, ermea.Collapse("dephasing", n(1), 1e-3)])
    grid = {"V": [-9.0, 2.0, 15.0], "gate": [-7.0, 1.0]}
    assert_equals_single_solves(sweep(model, grid), model, grid)


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_sweep_to_a_file(jobs, tmp_path):
    model, grid = double_dot(), {"V": [-9.0, 2.0, 15.0], "gate": [-7.0, 1.0]}
    result = sweep(model, grid, jobs=jobs, output=tmp_path / "map.nc")
    assert ermea.load(tmp_path / "map.nc").identical(result)
    assert result.attrs["equation"] == "fourth_order"
    assert_equals_single_solves(result, model, grid)


def test_a_point_at_zero_temperature_fails_alone():
    model = double_dot()
    with pytest.warns(ermea.FailedPointsWarning):
        result = sweep(model, {"beta": [1.0, math.inf, 2.0]})
    assert "zero temperature" in result["failure"].sel(beta=math.inf).item()
    assert_equals_single_solves(result, model, {"beta": [1.0, 2.0]})


@pytest.mark.parametrize("band", [WIDE, LORENTZIAN], ids=["wide", "lorentzian"])
@pytest.mark.parametrize(
    ("name", "at"), [("V", 3.0), ("V", 0.0), ("gate", -6.0), ("beta", 1.0), ("hopping", 1.0)]
)
def test_conductance(name, at, band):
    model, step = double_dot(band), 0.01
    currents = [
        solve(model, POINT | {name: at + k * step}, rtol=1e-9).current["L"] for k in (-2, -1, 1, 2)
    ]
    slope = np.dot(currents, [1, -8, 8, -1]) / (12 * step)
    found = solve(model, POINT | {name: at}).conductance(name)
    assert found == pytest.approx({"L": slope, "R": -slope}, rel=1e-5)


VIBRATION = b(0, levels=3)
REFUSED_MODELS = {
    "Flat": ({"band": ermea.Flat(50.0, 1.0)}, "not a Flat.*Lorentzian"),
    "Chain": ({"band": ermea.Chain(30.0)}, "not a Chain.*Lorentzian"),
    "Tabulated": ({"band": ermea.Tabulated([-50, 0, 50], [0, 1, 0])}, "not a Tabulated"),
    "cold": ({"beta": math.inf}, "lead 'R'.*zero temperature"),
    "two equations": ({"equation": "k0"}, "lead 'R' has the equation 'k0'"),
    "constraint": ({"constraints": [ermea.AtMost(n(0) + n(1), 1)]}, "WideBand"),
    "dressed": ({"channels": [0.05 * c(1) * (1 + VIBRATION + Dagger(VIBRATION))]}, "WideBand"),
}


@pytest.mark.parametrize("name", REFUSED_MODELS)
def test_refused_models(name):
    arguments, message = REFUSED_MODELS[name]
    with pytest.raises(ValueError, match=message):
        solve(double_dot(**arguments))
    with pytest.raises(ValueError, match=message):
        sweep(double_dot(**arguments), {"V": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize("option", [{"lamb_shift": False}, {"delta": 1e-6}, {"spectrum": "krylov"}])
def test_refused_options(option):
    (name,) = option
    with pytest.raises(ValueError, match=f"fourth_order.*{name}|{name}.*fourth_order"):
        solve(double_dot(), **option)


@pytest.mark.parametrize("name", ["noise", "fano", "quality", "generator"])
def test_refused_attributes(name):
    state = solve(double_dot())
    with pytest.raises(ValueError, match="not available under 'fourth_order'"):
        getattr(state, name)


def test_evolution_and_export_are_refused():
    with pytest.raises(ValueError, match=r"evol.*not available under 'fourth_order'"):
        ermea.evolve(double_dot(), "fourth_order", [0.0, 1.0], POINT)
    pytest.importorskip("qutip")
    with pytest.raises(ValueError, match="not available under 'fourth_order'"):
        ermea.to_qutip(solve(double_dot()))
