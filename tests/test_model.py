"""Models with any system and any reservoir: what they compile to, and what they refuse."""

import json
import pickle
from fractions import Fraction

import pytest
import sympy
from sympy.physics.quantum.boson import BosonOp
from sympy.physics.quantum.pauli import SigmaZ

import ermea
from ermea import AtMost, Bosons, Collapse, Lead, Model
from ermea.codegen import compile_variant
from ermea.generated import davies
from ermea.operators import read_operator
from ermea.runtime.modes import Limit
from ermea.symbolic import Dagger, Variant, b, c, majoranas, n, rate, spin, w1, w2

a, S = b("x", levels=3), spin(0, s=1)
g, kappa, T, V = sympy.symbols("g kappa T V")
BAND, OHMIC = ermea.Flat(5.0, 1.0), ermea.Ohmic(0.01, 2.0)
LEAD, LOSS = Lead("L", [c(0)], BAND, 0, 1), Collapse("loss", a, 0.1)
tau = sympy.Symbol("tau", positive=True)
SCALED = Variant.canonical("scaled", tau * sympy.sqrt(rate(w1) * rate(w2)))


def mixed(levels=3, count=1, equation="davies", power=1, hamiltonian=0):
    a = b("x", levels=levels)
    return Model(
        n(0) * (a + Dagger(a)) + Dagger(a) * a + n(1) * S.z + hamiltonian,
        [Lead("L", [c(0) * (1 + g * (a + Dagger(a))), c(1)], ermea.WideBand(1.0), V, 1 / T)],
        [
            Bosons("phonons", [S.x], ermea.Ohmic(kappa, 2.0, power), 1 / T, equation=equation),
            Collapse("loss", a, kappa**2),
        ],
        [AtMost(n(0) + n(1), count)],
    )


def test_what_a_mixed_model_compiles_to():
    model = mixed()
    compiled = model.compiled
    assert (compiled.format, compiled.labels) == (2, ((0,), (1,), ("x",), (0,)))
    assert compiled.kinds == (("c", 2), ("c", 2), ("b", 3), ("spin", 3))
    assert (compiled.charges.moduli, compiled.charges.particles) == ((0, 0, 2), (1, 1, 0))
    assert compiled.limits == (Limit((0, 1), (1, 1), 1),)
    assert model.parameters == ("T", "V", "g", "kappa")
    assert model.coupling_parameters == ("g", "kappa")
    system = model.bind({"T": 0.5, "V": 1.0, "g": 0.25, "kappa": 3.0})
    assert dict(system.leads[0].channels[0]) == {
        ((), (0,)): 1,
        ((), (2, 0)): 0.25,
        ((2,), (0,)): 0.25,
    }
    phonons, loss = system.baths
    assert (phonons.spectrum, phonons.beta, loss.rate) == (ermea.Ohmic(3.0, 2.0), 2.0, 9.0)
    assert system.equations == {"phonons": davies.KERNEL}
    with pytest.raises(ValueError, match="bath 'phonons': strength"):
        model.bind({"T": 0.5, "V": 1.0, "g": 0.25, "kappa": -3.0})


def test_only_what_the_first_format_holds_has_it():
    assert Model(n(0), [LEAD]).compiled.format == 1
    assert list(Model(n(0), [LEAD]).describe()) == ["hamiltonian", "leads"]
    for model in (
        Model(n(0), [LEAD], [Collapse("dephasing", n(0), 1)]),
        Model(n(0), [LEAD], constraints=[AtMost(n(0), 1)]),
        Model(n(0), [Lead("L", [c(0)], BAND, 0, 1, "k0")]),
        Model(n(0), [Lead("L", [c(0)], ermea.WideBand(1), 0, 1)]),
        Model(n(0) + n(1), [Lead("L", [c(0) * n(1)], BAND, 0, 1)]),
    ):
        assert (model.compiled.format, model.compiled.charges) == (2, None)


