"""Bundles of small sectors, strong pumps, and the warnings and refusals of models with baths."""

import math
import warnings

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import ermea
from ermea.runtime import solver
from ermea.runtime.linear.pumped import SparseSolver
from ermea.symbolic import Dagger, b, c, n, spin

V = sympy.Symbol("V")


def two_leads(left, right, band=None, beta=20.0):
    band = band or ermea.Chain(6.0)
    return [ermea.Lead("L", left, band, V / 2, beta), ermea.Lead("R", right, band, -V / 2, beta)]


def maser(bath):
    a = b("cavity", levels=16)
    emission = 0.004j * Dagger(c(1)) * c(0) * Dagger(a)
    H = 0.25 * (n(0) - n(1)) + 4 * n(0) * n(1) + 0.501 * Dagger(a) * a + emission + Dagger(emission)
    baths = {
        "pump": ermea.Collapse("loss", a, 0.003),
        "thermal": ermea.Bosons("loss", [a], ermea.Ohmic(1e-3, 5.0), 9.0),
        "secular": ermea.Bosons("loss", [a], ermea.Ohmic(1e-3, 5.0), 9.0, equation="davies"),
    }
    return ermea.Model(H, two_leads([0.15 * c(0)], [0.15 * c(1)]), baths=[baths[bath]]), a


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize(
    ("bath", "equation", "options"),
    [
        ("thermal", "crb", {}),
        ("pump", "k0", {}),
        ("thermal", "k1", {"threshold": 4.0}),
        ("thermal", "davies", {"threshold": math.inf}),
        ("secular", "perlind", {"threshold": math.inf}),
    ],
)
def test_bundles_change_nothing(bath, equation, options, monkeypatch):
    model, a = maser(bath)
    bundled = ermea.solve(model, equation, {"V": 0.6}, **options)
    monkeypatch.setattr(solver, "with_fewer_sectors", lambda problem: problem)
    plain = ermea.solve(model, equation, {"V": 0.6}, **options)
    assert bundled._outcome.problem.modulus
    assert bundled.charges == ("c(0) + c(1)", "c(0) + b('cavity')")
    assert (bundled.dimension, list(bundled.sigma)) == (plain.dimension, list(plain.sigma))
    assert bundled.history[-1].dimension == plain.dimension
    for sector, sigma in plain.sigma.items():
        assert_allclose(bundled.sigma[sector], sigma, rtol=1e-7, atol=1e-12)
    for name in ("current", "energy_current", "noise"):
        assert getattr(bundled, name) == pytest.approx(getattr(plain, name), rel=1e-8, abs=0)
    if equation == "davies":
        assert bundled.conductance() == pytest.approx(plain.conductance(), rel=1e-5, abs=0)
    assert bundled.expect(Dagger(a) * a) == pytest.approx(plain.expect(Dagger(a) * a), rel=1e-8)
    assert_allclose(bundled.generator.sparse().toarray(), plain.generator.sparse().toarray())


@pytest.mark.parametrize("equation", ["perlind", "k0"])
def test_a_cavity_that_decays_as_fast_as_it_is_driven(equation):
    a = b(0, levels=95)
    H = 0.3 * Dagger(a) * a + 2j * (Dagger(a) - a)
    state = ermea.solve(ermea.Model(H, baths=[ermea.Collapse("loss", a, 1.0)]), equation)
    assert isinstance(state._solution.solver, SparseSolver)
    assert state.expect(a) == pytest.approx(2 / (0.5 + 0.3j), rel=1e-9)
    assert state.purity == pytest.approx(1, rel=1e-9)


def test_a_pump_holds_the_state_that_costs_most():
    S = spin(0, s=40)
    baths = [ermea.Collapse("up", S.plus, 2e-6), ermea.Collapse("down", S.minus, 1e-6)]
    state = ermea.solve(ermea.Model(S.z + 0.01 * S.z**2, baths=baths), "davies")
    assert state.expect(S.z) == pytest.approx(39, rel=1e-9)


def thermal_oscillator(levels):
    a = b("{x}", levels=levels)
    bath = ermea.Bosons("bath", [a], ermea.Ohmic(1e-3, 9.0), beta=1.0)
    return ermea.Model(Dagger(a) * a, baths=[bath]), Dagger(a) * a


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_cut_that_matters_is_warned_of(rtol):
    verdicts = []
    for levels in range(2, 24, 3):
        model, quanta = thermal_oscillator(levels)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ermea.CutoffWarning)
            state = ermea.solve(model, "davies", rtol=rtol)
        error = abs(state.expect(quanta) * math.expm1(1) - 1)
        verdicts.append(bool(state.warnings))
        assert error > rtol / 10 if state.warnings else error < 2 * rtol
    assert verdicts[0]
    assert not verdicts[-1]


