"""Fourfold and eightfold FCIDUMP files, against the same systems in real orbitals."""

from itertools import product

import numpy as np
import pytest
from fermions import jordan_wigner, polynomial
from places import DATA

import ermea
from ermea import read_fcidump

DUMPS = DATA / "fcidump"
PI_PAIR = (DUMPS / "pi_pair_lz.fcidump").read_text()
LISTINGS = {
    "all": lambda i, j, k, m: True,
    "fourfold": lambda i, j, k, m: (i, j, k, m) >= max((k, m, i, j), (j, i, m, k), (m, k, j, i)),
    "fourfold, ascending": lambda i, j, k, m: (i, j, k, m) <= min((k, m, i, j), (j, i, m, k)),
    "pairs": lambda i, j, k, m: i >= j and k >= m,
    "eightfold": lambda i, j, k, m: i >= j and k >= m and (i, j) >= (k, m),
    "eightfold, ascending": lambda i, j, k, m: i <= j and k <= m and (i, j) <= (k, m),
    "eightfold, crossed": lambda i, j, k, m: i >= j and k <= m and (i, j) >= (m, k),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "FCIDUMP").write_text(text)
        return read_fcidump(tmp_path / "FCIDUMP", **options)

    return read


def dump(h, g, listing, header=""):
    assert max(abs(h.imag).max(), abs(g.imag).max()) < 1e-12
    rows = [(g[key], *np.add(key, 1)) for key in np.ndindex(g.shape) if LISTINGS[listing](*key)]
    rows += [(h[i, j], i + 1, j + 1, 0, 0) for i, j in np.ndindex(h.shape) if i >= j]
    lines = [f"{x.real:.16g} {i} {j} {k} {m}" for x, i, j, k, m in rows if abs(x) > 1e-12]
    return "\n".join([f"&FCI NORB={len(h)}, {header}", "&END", *lines, "0.0 0 0 0 0"])


def rotated(h, g, orbitals):
    u, v = orbitals, orbitals.conj()
    return v.T @ h @ u, np.einsum("pqrs,pi,qj,rk,sl->ijkl", g, v, u, v, u, optimize=True)


def pair_levels(h, g):
    """Of one electron of each spin, in first quantisation."""
    one = np.eye(len(h))
    repulsion = g.transpose(0, 2, 1, 3).reshape(len(h) ** 2, -1)
    return np.linalg.eigvalsh(np.kron(h, one) + np.kron(one, h) + repulsion)


def levels(hamiltonian):
    size = len(hamiltonian.modes) // 2
    numbered = {
        tuple(tuple(i + size * (spin == "down") for i, spin in side) for side in term): float(x)
        for term, x in hamiltonian.terms.items()
    }
    keep = [2**up + 2 ** (size + down) for up, down in product(range(size), repeat=2)]
    return np.linalg.eigvalsh(
        jordan_wigner(polynomial(numbered), 2 * size)[keep][:, keep].toarray()
    )


def ring(sites, neighbours=0.0, flux=0.0):
    """A Hubbard ring in site orbitals, and its plane waves."""
    step, g = np.roll(np.eye(sites), 1, axis=0), np.zeros((sites,) * 4)
    i, k = np.indices((sites, sites))
    g[i, i, k, k] = 3 * np.eye(sites) + neighbours * (step + step.T)
    h = -np.exp(1j * flux) * step
    return h + h.conj().T, g, np.exp(2j * np.pi * i * k / sites) / sites**0.5


def diatomic(lz, seed):
    """Orbitals R(r) exp(i m φ), with one R for ±m. They repel by a function of |Δm|."""
    rng = np.random.default_rng(seed)
    shells = [(abs(m), lz[:place].count(m)) for place, m in enumerate(lz)]
    radial = {shell: rng.normal(size=6) for shell in dict.fromkeys(shells)}
    R, m = np.array([radial[shell] for shell in shells]), np.array(lz)
    transfer = m[:, None] - m
    g = np.einsum("ir,jr,kr,lr,ij->ijkl", R, R, R, R, 1 / (1 + transfer**2))
    return (R @ R.T) * (transfer == 0), g * (np.add.outer(transfer, transfer) == 0)


def test_momentum_orbitals_of_three_sites():
    lowest = levels(read_fcidump(DUMPS / "ring3_momentum.fcidump"))[0]
    assert lowest == pytest.approx((1 - 57**0.5) / 2)


@pytest.mark.parametrize("lz", ["SYMLZ=-1,1,", "symlz = -2\n +2", "SYML=2*1 SYMLZ=1*-1,1*1,ISYM=1"])
def test_angular_momentum_orbitals_of_a_pi_pair(read, lz):
    assert levels(read(PI_PAIR.replace("SYMLZ=-1,1,", lz))) == pytest.approx(
        [-1.5, -1.4, -1.4, -1.3]
    )


