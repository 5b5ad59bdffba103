"""Tabulated bands: their integrals, and their files as people save them."""

import codecs
import dataclasses
import pickle

import mpmath as mp
import numpy as np
import pytest

import ermea
from ermea.readers import table
from ermea.readers.densities import Tabulated
from ermea.runtime import bands
from ermea.runtime.bands import Chain, Flat
from ermea.runtime.baths.bath import Bath
from ermea.runtime.errors import TooLargeError
from ermea.symbolic import c, n

RNG = np.random.default_rng(7)
TABLES = {
    "one segment": ([-1.0, 2.0], [0.3, 0.9]),
    "noisy": (np.sort(RNG.uniform(-3, 5, 150)), RNG.uniform(0, 1, 150)),
    "logarithmic": (np.r_[-4, np.geomspace(1e-14, 3, 90)], RNG.uniform(0, 1, 91)),
    "steps and a gap": ([-2, -1, -1 + 1e-12, 1, 1 + 1e-15, 2, 3], [0, 1, 0, 0, 1, 0.5, 0]),
    "narrow and far": (1e6 + np.linspace(0, 1e-2, 30), RNG.uniform(0, 1, 30)),
}


@mp.workdps(50)
def exact_green(band, z):
    z = mp.mpc(z) + mp.mpc(0, 1e-40)
    x, y = [list(map(mp.mpf, column)) for column in (band.energy, band.density)]
    return complex(
        sum(
            (p + (q - p) * (z - a) / (b - a)) * (mp.log(z - a) - mp.log(z - b)) - (q - p)
            for a, b, p, q in zip(x, x[1:], y, y[1:], strict=False)
        )
    )


