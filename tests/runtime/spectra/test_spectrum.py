"""The dense spectrum against Jordan-Wigner matrices and closed forms."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from fermions import (
    annihilators,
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

from ermea.runtime.errors import TooLargeError
from ermea.runtime.spectra.mirror import NO_MIRROR
from ermea.runtime.system import Polynomial

LAYOUTS = {
    "one mode": ([[0]], {}),
    "one group, three-body terms": ([[0, 1, 2, 3, 4]], {"bodies": 3}),
    "three scrambled groups": ([[4, 0], [5, 1, 3], [2]], {}),
    "two groups without flip": ([[0, 1, 2], [3, 4, 5]], {"real": True}),
    "site-major with flip": ([[0, 2, 4], [1, 3, 5]], {"flip": True}),
    "scrambled with flip": ([[1, 2, 5], [0, 3, 4]], {"flip": True, "real": True, "bodies": 3}),
}


@pytest.fixture(scope="module", params=LAYOUTS)
def case(request):
    groups, options = LAYOUTS[request.param]
    hamiltonian = random_hamiltonian(groups, 1, **options)
    spectrum = spectrum_of(hamiltonian, groups)
    assert (spectrum.mirror is not NO_MIRROR) == options.get("flip", False)
    return spectrum, hamiltonian, groups, sum(map(len, groups))


def test_states_are_a_complete_eigenbasis(case):
    spectrum, hamiltonian, groups, modes = case
    states = np.hstack([embedded(spectrum, sector, modes) for sector in sectors(groups)])
    energies = np.hstack([spectrum.energies(sector) for sector in sectors(groups)])
    assert_allclose(states.conj().T @ states, np.eye(2**modes), atol=1e-13)
    assert_allclose(jordan_wigner(hamiltonian, modes) @ states, states * energies, atol=1e-12)
    assert all((np.diff(spectrum.energies(sector)) >= 0).all() for sector in sectors(groups))


def test_transitions(case):
    spectrum, _, groups, modes = case
    rng = np.random.default_rng(2)
    for g, group in enumerate(groups):
        amplitudes = np.zeros(modes, complex)
        amplitudes[group] = rng.normal(size=len(group)) + 1j * rng.normal(size=len(group))
        for source, entering in product(sectors(groups), (True, False)):
            target = moved(source, g, entering)
            if target in spectrum.dimensions:
                rows, columns = (embedded(spectrum, s, modes) for s in (target, source))
                exact = rows.conj().T @ (ladder(amplitudes, entering) @ columns)
                for count in (0, 1, exact.shape[1]):
                    energies, matrix = spectrum.transitions(
                        channel(amplitudes, entering), source, count
                    )
                    assert_allclose(matrix, exact[:, :count], atol=1e-12)
                    assert (energies == spectrum.energies(target)).all()


def test_matrix_of_any_operator(case):
    spectrum, _, groups, modes = case
    mixing = random_hamiltonian([list(range(modes))], 3)
    operator = Polynomial((*mixing.terms, ((0,), ())), np.append(1j * mixing.coefficients, 2))
    full = jordan_wigner(operator, modes)
    for sector in sectors(groups):
        states = embedded(spectrum, sector, modes)[:, :4]
        matrix = spectrum.matrix(operator, sector, states.shape[1])
        assert_allclose(matrix, states.conj().T @ (full @ states), atol=1e-12)


def test_lowest_and_below(case):
    spectrum, hamiltonian, groups, modes = case
    potentials = np.linspace(-1, 2, len(groups))
    gates = polynomial({((m,), (m,)): potentials[g] for g, ms in enumerate(groups) for m in ms})
    costs = np.linalg.eigvalsh(
        (jordan_wigner(hamiltonian, modes) - jordan_wigner(gates, modes)).toarray()
    )
    assert spectrum.lowest(potentials) == pytest.approx(costs[0], abs=1e-12)
    counts = spectrum.below(potentials, costs[0] + 4)
    assert sum(counts.values()) == np.count_nonzero(costs < costs[0] + 4)
    assert min(counts.values()) > 0


def test_mirror_sectors_hold_the_flipped_states():
    groups, options = LAYOUTS["scrambled with flip"]
    spectrum = spectrum_of(random_hamiltonian(groups, 4, **options), groups)
    assert spectrum.mirror.permutation == (1, 0, 3, 2, 5, 4)
    c, flip = annihilators(6), np.zeros((64, 64))
    for mask in range(64):
        creators = [
            c[spectrum.mirror.permutation[m]].T for m in reversed(range(6)) if mask >> m & 1
        ]
        flip[:, mask] = reduce(lambda state, creator: creator @ state, creators, np.eye(64)[0])
    for up, down in sectors(groups):
        states, mirror = embedded(spectrum, (up, down), 6), embedded(spectrum, (down, up), 6)
        if up == down:
            mirror = states * spectrum.states((up, up)).parities
        assert_allclose(flip @ states, mirror, atol=1e-13)


def benzene_labels(states):
    """Each state's parity under the mirror through sites 2 and 5, and its total spin."""
    c, mirrored = annihilators(12), states
    for i, j in ((0, 4), (1, 3), (6, 10), (7, 9)):
        odd = c[i] - c[j]
        mirrored = mirrored - odd.T @ (odd @ mirrored)
    raising = sum(c[site].T @ c[site + 6] for site in range(6))
    norms = [((step @ states) ** 2).sum(axis=0) for step in (raising, raising.T)]
    square = sum(norms) / 2 + ((norms[0] - norms[1]) / 2) ** 2
    return (states * mirrored).sum(axis=0), np.sqrt(square + 0.25) - 0.5


