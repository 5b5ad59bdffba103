"""A few nodes and weights that stand for a whole Matsubara sum, Σ_n G(n + ½).

G is analytic for Re y > 0, has its features within |y| < `reach`, and falls off as 1/y². Such a
function is a sum of terms 1/(y + z), and the rule is the rational Gauss rule for those: each step
makes it exact at the z where it is worst. Its size grows as log(reach) log(1/accuracy).
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ermea.runtime.system import Array
from ermea.runtime.tolerances import SUM_ROUNDING

_PANEL_NODES = 10
# Beyond the reach, in octaves: how far the tail is summed, and how far it is tested.
_TAIL, _TESTED_TAIL = 56, 50
_TESTS_PER_OCTAVE = 6
_MOST_NODES = 160


class SumRule(NamedTuple):
    nodes: Array
    weights: Array

    error: float
    """About the most by which it gets the Fermi function wrong."""


def sum_rule(reach: float, accuracy: float, *, logarithmic: bool = False) -> SumRule:
    """The smallest that is this accurate, or else the best that rounding allows.

    A `logarithmic` G falls off as log(y)/y² only, which takes more nodes.
    """
    rules = _rules(max(math.ceil(math.log2(max(reach, 1.0))), 1), 1 if logarithmic else 2)
    best = min(rules, key=lambda rule: rule.error)
    return next((rule for rule in rules if rule.error <= accuracy), best)


@cache
def _rules(octaves: int, decay: int) -> list[SumRule]:
    """Galerkin projections of the sum, in the variable t = 1/(y + 1), on ever more functions."""
    y, weights = _every_frequency(octaves + _TAIL)
    t = 1 / (y + 1)
    start = np.sqrt(weights) * t
    z, importance = _tests(octaves, decay)
    exact = _tested(t, start**2, z)
    basis = start[None] / np.linalg.norm(start)
    rules: list[SumRule] = []
    while len(basis) < _MOST_NODES:
        # Singular values keep the small t accurate, which the eigenvalues that they square do not.
        vectors, roots, _ = np.linalg.svd(basis * np.sqrt(t), full_matrices=False)
        places, shares = roots**2, (basis @ start @ vectors) ** 2
        errors = np.abs(_tested(places, shares, z) - exact) * importance
        rules.append(SumRule(1 / places - 1, shares / places**2, float(errors.max())))
        if rules[-1].error < SUM_ROUNDING or len(rules) > 6 + np.argmin([x.error for x in rules]):
            break
        worst = z[errors.argmax()]
        new = basis[-1] / (1 + (worst - 1) * t)
        for part in (new.real, new.imag) if worst.imag else (new.real,):
            for _ in range(2):
                part -= basis @ part @ basis
            basis = np.vstack((basis, part / np.linalg.norm(part)))
    return rules


def _tests(octaves: int, decay: int) -> tuple[Array, Array]:
    """Values of z, and how much each counts: real energies within the reach, and the tail."""
    steps = np.arange(-2 * _TESTS_PER_OCTAVE, octaves * _TESTS_PER_OCTAVE + 1)
    energies = 2.0 ** (steps / _TESTS_PER_OCTAVE)
    beyond = 2.0 ** np.arange(0, _TESTED_TAIL / decay, 0.5)
    z = np.concatenate(([0], 1j * energies, 2.0**octaves * beyond))
    return z, np.concatenate((np.ones(len(energies) + 1), beyond**-decay))


def _tested(t: Array, shares: Array, z: Array) -> Array:
    """The sum of 1/(y + z) − 1/(y + 1), for each z."""
    sums: Array = (1 - z) * (shares @ (1 / (1 + np.outer(t, z - 1))))
    return sums


def _every_frequency(octaves: int) -> tuple[Array, Array]:
    """The first terms of the sum, and a Gauss rule for the terms of each further octave."""
    first = 4
    nodes, weights = [np.arange(2**first) + 0.5], [np.ones(2**first)]
    order = np.arange(1.0, _PANEL_NODES)
    for size in 2.0 ** np.arange(first, octaves):
        # The recurrence of the polynomials that are orthogonal on equally spaced points.
        steps = order * np.sqrt((1 - (order / size) ** 2) / (4 * order**2 - 1)) / 2
        places, vectors = eigh_tridiagonal(np.zeros(_PANEL_NODES), steps)
        nodes.append(size * (1.5 + places))
        weights.append(size * vectors[0] ** 2)
    return np.concatenate(nodes), np.concatenate(weights)
