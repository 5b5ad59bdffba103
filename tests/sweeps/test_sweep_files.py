import csv
import errno
import fcntl
import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from io import BufferedReader, FileIO
from pathlib import Path

import numpy as np
import psutil
import pytest
import sympy
import xarray as xr
from places import SUPPORT
from sweep_models import Tripwire, level, level_current

import ermea
from ermea import FailedPointsWarning, write_csv
from ermea.storage import replacing
from ermea.symbolic import Dagger, c, n

PARAMS = {"V": np.linspace(0, 1, 300), "Vg": 0.2}


@pytest.fixture
def out(tmp_path):
    (tmp_path / "results").mkdir()
    return tmp_path / "results" / "out.nc"


@pytest.fixture
def model(tmp_path):
    return Tripwire(tmp_path)


@pytest.fixture
def journal(model, out):
    """That of a sweep which was interrupted in its last chunk."""
    interrupt(model, out)
    return out.with_name("out.nc.journal")


def interrupt(model, out, equation="crb", **options):
    (model.folder / "interrupt").touch()
    with pytest.raises(KeyboardInterrupt):
        ermea.sweep(model, equation, PARAMS, output=out, **options)
    (model.folder / "interrupt").unlink()
    model.asked()


def assert_resumes(model, out, **options):
    """The sweep finishes, and computes just the points that it lacked."""
    before = ermea.load(out, partial=True)
    missing = before["V"][before["error"].isnull()].values
    model.asked()
    result = ermea.sweep(model, "crb", PARAMS, output=out, **options)
    assert model.asked() == set(missing)
    np.testing.assert_allclose(
        result["current"][:, 0], level_current(PARAMS["V"], 0.2), 1e-9, 1e-18
    )
    xr.testing.assert_identical(ermea.load(out), result)
    assert list(out.parent.iterdir()) == [out]
    return len(missing)


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


def test_a_file_round_trips_and_opens_in_plain_xarray(out):
    model = level(beta=sympy.Symbol("beta"), names=("Quelle ä", "漏极 "))
    params = {"V": [0.3, 0.1], "beta": [-1.0, 5.0, 20.0], "Vg": 0.2}
    with pytest.warns(FailedPointsWarning):
        result = ermea.sweep(model, "crb", params, output=out, energy_unit="eV")
    xr.testing.assert_identical(ermea.load(out), result)
    assert list(ermea.load(out).data_vars) == list(result.data_vars)
    with xr.open_dataset(out) as plain:
        xr.testing.assert_equal(plain, result)


@pytest.mark.parametrize("name", ["ε", r"\mu_{a/b}", "float", "string1", "parameter_0", "a b "])
@pytest.mark.parametrize("value", [0.1, [0.1], [0.1, 0.2]])
def test_any_parameter_name_survives(out, name, value):
    result = ermea.sweep(level(gate=name), "crb", {"V": [0.5, 1], name: value}, output=out)
    assert result[name].values.tolist() == value
    xr.testing.assert_identical(ermea.load(out), result)


@pytest.mark.parametrize("hopping", [0.1 + 0.2j, [0.1j], [0.1j, 0.3]])
def test_complex_parameters_survive(out, hopping):
    t = sympy.Symbol("t")
    hamiltonian = n(0) + t * Dagger(c(0)) * c(1) + sympy.conjugate(t) * Dagger(c(1)) * c(0)
    model = ermea.Model(hamiltonian, level().leads)
    for _ in ("computed", "stored"):
        result = ermea.sweep(model, "perlind", {"V": [1, 3], "t": hopping}, output=out)
        assert result["t"].values.tolist() == hopping
        xr.testing.assert_identical(ermea.load(out), result)


def test_a_finished_sweep_is_computed_again_only_on_request(model, out):
    first = ermea.sweep(model, "crb", PARAMS, output=out)
    model.asked()
    xr.testing.assert_identical(ermea.sweep(model, "crb", PARAMS, output=out, rtol=1e-6), first)
    assert not model.asked()
    ermea.sweep(model, "crb", PARAMS, output=out, overwrite=True)
    assert model.asked() == set(PARAMS["V"])


