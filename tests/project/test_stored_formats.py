"""Stored files of each format still open. Never regenerate data/format_1 or data/format_2."""

import runpy
import shutil
from importlib import import_module

import pytest
from models import CASES
from places import DATA
from plain_solver import PlainSolver

import ermea

STORED = DATA / "format_1"
CURRENT = pytest.approx(CASES["anderson"]["runs"][0]["expect"]["current"][0], rel=1e-8)

# All that the first release's templates can import. The stored modules use only a part of it.
IMPORTED = {
    "bands": ["Chain", "Flat", "Tabulated"],
    "compiled": ["CompiledLead", "CompiledModel"],
    "kernel": ["Elements", "Environment", "Jump", "Kernel", "Products"],
    "limits": ["equal", "limit"],
    "solver": ["solve"],
    "state": ["SteadyState"],
    "system": ["Array", "Bindable", "Label", "Term"],
}


@pytest.mark.parametrize("module", IMPORTED)
def test_names_that_generated_modules_import(module):
    assert set(IMPORTED[module]) - set(dir(import_module(f"ermea.runtime.{module}"))) == set()


@pytest.mark.parametrize("module", ["products", "no_drift", "elements"])
def test_generated_modules(module):
    model = runpy.run_path(STORED / "dot.py")["MODEL"]
    solve = runpy.run_path(STORED / f"{module}.py")["solve"]
    assert solve(model, {"V": 2.4}).current["L"] == CURRENT


def test_finished_sweep():
    assert ermea.load(STORED / "dot.nc")["current"].sel(lead="L", V=2.4).item() == CURRENT


def test_model_file_resumes_its_unfinished_sweep(tmp_path):
    shutil.copy(STORED / "unfinished.nc.journal", tmp_path)
    output, file = tmp_path / "unfinished.nc", ermea.read_model_file(STORED / "dot.toml")
    assert ermea.load(output, partial=True)["particles"].count() == 1
    result = ermea.sweep(file.model, file.equation, file.params, energy_unit="eV", output=output)
    assert result["current"].sel(lead="L", V=2.4).item() == CURRENT


MIXED = DATA / "format_2"


@pytest.fixture(scope="module")
def mixed():
    """What the dense solver gives for the model of data/format_2, at V = 1."""
    n0, n1, quanta = ([[f"{x}+", k], [x, k]] for x, k in (("c", 0), ("c", 1), ("b", 0)))
    ladder, electron = ([["b", 0]], [["b+", 0]]), [["c", 0]]
    hamiltonian = [[0.2, n0], [0.3, n1], [2.5, quanta], [0.4, [["Sz", 0]]]]
    hamiltonian += [[0.05, [["c+", k], ["c", 1 - k]]] for k in (0, 1)]
    hamiltonian += [[0.1, n0 + x] for x in ladder] + [[0.015, [*n1, [x, 0]]] for x in ("S+", "S-")]
    left = {"name": "L", "channels": [[[0.02, electron], *([0.002, electron + x] for x in ladder)]]}
    left |= {"band": {"kind": "lorentzian", "half_width": 8, "density": 1}, "mu": 0.5, "beta": 10}
    right = {"name": "R", "channels": [[[1, 0.02]]], "band": {"kind": "wide", "density": 1}}
    phonons = {"name": "phonons", "kind": "bosons", "couplings": [[[1, x] for x in ladder]]}
    phonons |= {"spectrum": {"kind": "ohmic", "strength": 1e-3, "cutoff": 5}, "beta": 10}
    decay = {"name": "decay", "kind": "collapse", "operator": [[1, [["S-", 0]]]], "rate": 1e-3}
    description = {
        "fermions": 2,
        "oscillators": [4],
        "spins": [0.5],
        "hamiltonian": hamiltonian,
        "constraints": [{"occupations": [[1, n0], [1, n1]], "most": 1}],
        "leads": [left, right | {"mu": -0.5, "beta": 10}],
        "baths": [phonons | {"equation": "davies"}, decay],
    }
    state = PlainSolver(description, "perlind", lamb_shift=False).steady_state()
    values = {
        "current": list(state.current.values()),
        "heat_current": list(state.heat_current.values()),
        "flip": state.expect([[1, [["S-", 0]]]]),
    }
    return {name: pytest.approx(value, rel=1e-6) for name, value in values.items()}


def test_generated_module_of_format_2(mixed):
    model = runpy.run_path(MIXED / "mixed.py")["MODEL"]
    state = ermea.solve(model, "perlind", {"V": 1.0, "g": 0.1}, lamb_shift=False)
    assert list(state.heat_current.values()) == mixed["heat_current"]


def test_finished_sweep_of_format_2(mixed):
    point = ermea.load(MIXED / "mixed.nc").sel(V=1.0)
    assert {name: point[name].values.tolist() for name in mixed} == mixed


def test_model_file_of_version_2_resumes_its_unfinished_sweep(tmp_path, mixed):
    shutil.copy(MIXED / "unfinished.nc.journal", tmp_path)
    output, file = tmp_path / "unfinished.nc", ermea.read_model_file(MIXED / "mixed.toml")
    assert ermea.load(output, partial=True)["quanta"].count() == 1
    settings = {"expect": file.expect, "output": output, **file.options}
    result = ermea.sweep(file.model, file.equation, file.params, **settings)
    assert {name: result[name].sel(V=1.0).values.tolist() for name in mixed} == mixed
