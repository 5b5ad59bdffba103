"""Sweeps over several processes, and processes that are killed."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import sympy
import xarray as xr
from places import SUPPORT
from sweep_models import Tripwire, level, level_current, wait_until

import ermea
from ermea import FailedPointsWarning
from ermea.symbolic import Variant, rate, shift, w1, w2

PARAMS = {"V": np.arange(301) / 200, "Vg": 0.2}

# No guard for __main__, on purpose.
SCRIPT = """
import sys
import numpy as np
import ermea
from sweep_models import Tripwire

print("started", flush=True)
params = {"V": np.arange(401) / 400, "Vg": 0.2}
ermea.sweep(Tripwire("."), "crb", params, output="out.nc", jobs=int(sys.argv[1]))
"""


def scaled_variant():
    gamma = sympy.Symbol("scale", positive=True) * sympy.sqrt(rate(w1) * rate(w2))
    return Variant.canonical("scaled", gamma=gamma, lamb_shift=(shift(w1) + shift(w2)) / 2)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


def test_local_processes_run_a_variant_and_outlive_a_dead_worker(tmp_path):
    (tmp_path / "die-once").touch()
    params = PARAMS | {"scale": [1.0, 3.0]}
    result = ermea.sweep(Tripwire(tmp_path), scaled_variant(), params, jobs=2)
    assert (tmp_path / "died").exists()
    assert "scale" in result.attrs["equation_text"]
    exact = np.outer(level_current(PARAMS["V"], 0.2), [1, 3])
    np.testing.assert_allclose(result["current"].sel(lead="L"), exact, 1e-9, 1e-18)


def test_a_point_that_kills_its_workers_is_recorded(tmp_path):
    (tmp_path / "die").touch()
    with pytest.warns(FailedPointsWarning, match="1 of 2 points.*V = 1.*process died"):
        result = ermea.sweep(Tripwire(tmp_path), "crb", {"V": [1, 2], "Vg": 0.2}, jobs=2)
    assert result["current"][1, 0] == pytest.approx(level_current(2, 0.2))


def test_a_model_that_cannot_travel_is_refused():
    model = replace(level().compiled, rebuild=lambda: level().compiled)
    with pytest.raises(TypeError, match="cannot be sent to other processes"):
        ermea.sweep(model, "crb", PARAMS, jobs=2)


@pytest.mark.parametrize(("jobs", "blow"), [(1, signal.SIGINT), (2, signal.SIGKILL)])
def test_a_killed_sweep_leaves_no_process_and_resumes(tmp_path, jobs, blow):
    model, out = Tripwire(tmp_path), tmp_path / "out.nc"
    params = {"V": np.arange(401) / 400, "Vg": 0.2}
    (tmp_path / "hang").touch()
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, "script.py", str(jobs)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(SUPPORT)},
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            (flag,) = wait_until(lambda: list(tmp_path.glob("hanging-*")))
            with pytest.raises(OSError, match="another sweep is writing"):
                ermea.sweep(model, "crb", params, output=out, overwrite=True)
            process.send_signal(blow)
            assert process.communicate()[0] == b"started\n"
        finally:
            process.kill()
    assert process.returncode == -blow
    wait_until(lambda: not is_running(flag.name.removeprefix("hanging-")), 30)

    (tmp_path / "hang").unlink()
    model.asked()
    missing = ermea.load(out, partial=True)["error"].isnull().values
    result = ermea.sweep(model, "crb", params, output=out)
    assert 0 < missing.sum() < missing.size
    assert model.asked() == set(params["V"][missing])
    np.testing.assert_allclose(
        result["current"][:, 0], level_current(params["V"], 0.2), 1e-9, 1e-18
    )


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    model, params = Tripwire(tmp_path), PARAMS | {"scale": [1.0, 3.0]}
    serial = ermea.sweep(model, scaled_variant(), params)
    (tmp_path / "die-once").touch()
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=2,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = ermea.sweep(
            model, scaled_variant(), params, client=client, output=tmp_path / "a.nc"
        )
    assert (tmp_path / "died").exists()
    xr.testing.assert_allclose(result, serial, 1e-12, 1e-18)
    xr.testing.assert_identical(ermea.load(tmp_path / "a.nc"), result)
