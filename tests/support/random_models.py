"""Seeded random models, in the layout of data/cases.json."""

from itertools import combinations

import numpy as np

FAMILIES = (
    "generic",
    "blockade",
    "dark",
    "shelved",
    "unequal temperatures",
    "three leads",
    "high bias",
    "degenerate",
)

# Equal dots on a graph, which relax far more slowly than any one of their states decays.
SLOW_FAMILIES = ("weak hopping", "strong repulsion", "symmetric", "nearly symmetric")

BAND = {"kind": "flat", "half_width": 50.0, "density": 1.0}
CHAIN, TRIANGLE = [(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 0)]
SQUARE, STAR = [(0, 1), (1, 2), (2, 3), (3, 0)], [(0, 1), (0, 2), (0, 3)]


def _entry(value):
    return [float(np.real(value)), float(np.imag(value))]


def random_model(seed, modes, family="generic", spinful=False):
    rng = np.random.default_rng(seed)
    sites = modes // 2 if spinful else modes
    if family in SLOW_FAMILIES:
        return _random_dots(rng, sites, family, spinful)
    hopping = rng.normal(size=(sites, sites)) + 1j * rng.integers(2) * rng.normal(size=(sites,) * 2)
    hopping = 0.2 * (hopping + hopping.conj().T) + np.diag(rng.uniform(-1.5, 1.5, sites))
    repulsion = rng.uniform(0.1, 0.8, (sites, sites))
    repulsion = (repulsion + repulsion.T) / 2 + np.eye(sites)
    bias, betas = rng.uniform(0.3, 2.0), [rng.uniform(8, 30)] * 3
    couplings = [0.05 * rng.normal(size=sites) for _ in range(3)]

    if family == "blockade":
        bias, betas, repulsion = rng.uniform(0.02, 0.2), [rng.uniform(30, 100)] * 3, 2 * repulsion
    elif family in ("dark", "degenerate"):
        # A ring has pairs of degenerate orbitals; one contact sees only one of each pair.
        ring = np.roll(np.eye(sites), 1, axis=0)
        hopping = -rng.uniform(0.3, 0.8) * (ring + ring.T) + rng.uniform(-0.5, 0.5) * np.eye(sites)
        repulsion = rng.uniform(0.3, 0.8) * (ring + ring.T) + 1.5 * np.eye(sites)
        couplings = [0.08 * np.eye(sites)[k] + 0.004 * rng.normal(size=sites) for k in (0, 1, 2)]
        if family == "dark":
            hopping = hopping + np.diag(10 ** rng.uniform(-5, -2) * rng.normal(size=sites))
    elif family == "shelved":
        hopping[-1], hopping[:, -1] = 0, 0
        hopping[-1, -1] = rng.uniform(2.5, 4) + repulsion.sum() / sites / 2
        couplings[0][-1] = couplings[1][-1] = 0
        couplings[2] = 10 ** rng.uniform(-7, -4) * np.eye(sites)[-1]
    elif family == "unequal temperatures":
        betas = [rng.uniform(2, 6), rng.uniform(20, 60), 10.0]
    elif family == "high bias":
        bias = rng.uniform(2.5, 5)
    hopping = hopping - np.eye(sites) * repulsion.sum() / sites * (1 if spinful else 0.5) * 0.8

    potentials = [bias / 2, -bias / 2, rng.uniform(-bias, bias)]
    if family == "shelved":
        potentials[2] = rng.uniform(4, 8)
    band = [{"kind": "chain", "hopping": 8.0}, {"kind": "flat", "half_width": 30.0, "density": 0.1}]
    count = 3 if family in ("shelved", "three leads") else 2
    leads = [(potentials[k], betas[k], band[seed % 2], couplings[k]) for k in range(count)]
    return _described(hopping, repulsion, leads, spinful)


def _graph(rng, sites):
    """Its adjacency matrix, and the sites that some symmetry of it leaves in place."""
    shape, bonds = rng.choice(["ring", "star", "chain", "complete"]), np.zeros((sites, sites))
    if shape == "star":
        bonds[0, 1:], fixed = 1, [0] if sites < 4 else [0, 0, 1]
    elif shape == "complete" and sites < 6:
        bonds, fixed = np.triu(np.ones_like(bonds), 1), [0] if sites < 4 else [0, 0, 1]
    elif shape == "chain" and sites % 2:
        bonds, fixed = np.eye(sites, k=1), [sites // 2]
    else:
        bonds, fixed = np.roll(np.eye(sites), 1, axis=0), [0] if sites % 2 else [0, sites // 2]
    return bonds + bonds.T, fixed


def _random_dots(rng, sites, family, spinful):
    bonds, fixed = _graph(rng, sites)
    coupling, on_site, between = 10 ** rng.uniform(-2.2, -1.5), 3.0, rng.uniform(0.3, 1.0)
    width = 2 * np.pi * coupling**2
    weak = family == "weak hopping" or (family != "strong repulsion" and rng.integers(2))
    t = width * 10 ** rng.uniform(-2, 2) if weak else on_site / 10 ** rng.uniform(1, 5)
    level = -between * bonds.sum() / sites * rng.uniform(0.2, 1.2) - rng.uniform(0, 0.5)
    hopping = level * np.eye(sites) - t * bonds
    contacts = rng.choice(fixed, 2) if "symmetric" in family else rng.permutation(sites)[:2]
    if family == "nearly symmetric":
        hopping += np.diag(t * 10 ** rng.uniform(-5, -1) * rng.normal(size=sites))
    elif family != "symmetric" and rng.integers(2):
        hopping += np.diag(max(t, width) * rng.normal(size=sites))
    bias, beta = rng.uniform(0.5, 2.0), rng.uniform(8, 20)
    leads = [
        (sign * bias / 2, beta, BAND, coupling * np.eye(sites)[site])
        for sign, site in zip((1, -1), contacts, strict=True)
    ]
    return _described(hopping, on_site * np.eye(sites) + between * bonds, leads, spinful)


def dots(bonds, contacts, t, level, bias, *, spinful=True, between=0.8, detuning=0.0):
    sites = 1 + max(map(max, bonds))
    hopping = np.zeros((sites, sites), complex)
    hopping[tuple(zip(*bonds, strict=True))] = -np.asarray(t)
    hopping += hopping.conj().T
    repulsion = 3 * np.eye(sites) + between * (hopping != 0)
    hopping += np.diag(level + detuning * np.eye(sites)[-1])
    leads = [
        (sign * bias / 2, 15.0, BAND, 0.02 * np.eye(sites)[site])
        for sign, site in zip((1, -1), contacts, strict=True)
    ]
    return _described(hopping, repulsion, leads, spinful)


def _described(hopping, repulsion, leads, spinful):
    sites = len(hopping)
    spins = [0, sites] if spinful else [0]
    return {
        "modes": sites * len(spins),
        "one_body": [
            [s + i, s + j, _entry(hopping[i, j])]
            for s in spins
            for i, j in np.ndindex(sites, sites)
            if hopping[i, j]
        ],
        "two_body": [
            [i, j, j, i, float(repulsion[i % sites, j % sites])]
            for i, j in combinations(range(sites * len(spins)), 2)
        ],
        "leads": [
            {
                "name": name,
                "mu": mu,
                "beta": beta,
                "band": band,
                "channels": [[[s + i, float(v)] for i, v in enumerate(row) if v] for s in spins],
            }
            for name, (mu, beta, band, row) in zip("LRT", leads, strict=False)
        ],
    }
