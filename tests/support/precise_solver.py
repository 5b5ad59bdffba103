"""The current through two interacting sites in mpmath, without the Lamb shift."""

from itertools import product

import mpmath as mp

SECTORS = ([0], [1, 2], [3])
PAIRS = [pair for sector in SECTORS for pair in product(sector, repeat=2)]


def left_current(equation, levels, hopping, repulsion, leads):
    """`leads` holds (amplitudes on the two sites, density as a function of energy, mu, beta)."""
    inner, rotation = mp.eigh(mp.matrix([[levels[0], hopping], [mp.conj(hopping), levels[1]]]))
    energy, basis = [0, *inner, sum(levels) + repulsion], mp.eye(4)
    basis[1:3, 1:3] = rotation
    parts = [_dissipator(equation, energy, basis, *lead) for lead in leads]
    K = sum(parts, mp.diag([-1j * (energy[a] - energy[b]) for a, b in PAIRS]))
    for row in range(len(PAIRS)):
        K[row, :] /= mp.norm(K[row, :]) or 1
    K[0, :] = mp.matrix([[int(a == b) for a, b in PAIRS]])
    change = parts[0] * mp.lu_solve(K, mp.unitvector(len(PAIRS), 1))
    return mp.re(sum(a.bit_count() * change[k] for k, (a, b) in enumerate(PAIRS) if a == b))


def _dissipator(equation, energy, basis, amplitudes, density, mu, beta):
    lowering = mp.zeros(4)
    lowering[0, 1] = lowering[2, 3] = amplitudes[0]
    lowering[0, 2], lowering[1, 3] = amplitudes[1], -amplitudes[1]
    lowering = basis.H * lowering * basis
    K = mp.zeros(len(PAIRS))
    for L, sign in ((lowering, 1), (lowering.H, -1)):
        rate = {}
        for a, b in product(range(4), repeat=2):
            e = sign * (energy[b] - energy[a])
            rate[a, b] = L[a, b] and 2 * mp.pi * density(e) / (1 + mp.exp(-sign * beta * (e - mu)))
        for (i, (a, c)), (j, (b, d)) in product(enumerate(PAIRS), repeat=2):
            K[i, j] += L[a, b] * mp.conj(L[c, d]) * _gain(equation, rate[a, b], rate[c, d])
            for x in range(4):
                if c == d:
                    K[i, j] -= mp.conj(L[x, a]) * L[x, b] * _loss(equation, rate[x, b], rate[x, a])
                if a == b:
                    K[i, j] -= mp.conj(L[x, d]) * L[x, c] * _loss(equation, rate[x, d], rate[x, c])
    return K


def _gain(equation, one, other):
    return mp.sqrt(one * other) if equation == "perlind" else (one + other) / 2


def _loss(equation, inner, outer):
    return inner / 2 if equation == "k1" else _gain(equation, inner, outer) / 2