def test_benzene_columns_grow_on_demand():
    spectrum = spectrum_of(*reference_model("benzene_5.0V"), channels=np.eye(12)[[2, 8]])
    assert spectrum.complete
    assert spectrum.lowest([0, 0]) == pytest.approx(-112.523674, abs=1e-6)
    amplitudes = 0.1 * np.eye(12)[8]
    rows, columns = embedded(spectrum, (3, 4), 12), embedded(spectrum, (3, 3), 12)
    exact = rows.T @ (ladder(amplitudes, True) @ columns)
    # Where a selection rule holds, the truth is zero and the product above is rounding.
    parities, spins = zip(benzene_labels(rows), benzene_labels(columns), strict=True)
    exact[(np.outer(*parities) < -0.99) | (abs(np.subtract.outer(*spins)) > 1.49)] = 0
    for count in (3, 100, 40, 400):
        matrix = spectrum.transitions(channel(amplitudes, True), (3, 3), count)[1]
        assert matrix.dtype == float
        assert_allclose(matrix, exact[:, :count], atol=1e-13)
    assert np.shares_memory(matrix, spectrum.transitions(channel(amplitudes, True), (3, 3), 7)[1])
    assert_allclose(
        spectrum.transitions(channel(amplitudes, False), (3, 4), 9)[1], exact[:9].T, atol=1e-13
    )


@pytest.mark.parametrize("unit", [1e-22, 1.0, 1e9])
def test_degenerate_levels_are_exact_in_any_unit(unit):
    hamiltonian, groups = hubbard_ring(4, 0.0, hopping=-unit)
    levels, counts = np.unique(
        spectrum_of(hamiltonian, groups).energies((2, 2)), return_counts=True
    )
    assert_allclose(levels / unit, [-4, -2, 0, 2, 4], atol=1e-13)
    assert counts.tolist() == [4, 8, 12, 8, 4]


def test_an_identity_term_leaves_the_states_alone():
    terms = {((0,), (1,)): 1e-6, ((1,), (0,)): 1e-6, ((0,), (0,)): 1e-6}
    plain = spectrum_of(polynomial(terms), [[0, 1]])
    raised = spectrum_of(polynomial(terms | {((), ()): 1e7}), [[0, 1]])
    assert (plain.vectors((1,), 2) == raised.vectors((1,), 2)).all()
    assert raised.resolution < 1e-8


def test_selection_rules_give_exact_zeros():
    spectrum = spectrum_of(random_hamiltonian([[0, 1, 2, 3]], 5, bodies=1), [[0, 1, 2, 3]])
    matrix = spectrum.transitions(channel(np.array([1e-9, 0, 0, 0]), True), (1,), 4)[1]
    assert np.count_nonzero(matrix, axis=0).tolist() == [3, 3, 3, 3]


def test_swept_amplitudes_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setenv("ERMEA_MEMORY_GB", "0.001")
    spectrum = spectrum_of(*hubbard_ring(4, 2.0))
    channels = [np.eye(8)[0] + x * np.eye(8)[1] for x in np.linspace(0, 1, 50)]
    first, *_, last = [spectrum.transitions(channel(a, True), (2, 2), 36)[1] for a in channels]
    assert np.shares_memory(last, spectrum.transitions(channel(channels[-1], True), (2, 2), 36)[1])
    again = spectrum.transitions(channel(channels[0], True), (2, 2), 36)[1]
    assert not np.shares_memory(first, again)
    assert (first == again).all()


@pytest.mark.parametrize("method", ["auto", "dense", "krylov"])
@pytest.mark.parametrize(("size", "count"), [(30, 1), (15, 2), (1, 30), (50, 2), (2000, 1)])
def test_too_many_modes_are_refused(monkeypatch, method, size, count):
    monkeypatch.setenv("ERMEA_MEMORY_GB", "16")
    groups = np.arange(size * count).reshape(count, size).tolist()
    with pytest.raises(TooLargeError, match=f"{size * count} modes"):
        spectrum_of(polynomial({((0,), (0,)): 1.0}), groups, method=method)


def test_bad_input():
    level = polynomial({((0,), (0,)): 1.0})
    with pytest.raises(ValueError, match="method"):
        spectrum_of(level, [[0]], method="exact")
    with pytest.raises(ValueError, match="groups"):
        spectrum_of(level, [[0], [0]])
    with pytest.raises(ValueError, match="conserve"):
        spectrum_of(polynomial({((0,), (1,)): 1.0, ((1,), (0,)): 1.0}), [[0], [1]])
    with pytest.raises(ValueError, match="NaN"):
        spectrum_of(polynomial({((0,), (0,)): np.nan}), [[0]])
    with pytest.raises(ValueError, match="different steps"):
        spectrum_of(level, [[0], [1]]).transitions(channel(np.ones(2), True), (0, 0), 1)
    with pytest.raises(ValueError, match="1 are known"):
        spectrum_of(level, [[0]]).transitions(channel(np.ones(1), True), (0,), 2)
