"""The flows of particles and energy, against traces of explicit matrices."""

from itertools import product

import pytest
import sympy
from sympy import I, Matrix, cos
from variants import from_left

from ermea.symbolic import nu, rate, shift, w1, w2
from ermea.symbolic.equations import BUILT_IN
from ermea.symbolic.flows import ENERGY, JUMPS

# Two states that L leads to, then three that it leaves, of which two are level.
ENERGIES = [0, 2, 3, 3, 7]
TARGETS, SOURCES = range(2), range(2, 5)
L = Matrix([[0, 0, 1 + I, 2, -I], [0, 0, 3, 1 - 2 * I, 1], *[[0] * 5] * 3])
SIGMA = Matrix(5, 5, lambda b, d: sympy.Symbol(f"sigma_{b}{d}"))
QUANTITIES = {JUMPS: sympy.diag(1, 1, 0, 0, 0), ENERGY: sympy.diag(*ENERGIES)}
VARIANTS = {**BUILT_IN, "memory": from_left(-rate(w1) * cos(nu) - I * w1 * shift(w2 + nu))}


def operator(coefficient):
    """Q_db = Σ_a L*_ad L_ab coefficient."""
    matrix = sympy.zeros(5)
    for a, b, d in product(TARGETS, SOURCES, SOURCES):
        pairs = {w1: (b, a), w2: (d, a), nu: (b, d)}
        gaps = {x: sympy.Integer(ENERGIES[i] - ENERGIES[j]) for x, (i, j) in pairs.items()}
        matrix[d, b] += L[a, d].conjugate() * L[a, b] * coefficient.xreplace(gaps)
    return matrix


@pytest.mark.parametrize("name", VARIANTS)
def test_a_flow_is_the_change_of_its_quantity(name):
    jump, left, right = VARIANTS[name].normal_form
    change = (VARIANTS[name].matrix(ENERGIES, L) * SIGMA.vec()).reshape(5, 5).T
    for flow, quantity in QUANTITIES.items():
        whole = operator(flow.jump_weight * jump + flow.loss_weight * (left - right))
        half = operator(flow.jump_weight * jump / 2 + flow.loss_weight * left)
        expected = (quantity * change).trace().expand()
        assert expected != 0
        assert (whole * SIGMA).trace().expand() == expected
        assert (half + half.H - whole).expand() == sympy.zeros(5)


def test_no_lamb_shift_reaches_the_diagonal_of_a_flow():
    assert [flow.loss_weight.subs(w2, w1) for flow in QUANTITIES] == [0, 0]