def test_the_warning_names_the_oscillator():
    with pytest.warns(ermea.CutoffWarning, match=r"b\('\{x\}'\) holds a weight of 0.09.* 3 levels"):
        ermea.solve(thermal_oscillator(3)[0], "davies")


def test_a_cut_in_the_rare_states_that_carry_a_blockade_current():
    def state(levels):
        a = b(0, levels=levels)
        H = 2.4 * n(0) + 0.2 * Dagger(a) * a + 0.6 * n(0) * (a + Dagger(a))
        bath = ermea.Bosons("bath", [a + Dagger(a)], ermea.Ohmic(1e-5, 1.0), 60.0)
        model = ermea.Model(H, two_leads([0.01 * c(0)], [0.01 * c(0)], beta=60.0), baths=[bath])
        return ermea.solve(model, "davies", {"V": 0.3})

    with pytest.warns(ermea.CutoffWarning):
        few = state(14)
    assert few.particles < 1e-10
    assert few.current["L"] < 0.5 * state(60).current["L"]


def double_dot(band):
    H = 0.1 * n(0) + 0.05 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0))
    leads = two_leads([0.02 * c(0)], [0.03 * c(1)], band)
    return ermea.Model(H, leads, constraints=[ermea.AtMost(n(0) + n(1), 1)])


def test_a_wide_band_is_refused_where_its_constant_does_not_cancel():
    model, bias = double_dot(ermea.WideBand(1.0)), {"V": 1.0}
    with pytest.raises(ValueError, match=r"lead 'L'.*WideBand diverges.*constraint"):
        ermea.solve(model, "crb", bias)
    wide, narrower = (
        ermea.solve(x, "crb", bias, lamb_shift=False).current["L"]
        for x in (model, double_dot(ermea.Lorentzian(1e5, 1.0)))
    )
    assert wide == pytest.approx(narrower, rel=1e-9)
    with pytest.raises(ValueError, match="virtual_threshold"):
        ermea.solve(ermea.Model(model.hamiltonian, model.leads), "crb", bias, virtual_threshold=5)


def test_a_wide_band_that_shifts_whole_sectors_is_taken():
    H = 0.1 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)) + 0.05 * n(0)
    channels, limit = [0.02 * c(0), 0.02 * c(1)], [ermea.AtMost(n(0) + n(1), 1)]
    wide, flat = (
        ermea.solve(
            ermea.Model(H, two_leads(channels, channels, band), constraints=limit),
            "crb",
            {"V": 0.3},
        )
        for band in (ermea.WideBand(1.0), ermea.Lorentzian(1e6, 1.0))
    )
    assert wide.current["L"] == pytest.approx(flat.current["L"], rel=1e-8)


def test_a_sub_ohmic_bath_at_a_frequency_that_is_zero_but_for_rounding():
    A, B = spin(0, s=sympy.S.Half), spin(1, s=sympy.S.Half)
    bath = ermea.Bosons("slow", [A.plus * B.minus], ermea.Ohmic(1e-3, 1.0, power=0.5), 1.0)
    baths = [bath, ermea.Collapse("loss", A.minus, 1e-3)]
    with pytest.raises(ValueError, match="'slow' is sub-Ohmic"):
        ermea.solve(ermea.Model((0.1 + 0.2) * A.z + 0.3 * B.z, baths=baths), "davies")


def test_a_charge_that_no_jump_changes():
    S = spin(0, s=1)
    model = ermea.Model(S.z, baths=[ermea.Collapse("dephasing", S.z, 0.01)])
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="conserve some charge"):
        assert ermea.solve(model, "perlind").expect(S.z) == pytest.approx(-1)


def test_a_bath_that_is_switched_off_changes_nothing():
    H, rate = 0.1 * n(0) + 0.05 * (Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)), sympy.Symbol("rate")
    leads = two_leads([0.1 * c(0)], [0.1 * c(1)])
    baths = [
        ermea.Collapse("dephasing", n(0), rate),
        ermea.Bosons("phonons", [n(1)], ermea.Ohmic(rate, 1.0, power=0.5), 5.0),
    ]
    off = ermea.solve(ermea.Model(H, leads, baths), "k1", {"V": 0.4, "rate": 0})
    plain = ermea.solve(ermea.Model(H, leads), "k1", {"V": 0.4})
    assert off.current == pytest.approx(plain.current, rel=1e-12)
    assert np.array_equal([off.heat_current["dephasing"], off.heat_current["phonons"]], [0, 0])


