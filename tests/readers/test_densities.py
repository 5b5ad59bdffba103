"""Densities of states, from files as people save them."""

import codecs
import dataclasses
import pickle

import pytest

import ermea
from ermea.readers import table
from ermea.readers.densities import Tabulated
from ermea.runtime import bands
from ermea.runtime.errors import TooLargeError
from ermea.symbolic import c, n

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


def test_the_public_table_is_the_band_of_a_generated_module():
    public, generated = (kind([0, 1], [1, 2]) for kind in (ermea.Tabulated, bands.Tabulated))
    assert len({public, generated}) == 1
    assert pickle.loads(pickle.dumps(public)) == generated
    assert dataclasses.replace(public, density=[1, 3]) == bands.Tabulated([0, 1], [1, 3])
    assert repr(public) == repr(generated)
    first, second = (
        ermea.Model(n(0), [ermea.Lead("L", [c(0)], band, mu=0, beta=1)]).compiled
        for band in (public, generated)
    )
    assert first.source_hash == second.source_hash
    with pytest.raises(dataclasses.FrozenInstanceError):
        public.colour = "gold"
