"""Model files of version 2, against the same models written in Python."""

import numpy as np
import pytest
import sympy
from places import DATA

import ermea
from ermea.symbolic import Dagger, b, c, majoranas, n, normal_order, spin

FILE = (DATA / "format_2" / "mixed.toml").read_text()
OHMIC = '{ kind = "ohmic", strength = 1e-3, cutoff = 5 }'
V, g = sympy.symbols("V g", real=True)
a, S = b("a", levels=4), spin("S", 0, s=0.5)


@pytest.fixture
def read(tmp_path):
    def read(*changes, text=FILE):
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return ermea.read_model_file(tmp_path / "model.toml")

    return read


def numbers(operator):
    return {term: complex(x.subs(g, 0.37)) for term, x in normal_order(operator).items()}


def test_every_part_is_read(read):
    file, x = read(), a + Dagger(a)
    hop = 0.05 * Dagger(c(0)) * c(1)
    H = 0.2 * n(0) + 0.3 * n(1) + hop + Dagger(hop) + 2.5 * Dagger(a) * a + g * n(0) * x
    (left, right), (phonons, decay) = file.model.leads, file.model.baths
    for found, expected in [
        (file.model.hamiltonian, H + 0.4 * S.z + 0.03 * n(1) * S.x),
        (left.channels[0], 0.02 * c(0) * (1 + g * x)),
        (phonons.couplings[0], x),
        (decay.operator, S.minus),
        (file.model.constraints[0].occupations, n(0) + n(1)),
        (file.expect["quanta"], Dagger(a) * a),
    ]:
        assert numbers(found) == pytest.approx(numbers(expected), rel=1e-15)
    assert (left.band, right.band) == (ermea.Lorentzian(8, 1), ermea.WideBand(1))
    assert (phonons.spectrum, float(phonons.beta)) == (ermea.Ohmic(1e-3, 5), 10)
    assert [x.equation for x in (left, phonons, decay)] == [None, "davies", None]
    assert (float(decay.rate), file.model.constraints[0].count) == (1e-3, 1)


@pytest.mark.parametrize(
    ("text", "spectrum"),
    [
        ('"ohmic", strength = "g", cutoff = 2, power = 3', ermea.Ohmic(0.1, 2, 3)),
        ('"drude_lorentz", reorganization = 1, cutoff = 2', ermea.DrudeLorentz(1, 2)),
        ('"damped_mode", coupling = 1, frequency = 2, damping = 3', ermea.DampedMode(1, 2, 3)),
        ('"tabulated", energy = [0, 2], density = [0, 1]', ermea.Tabulated([0, 2], [0, 1])),
        ('"tabulated", file = "J.txt", columns = [0, 2]', ermea.Tabulated([0, 2], [0, 1])),
    ],
)
def test_spectra(read, tmp_path, text, spectrum):
    (tmp_path / "J.txt").write_text("0.0 7 0.0\n2.0 7 1.0\n")
    model = read((OHMIC, f"{{ kind = {text} }}")).model
    assert model.bind({"V": 0, "g": 0.1}).baths[0].spectrum == spectrum


KITAEV = """version = 2
equation = "k1"
[parameters]
b = 0.1
majoranas = 0.2
[hamiltonian]
terms = ["I * b * majoranas(0)[1] * majoranas(1)[0]", "c(0) * c(1) + Dagger(c(0) * c(1))"]
gate = "majoranas"
[[leads]]
name = "L"
channels = ["majoranas(0)[0]"]
band = { kind = "flat", half_width = 9, density = 1 }
mu = 0
beta = 1
"""


def test_pairing_and_majoranas(read):
    model = read(text=KITAEV).model
    H = 0.1j * majoranas(0)[1] * majoranas(1)[0] + c(0) * c(1) + Dagger(c(0) * c(1))
    found = model.hamiltonian.subs(
        {x: {"b": 0.1}.get(x.name, 0.2) for x in model.hamiltonian.parameters}
    )
    assert numbers(found) == pytest.approx(numbers(H + 0.2 * (n(0) + n(1))))
    assert numbers(model.leads[0].channels[0]) == numbers(c(0) + Dagger(c(0)))
    with pytest.raises(ValueError, match="needs `version = 2`"):
        read(("version = 2", "version = 1"), text=KITAEV)


def test_a_spin_needs_neither_leads_nor_terms_of_its_own(read):
    text = 'version = 2\nequation = "k1"\n[spins]\nb = { s = 2.5 }\n[hamiltonian]\n'
    text += '[[baths]]\nname = "up"\nkind = "collapse"\noperator = "b.plus"\nrate = 1\n'
    state = ermea.solve(read(text=text).model, "k1")
    assert state.expect(spin("b", s=2.5).z) == pytest.approx(2.5)


