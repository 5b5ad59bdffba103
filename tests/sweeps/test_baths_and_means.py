"""Sweeps of models with baths, and means of operators."""

import csv
import json
import linecache
from dataclasses import replace

import numpy as np
import pytest
import sympy
import xarray as xr
from sweep_models import (
    PHOTONS,
    WIDTH,
    A,
    cavity,
    cavity_truth,
    leaky_level,
    leaky_occupation,
    level,
)

import ermea
from ermea.codegen import compile_variant
from ermea.sweeps import points
from ermea.symbolic import Dagger, Variant, b, c, majoranas, n
from ermea.symbolic.equations import davies

CAVITY = {"w": [1.0, 1.5], "T": np.linspace(0.15, 0.4, 6)}
LEAKY = {"V": np.linspace(-1, 1, 5), "Vg": 0.2, "loss": [1e-4, 1e-3]}
DRIVEN = {"F": [0.01, 0.02, 0.03], "kappa": 0.1}


def driven():
    force, kappa = sympy.symbols("F kappa", real=True)
    return ermea.Model(PHOTONS + force * (A + Dagger(A)), baths=[ermea.Collapse("out", A, kappa)])


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize("batched", [True, False])
def test_a_model_without_leads_has_heat_and_means_but_no_current(batched, monkeypatch):
    alone, solve = [], points.solve_quietly
    monkeypatch.setattr(points, "solve_quietly", lambda *x: alone.append(x) or solve(*x))
    if not batched:
        monkeypatch.setattr(points, "solve_batches", lambda *_: [])
    w = sympy.Symbol("w", real=True)
    expect = {"photons": PHOTONS, "energy": w * PHOTONS}
    result = ermea.sweep(cavity(), "davies", CAVITY, expect=expect, energy_unit="eV")
    photons, heat = cavity_truth(result["w"], result["T"])
    np.testing.assert_allclose(result["photons"], photons, 1e-7)
    np.testing.assert_allclose(result["energy"], photons * result["w"], 1e-7)
    np.testing.assert_allclose(result["heat_current"].sel(reservoir="hot"), heat, 1e-7)
    np.testing.assert_allclose(result["energy_current"].sel(reservoir="cold"), -heat, 1e-7)
    assert result["photons"].dtype == float
    assert (len(alone) <= 4) == batched
    assert not {"current", "current_amperes", "lead"} & set(result.variables)


def test_particle_currents_are_by_lead_and_energy_by_reservoir(tmp_path):
    result = ermea.sweep(leaky_level(), "perlind", LEAKY, energy_unit="eV", output=tmp_path / "a")
    assert result["lead"].values.tolist() == ["L", "R"]
    assert result["reservoir"].values.tolist() == ["L", "R", "leak"]
    lost = leaky_occupation(result["V"], 0.2, result["loss"]) * result["loss"]
    np.testing.assert_allclose(result["current"].sum("lead"), lost, 1e-8)
    np.testing.assert_allclose(result["heat_current"].sel(reservoir="leak"), -0.2 * lost, 1e-8)
    heat = result["current"].sel(lead="R") * (0.2 + result["V"] / 2)
    np.testing.assert_allclose(result["heat_current"].sel(reservoir="R"), heat, 1e-8, 1e-15 * WIDTH)
    xr.testing.assert_identical(ermea.load(tmp_path / "a"), result)
    ermea.write_csv(result, tmp_path / "a.csv")
    table = read_csv(tmp_path / "a.csv")
    assert [name for name in table if "leak" in name] == [
        "energy_current[leak]",
        "heat_current[leak]",
    ]
    np.testing.assert_allclose(
        np.array(table["heat_current[leak]"], float), -0.2 * lost.values.ravel()
    )


def test_only_baths_and_means_need_the_new_format(tmp_path):
    params = {"V": [0, 1], "reservoir": [0.1, 0.2]}
    plain = ermea.sweep(level(gate="reservoir"), "crb", params, output=tmp_path / "a")
    assert (plain.attrs["ermea_format"], plain["heat_current"].dims[-1]) == (1, "lead")
    xr.testing.assert_identical(ermea.load(tmp_path / "a"), plain)
    ermea.write_csv(plain, tmp_path / "a.csv")
    assert read_csv(tmp_path / "a.csv")["reservoir"] == ["0.1", "0.2"] * 2
    more = ermea.sweep(level(gate="reservoir"), "crb", params, expect={"n": n(0)})
    assert (more.attrs["ermea_format"], more["heat_current"].dims[-1]) == (2, "lead")
    np.testing.assert_allclose(more["n"], plain["particles"], 1e-12)


@pytest.mark.parametrize("name", ["field", "⟨a⟩", "float", "parameter_0", "mean.0"])
def test_a_complex_mean_is_stored_under_any_name(tmp_path, name):
    expect = {"n²": PHOTONS**2, name: A}
    result = ermea.sweep(driven(), "perlind", DRIVEN, expect=expect, output=tmp_path / "a.nc")
    field = -result["F"].values / (1 - 0.05j)
    np.testing.assert_allclose(result[name], field, 1e-6)
    xr.testing.assert_identical(ermea.load(tmp_path / "a.nc"), result)
    ermea.write_csv(result, tmp_path / "a.csv")
    imaginary = read_csv(tmp_path / "a.csv")[f"{name}.imag"]
    np.testing.assert_allclose(np.array(imaginary, float), field.imag, 1e-6)


