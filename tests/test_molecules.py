"""The Pariser-Parr-Pople examples."""

import numpy as np
import pytest
from fermions import annihilators, jordan_wigner
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh

from ermea.molecules import naphthalene, octatetraene, polyene
from ermea.runtime.spectra.methods import find_spectrum


def tables(model):
    """The hopping and repulsion between spin-up sites, and the contacted sites."""
    sites = len(model.hamiltonian.modes) // 2
    hopping, repulsion = np.zeros((2, sites, sites))
    for (made, gone), value in model.hamiltonian.terms.items():
        if len(made) == 1 and made != gone:
            hopping[made[0][0], gone[0][0]] = value
        elif len(made) == 2:
            repulsion[made[0][0], made[1][0]] = repulsion[made[1][0], made[0][0]] = abs(value)
    contacts = [{site for part in lead.amplitudes for site, _ in part} for lead in model.leads]
    return hopping, repulsion, contacts


def ohno(distance):
    return 14.397 / np.hypot(14.397 / 11.26, distance)


def test_butadiene_is_the_textbook_hamiltonian():
    system = polyene(4).bind({"V": 1.0})
    c = dict(zip(system.labels, (x.toarray() for x in annihilators(8)), strict=True))
    up, down = ([c[i, spin].T @ c[i, spin] for i in range(4)] for spin in ("up", "down"))
    one = np.eye(256)
    expected = sum(11.26 * (up[i] - one / 2) @ (down[i] - one / 2) for i in range(4))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        distance = 1.4 * np.sqrt({1: 1, 2: 3, 3: 7}[j - i])
        expected += ohno(distance) * (up[i] + down[i] - one) @ (up[j] + down[j] - one)
        if j == i + 1:
            expected -= 2.4 * sum(c[i, s].T @ c[j, s] + c[j, s].T @ c[i, s] for s in ("up", "down"))
    actual, number = jordan_wigner(system.hamiltonian, 8).toarray(), sum(up + down)
    difference = actual - expected
    gate = difference[1, 1] - difference[0, 0]
    assert_allclose(difference, difference[0, 0] * one + gate * number, atol=1e-12)
    neutral, anion = (
        np.linalg.eigvalsh(actual[np.ix_(*[np.diag(number) == n] * 2)])[0] for n in (4, 5)
    )
    assert anion - neutral == pytest.approx(0.5, abs=1e-11)
    assert tables(polyene(4))[2] == [{0}, {3}]


def test_naphthalene_geometry():
    hopping, repulsion, contacts = tables(naphthalene())
    bonds = {(i, i + 1) for i in range(9)} | {(0, 9), (4, 9)}
    assert set(zip(*np.nonzero(np.triu(hopping)), strict=True)) == bonds
    assert set(hopping.ravel()) == {0, -2.4}
    assert contacts == [{1}, {6}]
    assert_allclose(repulsion[hopping != 0], ohno(1.4))
    # The atoms 2 and 6 are the furthest apart: four half-widths of a ring across, one bond up.
    assert_allclose([repulsion[1, 6], repulsion.min()], ohno(1.4 * np.sqrt(13)))


@pytest.mark.parametrize(
    "molecule", [octatetraene, pytest.param(naphthalene, marks=pytest.mark.slow)]
)
def test_the_anion_lies_half_a_volt_up(molecule):
    system = molecule().bind({"V": 0.0})
    spectrum = find_spectrum(system.hamiltonian, system.modes)
    half, ground = len(system.labels) // 4, spectrum.lowest([0, 0])
    assert spectrum.below([0, 0], ground + 0.5 - 1e-9) == {(half, half): 1}
    assert spectrum.energies((half + 1, half))[0] - ground == pytest.approx(0.5, abs=1e-9)


def test_octatetraene_is_a_polyene():
    stored, computed = octatetraene().hamiltonian.terms, polyene(8).hamiltonian.terms
    assert stored.keys() == computed.keys()
    assert max(abs(stored[key] - computed[key]) for key in stored) < 1e-9


@pytest.mark.slow
def test_octatetraene_against_arpack():
    system = octatetraene().bind({"V": 0.0})
    spectrum = find_spectrum(system.hamiltonian, system.modes)
    full = jordan_wigner(system.hamiltonian, 16).tocsr()
    for sector, count in spectrum.below([0, 0], spectrum.lowest([0, 0]) + 7).items():
        basis = spectrum.basis(sector)
        start = np.random.default_rng(0).normal(size=len(basis))
        exact = np.sort(eigsh(full[basis][:, basis], count, which="SA", v0=start)[0])
        assert_allclose(spectrum.energies(sector)[:count], exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("sites", [0, 3, 4.0, "4", 100])
def test_polyene_needs_an_even_length(sites):
    with pytest.raises(ValueError, match="even integer"):
        polyene(sites)
