"""The Krylov spectrum against full diagonalisation and free-fermion closed forms."""

from itertools import combinations, product

import numpy as np
import pytest
from fermions import (
    channel,
    embedded,
    hubbard_ring,
    jordan_wigner,
    ladder,
    moved,
    polynomial,
    random_hamiltonian,
    reference_model,
    sectors,
    spectrum_of,
)
from numpy.testing import assert_allclose
from scipy import sparse

from ermea.runtime.errors import ConvergenceError, ErmeaWarning, TooLargeError
from ermea.runtime.modes import Modes
from ermea.runtime.spectra import eigensolver, krylov
from ermea.runtime.spectra.eigensolver import Eigensolver, LowStates
from ermea.runtime.spectra.fock import MaskOperator
from ermea.runtime.spectra.lanczos import nothing_below, survey
from ermea.runtime.spectra.sector_hamiltonian import ProductHamiltonian
from ermea.runtime.spectra.spaces import GroupSpace
from ermea.runtime.system import Polynomial

SITE_MAJOR = [[0, 2, 4, 6, 8], [1, 3, 5, 7, 9]]
MODELS = {
    "benzene": lambda: reference_model("benzene_5.0V"),
    "degenerate benzene": lambda: reference_model("benzene_degenerate_3.6V"),
    "free ring": lambda: hubbard_ring(6, 0.0),
    "ring with flux": lambda: hubbard_ring(6, 4.0, hopping=np.exp(0.3j)),
    "no hopping": lambda: hubbard_ring(5, 4.0, hopping=0.0),
    "general terms": lambda: (random_hamiltonian(SITE_MAJOR, 1), SITE_MAJOR),
}


def assert_same_below(spectrum, exact, potentials, limit):
    counts = spectrum.below(potentials, limit)
    assert counts == exact.below(potentials, limit)
    for sector in counts:
        energies, truth = spectrum.energies(sector), exact.energies(sector)
        assert_allclose(energies, truth[: len(energies)], rtol=0, atol=exact.resolution)
        levels = np.unique(energies, return_counts=True)[1]
        assert (levels == np.unique(truth, return_counts=True)[1][: len(levels)]).all()
    return counts


def shift_matrix(energies, matrix, edge):
    """Σ_a L*_ad L_ab S(E_a), with the logarithm that a Fermi edge gives."""
    return matrix.conj().T @ (np.log(abs(energies - edge + 0.15j))[:, None] * matrix)


@pytest.mark.parametrize("name", MODELS)
def test_growth_matches_full_diagonalisation(name):
    hamiltonian, groups = MODELS[name]()
    spectrum = spectrum_of(hamiltonian, groups, method="krylov")
    exact = spectrum_of(hamiltonian, groups, method="dense")
    modes = 2 * len(groups[0])
    full, earlier = jordan_wigner(hamiltonian, modes), {}
    for potentials, rise in (([0, 0], 0.33), ([0, 0], 1.57), ([0.4, 0.9], 3.17)):
        ground = spectrum.lowest(potentials)
        assert ground == pytest.approx(exact.lowest(potentials), abs=1e-10)
        for sector in assert_same_below(spectrum, exact, potentials, ground + rise):
            states = embedded(spectrum, sector, modes)
            assert_allclose(full @ states, states * spectrum.energies(sector), atol=1e-9)
            assert_allclose(states.conj().T @ states, np.eye(states.shape[1]), atol=1e-10)
            before = earlier.get(sector, states)
            assert (states[:, : before.shape[1]] == before).all()
            earlier[sector] = states
    assert sum(len(spectrum.energies(sector)) for sector in sectors(groups)) < 2**modes