@pytest.mark.parametrize("listing", ["all", "fourfold", "fourfold, ascending"])
@pytest.mark.parametrize("sites", [2, 3, 4, 5])
@pytest.mark.parametrize(("neighbours", "flux"), [(0, 0), (0.7, 0.2)])
def test_rings_in_momentum_orbitals(read, sites, neighbours, flux, listing):
    h, g, waves = ring(sites, neighbours, flux)
    order = np.random.default_rng(sites).permutation(sites)
    text = dump(*rotated(h, g, waves[:, order]), listing)
    assert levels(read(text)) == pytest.approx(pair_levels(h, g))


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("lz", [[0, -1, 1], [0, 0, 1, -1], [-1, 1, -1, 1], [-2, -1, 0, 1, 2]])
def test_diatomics_in_angular_momentum_orbitals(read, lz, labelled):
    h, g = diatomic(lz, 0)
    header = f"SYMLZ={','.join(map(str, lz))}" * labelled
    assert levels(read(dump(h, g, "fourfold", header))) == pytest.approx(pair_levels(h, g))


def test_partners_that_conserve_lz_may_be_left_out(read):
    h, g = diatomic([0, 0, 1, -1], 1)
    lines = dump(h, g, "fourfold", "SYMLZ=2*0,1,-1").split("\n")
    kept = [line for line in lines if not line.endswith(" 2 1 1 2")]
    assert len(kept) == len(lines) - 1
    assert levels(read("\n".join(kept))) == pytest.approx(pair_levels(h, g))


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize("basis", ["sites", "standing waves", "random"])
@pytest.mark.parametrize("sites", [3, 4])
def test_real_orbitals_in_any_listing(read, sites, basis, listing):
    h, g, _ = ring(sites, 0.7)
    orbitals = {
        "sites": np.eye(sites),
        "standing waves": np.linalg.eigh(h.real)[1],
        "random": np.linalg.qr(np.random.default_rng(0).normal(size=h.shape))[0],
    }[basis]
    text = dump(*rotated(h, g, orbitals), listing, f"SYMLZ={sites}*0")
    assert levels(read(text)) == pytest.approx(pair_levels(h, g))


@pytest.mark.parametrize("name", ["h2", "lih", "h4"])
def test_molecules_with_their_indices_in_any_order(read, name):
    header, body = (DUMPS / f"{name}.fcidump").read_text().split("&END\n")
    rng = np.random.default_rng(0)
    for _ in range(10):
        rows = [line.split() for line in body.splitlines()]
        lines = [" ".join([x, *rng.permutation([i, j]), k, m]) for x, i, j, k, m in rows]
        assert read("\n".join([header, "&END", *lines])) == read(f"{header}&END\n{body}")


@pytest.mark.parametrize(
    ("text", "fold", "message"),
    [
        (PI_PAIR.replace("SYMLZ=-1,1,", ""), 8, r"eightfold .* lists \(2 1\|1 2\)"),
        (PI_PAIR.replace("1 2 2 1", "2 1 2 1"), 8, "eightfold .* SYMLZ"),
        (PI_PAIR.replace("-1,1,", "1,").replace("0.6 1 1 2 2", ""), 8, "eightfold .* SYMLZ"),
        (dump(*diatomic([0, 1, 2], 0), "fourfold"), 8, "eightfold .* definite momentum"),
        ((DUMPS / "h4.fcidump").read_text() + "0.3 2 1 1 2", 4, "fourfold .* lack such a partner"),
    ],
)
def test_a_doubtful_file_warns_unless_its_symmetry_is_given(read, text, fold, message):
    with pytest.warns(ermea.ErmeaWarning, match=message):
        assert read(text) == read(text, symmetry=fold)


def test_k_points_in_the_header(read):
    assert read(PI_PAIR.replace("SYMLZ=-1,1,", "NPROP=3,1,1")) == read(PI_PAIR)


def test_the_symmetry_argument(read):
    for symmetry in (4, np.int64(4), "4", "fourfold", "Four-fold", "4-fold", "auto"):
        assert read(PI_PAIR, symmetry=symmetry) == read(PI_PAIR)
    for symmetry in (8, "8", "eightfold"):
        assert levels(read(PI_PAIR, symmetry=symmetry)) == pytest.approx([-1.5, -1.5, -1.3, -1.3])
    for symmetry in (2, True, "real", [4]):
        with pytest.raises(ValueError, match="symmetry must be 4, 8"):
            read(PI_PAIR, symmetry=symmetry)
    with pytest.raises(ValueError, match=r"line 11: .* line 7, so the symmetry is not eightfold"):
        read(PI_PAIR + "0.0 1 2 1 2", symmetry=8)
