"""Closed forms with oscillators, spins, pairing and baths, against textbooks and the solver."""

import math

import pytest
import sympy
from sympy import pi

import ermea
from ermea import AtMost, Bosons, Collapse, Lead
from ermea.density_formulas import formula_of
from ermea.generated import k0
from ermea.symbolic import Dagger, Variant, b, c, majoranas, n, rate, spin, w, w1, w2
from ermea.symbolic.closed_form import (
    SmallModel,
    SymbolicBosons,
    SymbolicCollapse,
    SymbolicLead,
    evaluate,
)

S = spin(0, s=0.5)
gap, beta, alpha = sympy.symbols("Delta beta alpha", positive=True)
e, drive, gamma = sympy.symbols("e Omega gamma")
left, right = sympy.symbols("Gamma_L Gamma_R", positive=True)
PAIRING = c("up") * c("down") + Dagger(c("up") * c("down"))
SPINS = [c("up"), c("down")]


def same(first, second):
    return sympy.cancel(first - second) == 0


@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind"])
def test_resonance_fluorescence(equation):
    model = SmallModel(e * S.z + drive * S.x, [], equation, baths=[Collapse("out", S.minus, gamma)])
    assert same(model.expect(S.plus * S.minus), drive**2 / (4 * e**2 + gamma**2 + 2 * drive**2))
    assert model.energy_current("out") == 0
    values = {e: 0.3, drive: 0.7, gamma: 0.2}
    in_eigenbasis = (model.operator(S.y) * model.steady_state).trace()
    assert evaluate(in_eigenbasis, values) == pytest.approx(evaluate(model.expect(S.y), values))


@pytest.mark.parametrize("equation", ["k0", "crb", "davies"])
@pytest.mark.parametrize("coupling", [2 * S.x, S.minus])
def test_heat_through_a_qubit(equation, coupling):
    baths = [SymbolicBosons(name, [coupling]) for name in "hc"]
    model = SmallModel(gap * S.z, [], equation, baths=baths)
    jh, jc, nh, nc = (sympy.Function(f"{x}_{y}", nonnegative=True)(gap) for x in "Jn" for y in "hc")
    expected = 2 * pi * gap * jh * jc * (nh - nc) / (jh * (2 * nh + 1) + jc * (2 * nc + 1))
    assert same(model.energy_current("h"), expected)
    assert same(model.energy_current("c"), -expected)


@pytest.mark.parametrize("value", [0.4, -0.4])
def test_a_qubit_thermalises_at_either_sign_of_its_gap(value):
    bath = Bosons("B", [S.x], ermea.Ohmic(alpha, 3), beta)
    mean = SmallModel(e * S.z, [], "crb", baths=[bath]).expect(S.z)
    assert evaluate(mean, {e: value, alpha: 0.1, beta: 2}) == pytest.approx(-math.tanh(value) / 2)


def test_pure_dephasing():
    def decay(bath):
        model = SmallModel(gap * S.z, [], "k1", baths=[bath, Collapse("mix", S.x + S.z, 0)])
        return sympy.expand(model.generator[2, 2] + model.generator[3, 3]) / -2

    assert decay(Bosons("B", [2 * S.z], ermea.Ohmic(alpha, 3), beta)) == 4 * pi * alpha / beta
    assert decay(Bosons("B", [2 * S.z], ermea.Ohmic(alpha, 3), math.inf)) == 0
    assert decay(SymbolicBosons("B", [2 * S.z])) == 2 * sympy.Symbol("O0_B", nonnegative=True)
    for power in (0.5, alpha):
        with pytest.raises(ValueError, match="bath 'B' makes a transition at w = 0"):
            decay(Bosons("B", [S.z], ermea.Ohmic(1, 3, power), beta))


def test_a_double_dot_with_dephasing_and_no_double_occupancy():
    hop = drive * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0))
    leads = [SymbolicLead("L", [c(0)], occupation=1), SymbolicLead("R", [c(1)], occupation=0)]
    model = SmallModel(
        e * n(0) + hop,
        leads,
        "crb",
        baths=[SymbolicCollapse("noise", n(0), rate=gamma)],
        constraints=[AtMost(n(0) + n(1), 1)],
    )
    # Stoof and Nazarov's current, with the width of the coherence raised by dephasing.
    width = (right + gamma) / 2
    tunnelling = 2 * drive**2 * width / (e**2 + width**2)
    assert same(model.current("L"), 1 / (1 / left + 2 / right + 1 / tunnelling))


def test_a_dot_between_wide_bands_does_not_feel_dephasing():
    leads = [
        Lead(name, [c(0)], ermea.WideBand(width / (2 * pi)), mu, math.inf)
        for name, width, mu in (("L", left, 1), ("R", right, -1))
    ]
    model = SmallModel(e * n(0), leads, "crb", baths=[Collapse("noise", n(0), gamma)])
    for level, current in ((0.5, 1.2), (1, 0.6), (2, 0)):
        values = {e: level, left: 2, right: 3, gamma: 5}
        assert evaluate(model.current("L"), values) == pytest.approx(current)
        assert evaluate(model.energy_current("R"), values) == pytest.approx(-level * current)


def test_an_andreev_dot_passes_pairs():
    hamiltonian = e * (n("up") + n("down")) + drive * PAIRING
    model = SmallModel(hamiltonian, [SymbolicLead("L", SPINS, occupation=1)], "k0")
    assert same(model.current("L"), 2 * left * drive**2 / (e**2 + drive**2 + left**2 / 4) / 2)
    assert sum(evaluate(x, {e: 1, drive: 2}) for x in model.particles) == pytest.approx(4)


