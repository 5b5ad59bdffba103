"""Time evolution with oscillators, spins, pairing, constraints and baths."""

import math

import numpy as np
import pytest
import sympy
from mixed_models import mixed_model, operator_of
from plain_operators import term
from plain_solver import EQUATIONS, PlainSolver
from random_mixtures import MIXED_FAMILIES, lift, lower, random_mixture
from scipy.linalg import expm

import ermea
from ermea.runtime.evolution import propagation
from ermea.symbolic import Dagger, b, c, n, spin

any_warning = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
TIMES = np.array([0.0, 3.0, 40.0])
S = spin(0, s=sympy.Rational(1, 2))


def random_words(description, rng, ladders):
    modes = [("c", k) for k in range(description["fermions"])]
    modes += [("b", k) for k in range(len(description["oscillators"]))]
    modes += [("S", k) for k in range(len(description["spins"]))]
    factors = [ladder(mode) for mode in modes for ladder in ladders]
    factors += [("Sz", k) for kind, k in modes if kind == "S"]
    words = [[factors[k] for k in rng.integers(len(factors), size=m)] for m in (0, *[1, 2, 3] * 4)]
    return [term(complex(*rng.normal(size=2)), *word) for word in words]


def check_against_exponential(description, equation, times):
    plain, rng = PlainSolver(description, equation, odd=True), np.random.default_rng(0)
    initial = random_words(description, rng, [lift])
    vector = plain.basis.conj().T @ plain.space.matrix(initial)[:, 0]
    exact = plain.evolve(np.outer(vector, vector.conj()) / np.vdot(vector, vector), times)
    options = {"initial": operator_of(description, initial), "threshold": np.inf}
    run = ermea.evolve(mixed_model(description), equation, times, **options)
    probe = random_words(description, rng, [lift, lower])
    means = run.expect(operator_of(description, probe))
    assert means == pytest.approx([x.expect(probe) for x in exact], abs=1e-7)
    assert run.purity == pytest.approx([x.purity for x in exact], abs=1e-7)
    assert run.particles == pytest.approx([x.particles for x in exact], abs=1e-7)
    for kind in ("current", "heat_current"):
        for name, values in getattr(run, kind).items():
            assert values == pytest.approx([getattr(x, kind)[name] for x in exact], abs=1e-8)


