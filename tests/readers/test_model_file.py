"""Model files against the same models written in Python."""

import shutil

import numpy as np
import pytest
import sympy
from places import DATA, ROOT

import ermea
from ermea.readers.model_file import read_model_file
from ermea.symbolic import Dagger, Hamiltonian, c, n

EXAMPLES = ROOT / "examples"
H2 = DATA / "fcidump" / "h2.fcidump"

HAMILTONIAN = 'spin = false\nhopping = [[1, "-t"], ["-t", 0]]\ninteraction = [[0, 3], [3, 0]]'
FILE = f"""version = 1
equation = "k1"
[parameters]
t = 0.5
V = {{start = -1, stop = "pi", points = 5}}
[options]
window = 0.1
[hamiltonian]
{HAMILTONIAN}
[[leads]]
name = "Süd"
channels = ["0.1*c(0) + 0.2j*t*c(1)"]
band = {{kind = "chain", hopping = 6}}
mu = "-V/2"
beta = inf
"""
BAND = '{kind = "chain", hopping = 6}'
t = sympy.Symbol("t", real=True)
DIMER = n(0) - t * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)) + 3 * n(0) * n(1)


@pytest.fixture
def read(tmp_path):
    def read(*changes, encoding="utf-8"):
        text = FILE
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return read_model_file(tmp_path / "model.toml")

    return read


