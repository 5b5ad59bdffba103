"""Files that format 1 wrote still open. Never regenerate data/format_1."""

import runpy
import shutil

import pytest
from models import CASES
from places import DATA

import ermea

STORED = DATA / "format_1"
CURRENT = pytest.approx(CASES["anderson"]["runs"][0]["expect"]["current"][0], rel=1e-8)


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
