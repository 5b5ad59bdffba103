"""Rates and Lamb shifts of bosonic baths, against mpmath and closed forms."""

import pickle
from itertools import pairwise

import mpmath as mp
import numpy as np
import pytest
import sympy

from ermea import DampedMode, DrudeLorentz, Flat, Ohmic, Tabulated
from ermea.runtime.baths.bosons import BosonRates

EMITS, ABSORBS, BOTH = (True, False), (False, True), (True, True)
TABLE = Tabulated([0, 1e-7, 0.3, 0.31, 1, 4], [0, 2e-7, 0.5, 0.1, 0.7, 0])
GAPPED = Tabulated([0.5, 0.8, 2], [0.3, 1, 0.2])


def bath(spectrum, beta, sides=BOTH, span=3.0):
    return BosonRates(spectrum, beta, emits=sides[0], absorbs=sides[1], span=span, name="B")


def density(spectrum):
    """J for mpmath, and the frequencies at which quadrature has to stop."""
    match spectrum:
        case Ohmic(strength, cutoff, power):
            return lambda x: strength * cutoff * (x / cutoff) ** power * mp.exp(-x / cutoff), [
                cutoff * k for k in (1, power, 2 * power + 10)
            ]
        case DrudeLorentz(size, cutoff):
            return lambda x: 2 * size / mp.pi * cutoff * x / (x * x + mp.mpf(cutoff) ** 2), [cutoff]
        case DampedMode():
            g, center, gamma = map(
                mp.mpf, (spectrum.coupling, spectrum.frequency, spectrum.damping)
            )
            beside = [center + s * gamma * 10**k for s in (-1, 1) for k in range(10)]
            marks = [center, center / 3, center / 100, gamma, center**2 / gamma]
            marks += [x for x in beside if 0 < x < 3 * center]
            top = 2 * g * g / mp.pi * gamma * center
            return lambda x: top * x / ((center**2 - x * x) ** 2 + (gamma * x) ** 2), marks
    rows = [tuple(map(mp.mpf, row)) for row in zip(spectrum.energy, spectrum.density, strict=True)]

    def linear(x):
        pieces = (
            p + (q - p) * (x - a) / (b - a) for (a, p), (b, q) in pairwise(rows) if a <= x <= b
        )
        return next(pieces, mp.mpf(0))

    return linear, list(spectrum.energy[spectrum.energy > 0])


def exact_rate(spectrum, beta, w):
    w = mp.mpf(w)
    return 2 * mp.pi * density(spectrum)[0](abs(w)) / abs(mp.expm1(-beta * w))


def exact_shift(spectrum, beta, sides, w):
    """By quadrature in log x, with the pole subtracted by a function whose integral is 0."""
    (J, marks), w = density(spectrum), mp.mpf(w)
    size = abs(w)

    def up(x):
        return J(x) * (1 + n(x)) if sides[0] else 0

    def down(x):
        return J(x) * n(x) if sides[1] else 0

    def n(x):
        return 1 / mp.expm1(beta * x) if beta * x < 1e4 else 0

    residue = up(size) if w > 0 else down(size)

    def integrand(u):
        x = mp.exp(u)
        if x == size:
            return 0
        return x * (up(x) / (w - x) + down(x) / (w + x) - residue * 2 * w / (w * w - x * x))

    cuts = sorted({mp.log(x) for x in [*marks, size, *([1 / beta] if beta < np.inf else [])]})
    ends = [cuts[0] - 35 / min(1, getattr(spectrum, "power", 1)), cuts[0] - 34, cuts[0] - 8, *cuts]
    ends += [cuts[-1] + k for k in (2, 8, 35)]
    return float(mp.quad(integrand, ends, method="gauss-legendre", maxdegree=5))


CASES = [
    (Ohmic(0.1, 2.0), 3.0, BOTH),
    (Ohmic(0.1, 1e6), 40.0, EMITS),
    (Ohmic(0.1, 0.5, 0.3), 1e-3, ABSORBS),
    (Ohmic(0.1, 2.0, 0.02), 5.0, BOTH),
    (Ohmic(0.1, 2.0, 2.5), np.inf, EMITS),
    (Ohmic(0.1, 1e3, 3), 1e-11, BOTH),
    (Ohmic(1e-9, 0.1, 14), 2.0, BOTH),
    (DrudeLorentz(0.2, 0.01), 1e5, BOTH),
    (DrudeLorentz(0.2, 3.0), 0.7, ABSORBS),
    (DampedMode(0.3, 0.9, 0.1), 2.0, BOTH),
    (DampedMode(0.3, 0.9, 1.8), 2.0, EMITS),
    (DampedMode(0.3, 0.9, 500.0), 20.0, BOTH),
    (DampedMode(0.3, 0.9, 1e-9), 1.0, BOTH),
    (TABLE, 0.01, BOTH),
    (TABLE, 8.0, ABSORBS),
    (GAPPED, 3.0, EMITS),
]