def test_a_lamb_shift_that_scrambles_the_high_levels():
    def state(levels):
        a = b(0, levels=levels)
        H = n(0) + (0.2 + 0.02 * n(0)) * Dagger(a) * a + 0.24 * n(0) * (a + Dagger(a))
        bath = ermea.Bosons("bath", [a + Dagger(a)], ermea.Ohmic(5e-3, 4.0), 40.0)
        model = ermea.Model(H, two_leads([0.05 * c(0)], [0.05 * c(0)], beta=40.0), baths=[bath])
        return ermea.solve(model, "perlind", {"V": 0.4}, threshold=math.inf)

    many, few = state(65), state(28)
    assert not many._solution.solver.exact
    assert few._solution.solver.exact
    assert many.current == pytest.approx(few.current, rel=1e-6, abs=0)


def test_energy_currents_that_cancel_magnify_the_residual_of_iterated_states():
    a = b(0, levels=160)
    H = 9 * n(0) + Dagger(a) * a + 3 * n(0) * (a + Dagger(a))
    leads = two_leads([0.002 * c(0)], [0.002 * c(0)], ermea.WideBand(1.0), beta=15.0)
    model = ermea.Model(
        H, leads, [ermea.Bosons("b", [a + Dagger(a)], ermea.Ohmic(1e-10, 5.0), 15.0)]
    )
    state = ermea.solve(model, "perlind", {"V": 3.0}, window=0.1, spectrum="krylov", rtol=1e-4)
    # By symmetry, both leads bring in the same power.
    left, right = (state.energy_current[lead] for lead in "LR")
    assert abs(left - right) / abs(left + right) <= state.error


def test_both_leads_have_one_noise_where_the_preconditioner_is_all_but_exact():
    a = b(0, levels=22)
    x = a + Dagger(a)
    H = 0.883021081691475 * n(0) + Dagger(a) * a + 0.56188949014298 * n(0) * x
    bands = (
        ermea.Chain(4.0508014694087706),
        ermea.Lorentzian(5.003404823311782, 1, -0.8061558506221473),
    )
    leads = [
        ermea.Lead("L", [0.03 * c(0)], bands[0], 1.07866268585017, math.inf),
        ermea.Lead("R", [0.03 * c(0)], bands[1], -0.220539452244070, math.inf),
    ]
    bath = ermea.Bosons("B", [x], ermea.DampedMode(0.03, 1.6393920938985298, 0.7), math.inf, "k2")
    noise = ermea.solve(ermea.Model(H, leads, [bath]), "perlind", lamb_shift=False).noise
    assert noise["L"] == pytest.approx(noise["R"], rel=1e-8)


def test_a_barrier_that_is_crossed_too_rarely_is_warned_of():
    def magnet(s):
        S = spin(0, s=s)
        bath = ermea.Bosons("B", [0.1 * S.y], ermea.Ohmic(1e-3, 3.0), 17.0)
        model = ermea.Model((0.02 * S.z - 0.3 * S.z**2) / s, baths=[bath])
        return ermea.solve(model, "davies", lamb_shift=False).expect(S.z)

    m = np.arange(-100, 101)
    weights = np.exp(-17 * (0.02 * m - 0.3 * m**2) / 100)
    assert magnet(100) == pytest.approx(weights @ m / weights.sum(), rel=1e-8)
    with pytest.warns(ermea.SeveralSteadyStatesWarning, match="barrier"):
        assert magnet(127) == pytest.approx(-127, rel=1e-5)


def test_a_blockade_current_relaxes_to_the_steady_one():
    a = b(0, levels=60)
    H = 2 * n(0) + Dagger(a) * a + n(0) * (a + Dagger(a))
    leads = two_leads([0.02 * c(0)], [0.02 * c(0)], ermea.WideBand(1.0), beta=25.0)
    model = ermea.Model(
        H, leads, [ermea.Bosons("B", [a + Dagger(a)], ermea.Ohmic(1e-3, 5.0), 25.0)]
    )
    run = ermea.evolve(model, "davies", [0, 3e4], {"V": 0.4}, initial="thermal")
    steady = ermea.solve(model, "davies", {"V": 0.4}).current["L"]
    assert run.dimension < 120
    assert run.current["L"][-1] == pytest.approx(steady, rel=1e-4, abs=0)


def test_rounding_in_a_matrix_element_is_no_transition():
    A, B = spin(0, s=sympy.S.Half), spin(1, s=sympy.S.Half)
    # Two close levels, on which the coupling has no diagonal element: it is odd under a swap.
    H = A.x + B.x + 0.3 * (A.z + B.z) + 1e-7 * (A.x * B.x + A.y * B.y + A.z * B.z)
    slow = ermea.Bosons("slow", [A.z - B.z], ermea.Ohmic(1e-14, 1.0, power=0.8), 1.0)
    state = ermea.solve(ermea.Model(H, baths=[slow]), "davies")
    field = math.hypot(1, 0.3)
    assert state.expect(A.x) == pytest.approx(-math.tanh(field / 2) / 2 / field, rel=1e-6)