def test_an_interrupted_sweep_resumes(model, out, journal):
    with pytest.raises(FileNotFoundError, match="not finished"):
        ermea.load(out)
    assert 0 < assert_resumes(model, out) < 300


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[:-1], lambda x: x + bytes(100), lambda x: x[:-9] + b"garbage!!"],
    ids=["torn", "zeros", "garbled"],
)
def test_a_damaged_tail_is_computed_again(model, out, journal, damage):
    journal.write_bytes(damage(journal.read_bytes()))
    interrupt(model, out)
    assert 0 < assert_resumes(model, out) < 300


@pytest.mark.parametrize("length", [0, 10, 35, 200])
def test_a_journal_that_broke_off_in_its_header_starts_anew(model, out, journal, length):
    journal.write_bytes(journal.read_bytes()[:length])
    ermea.sweep(model, "crb", PARAMS, output=out)
    assert model.asked() == set(PARAMS["V"])


@pytest.mark.parametrize("finished", [False, True])
def test_another_sweep_is_refused_and_nothing_changes(model, out, journal, finished):
    if finished:
        ermea.sweep(model, "crb", PARAMS, output=out)
    before = contents(out.parent)
    for change, message in [
        ({"model": level(coupling=0.011)}, "another model"),
        ({"equation": "k1"}, "another equation"),
        ({"params": PARAMS | {"Vg": 0.21}}, "other parameter values"),
        ({"params": PARAMS | {"V": PARAMS["V"][::-1]}}, "other parameter values"),
        ({"lamb_shift": False}, "other options"),
        ({"energy_unit": "eV"}, "another energy unit"),
    ]:
        with pytest.raises(FileExistsError, match=message):
            ermea.sweep(
                **{"model": model, "equation": "crb", "params": PARAMS} | change, output=out
            )
    assert contents(out.parent) == before


def test_overwriting_keeps_the_old_result_until_the_new_is_whole(model, out):
    old = ermea.sweep(model, "k1", PARAMS, output=out)
    interrupt(model, out, "davies", overwrite=True)
    interrupt(model, out, overwrite=True)
    xr.testing.assert_identical(ermea.load(out), old)
    assert assert_resumes(model, out, overwrite=True) < 300


@pytest.mark.parametrize("name", ["out.nc", "out.nc.journal"])
@pytest.mark.parametrize(
    "content", [b"my notes\n", b"CDF\x02 no more", bytes(xr.Dataset({"x": 1.0}).to_netcdf())]
)
def test_a_file_that_is_not_ours_is_left_alone(model, out, name, content):
    out.with_name(name).write_bytes(content)
    with pytest.raises(FileExistsError, match="is not the"):
        ermea.sweep(model, "crb", PARAMS, output=out)
    with pytest.raises(ValueError, match="is not the"):
        ermea.load(out, partial=True)
    assert contents(out.parent) == {out.with_name(name): content}
    assert not model.asked()


def test_a_writer_that_holds_flock_on_the_journal_is_respected(model, out, journal):
    before = contents(out.parent)
    with journal.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(BlockingIOError, match="another sweep is writing"):
            ermea.sweep(model, "crb", PARAMS, output=out)
    assert contents(out.parent) == before
    assert_resumes(model, out)