@pytest.mark.parametrize(("spectrum", "beta", "sides"), CASES, ids=str)
def test_shift_against_quadrature(spectrum, beta, sides):
    w = np.array([-0.9 - 1e-9, -2e-7, 0.9 + 3e-10, 70.0])
    rates = bath(spectrum, beta, sides)
    with mp.workdps(28):
        exact = np.array([exact_shift(spectrum, beta, sides, x) for x in w])
    assert (abs(rates.shift(w) - exact) <= 1e-11 * np.hypot(exact, rates.rate(w) / 2)).all()


@pytest.mark.parametrize(("spectrum", "beta", "sides"), CASES, ids=str)
def test_rates_keep_their_relative_accuracy(spectrum, beta, sides):
    w = np.outer([-1, 1], [1e-15, 1e-5, 0.305, 0.9 + 1e-9, 3.0, 25.0]).ravel()
    with mp.workdps(40):
        exact = [float(exact_rate(spectrum, beta, x)) if sides[int(x < 0)] else 0 for x in w]
    assert bath(spectrum, beta, sides).rate(w) == pytest.approx(exact, rel=1e-12, abs=1e-300)


def test_the_ohmic_shift_at_zero_temperature_on_every_scale():
    w = np.outer([-1, 1], np.geomspace(1e-30, 1e12, 60)).ravel()
    with mp.workdps(40):
        exact = [float(0.2 * (x * mp.exp(-x) * mp.ei(x) - 1)) for x in map(mp.mpf, w / 2)]
    assert bath(Ohmic(0.1, 2), np.inf).shift(w) == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("beta", [1e-6, 0.3, 50.0, 1e9])
def test_the_drude_shift_is_a_digamma_function(beta):
    def exact(w):
        scale = mp.mpf(beta) / (2 * mp.pi)
        thermal = mp.psi(0, 1 + 1j * scale * w).real - mp.psi(0, scale) - 1 / (2 * scale)
        return float((2 / mp.pi * w * thermal - 1) / (1 + w * w))

    w = np.outer([-1, 1], np.geomspace(1e-12, 1e9, 30)).ravel()
    rates = bath(DrudeLorentz(1, 1), beta)
    with mp.workdps(40):
        values = np.array([exact(mp.mpf(x)) for x in w])
    assert (abs(rates.shift(w) - values) <= 1e-11 * np.hypot(values, rates.rate(w) / 2)).all()


@pytest.mark.parametrize(
    ("spectrum", "reorganization"),
    [
        (Ohmic(0.1, 2, 0.05), 0.2 * float(mp.gamma(0.05))),
        (Ohmic(0.1, 2, 3), 0.4),
        (DrudeLorentz(0.7, 5), 0.7),
        (DampedMode(0.3, 2, 1e-7), 0.045),
        (DampedMode(0.3, 2, 90), 0.045),
        (Tabulated([0, 1, 2], [0, 1, 0]), 2 * np.log(2)),
    ],
    ids=str,
)
def test_the_shift_at_zero_is_the_reorganization_energy(spectrum, reorganization):
    shift = bath(spectrum, [0.1, np.inf]).shift(np.zeros(2))
    assert shift == pytest.approx([-reorganization] * 2, rel=1e-12)


@pytest.mark.parametrize(
    ("power", "beta", "limit", "rough"),
    [
        (0.5, 4.0, np.inf, True),
        (1, 4.0, np.pi / 20, False),
        (1.5, 4.0, 0, True),
        (3, 4.0, 0, False),
        (0.5, np.inf, 0, True),
        (1, np.inf, 0, False),
    ],
)
def test_limits_at_zero(power, beta, limit, rough):
    both, up, down = (bath(Ohmic(0.1, 2, power), beta, sides) for sides in (BOTH, EMITS, ABSORBS))
    assert [x.rate(0.0) for x in (both, up, down)] == pytest.approx([limit, limit / 2, limit / 2])
    assert both.rough_at_zero == rough
    assert up.rough_at_zero == (rough or limit > 0)
    if limit:
        assert (up.shift(0.0), down.shift(0.0)) == (-np.inf, np.inf)
        assert ("sub-Ohmic" if power < 1 else "not Hermitian") in up.divergence(0.0)
        assert "'B'" in up.divergence(0.0)
    else:
        for rates in (up, down):
            assert rates.shift(0.0) == pytest.approx(rates.shift(1e-40), rel=1e-11)
    assert bool(both.divergence(0.0)) == np.isinf(limit)
    assert not up.divergence(0.1)


