"""Every entry point takes every kind of model, key and number alike."""

import importlib.util
import runpy
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure
from places import DATA
from scipy.special import expit

import ermea
from ermea import cli, plots
from ermea.codegen import load_source
from ermea.generated import crb
from ermea.symbolic import Dagger, c, n
from ermea.symbolic.closed_form import evaluate

STORED = DATA / "format_1"
V, Vg = sympy.symbols("V Vg", real=True)
POINT = {"V": 2.0, "Vg": 0.5}
WIDTH, BETA = 2e-5 * np.pi, 2.0

# A level between two leads whose chemical potentials both follow the gate in part.
SOURCE = """
import sympy, ermea
from ermea.symbolic import c, n
V, Vg = sympy.symbols("V Vg", real=True)
level = ermea.Model(
    2 * Vg * n(0),
    [
        ermea.Lead(name, [0.01 * c(0)], ermea.Flat(50.0, 0.1), Vg + sign * V / 2, 2.0)
        for name, sign in (("L", 1), ("R", -1))
    ],
)
"""
FILE = """
version = 1
equation = "crb"
parameters = { V = 2, Vg = 0.5 }
hamiltonian = { terms = ["2 * Vg * n(0)"] }
""" + "".join(
    f"""
[[leads]]
name = "{name}"
channels = ["0.01 * c(0)"]
band = {{ kind = "flat", half_width = 50.0, density = 0.1 }}
mu = "Vg {sign} V/2"
beta = 2
"""
    for name, sign in ("L+", "R-")
)


def filling(bias, gate):
    return expit(BETA * (bias / 2 - gate)), expit(BETA * (-bias / 2 - gate))