def test_a_sweep_resumes_only_with_the_same_means(tmp_path):
    model, output = cavity().compiled, tmp_path / "a.nc"

    def interrupting(params):
        if np.any(params["w"] == 1.5) and output.with_suffix(".nc.journal").exists():
            raise KeyboardInterrupt
        return model.coefficients(params)

    def run(model, operator):
        return ermea.sweep(model, "davies", CAVITY, expect={"n": operator}, output=output)

    with pytest.raises(KeyboardInterrupt):
        run(replace(model, coefficients=interrupting), PHOTONS)
    assert (
        output.with_suffix(".nc.journal").read_bytes().startswith(b"ermea sweep journal, format 2")
    )
    partial = ermea.load(output, partial=True)
    assert 0 < partial["n"].count() < 12
    assert partial["n"].dtype == float
    with pytest.raises(FileExistsError, match="other means"):
        run(model, 2 * PHOTONS)
    result = run(model, A * Dagger(A) - 1)
    np.testing.assert_allclose(result["n"], cavity_truth(result["w"], result["T"])[0], 1e-7)
    with pytest.raises(FileExistsError, match="another model"):
        run(cavity(equation="k1"), PHOTONS)


def test_failed_points_and_cutoffs_are_told(tmp_path):
    params = {"w": 1.0, "T": [0.2, -1.0, 0.3, 30.0, 0.25]}
    for _ in ("computed", "stored"):
        with pytest.warns(ermea.ErmeaWarning) as caught:
            result = ermea.sweep(cavity(), "davies", params, expect={"a": A}, output=tmp_path / "a")
        assert {x.category for x in caught} >= {ermea.CutoffWarning, ermea.FailedPointsWarning}
        assert result["a"].isnull().values.tolist() == [False, True, False, False, False]
        assert "bath 'hot'" in result["failure"].values[1]
        assert ["CutoffWarning" in x for x in result["warning"].values] == [0, 0, 0, 1, 0]


def test_a_spectrum_that_is_invalid_at_the_first_point_fails_only_there():
    bath = ermea.Bosons("only", [A], ermea.Ohmic(sympy.Symbol("g"), 5.0), 5.0)
    with pytest.warns(ermea.FailedPointsWarning, match="1 of 2.*strength"):
        result = ermea.sweep(ermea.Model(PHOTONS, baths=[bath]), "davies", {"g": [-1, 1e-3]})
    assert result["purity"].values[1] == pytest.approx(np.tanh(2.5))


@pytest.mark.parametrize(
    ("expect", "error", "message"),
    [
        (PHOTONS, TypeError, "must map names"),
        ({0: PHOTONS}, TypeError, "must map names"),
        ({"x": "a"}, TypeError, "expect: x"),
        ({"x": b("other", levels=3)}, ValueError, r"expect: x: .*no mode b\('other'\)"),
        ({"x": sympy.Symbol("g") * A}, ValueError, "'g' is not a parameter"),
        ({"purity": A}, ValueError, "has 'purity' already"),
        ({"reservoir": A}, ValueError, "has 'reservoir' already"),
        ({"T": A}, ValueError, "has 'T' already"),
    ],
)
def test_bad_means_are_refused_at_once(expect, error, message):
    with pytest.raises(error, match=message):
        ermea.sweep(cavity(), "davies", CAVITY, expect=expect)


def test_workers_get_the_equations_of_the_reservoirs_and_the_means():
    scale = sympy.Symbol("scale", positive=True)
    scaled = Variant("scaled", scale * davies)
    hot, cold = cavity(equation=scaled).baths
    cold = replace(cold, equation=compile_variant(Variant("mine", davies)))
    model, params = ermea.Model(cavity().hamiltonian, baths=[hot, cold]), CAVITY | {"scale": [3.0]}
    linecache.clearcache()
    result = ermea.sweep(model, "k1", params, expect={"photons": PHOTONS}, jobs=2)
    equal_rates = (1 / np.expm1(result["w"] / result["T"]) + 1 / np.expm1(10 * result["w"])) / 2
    np.testing.assert_allclose(result["photons"].squeeze(), equal_rates, 1e-7)
    recorded = json.loads(result.attrs["reservoir_equations"])
    assert 'name="scaled"' in recorded["hot"]["equation_text"]


def test_one_lead_has_a_bias_against_a_condensate():
    bias, gate = sympy.symbols("V Vg", real=True)
    lead = ermea.Lead("L", [0.01 * majoranas(0)[0]], ermea.WideBand(1.0), bias, 20.0)
    result = ermea.sweep(ermea.Model(gate * n(0), [lead]), "k1", {"Vg": [0.1, 0.2], "V": [0, 1]})
    assert (result.attrs["bias_parameters"], result.attrs["ermea_format"]) == ('["V"]', 1)
    lead = replace(lead, channels=[0.01 * c(0)])
    result = ermea.sweep(ermea.Model(gate * n(0), [lead]), "k1", {"Vg": 0.1, "V": [0, 1]})
    assert result.attrs["bias_parameters"] == "[]"