def test_a_table_that_starts_or_ends_in_a_step():
    flat = Tabulated([0, 2], [0.1, 0.1])
    w = np.array([-1, 1e-9, 0.5, 3])
    cold, warm = bath(flat, np.inf), bath(flat, 1.0)
    assert cold.shift(w) == pytest.approx(0.1 * np.log(abs(w / (w - 2))), rel=1e-11)
    assert (cold.rate(0.0), warm.rate(0.0)) == (pytest.approx(0.1 * np.pi), np.inf)
    assert (cold.shift(0.0), cold.shift(2.0), warm.shift(1.0)) == (-np.inf, np.inf, np.inf)
    assert "ends in a step" in cold.divergence(2.0)
    assert "J(0) > 0" in warm.divergence(1.0)
    assert np.isfinite(cold.shift(-2.0))


@pytest.mark.parametrize("spectrum", [Ohmic(0.1, 2, 1.5), DampedMode(1, 1, 0.1), TABLE], ids=str)
@pytest.mark.parametrize("count", [3, 40])
def test_a_batch_is_its_points(spectrum, count):
    betas = np.r_[np.geomspace(0.1, 100, count), np.inf, 0.1]
    w = np.random.default_rng(0).normal(size=(5, 1, len(betas)))
    w[0] = 0
    batch = bath(spectrum, betas)
    for k in (0, 2, -2, -1):
        point = bath(spectrum, betas[k])
        assert batch.rate(w)[..., k] == pytest.approx(point.rate(w[..., k]), rel=1e-14)
        assert batch.shift(w)[..., k] == pytest.approx(point.shift(w[..., k]), rel=1e-11)


@pytest.mark.parametrize("unit", [1e-24, 1e15])
def test_any_unit_of_energy(unit):
    def spectra(u):
        table = Tabulated(TABLE.energy * u, TABLE.density * u)
        return Ohmic(0.1, 2 * u, 0.7), DrudeLorentz(u, 3 * u), DampedMode(u, u, 0.1 * u), table

    w = np.linspace(-3, 3, 10)
    for plain, other in zip(spectra(1), spectra(unit), strict=True):
        one, two = bath(plain, 2.0), bath(other, 2 / unit, span=3 * unit)
        assert two.shift(w * unit) / unit == pytest.approx(one.shift(w), rel=1e-11)
        assert two.peak / unit == pytest.approx(one.peak)


def test_the_peak_is_that_of_the_system_s_frequencies():
    assert bath(Ohmic(0.1, 1e9), np.inf).peak == pytest.approx(0.6 * np.pi)
    assert bath(Ohmic(0.1, 1e-9), np.inf).peak == pytest.approx(0.2e-9 * np.pi / np.e)
    assert bath(DampedMode(1, 2, 1e-6), np.inf).peak == pytest.approx(4e6)
    assert 0 < bath(Ohmic(0.1, 2, 0.2), 1.0, span=0.0).peak < 1e3


def test_a_bath_without_strength_does_nothing():
    off = bath(Ohmic(0, 2, 0.5), 1.0, EMITS)
    w = np.array([-1.0, 0.0, 1.0])
    assert not np.r_[off.rate(w), off.shift(w), off.peak, off.rough_at_zero].any()


def test_spectra_are_values_and_may_be_symbolic():
    assert {Ohmic(1, 2), pickle.loads(pickle.dumps(Ohmic(1.0, 2.0, 1)))} == {Ohmic(1, 2)}
    g = sympy.Symbol("g")
    assert DampedMode(g, 2 * g, 1).frequency == 2 * g


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ohmic(-1, 1), "strength of Ohmic must not be negative"),
        (lambda: Ohmic(1, 0), "cutoff of Ohmic must be positive"),
        (lambda: Ohmic(1, np.inf), "cutoff of Ohmic must be a finite"),
        (lambda: Ohmic(1, 1, 0), "power of Ohmic must be positive"),
        (lambda: Ohmic(1, 1, 500), "power of Ohmic must be at most"),
        (lambda: DrudeLorentz(-1, 1), "reorganization of DrudeLorentz"),
        (lambda: DampedMode(1j, 1, 1), "coupling of DampedMode"),
        (lambda: DampedMode(1, 1, 0), "damping of DampedMode"),
        (lambda: DampedMode(1, 1, 1e-200), "damping of DampedMode"),
        (lambda: bath(Tabulated([-1, 1], [1, 1]), 1), "'B': spectrum .* negative frequency -1"),
        (lambda: bath(Tabulated([0, 1], [0, 1], follows_mu=True), 1), "follows_mu"),
        (lambda: bath(Flat(1, 1), 1), "'B': spectrum must be an Ohmic"),
        (lambda: bath(Ohmic(1, 1), 0), "'B': beta"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
