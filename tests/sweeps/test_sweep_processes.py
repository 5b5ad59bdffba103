"""Sweeps over several processes, and processes that are killed."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import psutil
import pytest
import sympy
import xarray as xr
from places import DATA, SUPPORT
from sweep_models import Tripwire, level, level_current, wait_until

import ermea
from ermea import FailedPointsWarning
from ermea.codegen import load_source
from ermea.sweeps import executors
from ermea.symbolic import Variant, n, rate, shift, w1, w2

PARAMS = {"V": np.arange(301) / 200, "Vg": 0.2}

# No guard for __main__, on purpose.
SCRIPT = """
import sys
import numpy as np
import ermea
from sweep_models import Tripwire

print("started", flush=True)
params = {"V": np.arange(401) / 400, "Vg": 0.2}
try:
    ermea.sweep(Tripwire("."), "crb", params, output="out.nc", jobs=int(sys.argv[1]))
except KeyboardInterrupt:
    sys.exit(130)
"""


def scaled_variant():
    gamma = sympy.Symbol("scale", positive=True) * sympy.sqrt(rate(w1) * rate(w2))
    return Variant.canonical("scaled", gamma=gamma, lamb_shift=(shift(w1) + shift(w2)) / 2)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def running_script(folder, jobs):
    """SCRIPT, in a process group of its own, as a shell starts it."""
    (folder / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, "script.py", str(jobs)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(SUPPORT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_ends_quietly(process, blow):
    """After a signal to its group, which is how a terminal sends Ctrl-C, nothing is left."""
    children = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, blow)
    assert process.communicate(timeout=60) == (b"started\n", b"")
    assert process.returncode == (130 if blow == signal.SIGINT else -blow)
    wait_until(lambda: not any(map(is_running, children)), 30)


@contextmanager
def dask_client(folder, **options):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(folder),
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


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


def test_a_worker_that_is_killed_while_it_replies_is_seen_to_die():
    script = (
        "import os, pickle, sys; pickle.load(sys.stdin.buffer)\n"
        "os.write(1, pickle.dumps(bytes(10**6))[:1000]); os._exit(9)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with pytest.raises(executors.WorkerDiedError):
        executors._ask(subprocess.Popen([sys.executable, "-c", script], **pipes), "points")


def test_workers_have_one_blas_thread_and_may_print(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    (tmp_path / "tell").touch()
    ermea.sweep(Tripwire(tmp_path), "crb", {"V": 1, "Vg": 0.2}, jobs=2)
    assert capfd.readouterr() == ("", "BLAS threads: {1}\n")


def test_a_generated_model_that_workers_cannot_import_reaches_them(monkeypatch):
    module = load_source((DATA / "format_1" / "dot.py").read_text(encoding="utf-8"))
    # As in a worker of multiprocessing.Pool, where multiprocessing itself starts no process.
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    parallel, serial = (ermea.sweep(module, "crb", {"V": 2.4}, jobs=jobs) for jobs in (2, 1))
    xr.testing.assert_allclose(parallel, serial, 1e-12, 1e-18)


def test_a_model_that_cannot_travel_is_refused():
    model = replace(level().compiled, rebuild=lambda: level().compiled)
    with pytest.raises(TypeError, match="cannot be sent to other processes"):
        ermea.sweep(model, "crb", PARAMS, jobs=2)


@pytest.mark.parametrize(
    ("jobs", "blow"), [(1, signal.SIGINT), (2, signal.SIGINT), (2, signal.SIGKILL)]
)
def test_a_killed_sweep_leaves_no_process_and_resumes(tmp_path, jobs, blow):
    model, out = Tripwire(tmp_path), tmp_path / "out.nc"
    params = {"V": np.arange(401) / 400, "Vg": 0.2}
    (tmp_path / "hang").touch()
    with running_script(tmp_path, jobs) as process:
        wait_until(lambda: list(tmp_path.glob("hanging-*")))
        with pytest.raises(OSError, match="another sweep is writing"):
            ermea.sweep(model, "crb", params, output=out, overwrite=True)
        assert_ends_quietly(process, blow)

    (tmp_path / "hang").unlink()
    model.asked()
    missing = ermea.load(out, partial=True)["error"].isnull().values
    result = ermea.sweep(model, "crb", params, output=out)
    assert 0 < missing.sum() < missing.size
    assert model.asked() == set(params["V"][missing])
    np.testing.assert_allclose(
        result["current"][:, 0], level_current(params["V"], 0.2), 1e-9, 1e-18
    )


def test_ctrl_c_while_the_workers_start_is_quiet(tmp_path):
    (tmp_path / "hang").touch()
    with running_script(tmp_path, 2) as process:
        wait_until(lambda: len(psutil.Process(process.pid).children()) == 2)
        time.sleep(0.05)
        assert_ends_quietly(process, signal.SIGINT)


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_result(tmp_path):
    model, params = Tripwire(tmp_path), PARAMS | {"scale": [1.0, 3.0]}
    serial = ermea.sweep(model, scaled_variant(), params)
    (tmp_path / "die-once").touch()
    with dask_client(tmp_path, n_workers=2, threads_per_worker=2) as client:
        result = ermea.sweep(
            model, scaled_variant(), params, client=client, output=tmp_path / "a.nc"
        )
    assert (tmp_path / "died").exists()
    xr.testing.assert_allclose(result, serial, 1e-12, 1e-18)
    xr.testing.assert_identical(ermea.load(tmp_path / "a.nc"), result)


def test_a_dask_worker_keeps_to_its_memory_limit(tmp_path, monkeypatch):
    monkeypatch.delenv("ERMEA_MEMORY_GB", raising=False)
    model = ermea.Model(sum(n(k) for k in range(34)), level().leads)
    with (
        dask_client(tmp_path, n_workers=1, memory_limit="1GiB") as client,
        pytest.raises(ermea.TooLargeError, match=r"is 0\.75 GB .*Dask worker's memory_limit"),
    ):
        ermea.sweep(model, "crb", {"V": 1}, client=client)