a = b(0, levels=3)
WIDE, LORENTZIAN = ermea.WideBand(0.002), ermea.Lorentzian(2.0, 0.003, 0.4)
MODELS = {
    "andreev": ermea.Model(
        e * (n("up") + n("down")) + 0.7 * n("up") * n("down") + 0.2 * PAIRING,
        [Lead("L", SPINS, LORENTZIAN, 0.5, 4)],
    ),
    "majorana": ermea.Model(
        e * n(0), [Lead("L", [majoranas(0)[0]], WIDE, 0.4, 3), Lead("R", [c(0)], WIDE, 0, 20)]
    ),
    "own equation": ermea.Model(
        e * n(0) + 0.05 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)),
        [Lead("L", [c(0)], WIDE, 0.5, 5), Lead("R", [c(1)], LORENTZIAN, -0.5, 5)],
        [Bosons("B", [n(0) - n(1)], ermea.DrudeLorentz(0.002, 1.0), 3, equation="davies")],
        [AtMost(n(0) + n(1), 1)],
    ),
    "spin 1": ermea.Model(
        e * spin(0, s=1).z + 0.1 * spin(0, s=1).z ** 2,
        baths=[
            Bosons("B", [spin(0, s=1).y], ermea.DampedMode(0.02, 0.5, 0.3), 2),
            Collapse("pump", spin(0, s=1).plus, 0.001),
        ],
    ),
    "cavity": ermea.Model(
        e * Dagger(a) * a + 0.25 * S.z + 0.04 * (a * S.plus + Dagger(a) * S.minus),
        baths=[
            Bosons("B", [a], ermea.Ohmic(0.01, 2.0, 3), math.inf),
            Collapse("pump", S.plus, 0.001),
        ],
        constraints=[AtMost(Dagger(a) * a + S.z, 0.5)],
    ),
}


@pytest.mark.parametrize(
    ("name", "equation"),
    [
        ("andreev", "davies"),
        ("majorana", "k0"),
        ("own equation", "perlind"),
        ("spin 1", "crb"),
        ("cavity", "k1"),
        pytest.param("andreev", "k1", marks=pytest.mark.slow),
        pytest.param("own equation", "davies", marks=pytest.mark.slow),
    ],
)
def test_against_the_solver(name, equation):
    model, values = MODELS[name], {"e": 0.3}
    options = {"baths": model.baths, "constraints": model.constraints, "lamb_shift": False}
    closed = SmallModel(model.hamiltonian, model.leads, equation, **options)
    state = ermea.solve(model, equation, values, lamb_shift=False, threshold=math.inf)
    energy = evaluate(closed.expect(model.hamiltonian), values)
    assert energy == pytest.approx(state.expect(model.hamiltonian), rel=1e-9)
    for method in ("current", "energy_current"):
        for reservoir, expected in getattr(state, method).items():
            found = evaluate(getattr(closed, method)(reservoir), values)
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-15)


@pytest.mark.parametrize(
    "band",
    [
        ermea.Chain(0.6, 0.2),
        ermea.Flat(1.25, 0.3),
        ermea.Lorentzian(2.0, 0.3, 0.4, follows_mu=True),
    ],
)
def test_formulas_of_bands(band):
    for energy in (-2.0, 0.1, 1.25):
        expected = band.dos(energy - 0.5 * band.follows_mu)
        assert evaluate(formula_of(band, sympy.S.Half), {w: energy}) == pytest.approx(expected)


def test_a_shift_that_matters_stays_in_the_result():
    bath = Bosons("B", [S.x], ermea.Ohmic(0.1, 3), 2)
    mean = SmallModel(e * S.z + S.x, [], "k1", baths=[bath]).expect(S.z)
    with pytest.raises(ValueError, match=r"S_B_(in|out)\(.* has no value"):
        evaluate(mean, {e: 0.3})


SLOPED = Variant.canonical("sloped", rate(w1) + rate(w2), (rate(w1) - rate(w2)) / (w1 - w2))


@pytest.mark.parametrize(
    ("hamiltonian", "bath", "message"),
    [
        (S.z, Bosons("B", [S.x], ermea.Tabulated([0, 1, 2], [0, 1, 0]), 1), "Tabulated has no"),
        (S.z, Collapse("C", S.x, 1, equation=k0), "a name or a Variant"),
        (S.z, Collapse("C", S.x, w), "Rename that parameter"),
        (S.z, Bosons("B", [S.x], ermea.Ohmic(1, w), 1), "Rename that parameter"),
        (S.z, SymbolicCollapse("C", S.x, rate=-1), "negative"),
        (S.z, SymbolicLead("L", [c(0)]), "does not belong among the baths"),
        (S.z, SymbolicBosons("B", [c(0)]), "must be even"),
        (S.z, SymbolicBosons("B", [S.x + S.z], equation=SLOPED), "slope of a bosonic rate"),
        (S.z, SymbolicCollapse("C", S.z), "not unique"),
        (0, SymbolicCollapse("C", b(0, levels=17)), "16 states"),
        (0, SymbolicCollapse("C", b(0, levels=10**9)), "16 states"),
        (a + Dagger(a), SymbolicCollapse("C", a), "8 unknowns"),
    ],
)
def test_refusals(hamiltonian, bath, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SmallModel(hamiltonian, [], "k0", baths=[bath]).expect(1)
