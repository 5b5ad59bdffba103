"""Hamiltonians as term tables, and Jordan-Wigner matrices that share no code with the runtime."""

import json
from functools import cache, partial, reduce
from itertools import combinations, product

import numpy as np
from places import DATA
from scipy import sparse

from ermea.runtime.modes import Modes
from ermea.runtime.spectra.methods import find_spectrum
from ermea.runtime.system import JumpOperator, Polynomial
from ermea.runtime.terms import adjoint


def polynomial(terms):
    return Polynomial(tuple(terms), np.array(list(terms.values())))


def reference_model(name):
    """The Hamiltonian and the groups of a reference case."""
    cases = json.loads((DATA / "cases.json").read_text())
    model = next(case["model"] for case in cases if case["name"] == name)
    rows = model["one_body"] + model["two_body"]
    terms = tuple((tuple(r[: len(r) // 2]), tuple(r[len(r) // 2 : -1])) for r in rows)
    values = np.array([complex(*r[-1]) if isinstance(r[-1], list) else r[-1] for r in rows])
    return Polynomial(terms, values), model.get("conserved", [list(range(model["modes"]))])


def random_hamiltonian(groups, seed, *, real=False, flip=False, bodies=2):
    """Every term that conserves the groups, with a random coefficient."""
    rng = np.random.default_rng(seed)
    group = {mode: g for g, modes in enumerate(groups) for mode in modes}
    terms = {((), ()): 0.7}

    def add(creators, annihilators, value):
        terms[creators, annihilators] = terms.get((creators, annihilators), 0) + value
        adjoint = annihilators[::-1], creators[::-1]
        terms[adjoint] = terms.get(adjoint, 0) + np.conj(value)

    for order in range(1, bodies + 1):
        for made, gone in product(combinations(sorted(group), order), repeat=2):
            if made <= gone and sorted(map(group.get, made)) == sorted(map(group.get, gone)):
                value = (rng.normal() + (0 if real else 1j * rng.normal())) / order**2
                add(made, gone, value)
                if flip:
                    swap = dict(zip(groups[0] + groups[1], groups[1] + groups[0], strict=True))
                    add(tuple(map(swap.get, made)), tuple(map(swap.get, gone)), value)
    return polynomial(terms)


def hubbard_ring(sites, repulsion, *, hopping=-1.0):
    """A ring at half filling, with mode = site + sites × spin."""
    terms = {}
    for site, spin in product(range(sites), (0, sites)):
        i, j = site + spin, (site + 1) % sites + spin
        terms |= {((i,), (j,)): hopping, ((j,), (i,)): np.conj(hopping)}
        terms |= {((i,), (i,)): -repulsion / 2}
        terms |= {((site, site + sites), (site + sites, site)): repulsion}
    return polynomial(terms), [list(range(sites)), list(range(sites, 2 * sites))]


@cache
def annihilators(modes):
    """Bit m of a row's index is the occupation of mode m."""
    one, string, lower = np.eye(2), np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]])
    kron = partial(sparse.kron, format="csr")
    return [
        sparse.csr_array(reduce(kron, [one] * (modes - m - 1) + [lower] + [string] * m))
        for m in range(modes)
    ]


def jordan_wigner(operator, modes):
    c = annihilators(modes)
    identity = sparse.eye_array(2**modes, format="csr")
    return sum(
        value * reduce(lambda a, b: a @ b, [c[m].T for m in made] + [c[m] for m in gone], identity)
        for (made, gone), value in zip(operator.terms, operator.coefficients, strict=True)
    )


def channel(amplitudes, entering):
    leaving = JumpOperator((((), (m,)), complex(x)) for m, x in enumerate(amplitudes) if x)
    return adjoint(leaving) if entering else leaving


def spectrum_of(hamiltonian, groups, channels=(), **options):
    jumps = [channel(amplitudes, False) for amplitudes in channels]
    return find_spectrum(hamiltonian, Modes.fermions(groups), jumps=jumps, **options)


def ladder(amplitudes, entering):
    operator = sum(v * c for v, c in zip(amplitudes, annihilators(len(amplitudes)), strict=True))
    return operator.conj().T if entering else operator


def sectors(groups):
    return list(product(*(range(len(group) + 1) for group in groups)))


def moved(sector, group, entering):
    return tuple(n + (g == group) * (1 if entering else -1) for g, n in enumerate(sector))


def embedded(spectrum, sector, modes):
    """The known states of a sector in the whole Fock space."""
    vectors = spectrum.vectors(sector, len(spectrum.energies(sector)))
    states = np.zeros((2**modes, vectors.shape[1]), vectors.dtype)
    states[spectrum.basis(sector)] = vectors
    return states
