import inspect
import json
import logging

import numpy as np
import pytest
import sympy
import xarray as xr
from sweep_models import level, level_current

import ermea
from ermea import FailedPointsWarning
from ermea.sweeps import chunks
from ermea.sweeps.chunks import next_size

BIAS, GATE = np.linspace(-1, 1, 7), np.array([0.3, -0.2, 0.1])
BETA, COUPLING = sympy.symbols("beta t", real=True)


def test_axes_keep_their_order_and_currents_follow_the_closed_form():
    for params in ({"V": BIAS, "Vg": GATE}, {"Vg": GATE, "V": BIAS}):
        result = ermea.sweep(level(), "crb", params=params)
        assert result["current"].dims == (*params, "lead")
        exact = level_current(result["V"], result["Vg"])
        xr.testing.assert_allclose(
            result["current"].sel(lead="L", drop=True), exact.transpose(*params), 1e-9, 1e-18
        )
        assert (result["failure"] == "").all()


def test_every_variable_is_that_of_solve():
    params = {"V": [0.4, 0.7], "t": [0.01, 0.02], "Vg": 0.1, "beta": [5.0, 20.0, 40.0]}
    model = level(coupling=COUPLING, beta=BETA)
    result = ermea.sweep(model, "k1", params)
    assert result["Vg"].shape == ()
    for point in ({"V": 0.7, "t": 0.01, "beta": 40.0}, {"V": 0.4, "t": 0.02, "beta": 5.0}):
        state, row = ermea.solve(model, "k1", params=point | {"Vg": 0.1}), result.sel(point)
        for name in ("current", "energy_current", "heat_current"):
            assert row[name].values == pytest.approx(list(getattr(state, name).values()), rel=1e-9)
        for name in ("particles", "purity", "coherence", "dimension"):
            assert row[name].item() == pytest.approx(getattr(state, name), rel=1e-9)


def test_a_sweep_without_an_axis_is_one_point():
    result = ermea.sweep(level(), "davies", {"V": 0.5, "Vg": 0.1})
    assert dict(result.sizes) == {"lead": 2}
    assert result["current"].sel(lead="L").item() == pytest.approx(level_current(0.5, 0.1))


def test_the_result_records_what_was_asked():
    model = level()
    attributes = ermea.sweep(model, "crb", {"V": BIAS, "Vg": 0}, window=0.2).attrs
    assert json.loads(attributes["model"]) == model.describe()
    assert attributes["equation"] == "crb"
    assert json.loads(attributes["options"]).items() >= {"window": 0.2, "rtol": 1e-6}.items()
    assert json.loads(attributes["versions"])["ermea"] == ermea.__version__


@pytest.mark.parametrize(("unit", "amperes"), [("eV", 2.434134807e-4), ("meV", 2.434134807e-7)])
def test_currents_in_amperes(unit, amperes):
    result = ermea.sweep(level(), "crb", {"V": BIAS, "Vg": 0}, energy_unit=unit)
    np.testing.assert_allclose(result["current_amperes"], amperes * result["current"], rtol=1e-9)


def test_a_generated_model_sweeps_like_the_model_that_it_came_from():
    from ermea.generated import benzene, crb

    params = {"V": [1.0, 2.4]}
    generated = ermea.sweep(benzene.MODEL, crb, params, window=0.1)
    symbolic = ermea.sweep(ermea.examples.benzene(), "crb", params, window=0.1)
    xr.testing.assert_allclose(generated["current"], symbolic["current"], 1e-6, 0)


def test_failed_points_are_recorded_and_the_rest_go_on():
    params = {"V": BIAS, "beta": [-1.0, 20.0], "Vg": 0.1}
    with pytest.warns(FailedPointsWarning, match="7 of 14 points failed.*beta = -1") as caught:
        result = ermea.sweep(level(beta=BETA), "crb", params)
    assert len(caught) == 1
    bad, good = result.sel(beta=-1.0), result.sel(beta=20.0)
    assert bad["current"].isnull().all()
    assert all("negative temperature" in reason for reason in bad["failure"].values)
    np.testing.assert_allclose(good["current"][:, 0], level_current(BIAS, 0.1), 1e-9, 1e-18)


