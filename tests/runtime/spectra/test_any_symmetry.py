"""Several steady states among spins, oscillators and paired fermions, and with baths."""

import math
import warnings
from itertools import pairwise

import numpy as np
import pytest
from mixed_models import mixed_model, operator_of
from plain_operators import term, with_adjoint
from plain_solver import PlainSolver, PlainState
from random_mixtures import count, lift, lower
from scipy import linalg

import ermea
from ermea.runtime.analysis.low_symmetry import low_states_fall_apart
from ermea.runtime.assembly.problem import pose
from ermea.runtime.options import Options
from ermea.runtime.spectra import fock_spectrum
from ermea.solving import kernel_of
from ermea.symbolic import spin

OHMIC = {"kind": "ohmic", "strength": 2e-3, "cutoff": 5.0}


def collapse(name, rate, operator):
    return {"name": name, "kind": "collapse", "operator": operator, "rate": rate}


def bosons(name, beta, *couplings):
    return {"name": name, "kind": "bosons", "couplings": couplings, "spectrum": OHMIC, "beta": beta}


def lead(name, mode, mu):
    band = {"kind": "flat", "half_width": 20.0, "density": 1.0}
    channels = [[term(0.03, ("c", mode))]]
    return {"name": name, "channels": channels, "band": band, "mu": mu, "beta": 4.0}


def each(kind, sites, value=1):
    return [term(value, (kind, k)) for k in sites]


def x(*sites):
    return with_adjoint(*each("S-", sites, 0.5))


def exchange(bonds, xy=0.2, z=0.13):
    flips = with_adjoint(*(term(xy, ("S+", i), ("S-", j)) for i, j in bonds))
    return flips + [term(z, ("Sz", i), ("Sz", j)) for i, j in bonds]


def spins(size, hamiltonian, *baths):
    return {"spins": [0.5] * size, "hamiltonian": hamiltonian, "baths": list(baths)}


def collective(size, field=1.0, drive=0.0, detuning=0.0):
    sites = range(size)
    H = each("Sz", sites, field) + each("Sz", [0], detuning) + exchange(ring(size), 0.4, 0.8)
    H += with_adjoint(*each("S-", sites, drive))
    jumps = collapse("decay", 0.02, each("S-", sites)), collapse("pump", 0.01, each("S+", sites))
    return spins(size, H, *jumps)


def chain(size, field, *baths):
    return spins(size, each("Sz", range(size), field) + exchange([*pairwise(range(size))]), *baths)


def ring(size):
    return [(k, (k + 1) % size) for k in range(size)]


def square(*baths, **more):
    """Fermions with leads on a diagonal."""
    sites = [("c", k) for k in range(4)]
    H = with_adjoint(*(term(-0.3, lift(sites[i]), lower(sites[j])) for i, j in ring(4)))
    H += [term(0.7, *count(sites[i]), *count(sites[j])) for i, j in ring(4)]
    H += [term(-0.6, *count(site)) for site in sites] + more.pop("extra", [])
    leads = [lead("L", 0, 0.8), lead("R", 2, -0.7)]
    return {"fermions": 4, "hamiltonian": H, "leads": leads, "baths": list(baths), **more}


def filling(*sites):
    return [term(1, *count(("c", k))) for k in sites]


def kitaev(size, *leads, level=0.0):
    bonds = list(pairwise(range(size)))
    words = [[(kind, i), ("c", j)] for i, j in bonds for kind in ("c+", "c")]
    H = with_adjoint(*(term(0.4, *word) for word in words))
    H += [term(level, *count(("c", k))) for k in range(size)]
    return {"fermions": size, "hamiltonian": H, "leads": list(leads)}