@any_warning
@pytest.mark.parametrize("seed", [*range(6), *range(7, 14)])
def test_random_models_from_any_polynomial(seed):
    description = random_mixture(seed, MIXED_FAMILIES[seed // 5], (6, 12))
    check_against_exponential(description, EQUATIONS[seed % 6], TIMES)


@any_warning
@pytest.mark.parametrize("equation", ["k0", "crb"])
def test_three_equations_at_once_by_steps(equation, monkeypatch):
    monkeypatch.setattr(propagation, "DENSE_LIMIT", 0)
    monkeypatch.setattr(propagation, "FEW_ELEMENTS", 0)
    description = random_mixture(1, "inverted", (4, 8))
    description["leads"][0]["equation"], description["baths"][0]["equation"] = "k1", "davies"
    check_against_exponential(description, equation, TIMES / 10)


def test_a_shift_that_diverges_only_on_a_coherence_is_refused():
    model = ermea.Model(S.z, baths=[ermea.Bosons("light", [S.minus], ermea.Ohmic(1e-3, 5.0), 2.0)])
    with pytest.raises(ValueError, match=r"'k0' needs .* at the energy 0, where it diverges"):
        ermea.evolve(model, "k0", TIMES, initial=1 + S.plus).expect(S.x)


def test_a_damped_rabi_oscillation():
    """Torrey's solution, on resonance."""
    drive, rate, times = 1.0, 0.2, np.linspace(0, 20, 21)
    model = ermea.Model(drive * S.x, baths=[ermea.Collapse("decay", S.minus, rate)])
    run = ermea.evolve(model, "perlind", times, initial=1)
    turn = math.sqrt(drive**2 - rate**2 / 16)
    swing = np.cos(turn * times) + 0.75 * rate / turn * np.sin(turn * times)
    excited = drive**2 / (2 * drive**2 + rate**2) * (1 - np.exp(-0.75 * rate * times) * swing)
    assert run.expect(S.z) + 0.5 == pytest.approx(excited, abs=1e-10)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_ramsey_fringes(equation):
    baths = [ermea.Collapse("decay", S.minus, 0.02), ermea.Collapse("noise", S.z, 0.06)]
    times = np.linspace(0, 50, 11)
    run = ermea.evolve(ermea.Model(0.7 * S.z, baths=baths), equation, times, initial=1 + S.plus)
    assert run.expect(S.plus) == pytest.approx(np.exp((0.7j - 0.04) * times) / 2, abs=1e-10)


def coherent(a, alpha, levels):
    return sum(alpha**k / math.factorial(k) * Dagger(a) ** k for k in range(levels))


@pytest.mark.parametrize("equation", ["k0", "crb", "davies"])
def test_a_coherent_state_decays_and_stays_pure(equation):
    a, times = b(0, levels=16), np.linspace(0, 30, 7)
    model = ermea.Model(1.3 * Dagger(a) * a, baths=[ermea.Collapse("loss", a, 0.1)])
    run = ermea.evolve(model, equation, times, initial=coherent(a, 0.9j, 16))
    assert run.expect(a) == pytest.approx(0.9j * np.exp((-1.3j - 0.05) * times), abs=1e-7)
    assert run.purity == pytest.approx(1, abs=1e-7)


def test_a_jaynes_cummings_revival_as_in_qutip():
    import qutip

    levels, times = 26, np.linspace(0, 20, 41)
    a = b(0, levels=levels)
    H = 2 * (Dagger(a) * a + S.z) + Dagger(a) * S.minus + a * S.plus
    model = ermea.Model(H, baths=[ermea.Collapse("loss", a, 0.002)])
    run = ermea.evolve(model, "perlind", times, initial=coherent(a, 2.2, levels) * S.plus)
    light = qutip.destroy(levels) & qutip.qeye(2)
    z, minus = (qutip.qeye(levels) & qutip.jmat(0.5, x) for x in "z-")
    exact = qutip.mesolve(
        2 * (light.dag() * light + z) + light.dag() * minus + light * minus.dag(),
        qutip.coherent(levels, 2.2, method="analytic").unit() & qutip.basis(2, 0),
        times,
        [0.002**0.5 * light],
        e_ops=[z, light],
        options={"atol": 1e-11, "rtol": 1e-9},
    ).expect
    assert run.expect(S.z) == pytest.approx(exact[0], abs=2e-6)
    assert run.expect(a) == pytest.approx(exact[1], abs=1e-4)
    assert np.abs(exact[0][10:14]).max() < 0.03 < 0.15 < np.abs(exact[0][26:34]).max()


PAIR = c("down") * c("up")


def paired_dot(level=0.0, beta=2.0):
    lead = ermea.Lead("N", [0.05 * c("up"), 0.05 * c("down")], ermea.WideBand(1.0), 0.3, beta)
    return ermea.Model(level * (n("up") + n("down")) + 0.4 * (PAIR + Dagger(PAIR)), [lead])


@pytest.mark.parametrize("equation", ["k1", "crb", "perlind"])
def test_an_andreev_oscillation(equation):
    """At infinite temperature, the lead only damps it."""
    times = np.linspace(0, 30, 16)
    run = ermea.evolve(paired_dot(beta=0.0), equation, times, initial=1)
    rate = 2 * np.pi * 0.05**2
    assert run.particles == pytest.approx(1 - np.cos(0.8 * times) * np.exp(-rate * times))
    assert run.current["N"] == pytest.approx(rate * (1 - run.particles), abs=1e-12)


@any_warning
def test_the_number_of_fermions_oscillates_under_a_secular_equation():
    run = ermea.evolve(paired_dot(beta=0.0), "davies", TIMES, initial=1)
    assert run.particles == pytest.approx(1 - np.cos(0.8 * TIMES) * np.exp(-np.pi * TIMES / 200))


@pytest.mark.parametrize(
    ("initial", "mu"), [("thermal", 0.0), (ermea.Thermal(2.0, 0.6), 0.6), (ermea.Thermal(2.0), 0.0)]
)
def test_a_thermal_state_with_pairing(initial, mu):
    run = ermea.evolve(paired_dot(level=0.2), "crb", [0.0], initial=initial)
    even = expm(-2.0 * np.array([[0, 0.4], [0.4, 2 * (0.2 - mu)]]))
    odd = 2 * np.exp(-2.0 * (0.2 - mu))
    assert run.particles[0] == pytest.approx((2 * even[1, 1] + odd) / (np.trace(even) + odd))
    assert run.expect(PAIR)[0] == pytest.approx(even[0, 1] / (np.trace(even) + odd))


def test_only_reservoirs_with_a_temperature_make_a_thermal_state():
    pump = ermea.Collapse("pump", S.plus, 0.1)
    bath = ermea.Bosons("bath", [S.x], ermea.Ohmic(1e-3, 5.0), beta=2.0)
    run = ermea.evolve(ermea.Model(S.z, baths=[pump, bath]), "crb", [0.0], initial="thermal")
    assert run.expect(S.z)[0] == pytest.approx(-np.tanh(1.0) / 2)
    with pytest.raises(ValueError, match="no bath has a temperature"):
        ermea.evolve(ermea.Model(S.z, baths=[pump]), "crb", [0.0], initial="thermal")


def cavity(levels, drive=0.0, pump=0.01):
    a = b("light", levels=levels)
    baths = [ermea.Collapse("loss", a, 0.1), ermea.Collapse("pump", Dagger(a), pump)]
    return a, ermea.Model(Dagger(a) * a + drive * (a + Dagger(a)), baths=baths)


@pytest.mark.parametrize("levels", [12, 20])
def test_a_quench_to_other_charges_and_levels(levels):
    before = ermea.solve(cavity(16, drive=0.3)[1], "perlind")
    a, after = cavity(levels)
    means = ermea.evolve(after, "perlind", TIMES, initial=before).expect(a)
    assert means == pytest.approx(-0.3 / (1 - 0.045j) * np.exp((-1j - 0.045) * TIMES), abs=1e-6)


def test_a_quench_says_what_a_cut_removes():
    before, (a, after) = ermea.solve(cavity(12)[1], "crb"), cavity(2)
    with pytest.warns(ermea.CutoffWarning) as caught:
        run = ermea.evolve(after, "crb", [0.0], initial=before)
    assert "0.01 of the initial state lies above the 2 levels" in str(caught[0].message)
    assert run.expect(Dagger(a) * a)[0] == pytest.approx(1 / 11)


def test_a_polynomial_says_what_a_cut_removes():
    a, model = cavity(3)
    with pytest.warns(ermea.CutoffWarning, match="0.86 of the initial state lies above the 3"):
        run = ermea.evolve(model, "crb", [0.0], initial=1 + Dagger(a) ** 3)
    assert run.expect(Dagger(a) * a)[0] == 0
    with pytest.raises(ValueError, match="the initial state lies above the 3 levels"):
        ermea.evolve(model, "crb", [0.0], initial=Dagger(a) ** 4)


def test_a_quench_needs_spins_of_the_same_length():
    def decaying(length):
        own = spin(0, s=length)
        return ermea.Model(own.z, baths=[ermea.Collapse("decay", own.minus, 0.1)])

    with pytest.raises(ValueError, match=r"spin\(0\) has s = 1 in the initial"):
        ermea.evolve(decaying(2), "crb", [0.0], initial=ermea.solve(decaying(1), "crb"))


def single_occupancy(band):
    lead = ermea.Lead("L", [0.05 * c("up"), 0.05 * c("down")], band, 0.3, 2.0)
    constraint = ermea.AtMost(n("up") + n("down"), 1)
    return ermea.Model(0.1 * n("up") - 0.1 * n("down"), [lead], constraints=[constraint])


def test_what_a_constraint_removes_is_reported():
    model = single_occupancy(ermea.Flat(20, 1))
    with pytest.warns(ermea.ErmeaWarning, match="0.8 of the initial state breaks a constraint"):
        run = ermea.evolve(model, "crb", [0.0], initial=Dagger(c("up") + 2 * PAIR))
    assert run.expect(n("up"))[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="the initial state breaks a constraint"):
        ermea.evolve(model, "crb", [0.0], initial=Dagger(PAIR))
    free = ermea.solve(ermea.Model(model.hamiltonian, model.leads), "crb")
    with pytest.warns(ermea.ErmeaWarning, match="breaks a constraint"):
        run = ermea.evolve(model, "crb", [0.0], initial=free)
    weights = np.exp([0, 0.4, 0.8])
    assert run.expect(n("up"))[0] == pytest.approx(weights[1] / weights.sum())


def test_a_wide_band_turns_only_the_coherences_on_which_its_constant_cancels():
    wide, broad = map(single_occupancy, (ermea.WideBand(1.0), ermea.Flat(1e7, 1.0)))
    flip, both = Dagger(c("up")) * c("down"), Dagger(c("up") + c("down"))
    means = [ermea.evolve(x, "crb", TIMES, initial=both).expect(flip) for x in (wide, broad)]
    assert means[0] == pytest.approx(means[1], abs=1e-6)
    with pytest.raises(ValueError, match=r"lead 'L'.*WideBand.*coherences"):
        ermea.evolve(wide, "crb", TIMES, initial=1 + both).expect(c("up"))


def test_a_pump_raises_the_threshold_as_far_as_it_fills():
    modes = [b(0, levels=60), b(1, levels=20)]
    baths = [ermea.Collapse(f"loss {k}", a, 0.1) for k, a in enumerate(modes)]
    baths.append(ermea.Collapse("pump", Dagger(modes[0]), 0.15))
    H = Dagger(modes[0]) * modes[0] + 7.3 * Dagger(modes[1]) * modes[1]
    times = np.linspace(0, 8, 5)
    run = ermea.evolve(ermea.Model(H, baths=baths), "crb", times)
    assert run.expect(H) == pytest.approx(3 * np.expm1(0.05 * times), rel=1e-4)
    assert run.dimension < 400


def test_a_top_level_that_fills_only_for_a_moment_warns():
    _, model = cavity(8, drive=0.4, pump=0.0)
    with pytest.warns(ermea.CutoffWarning, match=r"top level of b\('light'\)"):
        ermea.evolve(model, "perlind", [0, 3, *np.linspace(200, 300, 200)], initial=1)
