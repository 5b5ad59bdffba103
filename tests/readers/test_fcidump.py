"""FCIDUMP files against PySCF's FCI energies; tests/data/fcidump/make.py wrote both."""

import json
import re

import numpy as np
import pytest
import sympy
from fermions import jordan_wigner, polynomial
from places import DATA

import ermea
from ermea.readers.fcidump import read_fcidump
from ermea.symbolic import Hamiltonian, c, n

DUMPS = DATA / "fcidump"
ENERGIES = json.loads((DUMPS / "energies.json").read_text())
H2 = (DUMPS / "h2.fcidump").read_text()
BODY = H2.split("&END\n")[1]


@pytest.mark.parametrize(("name", "orbitals"), [("h2", 2), ("lih", 3), ("h4", 4)])
@pytest.mark.parametrize(("to_ev", "unit"), [(False, 1), (True, 27.211386246)])
def test_energies_are_those_of_pyscf(name, orbitals, to_ev, unit):
    terms = read_fcidump(DUMPS / f"{name}.fcidump", to_ev=to_ev).terms
    numbered = {
        tuple(tuple(i + orbitals * (spin == "down") for i, spin in side) for side in term): float(x)
        for term, x in terms.items()
    }
    matrix = jordan_wigner(polynomial(numbered), 2 * orbitals).toarray()
    down, up = np.bitwise_count(np.divmod(np.arange(4**orbitals), 2**orbitals))
    for sector, expected in ENERGIES[name].items():
        keep = (np.c_[up, down] == json.loads(f"[{sector}]")).all(axis=1)
        energies = np.linalg.eigvalsh(matrix[keep][:, keep])[:3]
        np.testing.assert_allclose(energies / unit, expected, rtol=1e-10)


def test_a_molecule_takes_a_gate_and_leads():
    gate = sympy.Symbol("Vg", real=True) * (n(0, "up") + n(0, "down"))
    molecule = read_fcidump(DUMPS / "h2.fcidump")
    assert Hamiltonian(gate + molecule) == molecule + gate
    lead = ermea.Lead("L", [0.1 * c(0, "up")], ermea.Chain(1), 0, 20)
    assert ermea.Model(molecule + gate, [lead]).parameters == ("Vg",)


def fortran(text):
    return re.sub(r"-?\d\.\d+", lambda x: f"{float(x[0]):.17E}".replace("E", "D"), text)


@pytest.mark.parametrize(
    "content",
    [
        H2.lower().encode(),
        H2.replace("\n", "\r\n").encode("utf-16"),
        H2.replace("&END", "/").encode("utf-8-sig"),
        f"&FCI\nNORB=2,\nNELEC=2,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=1,1,\n&END\n{BODY}".encode(),
        f"H2 at 0.74 Å\n $FCI NELEC=2 NORB = 2 IUHF=0 PNTGRP=D2H $END\n{BODY}".encode("cp1252"),
        f"&FCI NORB=2, ! active/frozen\n/\n\n{fortran(BODY)}\n# done".encode(),
        f"&FCI NORB=2 /\n{BODY} -0.57 1 0 0 0\n 0.67 2 0 0 0\n".encode(),
        ("&FCI NORB=2 /\n" + re.sub(r"(?<=\d) +", ",", BODY)).encode(),
        ("&FCI NORB=2 /\n" + re.sub(r"(?<=\d) +", ";", BODY).replace(".", ",")).encode(),
        H2.replace("2    1    2    1", "1\t2\t2\t1").encode(),
    ],
)
def test_saved_forms_give_the_clean_hamiltonian(tmp_path, content):
    (tmp_path / "FCIDUMP").write_bytes(content)
    assert read_fcidump(tmp_path / "FCIDUMP") == read_fcidump(DUMPS / "h2.fcidump")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BODY, "not an FCIDUMP"),
        (H2.replace("&END", ""), "no end"),
        (H2.replace("NORB=   2,", ""), "needs NORB"),
        (H2.replace("ISYM=1", "UHF=.TRUE."), "unrestricted"),
        (H2.replace("ISYM=1", "iuhf=1"), "unrestricted"),
        (H2.replace("ISYM=1", "TREL=T"), "relativistic"),
        (H2.replace("NORB=   2", "NORB=500"), "500 orbitals, and the limit is 20"),
        (H2 + "0.3 1 1 1 1", "line 13: .* line 5; unrestricted"),
        (H2 + "0.3 1 2 1 2", "line 13: .* eightfold"),
        (H2 + "0.3 3 1 0 0", "line 13: index 3"),
        (H2 + "0.3 1 0 1 0", "line 13: .*count from 1"),
        (H2 + "0.3 1 2 0", "line 13: expected"),
        (H2 + "nan 1 2 0 0", "line 13: expected"),
        (H2 + "(0.3,0.1) 1 2 0 0", "line 13: expected a real"),
        ("&FCI NORB=2 /\n", "no integrals"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "FCIDUMP").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_fcidump(tmp_path / "FCIDUMP")


def test_a_file_cut_short_warns(tmp_path):
    (tmp_path / "FCIDUMP").write_text("\n".join(H2.splitlines()[:-2]))
    with pytest.warns(ermea.ErmeaWarning, match="cut short"):
        read_fcidump(tmp_path / "FCIDUMP")