@pytest.mark.parametrize("name", TABLES)
def test_self_energy_is_the_sum_over_segments(name):
    band = Tabulated(*TABLES[name])
    rng = np.random.default_rng(1)
    low, high = band.support
    near_nodes = rng.choice(band.energy, 8) + rng.normal(size=8) * np.geomspace(1e-9, 1, 8)
    spread = low + (high - low) * np.r_[rng.uniform(-2, 3, 10), -1, 2, 1e5]
    real = np.r_[near_nodes, spread, band.energy[1:-1][:6]]
    for z in (real, real + 1j * rng.permutation(np.geomspace(1e-13, 1e3, len(real)))):
        expected = [exact_green(band, point) for point in z]
        np.testing.assert_allclose(band.self_energy(z), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("beta", [0, 4, 1e5, np.inf])
@pytest.mark.parametrize("entering", [False, True])
def test_constant_table_is_a_flat_band_edges_included(beta, entering):
    band = Tabulated(np.linspace(3, -3, 41), np.full(41, 0.2))
    w = np.r_[np.linspace(-20, 20, 401), -3, 3, 0.5, -0.5]
    ours, flat = Bath(band, 0.5, beta, entering), Bath(Flat(3, 0.2), 0.5, beta, entering)
    np.testing.assert_allclose(ours.rate(w), flat.rate(w), rtol=1e-14)
    np.testing.assert_allclose(ours.shift(w), flat.shift(w), rtol=0, atol=2e-12)


def test_zero_temperature_cuts_the_table_at_mu():
    energy, density = TABLES["noisy"]
    occupied = Tabulated(energy[:80], density[:80])
    w = np.linspace(-7, 7, 15)
    shift = Bath(Tabulated(energy, density), energy[79], np.inf, True).shift(w)
    expected = [-exact_green(occupied, -x).real for x in w]
    np.testing.assert_allclose(shift, expected, rtol=0, atol=1e-11)


def test_fine_table_of_the_chain_is_the_chain():
    energy = 12 * np.cos(np.linspace(0, np.pi, 100_000))
    band = Tabulated(energy, Chain(6).dos(energy))
    w = np.random.default_rng(0).uniform(-50, 50, 30_000)
    ours, chain = Bath(band, 1.2, 20, False), Bath(Chain(6), 1.2, 20, False)
    np.testing.assert_allclose(ours.rate(w), chain.rate(w), rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.shift(w), chain.shift(w), rtol=0, atol=1e-8)


def test_table_of_the_chain_gives_the_chain_currents():
    energy = np.linspace(-12, 12, 4001)
    band = Tabulated(energy, Chain(6).dos(energy))
    chain = ermea.examples.three_sites()
    leads = [dataclasses.replace(lead, band=band) for lead in chain.leads]
    ours, theirs = (
        ermea.solve(model, "perlind", params={"V": 2.0}).current
        for model in (ermea.Model(chain.hamiltonian, leads), chain)
    )
    assert ours == pytest.approx(theirs, rel=1e-6, abs=0)


def test_a_table_is_a_value():
    energy = np.array([0.0, 1, 1, 2])
    band = Tabulated(energy, [0, 1, 1, 0.5])
    energy[0] = -5
    same = pickle.loads(pickle.dumps(Tabulated([2, 1, -0.0], [0.5, 1, 0])))
    assert band == same != dataclasses.replace(band, follows_mu=True)
    assert hash(band) == hash(same)
    assert band != Tabulated([0, 1, 2], [0, 1, 0.6])
    with pytest.raises(dataclasses.FrozenInstanceError):
        band.colour = "gold"


def test_the_public_table_is_the_band_of_a_generated_module():
    public, generated = (kind([0, 1], [1, 2]) for kind in (ermea.Tabulated, bands.Tabulated))
    assert len({public, generated}) == 1
    assert repr(public) == repr(generated)
    first, second = (
        ermea.Model(n(0), [ermea.Lead("L", [c(0)], band, mu=0, beta=1)]).compiled
        for band in (public, generated)
    )
    assert first.source_hash == second.source_hash


@pytest.mark.parametrize(
    ("energy", "density", "message"),
    [
        ([0, 1], [1], "equally long"),
        ([0], [1], "two different"),
        ([0, 1], [1, -1], "index 1: density must not be negative"),
        ([0, np.nan], [1, 1], "finite"),
        ([0, 1], [0, 0], "zero"),
        ([0, 1, 1], [0, 1, 2], "two densities"),
        ([0, 2, 1, 3], [1, 1, 1, 1], "index 2: .* out of order"),
        ([[0, 1]], [1, 1], "energy .* 1-d"),
        ([0, 1], [1j, 1], "density .* real"),
    ],
)
def test_bad_arrays_are_refused(energy, density, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Tabulated(energy, density)


CLEAN = "-1.5 0\n0 0.25\n2 0.125\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        f"EF= 0.5\n```\n{CLEAN}```".encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        codecs.BOM_UTF32_LE + CLEAN.encode("utf-32-le"),
        CLEAN.replace("\n", "\r").encode(),
        f"# Zustandsdichte für Au\n{CLEAN}".encode("cp1252"),
        f"2D gold, run 7\n\nE (eV)\tDOS (1/eV)\n------ -----\n{CLEAN}\n\n".encode(),
        b"% octave\n-1.5 0 # edge\n\n0\t0.25 ! peak\n  2   1.25D-01",
        b"energy,density\n-1.5,0\n0, 0.25,\n,,\n2,0.125\n",
        b"sep=;\nE;rho\n-1,5;0\n0;0,25\n2;1,25E-01\n",
        b"-1,5\t0\n0\t0,25\n2\t0,125\n",
        b'"E","rho"\n"-1,5","0"\n"0","0,25"\n"2","0,125"\n',
        b";-1.5;0\n;0;0.25\n;2;0.125\n",
        b",0\n-1.5,0.0\n0.0,0.25\n2.0,0.125\n",
        b"2 0.125\n0 0.25\n-1.5 0\n",
        "\u22121.5\u00a00\n0 .25\n+2 0.125\n".encode(),
    ],
)
def test_saved_forms_give_the_clean_table(tmp_path, content):
    (tmp_path / "dos").write_bytes(content)
    assert Tabulated.from_file(tmp_path / "dos") == Tabulated([-1.5, 0, 2], [0, 0.25, 0.125])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no line"),
        (b"0 1\n1 x\n", "line 2: 'x'"),
        (b"0 O.5\n1 1\n2 1\n", "line 1: 'O.5'"),
        (b"\x961.5 0\n1 1\n2 1\n", "line 1"),
        (b"E,rho\n#N/A,0\n1,1\n2,1\n", "line 2: '#N/A'"),
        (b"about -1.5\t0\n1\t1\n2\t1\n", "line 1: 'about'"),
        (b"#DIV/0!,0\n1,1\n2,1\n", "line 1: '#DIV/0!'"),
        (b"(1.5) 0\n2 1\n", "line 1"),
        (b"0 1\n\n1 nan\n", "line 3: 'nan'"),
        (b",0\n1,2\n2,0\n", "line 1: a value is missing"),
        (b"0 1\n1\n", "line 2: 1 columns"),
        (b"0 1\n1 1\nspin down\n0 1\n", "line 3"),
        (b"0,5,1,5\n1,5,2,5\n", "line 1: 4 columns"),
        (b"0\t1,250\n1\t2,500\n", "line 1: .*thousands"),
        (b"0;1.5\n1;1.250,5\n", "line 2: .*decimal points too"),
        (b"E rho\n0 1\n1 -1\n", "line 3: density"),
        (b"0 1\n1 1j\n", "line 2: .*real"),
        (b"0 1\n1 1_0\n", "line 2"),
        (b"PK\x03\x04abc", "binary"),
    ],
)
def test_unclear_files_are_refused_with_the_line(tmp_path, content, message):
    (tmp_path / "dos").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Tabulated.from_file(tmp_path / "dos")