LEFT, RIGHT = filling(*POINT.values())
CURRENT, MEAN = WIDTH / 2 * (LEFT - RIGHT), (LEFT + RIGHT) / 2


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "source.py").write_text(SOURCE)
    (folder / "level.toml").write_text(FILE)
    assert cli.main(["generate", str(folder / "source.py"), "-o", str(folder / "made")]) == 0
    path = folder / "made" / "level.py"
    spec = importlib.util.spec_from_file_location("level", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return {
        "Model": runpy.run_path(folder / "source.py")["level"],
        "MODEL": runpy.run_path(path)["MODEL"],
        "module": module,
        "module from text": load_source(path.read_text()),
        "from a file": ermea.read_model_file(folder / "level.toml").model,
        "file": ermea.read_model_file(folder / "level.toml"),
    }


def quenched(model, params):
    return ermea.evolve(model, "crb", [0], params, initial=ermea.solve(model, "crb", params))


def created(model, params):
    return ermea.evolve(model, "crb", [0], params, initial=1 + Vg * Dagger(c(0)))


ENTRY_POINTS = {
    "solve": (lambda model, params: ermea.solve(model, "crb", params).current["L"], CURRENT),
    "a module's solve": (lambda model, params: crb.solve(model, params).expect(n(0)), MEAN),
    "expect": (lambda model, params: ermea.solve(model, crb, params).expect(V * n(0)), 2 * MEAN),
    "conductance": (
        lambda model, params: ermea.solve(model, "crb", params).conductance(V)["L"],
        WIDTH * BETA / 4 * (LEFT * (1 - LEFT) + RIGHT * (1 - RIGHT)),
    ),
    "quench": (lambda model, params: quenched(model, params).current["L"][0], CURRENT),
    "initial": (lambda model, params: created(model, params).expect(c(0))[0], 0.4),
    "sweep": (lambda model, params: ermea.sweep(model, "crb", params)["particles"].item(), MEAN),
    "landauer": (lambda model, params: ermea.landauer(model, params).current["L"], CURRENT),
    "to_qutip": (
        lambda model, params: ermea.to_qutip(ermea.solve(model, "crb", params)).state[1, 1],
        MEAN,
    ),
}
KINDS = ["Model", "MODEL", "module", "module from text", "from a file"]
NUMBERS = [
    (2, 0.5),
    (np.int8(2), np.float32(0.5)),
    (np.array(2), np.array(0.5)),
    (Fraction(2), Fraction(1, 2)),
    (Decimal(2), 0.5 + 0j),
    (sympy.Integer(2), sympy.Rational(1, 2)),
    (sympy.Float(2), sympy.sin(1) ** 2 + sympy.cos(1) ** 2 - sympy.S.Half),
]


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("kind", KINDS)
def test_any_model_key_and_number(models, kind, entry):
    function, right = ENTRY_POINTS[entry]
    # Landauer's current includes the broadening.
    tolerance = 1e-3 if entry == "landauer" else 1e-6
    for index, values in enumerate(NUMBERS):
        keys = [("V", "Vg"), (V, Vg), (sympy.Symbol("V"), "Vg")][index % 3]
        params = dict(zip(keys, values, strict=True))
        assert function(models[kind], params) == pytest.approx(right, rel=tolerance)


@pytest.mark.parametrize("entry", ["solve", "a module's solve", "initial", "sweep", "landauer"])
@pytest.mark.parametrize(
    ("kind", "params", "error", "message"),
    [
        ("file", POINT, TypeError, "not ModelFile: pass its `model`"),
        ("module", POINT | {V: 1.0}, ValueError, "'V' is given twice"),
        ("MODEL", {V: 1.0}, ValueError, "missing parameter 'Vg'"),
        ("Model", POINT | {"V": Vg}, TypeError, "'V' must be a number"),
        ("Model", POINT | {"V": ["1"]}, TypeError, "'V' must be a number"),
        ("Model", POINT | {"V": 10**400}, ValueError, "'V' is too large"),
        ("Model", [2.0, 0.5], TypeError, "params must map"),
    ],
)
def test_refusals(models, entry, kind, params, error, message):
    with pytest.raises(error, match=message):
        ENTRY_POINTS[entry][0](models[kind], params)


def test_a_thermal_state_takes_real_numbers_only():
    assert ermea.Thermal(sympy.sqrt(4 * sympy.pi**2), sympy.Rational(1, 2)).beta == 2 * np.pi
    for bad in (1 / V, sympy.I, np.complex128(1j), None, [1, 2]):
        with pytest.raises(TypeError, match="beta of a thermal state must be a real number"):
            ermea.Thermal(bad, 0)
        with pytest.raises(TypeError, match="mu of a thermal state must be a real number"):
            ermea.Thermal(1, bad)


def test_other_arguments_take_any_number(models):
    half, arguments = sympy.S.Half, (models["module"], "crb")
    initial = ermea.Thermal(sympy.Integer(2), Fraction(1, 2))
    run = ermea.evolve(*arguments, [0, half], POINT, initial=initial, trace_tolerance=half / 1000)
    assert run.particles[0] == pytest.approx(expit(-1))
    with pytest.raises(TypeError, match="not Evolution"):
        ermea.to_qutip(run)
    axis = ermea.sweep(*arguments, {V: [half, Fraction(3, 2), 2], Vg: half})["V"]
    assert axis.values.tolist() == [0.5, 1.5, 2]


GRID = {Vg: np.linspace(-1, 1, 5), V: np.linspace(-2, 2, 4)}


def upward_axis(dataset, **options):
    return plots.stability_diagram(dataset, ax=Figure().subplots(), **options).get_ylabel()


@pytest.mark.parametrize("kind", KINDS)
def test_a_stability_diagram_finds_the_bias(models, kind, tmp_path):
    dataset = ermea.sweep(models[kind], "crb", GRID, output=tmp_path / "map.nc")
    assert dataset.attrs["bias_parameters"] == '["V"]'
    assert upward_axis(ermea.load(tmp_path / "map.nc")) == "V"
    assert upward_axis(dataset, bias=Vg) == "Vg"
    assert upward_axis(dataset.assign_attrs(bias_parameters="[]")) == "V"


def test_a_model_and_its_module_share_a_file(models, tmp_path):
    first = ermea.sweep(models["Model"], "crb", GRID, output=tmp_path / "map.nc")
    assert ermea.sweep(models["module"], "crb", GRID, output=tmp_path / "map.nc").identical(first)


def test_other_processes_need_not_import_a_generated_model(models):
    dataset = ermea.sweep(models["MODEL"], "crb", GRID, jobs=2)
    left, right = filling(dataset["V"], dataset["Vg"])
    assert abs(dataset["particles"] - (left + right) / 2).max() < 1e-12


def test_a_stored_model():
    model, spin = runpy.run_path(STORED / "dot.py")["MODEL"], Dagger(c(0, "up")) * c(0, "down")
    assert ermea.solve(model, "crb", {V: 1}).expect(n(0, "up")) == pytest.approx(0.5)
    initial = Dagger(c(0, "up") + c(0, "down"))
    assert ermea.evolve(model, "crb", [1], {V: 1}, initial=initial).expect(spin) == pytest.approx(
        [0.5], abs=1e-5
    )
    assert ermea.sweep(model, "crb", {V: [0, 1]}).attrs["bias_parameters"] == '["V"]'


def test_generated_modules_read_operators_on_their_own():
    script = (
        "from ermea.generated import benzene, crb; from ermea.symbolic import n\n"
        "state = crb.solve(benzene, {'V': 0}, window=0.1)\n"
        "print(state.expect(sum(n(*label) for label in benzene.LABELS)) / state.particles)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert float(result.stdout) == pytest.approx(1)


def test_a_closed_form_takes_names_and_symbols():
    x, y = sympy.symbols("x y", positive=True)
    assert evaluate(x / y, {"x": 1, y: Fraction(1, 4)}) == 4