def test_the_cause_is_raised_if_every_point_fails(tmp_path):
    params = {"V": BIAS, "beta": -1.0, "Vg": 0.1}
    with pytest.raises(ValueError, match=r"every point failed.*negative temperature"):
        ermea.sweep(level(beta=BETA), "crb", params, output=tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_warnings_are_stored_and_given_once_with_a_count(tmp_path):
    params = {"t": [0.001, 0.5, 0.6], "V": [0.0, 0.01], "Vg": 0.0}
    for _ in ("computed", "stored"):
        with pytest.warns(ermea.StrongCouplingWarning, match="at 4 of 6 points.*t = 0.5") as caught:
            result = ermea.sweep(level(coupling=COUPLING), "crb", params, output=tmp_path / "a.nc")
        assert [warning.filename for warning in caught] == [__file__]
        assert (result["warning"] != "").sum("V").values.tolist() == [0, 2, 2]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"params": {"V": BIAS}}, ValueError, "missing parameter 'Vg'"),
        ({"params": {"V": BIAS, "Vg": 0, "vg": 0}}, ValueError, "unknown parameter 'vg'"),
        ({"params": {"V": [0, np.nan], "Vg": 0}}, ValueError, "'V' is NaN"),
        ({"params": {"V": [], "Vg": 0}}, ValueError, "'V' is an empty array"),
        ({"params": {"V": np.eye(2), "Vg": 0}}, ValueError, r"'V' has the shape \(2, 2\)"),
        ({"params": {"V": "0", "Vg": 0}}, TypeError, "'V' must be a number"),
        ({"params": [BIAS]}, TypeError, "params must map"),
        ({"params": {"V": np.zeros(10**6), "Vg": np.zeros(10**6)}}, MemoryError, "points needs"),
        ({"model": level(gate="error"), "params": {"V": 0, "error": 0}}, ValueError, "rename"),
        ({"model": "benzene"}, TypeError, "model must be"),
        ({"jobs": 0}, ValueError, "jobs must be at least 1"),
        ({"jobs": 1.5}, TypeError, "jobs must be a whole number"),
        ({"client": "cluster"}, TypeError, "distributed.Client"),
        ({"energy_unit": "J"}, ValueError, "energy_unit must be one of"),
        ({"widnow": 0.1}, TypeError, "did you mean 'window'"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(tmp_path, change, error, message):
    arguments = {"model": level(), "equation": "crb", "params": {"V": BIAS, "Vg": 0}} | change
    with pytest.raises(error, match=message):
        ermea.sweep(**arguments, output=tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_the_signature_shows_the_options():
    names = inspect.signature(ermea.sweep).parameters
    assert {"window", "rtol", "jobs", "progress"} <= names.keys()
    assert "options" not in names


def test_the_stages_are_logged(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "ermea.sweeps"):
        for _ in ("computed", "stored"):
            ermea.sweep(level(), "crb", {"V": BIAS, "Vg": 0}, output=tmp_path / "a.nc")
    stages = ["on 7 points", "this process", "solved 7 points", "wrote", "on 7 points", "finished"]
    for stage, line in zip(stages, caplog.messages, strict=True):
        assert stage in line


def test_the_progress_bar_shows_only_when_wanted(capsys):
    ermea.sweep(level(), "crb", {"V": BIAS, "Vg": 0})
    assert capsys.readouterr().err == ""
    ermea.sweep(level(), "crb", {"V": BIAS, "Vg": 0}, progress=True)
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("per_point", "sizes"),
    [(30e-6, [492, 16384, 16384]), (0.01, [16] * 4), (0.3, [3] * 4), (20.0, [1] * 4)],
)
def test_chunks_grow_to_about_a_second(per_point, sizes):
    size = 1
    for expected in sizes:
        size = next_size(size, 2e-3 + size * per_point, batched=per_point < 1e-3)
        assert size == expected


def test_a_small_model_goes_from_a_trial_straight_to_long_chunks(caplog, monkeypatch):
    monkeypatch.setattr(chunks, "_SECONDS_PER_CHUNK", 1e6)
    with caplog.at_level(logging.DEBUG, "ermea.sweeps.chunks"):
        ermea.sweep(level(), "crb", {"V": np.linspace(0, 1, 100), "Vg": 0})
    assert [record.args[::2] for record in caplog.records] == [(4, True), (96, True)]


def test_points_that_fail_at_once_do_not_make_the_next_chunk_long():
    assert next_size(0, 1e-4, batched=False) == 16
