import csv
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from sweep_models import level_current, wait_until

import ermea
from ermea.cli import main

LEAD = """
[[leads]]
name = "{}"
channels = ["t * c(0)"]
band = {{ kind = "flat", half_width = 50, density = 0.5 }}
mu = "{}"
beta = 20
"""
AXIS = "{ start = -1, stop = 1, points = 9 }"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_model(bias=AXIS, gate=0.2, coupling=0.01):
    Path("dot.toml").write_text(
        f'version = 1\nequation = "crb"\n[parameters]\nV = {bias}\nVg = {gate}\nt = {coupling}\n'
        f'[hamiltonian]\nterms = ["Vg * n(0)"]\n{LEAD.format("L", "V/2")}{LEAD.format("R", "-V/2")}'
    )


def read_columns(path):
    with open(path, newline="") as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


def test_help_and_version_import_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ermea", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"ermea {ermea.__version__}\n"
    assert "argparse" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "sympy", "matplotlib"))


def test_run_writes_netcdf_and_csv_and_replaces_them_only_on_request(capsys):
    write_model()
    for _ in ("computed", "stored"):
        assert main(["run", "dot.toml", "--csv", "dot.csv"]) == 0
    currents = np.array(read_columns("dot.csv")["current[L]"], float)
    np.testing.assert_allclose(currents, level_current(np.linspace(-1, 1, 9), 0.2), 1e-9, 1e-18)
    write_model(gate=0.3)
    assert main(["run", "dot.toml"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert ermea.load("dot.nc")["Vg"] == 0.2
    assert main(["run", "dot.toml", "--overwrite"]) == 0
    assert ermea.load("dot.nc")["Vg"] == 0.3


def test_run_without_an_axis_prints_the_state_and_plain_warnings(capsys):
    write_model(bias=0.4, coupling=0.5)
    assert main(["run", "dot.toml"]) == 0
    out, err = capsys.readouterr()
    assert f"L: {2500 * level_current(0.4, 0.2):.9g}" in out
    assert err.startswith("ermea: StrongCouplingWarning: ")
    assert len(err.splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["dot.toml"]


@pytest.mark.parametrize(
    ("options", "function"),
    [
        ([], "stability_diagram"),
        (["--at", "Vg=0.1"], "current"),
        (["--at", "V=1", "--kind", "conductance", "--lead", "R"], "conductance"),
    ],
)
def test_plot_picks_the_picture_by_the_axes(monkeypatch, options, function):
    write_model(gate=AXIS)
    main(["run", "dot.toml"])
    drawn, draw = [], getattr(ermea.plots, function)
    monkeypatch.setattr(ermea.plots, function, lambda *a, **k: drawn.append(draw(*a, **k)))
    assert main(["plot", "dot.nc", *options]) == 0
    assert len(drawn) == 1
    assert Path("dot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run missing.toml", "missing.toml"),
        ("run dot.nc", "dot.nc"),
        ("run dot.toml -o dot.toml --overwrite", "different files"),
        ("run dot.toml --csv dot.nc", "different files"),
        ("run dot.toml --csv no/table.csv", "no folder"),
        ("run dot.toml --jobs 0", "at least 1"),
        ("plot missing.nc", "missing.nc: No such file"),
        ("plot dot.toml", "not the result of an ermea sweep"),
        ("plot dot.nc -o dot.nc", "a name of its own"),
        ("plot dot.nc -o dot.txt", "not supported"),
        ("plot dot.nc --kind stability", "over 2 of the parameters"),
        ("plot dot.nc --at U=1", "one of the axes"),
        ("demo -o dot.toml", "dot.toml"),
    ],
)
def test_bad_input_gives_one_line(capsys, command, message):
    write_model()
    main(["run", "dot.toml"])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("ermea: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_check_and_generate_pass_their_exit_codes_on():
    assert main(["check", "perlind"]) == 0
    assert main(["check", "no_such_equation"]) != 0
    Path("mine.py").write_text(
        "from ermea.symbolic import Variant, rate, w1, w2\n"
        "mine = Variant.canonical('mine', gamma=(rate(w1) + rate(w2)) / 2, lamb_shift=0)\n"
    )
    assert main(["generate", "mine.py", "-o", "made", "--check"]) != 0
    assert main(["generate", "mine.py", "-o", "made"]) == 0
    assert main(["generate", "mine.py", "-o", "made", "--check"]) == 0


def test_ctrl_c_says_how_to_resume_and_plot_shows_what_is_there(capsys):
    def started():
        with suppress(FileNotFoundError):
            return ermea.load("dot.nc", partial=True)

    write_model(bias=1, coupling="{ start = 0.01, stop = 0.02, points = 50000 }")
    with subprocess.Popen(
        [sys.executable, "-m", "ermea", "run", "dot.toml"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(started)
            process.send_signal(signal.SIGINT)
            message = process.communicate()[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert message.strip() == "ermea: interrupted. The same command resumes the sweep."
    assert main(["plot", "dot.nc", "-o", "so_far.svg"]) == 0
    assert "unfinished" in capsys.readouterr().out
    assert "<svg" in Path("so_far.svg").read_text()


QUBIT = """version = 2
equation = "perlind"
[parameters]
up = {}
down = {}
[spins]
S = {{ s = "1/2" }}
[hamiltonian]
terms = ["2 * S.z"]
[[baths]]
name = "pump"
kind = "collapse"
operator = "S.plus"
rate = "up"
[[baths]]
name = "decay"
kind = "collapse"
operator = "S.minus"
rate = "down"
[expect]
excited = "S.plus * S.minus"
turned = "I * S.z"
"""


def test_run_prints_the_heat_and_the_means_of_a_model_without_leads(capsys):
    Path("qubit.toml").write_text(QUBIT.format(0.1, 0.3))
    assert main(["run", "qubit.toml"]) == 0
    rows = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert (rows["heat_current"], rows["excited"]) == ("pump: 0.15, decay: -0.15", "0.25")
    assert complex(rows["turned"]) == -0.25j
    assert "current" not in rows


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        ("", 0, "excited"),
        ("--variable turned.imag --at up=0.1", 0, "turned.imag"),
        ("--reservoir decay", 0, "heat_current from decay"),
        ("--kind stability", 1, "--variable"),
        ("--variable photons", 1, "no numbers named 'photons'"),
    ],
)
def test_plot_draws_a_model_without_leads(capsys, arguments, code, text):
    Path("qubit.toml").write_text(QUBIT.format([0.1, 0.2], [0.3, 0.4]))
    assert main(["run", "qubit.toml"]) == 0
    assert main(["plot", "qubit.nc", "-o", "a.svg", *arguments.split()]) == code
    assert text in (capsys.readouterr().err if code else Path("a.svg").read_text())
