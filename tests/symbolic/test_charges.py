"""The conserved charges, against the states that the terms connect."""

import random
from itertools import product

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ermea.symbolic import Dagger, b, c, conserved_groups, majoranas, n, normal_order, spin
from ermea.symbolic.charges import model_space
from ermea.symbolic.constraints import AtMost
from ermea.symbolic.lattice import dot, quotient

a, S, T = b(0, levels=4), spin(0, s=0.5), spin(1, s=1)
up, down = c("up"), c("down")


def plus_adjoint(operator):
    return operator + Dagger(operator)


def found(hamiltonian, *jumps, constraints=()):
    return model_space(normal_order(hamiltonian), list(map(normal_order, jumps)), constraints)[0]


@pytest.mark.parametrize("seed", range(40))
def test_the_quotient_has_the_classes_that_steps_connect(seed):
    rng = random.Random(seed)
    steps = [tuple(rng.choice([-2, -1, 0, 0, 1, 2, 3]) for _ in range(3)) for _ in range(seed % 5)]
    factors = quotient(3, steps)
    box = np.arange(21**3).reshape(21, 21, 21)
    points = np.indices(box.shape).reshape(3, -1).T
    edges = np.zeros((2, 0), int)
    for step in steps:
        inside = ((points + step >= 0) & (points + step < 21)).all(axis=1)
        edges = np.hstack([edges, [box[tuple((points[inside] + x).T)] for x in (0, step)]])
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(box.size,) * 2)
    classes = connected_components(graph, directed=False)[1].reshape(box.shape)

    def charges(point):
        return tuple(f.reduced([dot(f.weights, point)])[0] for f in factors)

    pairs = {(classes[point], charges(point)) for point in product(range(8, 13), repeat=3)}
    assert len(pairs) == len(dict(pairs)) == len({x for _, x in pairs})
    assert [charges(f.unit) for f in factors] == list(map(tuple, np.eye(len(factors))))


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "charges"),
    [
        (plus_adjoint(Dagger(a) * S.minus), [a], {(1, 1): 0}),
        ((a + Dagger(a)) * S.x, [a], {(1, 1): 2}),
        (n(0) * (a + Dagger(a)), [c(0)], {(1, 0): 0}),
        (plus_adjoint(Dagger(c(1)) * c(0) * a), [c(0), a], {(1, 1, 0): 0, (0, 1, 1): 0}),
        (plus_adjoint(Dagger(up) * down * T.minus), [up, down], {(1, 1, 0): 0, (0, 1, 1): 0}),
        (S.x * T.x + S.y * T.y, [S.minus, T.z], {(1, 1): 0}),
        (S.x * T.x + S.y * T.y, [S.x], {(1, 1): 2}),
        (plus_adjoint(up * down), [up, down], {(1, -1): 0}),
        (plus_adjoint(up * down), [up + down], {(1, 1): 2}),
        (n(0), [majoranas(0)[0]], {(1,): 2}),
        (plus_adjoint(a**3), [a], {(1,): 3}),
        (plus_adjoint(a**4) + Dagger(a) * a, [a + a**5], {(1,): 0}),
        (plus_adjoint(a**2 * S.plus), [a], {(1, 2): 0}),
        (plus_adjoint(a * S.minus), [a], {(1, -1): 0}),
        (S.x, [S.minus], {(0,): 1}),
    ],
)
def test_natural_charges(hamiltonian, jumps, charges):
    result = found(hamiltonian, *jumps)
    assert dict(zip(zip(*result.of_mode, strict=True), result.moduli, strict=True)) == charges
    assert result.groups == ()


@pytest.mark.parametrize("seed", range(40))
def test_charges_count_particles_and_parity(seed):
    rng = random.Random(seed)

    def term(fermions):
        factors = [
            *rng.sample([c(k) for k in range(4)], fermions),
            *rng.sample([a, T.plus, 1, 1], 2),
        ]
        return np.prod([rng.choice([x, Dagger(x)]) for x in factors])

    hamiltonian = sum(plus_adjoint(term(2)) for _ in range(seed % 4)) + T.z
    jump = sum(term(1) for _ in range(1 + seed % 3))
    result = found(hamiltonian, jump)
    carried = dict(zip(result.modes, np.array(result.of_mode), strict=True))
    number = {mode: int(isinstance(mode, tuple)) for mode in result.modes}

    def steps(operator, values):
        terms = normal_order(operator)
        return [sum(map(values.get, made)) - sum(map(values.get, gone)) for made, gone in terms]

    def neutral(values):
        return [*steps(hamiltonian, values), *np.diff(steps(jump, values), axis=0)]

    moduli = [modulus or 10**9 for modulus in result.moduli]
    assert not any((step % np.array(moduli)).any() for step in neutral(carried))
    for mode, charges in carried.items():
        assert charges @ result.fermions % 2 == number[mode]
        assert charges @ result.particles == (0 if any(neutral(number)) else number[mode])
    for modulus, in_number, in_parity in zip(*result[3:], strict=True):
        assert modulus * in_number == modulus * in_parity % 2 == 0


def test_fermions_alone_fall_into_groups():
    hopping = sum(plus_adjoint(Dagger(c(0, s)) * c(1, s)) for s in "ud")
    flip = Dagger(c(0, "u")) * c(0, "d")
    result = found(hopping, flip, n(1, "u") - n(0, "d"), c(0, "u"))
    assert tuple(tuple(result.modes[k] for k in x) for x in result.groups) == conserved_groups(
        hopping
    )
    assert len(found(hopping, plus_adjoint(flip)).groups) == 1
    with pytest.raises(ValueError, match="changes the particle number"):
        conserved_groups(plus_adjoint(up * down))
    with pytest.raises(ValueError, match=r"spin\(0\) is none"):
        conserved_groups(S.z)


def test_a_term_that_a_constraint_forbids_costs_no_charge():
    single = AtMost(n("up") + n("down"), 1)
    assert len(found(plus_adjoint(up * down), up, down, constraints=[single]).groups) == 2