def test_the_description_tells_models_apart():
    models = [
        mixed(),
        mixed(levels=4),
        mixed(count=2),
        mixed(equation=None),
        mixed(equation="k0"),
        mixed(power=3),
        Model(0, baths=[Collapse("loss", BosonOp("x"), 1)], constraints=AtMost(Dagger(a) * a, 1)),
        Model(0, baths=[Collapse("loss", spin("x", s=1).minus, 1)]),
        Model(0, baths=[Collapse("loss", a, 1)]),
    ]
    assert len({json.dumps(model.describe()) for model in models}) == len(models)
    assert mixed(equation=davies).describe() == mixed().describe()


@pytest.mark.parametrize(
    "form", [lambda x: x, compile_variant, lambda x: compile_variant(x).KERNEL]
)
def test_an_equation_of_its_own_brings_parameters_and_is_pickled(form):
    model = mixed(equation=form(SCALED))
    assert "tau" in model.parameters
    assert "tau" in model.coupling_parameters
    assert ("tau", "nonnegative") in model.compiled.assumptions
    assert pickle.loads(pickle.dumps(model)).describe() == model.describe()
    assert pickle.loads(pickle.dumps(model.compiled)).source_hash == model.compiled.source_hash


def test_terms_without_an_element_are_left_out_but_keep_their_parameters():
    model = Model(Dagger(a) * a + g * (a**3 + Dagger(a) ** 3), baths=[LOSS])
    assert (model.compiled.terms, model.parameters) == ((((0,), (0,)),), ("g",))
    assert model.compiled.charges.moduli == (0,)


@pytest.mark.parametrize(
    ("occupations", "count", "weights", "most"),
    [
        (2 * Dagger(a) * a - n(0), 2, (-1, 2), 2),
        (a * Dagger(a), 2.0, (1,), 1),
        (S.z, 0, (1,), 1),
        (n(0), 1e300, (1,), 2**61),
        (-S.z, Fraction(1, 2), (-1,), -1),
        (SigmaZ(1) + 1.0 * n(0), 0, (1, 2), 1),
    ],
)
def test_constraints_count_occupations(occupations, count, weights, most):
    hamiltonian = n(0) + Dagger(a) * a + S.z + SigmaZ(1)
    (limit,) = Model(hamiltonian, LEAD, constraints=AtMost(occupations, count)).compiled.limits
    assert (limit.weights, limit.most) == (weights, most)