def assert_same(hamiltonian, expected):
    ours, theirs = (
        {term: complex(x.subs(t, 0.37)) for term, x in Hamiltonian(h).terms.items()}
        for h in (hamiltonian, expected)
    )
    assert ours == pytest.approx(theirs, rel=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_part_is_read(read, encoding):
    file = read(("\n", "\r\n"), encoding=encoding)
    assert (file.equation, file.options, file.energy_unit) == ("k1", {"window": 0.1}, None)
    assert list(file.params) == ["t", "V"]
    np.testing.assert_array_equal(file.params["V"], np.linspace(-1, np.pi, 5))
    assert_same(file.model.hamiltonian, DIMER)
    (lead,) = file.model.bind({"t": file.params["t"], "V": 3}).leads
    assert (lead.name, lead.band, lead.mu, lead.beta) == ("Süd", ermea.Chain(6), -1.5, np.inf)
    np.testing.assert_allclose([x.polynomial.coefficients for x in lead.channels], [[0.1, 0.1j]])


def test_examples_are_the_models_that_they_name():
    benzene = read_model_file(EXAMPLES / "benzene.toml").model
    assert_same(benzene.hamiltonian, ermea.examples.benzene().hamiltonian)
    assert benzene.describe()["leads"][1]["channels"] == [
        [[[2, spin], "0.1"]] for spin in ("up", "down")
    ]
    anderson = read_model_file(EXAMPLES / "anderson.toml")
    system = anderson.model.bind({"U": 2, "V": 0, "Vg": 0.25})
    assert sorted(system.hamiltonian.coefficients) == [-1.25, -1.25, 2]
    assert anderson.energy_unit == "eV"


def test_parts_add_up_and_files_lie_beside_the_model(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "h.csv").write_text("hopping\n1,5;0,25j\n-0,25j;0\n")
    parts = 'spin = false\nhopping = "data/h.csv"\nterms = ["2*n(1)*n(5)"]\ngate = "t/2"'
    file = read((HAMILTONIAN, parts), ("window = 0.1", 'cache = "spectra"'))
    hop = 0.25j * Dagger(c(0)) * c(1)
    expected = 1.5 * n(0) + hop + Dagger(hop) + 2 * n(1) * n(5) + t / 2 * (n(0) + n(1) + n(5))
    assert_same(file.model.hamiltonian, expected)
    assert file.options == {"cache": str(tmp_path / "spectra")}


def test_fcidump_with_a_gate_and_a_tabulated_band(read, tmp_path):
    shutil.copy(H2, tmp_path)
    (tmp_path / "dos.txt").write_text("-1 7 0\n1 7 1\n")
    file = read(
        (HAMILTONIAN, 'fcidump = "h2.fcidump"\nto_ev = true\ngate = "t"'),
        ("0.1*c(0) + 0.2j*t*c(1)", "c(0, 'up')"),
        (BAND, '{kind = "tabulated", file = "dos.txt", columns = [0, 2], follows_mu = true}'),
    )
    number = sum(n(i, spin) for i in range(2) for spin in ("up", "down"))
    assert_same(file.model.hamiltonian, ermea.read_fcidump(H2, to_ev=True) + t * number)
    assert file.model.leads[0].band == ermea.Tabulated([-1, 1], [0, 1], follows_mu=True)


@pytest.mark.parametrize(
    ("text", "band"),
    [
        ('{kind = "flat", half_width = "10*t", density = 2}', ermea.Flat(5, 2)),
        ('{kind = "chain", hopping = 1, center = "t"}', ermea.Chain(1, 0.5)),
        (
            '{kind = "tabulated", energy = [0, 1], density = [1, 2]}',
            ermea.Tabulated([0, 1], [1, 2]),
        ),
    ],
)
def test_bands(read, text, band):
    assert read((BAND, text)).model.bind({"t": 0.5, "V": 0}).leads[0].band == band


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "version = 1"),
        ("version = 1", "version = 3\nnovelty = 1", "upgrade"),
        ("equation", "equaton", "did you mean 'equation'"),
        ('"k1"', '"variant.py"', "equation: 'variant.py' is not known"),
        ('"k1"', '"k1"\nenergy_unit = "meV"', "energy_unit"),
        ("window", "windw", "options: .*did you mean 'window'"),
        ("window = 0.1", "window = -1", "options: window"),
        ("t = 0.5", "t = 0,5", "TOML.*line 4"),
        ("t = 0.5", "t = " + "[" * 5000 + "]" * 5000, "nested"),
        ("t = 0.5", "t = nan", "parameters: t: must be a number"),
        ("t = 0.5", "t = true", "parameters: t: must be a number"),
        ("t = 0.5", "t = []", "empty"),
        ("t = 0.5", "t = 0.5\nU = 1", "nothing in the model depends on 'U'"),
        ("t = 0.5", "t = 0.5\nI = 1", "reserved"),
        ("points = 5", "points = 2.5", "whole number"),
        ("points = 5", "points = 1e12", "limit"),
        ("points = 5", "step = 5", "unknown key 'step'"),
        ("spin = false", "", "spin = true"),
        ("spin = false", "spin = true", r"no mode c\(0\)"),
        ("spin = false", "spin = false\nto_ev = true", "there is none"),
        ("spin = false", 'spin = false\nfcidump = "absent"', "cannot read .*absent"),
        ("spin = false", 'spin = false\nterms = ["n(0)", "n(x)"]', "terms: entry 2: .*labels"),
        ('["-t", 0]', '["t", 0]', "not Hermitian"),
        ('["-t", 0]', '["-t"]', "hopping: .*square"),
        ("[3, 0]]", "[2, 0]]", "symmetric"),
        ("[3, 0]]", "[3, 1]]", "site 1 with itself"),
        ("[[0, 3], [3, 0]]", "[[0]]", "2 rows"),
        ("[[0, 3], [3, 0]]", str([[0]] * 129), "limit is 128"),
        ("c(1)", "c(2)", r"no mode c\(2\)"),
        ("c(1)", "n(1)", "mixes the term"),
        ("c(1)", "Dagger(c(1))", "not linear in annihilators needs `version = 2`"),
        (BAND, '{kind = "wide_band", density = 1}', "band needs `version = 2`"),
        ("beta = inf", 'beta = inf\nequation = "k0"', "equation needs `version = 2`"),
        ('"chain"', '"Chain"', "did you mean 'chain'"),
        ("hopping = 6", "hoping = 6", "leads: entry 1: band: .*did you mean 'hopping'"),
        ("-V/2", "-v/2", "mu: .*did you mean 'V'"),
        ("-V/2", "open('x')", "not a known function"),
        ("beta = inf", "beta = -1", "negative temperature"),
        ("beta = inf", "", "'beta' is missing"),
        ("[[leads]]", "[leads]", "leads: must be a list"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        read((old, new))


def test_electronvolts_need_a_word_on_the_fcidump(read):
    with pytest.raises(ValueError, match="set to_ev"):
        read(('"k1"', '"k1"\nenergy_unit = "eV"'), (HAMILTONIAN, 'fcidump = "x"'))


def test_a_legacy_code_page_is_harmless_in_comments_only(read):
    assert read(('"Süd"', '"S" # Süd'), encoding="cp1252").model.leads[0].name == "S"
    with pytest.raises(ValueError, match="UTF-8"):
        read(encoding="cp1252")


@pytest.mark.parametrize(
    "text", ["0,1\n1,0", "0,1\n0.0,1.0\n1.0,0.0", "1 2\n0 1\n1 0", ",0,1\n0,0.0,1.0\n1,1.0,0.0"]
)
def test_a_matrix_may_number_its_rows_and_columns(read, tmp_path, text):
    (tmp_path / "hopping.csv").write_text(text)
    file = read((HAMILTONIAN, 'spin = false\nhopping = "hopping.csv"'))
    assert_same(file.model.hamiltonian, Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0))


@pytest.mark.parametrize(("written", "fold"), [("4", 4), ('"fourfold"', 4), ('"eightfold"', 8)])
def test_symmetry_of_an_fcidump_file(read, written, fold):
    ring = H2.with_name("ring3_momentum.fcidump")
    channel = ("0.1*c(0) + 0.2j*t*c(1)", "t*c(0, 'up')")
    file = read((HAMILTONIAN, f"fcidump = '{ring}'\nsymmetry = {written}"), channel)
    assert file.model.hamiltonian == ermea.read_fcidump(ring, symmetry=fold)
    assert file.model.hamiltonian != ermea.read_fcidump(ring, symmetry=12 - fold)
    with pytest.raises(ValueError, match="symmetry is that of an fcidump file"):
        read((HAMILTONIAN, f"{HAMILTONIAN}\nsymmetry = {written}"))