def test_a_journal_that_goes_before_it_is_locked_is_opened_again(model, out, journal, monkeypatch):
    def finish_first(*arguments):
        monkeypatch.undo()
        journal.unlink()
        fcntl.flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", finish_first)
    interrupt(model, out)
    assert assert_resumes(model, out) < 300


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_will_do(model, out, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    interrupt(model, out)
    assert assert_resumes(model, out) < 300


def test_a_sweep_resumes_without_fcntl(model, out, journal):
    script = (
        "import sys; sys.modules['fcntl'] = None\n"
        "import numpy, ermea, sweep_models\n"
        "params = {'V': numpy.linspace(0, 1, 300), 'Vg': 0.2}\n"
        "ermea.sweep(sweep_models.Tripwire(sys.argv[1]), 'crb', params, output=sys.argv[2])"
    )
    environment = os.environ | {"PYTHONPATH": str(SUPPORT)}
    subprocess.run([sys.executable, "-c", script, model.folder, out], env=environment, check=True)
    assert 0 < len(model.asked()) < 300
    assert list(out.parent.iterdir()) == [out]
    assert ermea.load(out)["current"].notnull().all()


def test_a_system_that_neither_removes_nor_renames_open_files_will_do(model, out, monkeypatch):
    def as_on_windows(method):
        def guarded(*paths, **options):
            if {file.path for file in psutil.Process().open_files()} & set(map(str, paths)):
                raise PermissionError(errno.EACCES, "the file is in use")
            return method(*paths, **options)

        return guarded

    for name in ("unlink", "replace"):
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    ermea.sweep(model, "k1", PARAMS, output=out)
    interrupt(model, out, overwrite=True)
    assert assert_resumes(model, out, overwrite=True) < 300


def test_a_running_sweep_loads_where_its_lock_bars_the_first_byte(out, journal, monkeypatch):
    class Barred(FileIO):
        def readinto(self, buffer):
            if not self.tell():
                raise PermissionError(errno.EACCES, "a part of the file is locked")
            return super().readinto(buffer)

    expected = ermea.load(out, partial=True)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, _: BufferedReader(Barred(path)))
        found = ermea.load(out, partial=True)
    xr.testing.assert_identical(found, expected)


def test_the_draft_of_a_sweep_that_was_killed_in_its_final_write_goes(model, out, journal):
    with replacing(out) as file:
        draft = Path(file.name)
    out.rename(draft)
    assert_resumes(model, out)


def test_a_newer_format_is_refused(model, out, journal):
    journal.write_bytes(journal.read_bytes().replace(b"format 1\n", b"format 3\n", 1))
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        ermea.sweep(model, "crb", PARAMS, output=out)
    ermea.sweep(model, "crb", PARAMS).assign_attrs(ermea_format=3).to_netcdf(out)
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        ermea.load(out)


@pytest.mark.parametrize(
    ("name", "message"), [(".", "folder"), ("no/out.nc", "no folder"), ("x" * 250, "too long")]
)
def test_an_unwritable_output_fails_before_any_work(model, out, name, message):
    with pytest.raises((OSError, ValueError), match=f"cannot write.*{message}"):
        ermea.sweep(model, "crb", PARAMS, output=out.parent / name)
    assert not model.asked()


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_disk_that_fills_up_midway_loses_nothing(model, out):
    with pytest.raises(OSError, match="same command resumes"), file_size_limit(25_000):
        ermea.sweep(level(), "crb", PARAMS, output=out)
    assert 0 < assert_resumes(model, out) < 300


def test_a_disk_that_fills_up_in_the_final_write_loses_nothing(model, out, monkeypatch):
    def full(path, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(type(out), "replace", full)
        with pytest.raises(OSError, match=r"No space left.*same command resumes"):
            ermea.sweep(model, "crb", PARAMS, output=out)
    assert [path.name for path in out.parent.iterdir()] == ["out.nc.journal"]
    assert assert_resumes(model, out) == 0


def test_csv_holds_every_digit_and_keeps_text_as_text(tmp_path):
    lead, gate = 'a,"b"\nc', "=1+1"
    params = {"V": [-0.5, 1 / 3], gate: [0.1, 0.2, 0.3]}
    result = ermea.sweep(level(gate=gate, names=(lead, "R")), "crb", params)
    result["failure"][0, 1] = " @SUM(A1)"
    write_csv(result, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["V"]), float(row["'=1+1"])) for row in rows] == [
        (bias, value) for bias in params["V"] for value in params[gate]
    ]
    currents = result["current"].sel(lead=lead).values.ravel().tolist()
    assert [float(row[f"current[{lead}]"]) for row in rows] == currents
    assert rows[1]["failure"] == "' @SUM(A1)"


def test_csv_replaces_other_content_only_on_request(tmp_path):
    result, path = ermea.sweep(level(), "crb", {"V": 1, "Vg": 0}), tmp_path / "table.csv"
    path.write_text("measurements")
    with pytest.raises(FileExistsError):
        write_csv(result, path)
    assert path.read_text() == "measurements"
    write_csv(result, path, overwrite=True)
    write_csv(result, path)
    assert len(path.read_text().splitlines()) == 2