def test_the_gate_counts_fermions_only(read):
    plain, gated = read(), read(("[hamiltonian]", "[hamiltonian]\ngate = 2"))
    difference = gated.model.hamiltonian - plain.model.hamiltonian
    assert numbers(difference) == pytest.approx(numbers(2 * n(0) + 2 * n(1)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 2", "version = 1", "'oscillators' needs `version = 2`"),
        ("levels = 4", "levels = 1", "oscillators: a: levels: .*2 or more"),
        ("levels = 4", "levels = 4.5", "oscillators: a: levels: .*whole number"),
        ("levels = 4", "levels = 1e300", "oscillators: a: levels: .*limit"),
        ("levels = 4", "level = 4", "did you mean 'levels'"),
        ("a = { levels = 4 }", "a = 4", "oscillators: a: must be a table"),
        ("a = {", "g = {", "'g' cannot name an oscillator: it is taken"),
        ("a = {", "n = {", "'n' cannot name an oscillator: it is reserved"),
        ("S = {", "a = {", "'a' cannot name a spin"),
        ("[spins]", "d = { levels = 2 }\n[spins]", "oscillators: neither .* holds d"),
        ("count = 1", "count = 2", r"spins: neither .* holds S\[1\]"),
        ("count = 1", "count = 1000000000", "spins: S: count: .*limit"),
        ('"1/2"', '"1/3"', "spins: S: s: must be one of"),
        ('"1/2"', "1e18", "spins: S: s: .*limit"),
        ('"1/2"', "inf", "spins: S: s: "),
        ("S[0].z", "S[1].z", "terms: entry 3: .*from 0 to 0"),
        ("S[0].z", "S[-1].z", "from 0 to 0"),
        ("S[0].z", "S.z", "needs an index"),
        ("S[0].z", "S[0]", r"a spin has S\[0\].x"),
        ("S[0].z", "S[0].__class__", r"a spin has S\[0\].x"),
        ("S[0].z", "S[0].z.z", "are written as"),
        ("S[0].z", "s[0].z", "did you mean 'S'"),
        ("S[0].z", "S(0).z", "are written as"),
        ("S[0].z", "spin(0, s=1).z", r"under \[spins\]"),
        ("S[0].z", "b(0, levels=3)", r"under \[oscillators\]"),
        ("S[0].z", "a[0]", "takes no index"),
        ("S[0].z", "a.dag()", r"written as a, Dagger\(a\)"),
        ("S[0].z", "a.z", r"only a and Dagger\(a\)"),
        ("S[0].z", "majoranas(0)", "take one"),
        ("S[0].z", "majoranas(0)[2]", "from 0 to 1"),
        ("S[0].z", "majoranas(0)[0]", "hamiltonian: .*odd in fermions"),
        ("S[0].z", "S[0].plus", "hamiltonian: .*not Hermitian"),
        ("S[0].z", "a**1000000", "more than 12 operators"),
        ("S[0].z", "(S[0].x + a)**9", "more than 2000 terms"),
        ("S[0].z", "exp(a)", "not an operator"),
        ("terms = [", "terms = [" + '"(a + n(0))**2 * (1 + g)**8",' * 60, "file's operators"),
        ("S[0].z", "(a*Dagger(a) + n(0) + n(1))**6", "file's operators"),
        ("[spins]", "[spins]\nP = { s = 1, count = 128 }\nQ = { s = 1, count = 128 }", "260 modes"),
        ('"V/2"', '"a"', "leads: entry 1: mu: .*not among the parameters"),
        ('"0.02 * c(1)"', '"a"', "leads: entry 2: .*must be odd"),
        ('"wide_band"', '"wideband"', "did you mean 'wide_band'"),
        ('"bosons"', '"boson"', "baths: entry 1: kind: .*did you mean 'bosons'"),
        ('kind = "bosons"', "", "baths: entry 1: the key 'kind' is missing"),
        ('["a + Dagger(a)"]', '["c(0)"]', "baths: entry 1: .*even in fermions"),
        ('["a + Dagger(a)"]', '["n(2)"]', r"no mode c\(2\), which bath 'phonons' uses"),
        ("strength = 1e-3", "strength = -1", "baths: entry 1: spectrum: strength"),
        ("cutoff = 5", "cutoff = 5, follows_mu = true", "unknown key 'follows_mu'"),
        (OHMIC, '{ kind = "tabulated", energy = [-1, 1], density = [1, 1] }', "negative frequency"),
        ('"davies"', '"os.system"', "baths: entry 1: equation: "),
        ("rate = 1e-3", "rate = -1", "baths: entry 2: .*negative"),
        ("rate = 1e-3", "beta = 1", "baths: entry 2: unknown key 'beta'"),
        ('"decay"', '"L"', "named 'L'"),
        ('"n(0) + n(1)"', '"0.5 * n(0)"', "constraints: entry 1: .*integer combination"),
        ('"n(0) + n(1)"', '"n(0) + n(7)"', r"c\(7\)"),
        ('"n(0) + n(1)"', '"1e30 * n(0) + n(1)"', "constraints: entry 1: .*weights up to"),
        ("at_most = 1", "at_most = -1", "no state"),
        ('flip = "S[0].minus"', 'flip = "n(5)"', r"expect: flip: .*no mode c\(5\)"),
        ('flip = "S[0].minus"', "flip = 1", "expect: flip: must be text"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml: .*{message}"):
        read((old, new))


def test_a_vast_space_is_read_without_building_it(read):
    model = read(("levels = 4", "levels = 100000"), ('"1/2"', "40000")).model
    assert model.compiled.modes.state_count == 3 * 100_000 * 80_001
    with pytest.raises(ermea.TooLargeError):
        ermea.sweep(model, "k1", {"V": np.ones(1), "g": 0.1})