PEAK = Tabulated([4, 8, 12], [0, 0.5, 0])


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize("header", ["0,1", "1,2", '"0","1"', "0,1,2", "1,2,3,4"])
def test_column_numbers_are_not_taken_for_a_point_in_silence(tmp_path, header, separator):
    more = ",7.5" * (header.count(",") - 1)
    text = f"{header}\n4.0,0.0{more}\n8.0,0.5{more}\n12.0,0.0{more}\n"
    (tmp_path / "dos").write_text(text.replace(",", separator))
    with pytest.warns(ermea.ErmeaWarning, match="line 1 was read as a header"):
        assert Tabulated.from_file(tmp_path / "dos", columns=(0, 1)) == PEAK


@pytest.mark.parametrize(
    ("text", "taken", "energies"),
    [
        ("0,3\n4.0,0.0\n8.0,0.5\n", "a header", [4, 8]),
        ("0;1\n4,0;0,0\n8,0;0,5\n", "a header", [4, 8]),
        ("0,1\n-4,0\n8,5\n", "a header", [-4, 8]),
        ("0,1\n-1.0,0.0\n-2.0,0.5\n", "a header", [-2, -1]),
        ("0,1\n4,0\n5,3\n", "a point", [0, 4, 5]),
        ("0,1\n1,0.0\n2,0.5\n", "a point", [0, 1, 2]),
    ],
)
def test_the_warning_says_how_the_first_row_was_read(tmp_path, text, taken, energies):
    (tmp_path / "dos").write_text(text)
    with pytest.warns(ermea.ErmeaWarning, match=f"was read as {taken}"):
        assert Tabulated.from_file(tmp_path / "dos").energy.tolist() == energies


@pytest.mark.parametrize("text", ["0 1\n1 2\n2 0", "0 1\n2 0.5", "0.0,1.0\n2,0.5", "0 0\n0.5 0.5"])
def test_a_first_row_that_is_plainly_a_point(tmp_path, text):
    (tmp_path / "dos").write_text(text)
    assert Tabulated.from_file(tmp_path / "dos").support[0] == 0


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_row_numbers_below_column_numbers(tmp_path, separator):
    text = ",0,1\n0,4.0,0.0\n1,8.0,0.5\n2,12.0,0.0\n"
    (tmp_path / "dos").write_text(text.replace(",", separator))
    for columns in (None, (1, 2)):
        assert Tabulated.from_file(tmp_path / "dos", columns=columns) == PEAK


def test_columns_are_chosen(tmp_path):
    (tmp_path / "dos").write_text("0 9 1\n1 9 2\n")
    band = Tabulated.from_file(tmp_path / "dos", columns=(0, 2), follows_mu=True)
    assert band == Tabulated([0, 1], [1, 2], follows_mu=True)
    with pytest.raises(ValueError, match="columns must"):
        Tabulated.from_file(tmp_path / "dos", columns=(0, 3))


def test_large_files_are_refused(tmp_path):
    with (tmp_path / "dos").open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(TooLargeError, match="64 MB"):
        Tabulated.from_file(tmp_path / "dos")
    (tmp_path / "dos").write_text("0 1\n" * 3 * table.MAX_ROWS)
    with pytest.raises(TooLargeError, match="rows"):
        Tabulated.from_file(tmp_path / "dos")
