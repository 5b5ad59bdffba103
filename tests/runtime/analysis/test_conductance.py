"""The derivative of the currents by any parameter, against closed forms and mpmath."""

import math
import re
import warnings

import mpmath as mp
import numpy as np
import pytest
import sympy
from models import model_of
from precise_solver import left_current
from random_models import random_model
from scipy.special import expit

import ermea
from ermea.examples import benzene
from ermea.symbolic import Dagger, c, n
from ermea.symbolic.equations import davies

pytestmark = pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
x = sympy.Symbol("x", real=True)
HOP = Dagger(c(0)) * c(1) + Dagger(c(1)) * c(0)


def leads(mus, betas=(1, 1), widths=(1e-3, 1e-3), band=None, channels=None):
    band = band or ermea.Flat(1e3, 1)
    return [
        ermea.Lead(name, [sympy.sqrt(width / (2 * sympy.pi)) * channel], band, mu, beta)
        for name, channel, mu, beta, width in zip(
            "LR", channels or (c(0), c(0)), mus, betas, widths, strict=True
        )
    ]


def slope(model, at, equation="davies", **options):
    return ermea.solve(model, equation, {"x": at}, **options).conductance(x)["L"]


def slope_and_error(state, parameter="x"):
    """The stated error is None without a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = state.conductance(parameter)["L"]
    errors = [float(re.search(r"error of (\S+)\. ", str(w.message))[1]) for w in caught]
    return value, max(errors, default=None)


def bell(y):
    return expit(y) * expit(-y)


@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind", "davies"])
@pytest.mark.parametrize(("bias", "level"), [(5, 2), (0, 1), (10, 30), (0, 200), (20, 0)])
def test_bias_of_a_single_level(equation, bias, level):
    model = ermea.Model(level * n(0), leads((x / 2, -x / 2), widths=(0.01, 0.0025)))
    right = 0.001 * (bell(bias / 2 - level) + bell(bias / 2 + level))
    assert slope(model, bias, equation) == pytest.approx(right, rel=1e-7, abs=0)


def test_gate_in_volts_with_energies_in_joules():
    e, T = 1.602176634e-19, 1.380649e-24
    contacts = leads((T, -T), (1 / T, 1 / T), (T / 100, T / 100), ermea.Flat(e, 1))
    model = ermea.Model((2 * T - 0.3 * e * x) * n(0), contacts)
    assert slope(model, 0.0) == pytest.approx((bell(1) - bell(3)) * 0.3 * e / 200, rel=1e-7, abs=0)


@pytest.mark.parametrize("T", [1, 8.6e-5, 1e20])
@pytest.mark.parametrize(
    "at",
    [0, -1e-16, 1e-300, sympy.Integer(0), sympy.Rational(1, 10**20), np.float32(0), np.int8(0)],
)
def test_temperature_difference(T, at):
    contacts = leads((0, 0), (1 / (T + x), 1 / T), (1e-3 * T,) * 2, ermea.Flat(100 * T, 1))
    with warnings.catch_warnings(action="ignore"):  # The current itself is hardly above rounding.
        state = ermea.solve(ermea.Model(2 * T * n(0), contacts), "davies", {"x": at})
    assert state.conductance(x)["L"] == pytest.approx(1e-3 * bell(2), rel=1e-7)


@pytest.mark.parametrize(
    ("level", "at"),
    [
        (x / 1e20, 10**20),
        (1e16 * x, 1e-16),
        (sympy.log(x), sympy.E),
        (x - 1e6, np.int64(1_000_001)),
        (x**2, np.float32(1)),
        (1 + sympy.sin(2 * sympy.pi * x) / 1000, 0),
        (1 + sympy.tanh(1e9 * x) / 10, 0),
        (x + sympy.sin(1e4 * x) / 1e4, 1),
    ],
)
def test_any_function_of_the_parameter(level, at):
    energy, lever = (float(f.subs(x, at)) for f in (level, level.diff(x)))
    right = 5e-4 * lever * (bell(energy + 1) - bell(energy - 1))
    model = ermea.Model(level * n(0), leads((1, -1)))
    assert slope(model, at) == pytest.approx(right, rel=1e-6, abs=0)


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("detuning", [0, 1, 300])
def test_resonance_far_narrower_than_the_temperature(width, detuning):
    contacts = leads((40, -40), widths=(width, width), channels=(c(0), c(1)))
    model = ermea.Model(x * n(0) + width * HOP + 500 * n(0) * n(1), contacts)
    right = -2 * detuning / (3.25 + detuning**2) ** 2
    found = slope(model, detuning * width, "k1", lamb_shift=False)
    assert found == pytest.approx(right, rel=1e-5, abs=0)


@pytest.mark.parametrize("assumption", ["nonnegative", "nonpositive"])
@pytest.mark.parametrize("at", [0, 1e-16, 1e-7])
def test_a_rate_at_the_edge_of_its_assumption(assumption, at):
    rate, sign = sympy.Symbol("x", **{assumption: True}), 1 if assumption == "nonnegative" else -1
    model = ermea.Model(n(0), leads((1, -1), widths=(1e-3, sign * rate)))
    right = sign * (expit(0) - expit(-2)) / (1 + at / 1e-3) ** 2
    found = ermea.solve(model, "crb", {"x": sign * at}).conductance(rate)
    assert found == pytest.approx({"L": right, "R": -right}, rel=1e-6)


def test_infinite_and_zero_temperature():
    assert slope(ermea.Model(3 * n(0), leads((1, -1), (x, 1))), 0) == pytest.approx(-2.5e-4)
    assert slope(ermea.Model(n(0) / 2, leads((1, -1), (1 / x, 1))), 0) == 0


@pytest.mark.parametrize("beta", [math.inf, 1e12])
@pytest.mark.parametrize("mu", [2, 1 + 1e-6])
def test_the_band_shapes_the_current_at_zero_temperature(beta, mu):
    model = ermea.Model(x * n(0), leads((mu, -2), (beta, beta), (1e-14, 1e-14), ermea.Chain(3)))
    assert slope(model, 1) == pytest.approx(-0.5e-14 / (18 * np.pi * 35**0.5), rel=1e-5, abs=0)


@pytest.mark.parametrize("at", [0, 1e-16, 1])
@pytest.mark.parametrize("unit", [1e-23, 1e20])
def test_parameter_of_the_equation(at, unit):
    a, b = sympy.symbols("x unit", nonnegative=True)
    params = {"x": at * unit, "unit": unit}
    state = ermea.solve(ermea.Model(n(0), leads((1, -1))), davies * sympy.exp(a / b), params)
    assert state.conductance("x")["L"] == pytest.approx(state.current["L"] / unit, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("hamiltonian", "mus", "at"),
    [
        (x * n(0), (1, -1), 0),
        (x * n(0), (1, 1), 0.3),
        (n(0) + x, (1, -1), 1),
        ((1 + x**2) * n(0), (1, -1), 0),
        ((1 + x**3) * n(0), (1, -1), 0),
        (n(0), (x, -x), 40),
        (x * n(0), (1, -1), 1e20),
        (n(0) + 2 * n(1) + 0.3 * HOP + x * n(0) * n(1), (1, 1), 1),
    ],
)
def test_a_derivative_that_vanishes_gives_no_warning(hamiltonian, mus, at):
    assert slope(ermea.Model(hamiltonian, leads(mus)), at) == 0


@pytest.mark.parametrize("depth", range(8, 40, 3))
def test_a_plateau_is_right_or_states_its_error(depth):
    state = ermea.solve(ermea.Model(n(0), leads((1 + x, 1 - x))), "davies", {"x": depth})
    value, error = slope_and_error(state)
    right = 1e-3 * bell(depth)
    assert error is None or depth > 16
    assert abs(value - right) <= (error or (1e-5 * right if depth < 24 else 1e-16))


def split_level(splitting):
    channels = (c(0) + c(1) / 2, c(0) - c(1) / 3)
    H = (1 + splitting) * n(0) + n(1) + 3 * n(0) * n(1)
    return ermea.Model(H, leads((3, -1), channels=channels))


def mirror_broken_by_x():
    bonds = [Dagger(c(1)) * c(i) + Dagger(c(i)) * c(1) for i in (0, 2)]
    H = (1 + x) * n(0) + n(2) + 0.3 * sum(bonds) + 2 * n(1) * (n(0) + n(2))
    return ermea.Model(H, leads((3, -1), channels=(c(1), c(1))))


@pytest.mark.parametrize(
    ("model", "equation", "at", "options"),
    [
        (ermea.Model((1 + abs(x)) * n(0), leads((1, -1))), "crb", 0, {}),
        (ermea.Model(x * n(0), leads((1, -1), (math.inf, 1))), "davies", 1, {}),
        (ermea.Model(x * n(0), leads((1, -1), band=ermea.Flat(2, 1))), "davies", 2, {}),
        (
            ermea.Model(x * n(0), leads((9, -9), band=ermea.Tabulated([-5, 1, 5], [0, 1, 0]))),
            "davies",
            1,
            {},
        ),
        (ermea.Model((x - 1e20) * n(0), leads((1, -1))), "davies", 1e20, {}),
        (split_level(x), "davies", 0, {}),
        (split_level(x), "perlind", 2**-10, {"window": 2**-10}),
        (mirror_broken_by_x(), "perlind", 0, {}),
        (mirror_broken_by_x(), "davies", 0, {}),
    ],
)
def test_a_kink_or_a_jump_warns(model, equation, at, options):
    with warnings.catch_warnings(action="ignore"):
        state = ermea.solve(model, equation, {"x": at}, **options)
    with pytest.warns(ermea.ConvergenceWarning, match="estimated error of .*kink"):
        state.conductance("x")


def test_a_degeneracy_splits_smoothly_if_its_coherence_is_kept():
    amplitude = mp.sqrt(1e-3 / (2 * mp.pi))
    contacts = [
        ((amplitude, amplitude * share), lambda _: 1, mu, 1)
        for share, mu in ((0.5, 3), (-1 / 3, -1))
    ]
    with mp.workdps(40):
        right = mp.diff(lambda y: left_current("k1", (1 + y, 1), 0, 3, contacts), 0, h=1e-15)
    assert slope(split_level(x), 0, "k1", lamb_shift=False) == pytest.approx(float(right), rel=1e-6)


def test_what_has_no_derivative_is_refused():
    k = sympy.Symbol("k", integer=True)
    model = ermea.Model(k * n(0), leads((1, -1), (x, 1)))
    state = ermea.solve(model, "davies", {"k": 0, "x": math.inf})
    with pytest.raises(ValueError, match=r"no derivative by 'k'.*integer"):
        state.conductance(k)
    with pytest.raises(ValueError, match="no derivative at x = inf"):
        state.conductance(x)
    with pytest.raises(ValueError, match="unknown parameter 'V'"):
        state.conductance()


KINDS = ("level", "gate", "hopping", "phase", "repulsion", "mu", "T", "amplitude", "band", "center")


def double_dot(rng, kind, move):
    """Random numbers for two sites, of which one is moved, in units of the temperature."""
    width = 10 ** rng.uniform(-7, -2)
    spread = rng.choice([width, 1.0])
    values = {
        "level": spread * rng.normal(),
        "gate": rng.choice([1, 10]) * rng.normal(),
        "hopping": spread * rng.uniform(0.2, 2),
        "phase": rng.uniform(0, 6),
        "repulsion": 10 ** rng.uniform(-1, 1.5),
        "mu": rng.choice([1, 5]) * rng.normal(),
        "T": rng.uniform(0.5, 2),
        "amplitude": rng.uniform(-1, 1),
        "band": rng.uniform(60, 200),
        "center": rng.normal(),
    }
    values = {name: sympy.Float(value, 40) for name, value in values.items()}
    return values | {kind: values[kind] + move}, width


def both_slopes(seed):
    """The state in a random unit, the right derivative, and the current per unit of the move."""
    rng = np.random.default_rng(seed)
    kind, equation = KINDS[seed % len(KINDS)], str(rng.choice(["k1", "crb", "perlind"]))
    unit = float(rng.choice([1.38e-24, 8.6e-5, 1, 86, 1e20]))
    lever = float(rng.choice([1e-20, 1e-3, 1, 1e19]))
    at = float(rng.choice([0, 1e-16, rng.normal()])) / lever
    v, width = double_dot(rng, kind, lever * (x - at))
    hopping = v["hopping"] * (sympy.cos(v["phase"]) + sympy.I * sympy.sin(v["phase"]))
    levels, size = (v["gate"] + v["level"], v["gate"]), (50 * width) ** 0.5
    contacts = [((size, size * v["amplitude"]), v["mu"], 1 / v["T"]), ((size / 5, size), -1, 1)]
    H = levels[0] * n(0) + levels[1] * n(1) + v["repulsion"] * n(0) * n(1)
    H += hopping * Dagger(c(0)) * c(1) + sympy.conjugate(hopping) * Dagger(c(1)) * c(0)
    band = ermea.Chain(unit * v["band"], unit * v["center"])
    model = ermea.Model(
        unit * H,
        [
            ermea.Lead(name, [unit * (a * c(0) + b * c(1))], band, unit * mu, beta / unit)
            for name, ((a, b), mu, beta) in zip("LR", contacts, strict=True)
        ],
    )
    numbers = [levels, hopping, v["repulsion"], v["band"], v["center"], contacts]
    numbers = sympy.lambdify(x, numbers, "mpmath")

    def current(move):
        *system, t, center, contacts = numbers(at + move / lever)

        def density(energy):
            return mp.sqrt(4 * t**2 - (energy - center) ** 2) / (2 * mp.pi * t**2)

        return unit * left_current(equation, *system, [(a, density, *r) for a, *r in contacts])

    with mp.workdps(80):
        right = float(lever * mp.diff(current, 0, h=mp.mpf("1e-20")))
    with warnings.catch_warnings(action="ignore"):
        return ermea.solve(model, equation, {"x": at}, lamb_shift=False), right, lever


def count_warnings(seeds):
    count = 0
    for seed in seeds:
        state, right, lever = both_slopes(seed)
        value, error = slope_and_error(state)
        flat = 1e-12 * abs(state.current["L"]) * lever
        assert abs(value - right) <= (error or 1e-5 * abs(right) + flat), seed
        count += error is not None
    return count


def test_any_kind_of_parameter_in_any_unit():
    assert count_warnings(range(10)) <= 1


@pytest.mark.slow
def test_many_more_parameters_and_units():
    assert count_warnings(range(10, 610)) <= 30


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize("spectrum", ["dense", "krylov"])
def test_truncated_solves_agree_with_the_whole_space(spectrum):
    base = model_of(random_model(3, 7))
    model = ermea.Model(base.hamiltonian + x * n(2), base.leads)
    low, high = (
        ermea.solve(model, "davies", {"x": at}, threshold=math.inf).current["L"]
        for at in (-1e-5, 1e-5)
    )
    state = ermea.solve(model, "davies", {"x": 0}, spectrum=spectrum)
    assert state.dimension < 2**7
    assert state.conductance(x)["L"] == pytest.approx((high - low) / 2e-5, rel=1e-5, abs=0)


def test_benzene():
    state = ermea.solve(benzene(), "crb", {"V": 3.0}, window=0.1, rtol=1e-5)
    low, high = (
        ermea.solve(benzene(), "crb", {"V": bias}, window=0.1, rtol=1e-9).current["L"]
        for bias in (2.999, 3.001)
    )
    assert state.conductance()["L"] == pytest.approx((high - low) / 0.002, rel=1e-4)


@pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
def test_a_threshold_that_cannot_rise_warns():
    state = ermea.solve(benzene(), "crb", {"V": 1.0}, window=0.1, virtual_threshold=-111, rtol=0.5)
    with pytest.warns(ermea.ConvergenceWarning, match="raise virtual_threshold"):
        state.conductance()


def test_a_huge_repulsion_does_not_coarsen_the_step():
    contacts = leads((3, -1), band=ermea.Flat(50, 1), channels=(c(0) + c(1) / 2, c(0) - c(1) / 3))
    large, huge = (
        slope(
            ermea.Model((1 + x) * n(0) + n(1) + U * n(0) * n(1), contacts),
            0,
            "k1",
            lamb_shift=False,
        )
        for U in (100, 1e9)
    )
    assert huge == pytest.approx(large, rel=1e-6)