LIGHT = [term(0.9, *count(("b", 0)))]
SEVERAL = {
    "collective decay": collective(4),
    "collective decay, driven": collective(3, field=0.1, drive=0.2),
    "collective decay without a field": collective(3, field=0.0),
    "collective bosons": collective(4) | {"baths": [bosons("light", 1.0, x(0, 1, 2, 3))]},
    "a reflection": chain(3, 0.3, bosons("ends", 1.0, x(0, 2)), bosons("middle", 5.0, x(1))),
    "a spin flip": chain(4, 0.0, bosons("hot", 1.0, x(0)), bosons("cold", 5.0, x(3))),
    "a spin flip that changes the parity": chain(
        3, 0.0, bosons("hot", 1.0, x(0)), bosons("cold", 5.0, x(2))
    ),
    "dephasing alone": chain(4, 0.1, collapse("noise", 0.01, each("Sz", [0]))),
    "an uncoupled spin": spins(
        3, each("Sz", [0, 1]) + exchange([(0, 1)]) + x(2), bosons("b", 1, x(0))
    ),
    "a spin that is only looked at": spins(
        2, each("Sz", [0]) + exchange([(0, 1)], xy=0.0), bosons("bath", 1.0, x(0))
    ),
    "loss of photon pairs": {
        "oscillators": [10],
        "hamiltonian": LIGHT + with_adjoint(term(0.1, ("b", 0), ("b", 0))),
        "baths": [collapse("loss", 0.3, [term(1, ("b", 0), ("b", 0))])],
    },
    "a ring with dephasing": square(collapse("noise", 0.01, filling(1, 3))),
    "a ring with phonons": square(bosons("phonons", 4.0, filling(0), filling(1, 3))),
    "a ring without leads": square(bosons("phonons", 4.0, filling(0)), leads=[]),
    "a ring with a vibration": square(
        collapse("loss", 0.05, each("b", [0])),
        oscillators=[2],
        extra=LIGHT + with_adjoint(term(0.1, *count(("c", 0)), ("b", 0))),
    ),
    "a constrained ring": square(constraints=[{"occupations": filling(0, 1, 2, 3), "most": 2}]),
    "a Majorana chain": kitaev(3, lead("L", 0, 0.5)),
    "two dark states": {
        "spins": [1],
        "hamiltonian": [term(-1, ("Sz", 0), ("Sz", 0))],
        "baths": [collapse(x, 0.1, [term(1, ("Sz", 0), (x, 0))]) for x in ("S+", "S-")],
    },
}
ONE = {
    "detuned spins": collective(2, detuning=0.05),
    "a field against the spin flip": chain(4, 0.2, bosons("hot", 1, x(0)), bosons("cold", 5, x(3))),
    "dephasing off the axis": square(collapse("noise", 0.01, filling(1))),
    "a pump off the axis": square(collapse("pump", 0.01, each("c+", [1]))),
    "a Majorana pair": kitaev(2, lead("L", 0, 0.5), lead("R", 1, -0.2)),
    "a detuned Majorana chain": kitaev(3, lead("L", 0, 0.5), level=0.1),
}


def long_time_limit(description, equation):
    plain = PlainSolver(description, equation)
    number = np.diag(plain.to_eigenbasis(plain.space.particles)).real
    pairs = [word for _, word in description["hamiltonian"] if [x for x, _ in word] == ["c", "c"]]
    mu = np.mean([x["mu"] for x in plain.leads.values()]) if plain.leads and not pairs else 0.0
    cost = plain.energy - mu * number
    start = np.diag(cost < cost.min() + 1e-9)[plain.rows, plain.columns]
    left, values, right = linalg.svd(plain.liouvillian)
    kept, steady = left[:, values < 1e-12].conj().T, right[values < 1e-12].conj().T
    return PlainState(plain, steady @ np.linalg.solve(kept @ steady, kept @ start / start.sum()))


def check(description, equation, several, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ermea.ErmeaWarning)
        state = ermea.solve(mixed_model(description), equation, **options)
    kinds = set(map(type, state.warnings))
    right = long_time_limit(description, equation)
    H = description["hamiltonian"]
    assert state.expect(operator_of(description, H)) == pytest.approx(right.expect(H), abs=1e-6)
    assert state.purity == pytest.approx(right.purity, abs=1e-6)
    assert state.energy_current == pytest.approx(right.energy_current, rel=1e-5, abs=1e-10)
    assert (ermea.SeveralSteadyStatesWarning in kinds) == several
    assert ermea.ConvergenceWarning not in kinds


@pytest.mark.parametrize("name", SEVERAL)
def test_the_state_that_the_lowest_level_leads_to(name):
    check(SEVERAL[name], "perlind", several=True)


@pytest.mark.parametrize("name", ONE)
def test_a_broken_symmetry_leaves_one_state(name):
    check(ONE[name], "perlind", several=False)


@pytest.mark.parametrize("options", [{}, {"spectrum": "krylov"}], ids=str)
def test_a_spin_flip_holds_in_a_space_that_is_solved_by_iteration(options):
    description = chain(8, 0.0, bosons("hot", 2.0, x(0)), bosons("cold", 5.0, x(7)))
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="symmetry"):
        state = ermea.solve(mixed_model(description), "perlind", **options)
    flip = math.prod(2 * spin(k, s=0.5).x for k in range(8))
    assert abs(state.expect(flip)) == pytest.approx(1)


@pytest.mark.parametrize("spectrum", ["dense", "krylov"])
@pytest.mark.parametrize(
    ("description", "several"),
    [
        (chain(6, 0.0, bosons("hot", 2.0, x(0)), bosons("cold", 5.0, x(5))), True),
        (chain(7, 0.1, bosons("hot", 2.0, x(0)), bosons("cold", 5.0, x(6))), False),
        (SEVERAL["a ring with a vibration"], True),
        (SEVERAL["collective bosons"], True),
        (ONE["a detuned Majorana chain"], False),
    ],
)
def test_the_low_states_show_what_a_search_would_find(description, several, spectrum, monkeypatch):
    monkeypatch.setattr(fock_spectrum, "find_symmetry", lambda *_: None)
    ermea.clear_cache()
    system = mixed_model(description).compiled.bind({})
    problem = pose(kernel_of("crb"), system, Options.from_keywords(spectrum=spectrum))
    ermea.clear_cache()
    limit = problem.ranking.lowest_cost + 2.5
    assert low_states_fall_apart(problem.ranking, problem.couplings, limit) == several