def test_sizes_come_from_anywhere_in_the_model():
    foreign = BosonOp("x")
    model = Model(Dagger(foreign) * foreign, baths=[LOSS])
    assert model.hamiltonian == Model(Dagger(a) * a, baths=[LOSS]).hamiltonian
    modes = mixed().compiled.modes
    operator = read_operator(foreign * Dagger(foreign) + foreign**3 + 2 * S.z * n(1), modes, {})
    assert dict(zip(operator.terms, operator.coefficients, strict=True)) == {
        ((), ()): 1,
        ((), (2, 2, 2)): 1,
        ((2,), (2,)): 1,
        ((1, 3), (3, 1)): 2,
    }
    for wrong, message in (
        (b("x", levels=5), r"b\('x'\) has two sizes"),
        (SigmaZ(0), r"spin\(0\) has two sizes"),
        (BosonOp("y"), r"no mode b\('y'\)"),
        (c("x"), r"no mode c\('x'\)"),
    ):
        with pytest.raises(ValueError, match=message):
            read_operator(wrong, modes, {})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model(n(0)), "at least one lead or bath"),
        (lambda: Model(n(0), [LOSS]), "bath 'loss' is among the leads: it belongs in `baths=`"),
        (lambda: Model(n(0), baths=[LEAD]), "lead 'L' is among the baths"),
        (lambda: Model(n(0), [LEAD], [AtMost(n(0), 1)]), "`constraints=`"),
        (lambda: Model(n(0), [LEAD], constraints=[n(0)]), "must be ermea.AtMost objects"),
        (lambda: Model(n(0), [LEAD], [Collapse("L", n(0), 1)]), "a lead and a bath are named 'L'"),
        (lambda: Model(0, baths=[LOSS, LOSS]), "two baths are named 'loss'"),
        (lambda: Model(0, baths=[Collapse("one", 1, 1)]), "no modes"),
        (lambda: Model(0, baths=[Collapse("x", BosonOp("x"), 1)]), r"use b\('x', levels=\.\.\.\)"),
        (lambda: Model(0, baths=[LOSS, Collapse("x", b("x", levels=4), 1)]), "two sizes"),
        (lambda: Model(S.z, baths=LOSS, constraints=AtMost(SigmaZ(0), 0)), "two sizes"),
        (lambda: Model(n(0), LEAD, constraints=AtMost(n(1), 0)), r"constraint holds c\(1\)"),
        (lambda: Model(n(0), LEAD, constraints=AtMost(n(0), -1)), "leaves no state"),
        (lambda: Lead("L", [n(0)], BAND, 0, 1), r"lead 'L': .*Dagger\(c\(0\)\)\*c\(0\) is even"),
        (lambda: Lead("L", [a], BAND, 0, 1), "must be odd in fermions"),
        (lambda: Lead("L", [c(0) + a], BAND, 0, 1), r"mixes the term \(1\)\*c\(0\)"),
        (lambda: Lead("L", [Dagger(c(0)) * (1 + a)], BAND, 0, 1), "only adds electrons"),
        (lambda: Lead("L", [c(0)], OHMIC, 0, 1), "band must be"),
        (lambda: Lead("L", [c(0)], BAND, 0, 1, "davis"), "lead 'L': unknown equation"),
        (lambda: Bosons("B", [majoranas(0)[0]], OHMIC, 1), r"bath 'B': .*c\(0\) is odd"),
        (lambda: Bosons("B", [], OHMIC, 1), "has no couplings"),
        (lambda: Bosons("B", [S], OHMIC, 1), "take its x, y, z"),
        (lambda: Bosons("B", [a], BAND, 1), "spectrum must be"),
        (lambda: Bosons("B", [a], OHMIC, -1), "negative temperature"),
        (lambda: Bosons("B", [sympy.nan * a], OHMIC, 1), "bath 'B'"),
        (lambda: Collapse("C", c(0) + 1, 1), "bath 'C': an operator mixes"),
        (lambda: Collapse("C", a, -1), "rate = -1.0 is negative"),
        (lambda: Collapse("C", a, a), "rate must be a number"),
        (lambda: Collapse("C", [a, a], 1), "bath 'C': an operator must be"),
        (lambda: Collapse("C", a, 1, equation=3), "bath 'C': equation must be"),
        (lambda: AtMost(n(0) * n(1), 1), "integer combination"),
        (lambda: AtMost(n(0) / 2, 1), "integer combination"),
        (lambda: AtMost(g * n(0), 1), "integer combination"),
        (lambda: AtMost(S.x, 1), r"spin\(0\).minus"),
        (lambda: AtMost(1e30 * n(0), 1), "weights up to"),
        (lambda: AtMost(1, 1), "needs occupations"),
        (lambda: AtMost(n(0), g), "count of AtMost"),
        (lambda: AtMost(n(0), float("inf")), "count of AtMost"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_mode_that_looks_like_a_typo():
    with pytest.warns(ermea.ErmeaWarning, match=r"bath 'loss' holds b\('x'\)"):
        Model(Dagger(b("y", levels=3)) * b("y", levels=3), baths=[LOSS])
    Model(0, baths=[LOSS])
    Model(n(0), baths=[Collapse("flip", n(0) * S.x, 1)])


def test_display():
    model = mixed()
    assert "leads ['L'], baths ['phonons', 'loss'], 1 constraint," in repr(model)
    for part in (r"\text{Bosons phonons}", r"\kappa^{2}", r"\le 1", "equation davies", r"\mu = V"):
        assert part in model._repr_latex_()
    assert "$" not in Collapse("$x$", a, 1)._repr_latex_()[1:-1]
