"""`ermea check`, `ermea generate`, and model modules."""

import runpy
import subprocess
import sys

import pytest
from places import ROOT
from variants import assert_tidy

import ermea
from ermea.codegen import load_source
from ermea.examples import benzene
from ermea.generation import check, generate

HEADER = "from ermea.symbolic import *\nfrom ermea.symbolic.equations import crb, k1\n"

MODEL = """
import numpy as np, sympy, ermea
from ermea.symbolic import Dagger, c, n

t, phi, V, width = (sympy.Symbol(x, real=True) for x in ["t", "lambda", "V'\\n", "params"])
hop = (t * sympy.exp(sympy.I * phi) + sympy.I / 7) * Dagger(c(0, 'a"')) * c(1, 'a"')
long = sum(sympy.cos(k * phi) * sympy.erf(t) / (k + 0.1) for k in range(9))
H = hop + Dagger(hop) + 1e-30 * n(0, 'a"') + long * n(1, 'a"') + 2 * n(0, 'a"') * n(1, 'a"') - 0.5
table = ermea.Tabulated(np.linspace(-9, 9, 31), np.hanning(31), follows_mu=True)
dot = ermea.Model(H, [
    ermea.Lead('L"\\n', [0.1j * c(0, 'a"') + t * c(1, 'a"') / 9], table, V / 2, 5.0),
    ermea.Lead("R", [0.1 * c(1, 'a"')], ermea.Flat(width, 0.1), -V / 2, np.inf),
])
"""


@pytest.fixture
def source(tmp_path):
    def write(text, name="mine.py"):
        (tmp_path / name).write_text(HEADER + text, encoding="utf-8")
        return tmp_path / name

    return write


def test_committed_modules_are_up_to_date():
    assert generate(None, ROOT / "generated", check=True) == 0


def assert_same_system(first, second):
    assert first.modes == second.modes
    tables = [dict(zip(*vars(x.hamiltonian).values(), strict=True)) for x in (first, second)]
    assert tables[0] == pytest.approx(tables[1], rel=1e-14, abs=0)
    for a, b in zip(first.leads, second.leads, strict=True):
        assert (a.name, a.band, a.mu, a.beta) == (b.name, b.band, b.mu, b.beta)
        for x, y in zip(a.channels, b.channels, strict=True):
            assert dict(x) == pytest.approx(dict(y), rel=1e-15, abs=0)


def test_benzene_module_is_the_model():
    from ermea.generated.benzene import MODEL

    assert_same_system(MODEL.bind({"V": 3.6}), benzene().bind({"V": 3.6}))


@pytest.mark.filterwarnings("ignore::ermea.StrongCouplingWarning")
def test_model_module_with_parameters_everywhere(source, tmp_path):
    file = source(MODEL)
    assert generate(file, None, check=False) == 0
    compiled = runpy.run_path(str(tmp_path / "generated" / "dot.py"))["MODEL"]
    model = runpy.run_path(str(file))["dot"]
    params = {"t": 0.3, "lambda": 0.8, "V'\n": 2.0, "params": 7.0}
    assert_same_system(compiled.bind(params), model.bind(params))
    assert compiled.coupling_parameters == model.coupling_parameters
    found, expected = (ermea.solve(x, "perlind", params).current for x in (compiled, model))
    assert found == pytest.approx(expected, rel=1e-10)
    assert_tidy(tmp_path / "generated")


MIXED = """
import math, sympy, ermea
from ermea.codegen import compile_variant
from ermea.generated import davies as module

# Parameters with the names of what the module imports or defines.
g, w, rate, scale = sympy.symbols("Ohmic TABLE_1 CompiledCollapse davies", positive=True)
a, S, x = b("a", levels=3), spin(0, s=1), majoranas(0)[0]
H = 0.3 * n(0) + 0.2 * n(1) + w * Dagger(a) * a + 0.4 * S.z**2 + 0.05 * S.y
H += g * n(0) * (a + Dagger(a)) + 0.1 * (c(0) * c(1) + Dagger(c(0) * c(1))) + a**3 + Dagger(a) ** 3
mine = Variant("mine", scale * k1)
mixed = ermea.Model(
    H,
    [
        ermea.Lead("L", [0.02 * x * (1 + g * S.x)], ermea.Lorentzian(5, 1, g), 0.4, 4, mine),
        ermea.Lead('R"', [0.02 * c(1)], ermea.WideBand(g), -0.4, 4, compile_variant(crb + k1)),
    ],
    [
        ermea.Bosons("ohmic", [a, S.z], ermea.Ohmic(g / 99, 2, 3), math.inf, "davies"),
        ermea.Bosons("drude", [S.x], ermea.DrudeLorentz(1e-3, w), 3, module),
        ermea.Bosons("mode", [a + Dagger(a)], ermea.DampedMode(0.01, w, 0.2), 3 * w, mine),
        ermea.Bosons("table", [S.minus], ermea.Tabulated([0, 9], [0, 1e-3]), 3),
        ermea.Collapse("loss", 1j * c(0), rate),
    ],
    [ermea.AtMost(Dagger(a) * a + S.z, 1)],
)
qubit = ermea.Model(spin(0, s=0.5).z, baths=[ermea.Collapse("up", spin(0, s=0.5).plus, 1)])
"""
MIXED_PARAMS = {"Ohmic": 0.1, "TABLE_1": 2.0, "CompiledCollapse": 1e-3, "davies": 1.5}


@pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
def test_modules_of_any_system_and_reservoir_are_their_models(source, tmp_path):
    file, folder = source(MIXED), tmp_path / "generated"
    assert generate(file, None, check=False) == 0
    model = runpy.run_path(str(file))["mixed"]
    module = load_source((folder / "mixed.py").read_text(encoding="utf-8"))
    for name in ("format", "source_hash", "modes", "parameters", "coupling_parameters"):
        assert getattr(module.MODEL, name) == getattr(model.compiled, name)
    expected = ermea.solve(model, "perlind", MIXED_PARAMS, lamb_shift=False).heat_current
    found = ermea.sweep(module, "perlind", MIXED_PARAMS, lamb_shift=False, jobs=2)["heat_current"]
    assert found.values.tolist() == pytest.approx(list(expected.values()), rel=1e-8)
    assert_tidy(folder)
    script = (
        "import sys, mixed, qubit; from ermea.generated import k1\n"
        f"mixed.MODEL.bind({MIXED_PARAMS}); print(k1.solve(qubit).purity)\n"
        "assert not {'sympy', 'jinja2'} & set(sys.modules)"
    )
    purity = subprocess.check_output([sys.executable, "-c", script], cwd=folder)
    assert float(purity) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Own(1, 1), 1", "bath 'B': a Own cannot be written"),
        ("ermea.Ohmic(1, 1), 1, replace(KERNEL, secular=True)", "the equation of 'B' cannot be"),
    ],
)
def test_what_has_no_text_is_refused_by_name(source, capsys, arguments, message):
    text = "import ermea\nfrom dataclasses import replace\nfrom ermea.generated.k1 import KERNEL\n"
    text += "class Own(ermea.Ohmic): pass\n"
    text += f"x = ermea.Model(n(0), baths=[ermea.Bosons('B', [n(0)], {arguments})])"
    assert generate(source(text), None, check=False) == 2
    assert message in capsys.readouterr().err


def test_check_finds_missing_stale_and_left_over_modules(source, tmp_path, capsys):
    file, output = source("x = Variant('first', k1)"), tmp_path / "out"

    def problems():
        capsys.readouterr()
        return generate(file, output, check=True), capsys.readouterr().err

    assert problems() == (1, f"{output / 'first.py'} is missing: run `ermea generate`\n")
    assert not output.exists()
    assert generate(file, output, check=False) == 0
    assert generate(source("y = Variant('other', k1)", "theirs.py"), output, check=False) == 0
    (output / "notes.py").write_text("# not generated")
    assert problems() == (0, "")
    source("x = Variant('first', crb)")
    assert problems() == (1, f"{output / 'first.py'} is stale: run `ermea generate`\n")
    source("x = Variant('second', crb)")
    assert generate(file, output, check=False) == 0
    assert problems() == (1, f"{output / 'first.py'} is left over: delete it\n")


def test_a_file_that_was_not_generated_is_never_overwritten(source, tmp_path, capsys):
    file = source("x = Variant('fine', k1)\ny = Variant('mine', crb)")
    before = file.read_bytes()
    assert generate(file, tmp_path, check=False) == 2
    assert "was not generated by ermea" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_bytes() == before


def test_odd_names_cannot_leave_the_folder(source, tmp_path):
    names = ["../../up", "/etc/x", "class", "__init__", 'a"\nb', "σ"]
    file = source("\n".join(f"v{k} = Variant({name!r}, k1)" for k, name in enumerate(names)))
    assert generate(file, tmp_path / "a" / "b", check=False) == 0
    written = [path for path in tmp_path.rglob("*.py") if path != file]
    assert {path.parent for path in written} == {tmp_path / "a" / "b"}
    assert all(path.stem.isidentifier() for path in written)
    assert {runpy.run_path(str(path))["KERNEL"].name for path in written} == set(names)


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("x = Variant('a', k1)\ny = Variant('b', L * sigma * Dagger(L))", 1, "not proved"),
        ("x = Variant('a b', k1)\ny = Variant('A-b', crb)", 2, "would both go to"),
        ("", 2, "defines no Variant"),
        ("x = 1 / 0", 2, "line 3: ZeroDivisionError"),
        ("x = (", 2, "SyntaxError"),
    ],
)
def test_a_faulty_file_writes_nothing(source, tmp_path, capsys, text, code, message):
    assert generate(source(text), tmp_path / "out", check=False) == code
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_check_prints_verdicts_and_fails_on_trace_or_hermiticity_only(source, capsys):
    assert check("crb") == 0
    assert "refuted" in capsys.readouterr().out  # it is not completely positive
    assert check(str(ROOT / "examples" / "coarse_grained.py")) == 0
    assert check(str(source("x = Variant('leaky', L * sigma * Dagger(L))"))) == 1
    assert "residual" in capsys.readouterr().out.partition("leaky")[2]
    assert check("crbb") == check("absent.py") == 2