@pytest.mark.parametrize("single_precision", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_pseudo_states_stand_for_the_unknown_ones(name, single_precision, monkeypatch):
    if single_precision:
        monkeypatch.setattr("ermea.runtime.spectra.remainder._LARGE_BLOCK", 0)
    hamiltonian, groups = MODELS[name]()
    spectrum = spectrum_of(hamiltonian, groups, method="krylov")
    exact = spectrum_of(hamiltonian, groups, method="dense")
    modes, limit = 2 * len(groups[0]), exact.lowest([0, 0]) + 2.03
    counts = spectrum.below([0, 0], limit)
    for source, group, entering in product(counts, (0, 1), (True, False)):
        target = moved(source, group, entering)
        if target not in spectrum.dimensions:
            continue
        amplitudes = np.zeros(modes, hamiltonian.coefficients.dtype)
        amplitudes[groups[group][:2]] = 0.6, -0.8
        image = (
            ladder(amplitudes, entering) @ embedded(spectrum, source, modes)[:, : counts[source]]
        )
        energies, matrix = spectrum.transitions(
            channel(amplitudes, entering), source, counts[source]
        )
        rough = spectrum.transitions(
            channel(amplitudes, entering), source, counts[source], rough=True
        )
        known = embedded(spectrum, target, modes)
        assert matrix.dtype == hamiltonian.coefficients.dtype
        assert (np.diff(energies) >= 0).all()
        assert_allclose(matrix[: known.shape[1]], known.conj().T @ image, atol=1e-9)
        assert_allclose(matrix.conj().T @ matrix, image.conj().T @ image, atol=1e-9)
        everything = exact.energies(target), embedded(exact, target, modes).conj().T @ image
        for distance, tolerance in ((2, 1e-7), (0.5, 1e-6), (0, 1e-3)):
            sums = shift_matrix(energies, matrix, limit - distance)
            error = abs(sums - shift_matrix(*everything, limit - distance)).max()
            assert error < tolerance
            assert error < max(abs(sums - shift_matrix(*rough, limit - distance)).max(), 1e-7)


def test_pseudo_states_give_way_to_new_states():
    spectrum = spectrum_of(*hubbard_ring(6, 4.0), method="krylov")
    for rise in (1.0, 3.5):
        spectrum.extend([0, 0], spectrum.lowest([0, 0]) + rise)
        known = spectrum.energies((3, 4))
        energies, _ = spectrum.transitions(channel(np.eye(12)[6], True), (3, 3), 1)
        assert (energies[: len(known)] == known).all()
    assert 0 < len(known) < len(energies)


@pytest.mark.parametrize(
    ("name", "rise"),
    [("free_eight_sites", 4.0), pytest.param("free_ten_sites", 5.0, marks=pytest.mark.slow)],
)
def test_free_fermions_fill_orbitals(name, rise):
    hamiltonian, groups = reference_model(name)
    sites = len(groups[0])
    hopping = np.zeros((2 * sites, 2 * sites))
    for ((i,), (j,)), value in zip(hamiltonian.terms, hamiltonian.coefficients, strict=True):
        hopping[i, j] += value
    orbitals = np.linalg.eigvalsh(hopping[:sites, :sites])
    sums = [np.array([sum(x) for x in combinations(orbitals, n)]) for n in range(sites + 1)]
    spectrum = spectrum_of(hamiltonian, groups)
    assert not spectrum.complete
    ground = 2 * orbitals[orbitals < 0].sum()
    assert spectrum.lowest([0, 0]) == pytest.approx(ground, abs=1e-11)
    counts = spectrum.below([0, 0], ground + rise)
    for up, down in sectors(groups):
        exact, known = (
            np.sort((sums[up][:, None] + sums[down]).ravel()),
            spectrum.energies((up, down)),
        )
        assert counts.get((up, down), 0) == np.count_nonzero(exact < ground + rise)
        assert_allclose(known, exact[: len(known)], atol=1e-11)


@pytest.mark.parametrize(("unit", "offset"), [(1e-22, 0.0), (1e9, 0.0), (1.0, 1e6), (0.0, 1.0)])
def test_any_unit_and_offset(unit, offset):
    ring, groups = hubbard_ring(5, 3.0)
    hamiltonian = Polynomial((*ring.terms, ((), ())), np.append(unit * ring.coefficients, offset))
    spectrum = spectrum_of(hamiltonian, groups, method="krylov")
    exact = spectrum_of(hamiltonian, groups, method="dense")
    assert abs(spectrum.lowest([0, 0]) - exact.lowest([0, 0])) <= exact.resolution
    assert_same_below(spectrum, exact, [0, 0], exact.lowest([0, 0]) + 1.3 * (unit or 1))
    assert_same_below(spectrum, exact, [0, 0], np.inf)


def test_a_far_sector_is_found_without_convexity():
    """A pairing attraction puts the least cost at full filling, behind a barrier from the empty."""
    ring, groups = hubbard_ring(5, 0.0, hopping=-0.3)
    terms = dict(zip(ring.terms, ring.coefficients, strict=True))
    terms |= {((i, j), (j, i)): -1.0 for i, j in combinations(range(10), 2)}
    spectrum = spectrum_of(polynomial(terms), groups, method="krylov")
    assert spectrum.below([-4.45, -4.45], 0.1) == {(0, 0): 1, (5, 5): 1}


def test_product_form_is_the_hamiltonian():
    groups = [[0, 3, 5], [1, 4, 6], [2, 7]]
    hamiltonian, space = random_hamiltonian(groups, 2, bodies=3), GroupSpace(Modes.fermions(groups))
    full = jordan_wigner(hamiltonian, 8).toarray()
    for sector in sectors(groups):
        masks, signs = space.in_mode_order(sector)
        apply = ProductHamiltonian(MaskOperator(space.terms(hamiltonian)), space, sector)
        assert_allclose(
            signs[:, None] * apply(np.diag(signs)), full[np.ix_(masks, masks)], atol=1e-12
        )


def test_general_terms_run_on_the_product_form(monkeypatch):
    monkeypatch.setattr("ermea.runtime.spectra.sector_hamiltonian._FEW_ELEMENTS", 0)
    hamiltonian = random_hamiltonian(SITE_MAJOR, 3, real=True, flip=True)
    spectrum = spectrum_of(hamiltonian, SITE_MAJOR, method="krylov")
    exact = spectrum_of(hamiltonian, SITE_MAJOR, method="dense")
    assert assert_same_below(spectrum, exact, [0, 0], exact.lowest([0, 0]) + 3)


LEVELS = np.concatenate([[0.0, 1.0, 1.0, 1.0], np.linspace(1.5, 30, 996)])
LADDER = sparse.diags_array(LEVELS).tocsr()


@pytest.mark.parametrize("seed", range(5))
def test_the_proof_notices_one_missing_member_of_a_level(seed):
    rng = np.random.default_rng(seed)
    assert nothing_below(LADDER, np.eye(1000, 4), 1.001, 2000, rng)
    assert not nothing_below(LADDER, np.eye(1000, 3), 1.001, 2000, rng)


def test_a_state_that_the_block_lacks_is_recovered():
    rng = np.random.default_rng(0)
    bounds = survey(LADDER, rng)
    assert bounds.bottom < 0
    assert bounds.top > 30
    blind = LowStates.none(1000, float, bounds.bottom)._replace(spare=np.eye(1000, 40, -2))
    states = Eigensolver(LADDER, bounds, rng, lambda count: None).extend(blind, 1.2)
    assert_allclose(np.sort(states.energies), [0, 1, 1, 1], atol=1e-12)


def test_no_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(eigensolver, "_MAX_ROUNDS", 1)
    with pytest.raises(ConvergenceError, match="did not converge"):
        spectrum_of(*hubbard_ring(6, 4.0), method="krylov").lowest([0, 0])


def test_growth_past_the_memory_is_refused_and_loses_nothing(monkeypatch):
    spectrum = spectrum_of(*hubbard_ring(6, 4.0), method="krylov")
    ground = spectrum.lowest([0, 0])
    monkeypatch.setenv("ERMEA_MEMORY_GB", "0.002")
    with pytest.raises(TooLargeError, match=r"eigenstates.*Lower the threshold"):
        spectrum.extend([0, 0], ground + 30)
    assert spectrum.below([0, 0], ground + 0.1) == {(3, 3): 1}


def run(cache=None, repulsion=4.0, **options):
    spectrum = spectrum_of(*hubbard_ring(5, repulsion), method="krylov", cache=cache, **options)
    spectrum.extend([0, 0], spectrum.lowest([0, 0]) + 0.3)
    energies, matrix = spectrum.transitions(channel(np.eye(10)[0], False), (3, 2), 1)
    return np.concatenate([spectrum.vectors((3, 2), 1)[:, 0], energies, matrix[:, 0]]).tolist()


def test_results_are_reproducible_and_progress_is_optional(capsys):
    quiet = run()
    assert not capsys.readouterr().err
    assert run(progress=True) == quiet
    assert "Finding states" in capsys.readouterr().err


def test_a_cached_run_computes_nothing(tmp_path, monkeypatch):
    first = run(tmp_path / "new")
    assert run(tmp_path / "new", repulsion=3.0) == run(repulsion=3.0)
    for name in ("survey", "Eigensolver", "pseudo_states"):
        monkeypatch.delattr(krylov, name)
    assert run(tmp_path / "new") == first


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:-700] + b"x" * 700],
)
def test_damaged_files_are_computed_again(tmp_path, damage):
    first = run(tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(ErmeaWarning, match="damaged"):
        assert run(tmp_path) == first
    assert run(tmp_path) == first


def test_a_newer_cache_is_refused(tmp_path):
    run(tmp_path)
    for path in tmp_path.iterdir():
        np.savez(path, format=2)
    with pytest.raises(ValueError, match="upgrade"):
        run(tmp_path)
    with pytest.raises(ValueError, match="folder"):
        run(path)
