"""Coherences between sectors, against closed forms and an evolution that knows no sectors."""

from itertools import combinations

import numpy as np
import pytest
import sympy
from dense_evolution import BAND, Junction
from variants import ZOO, example

import ermea
from ermea.codegen import compile_variant
from ermea.runtime.evolution import propagation
from ermea.symbolic import Dagger, c, n, w1, w2
from ermea.symbolic.equations import k0

pytestmark = pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
unseen_by_currents = pytest.mark.filterwarnings("ignore:.*secular:ermea.NarrowWindowWarning")

EQUATIONS = ["k0", "k1", "k2", "crb", "perlind", "davies"]
TIMES = np.array([0.0, 7.0, 90.0])
TWO_SITES = [(i, s) for i in (0, 1) for s in "ud"]


def up(*labels):
    return Dagger(c(*labels))


def hop(first, second, amplitude):
    term = amplitude * up(*first) * c(*second)
    return term + Dagger(term)


def spin(sites):
    raising = sum(up(i, "u") * c(i, "d") for i in sites)
    z = sum(n(i, "u") - n(i, "d") for i in sites) / 2
    return (raising + Dagger(raising)) / 2, (raising - Dagger(raising)) / (2 * sympy.I), z


def chain(sites, field=0, hopping=0.3, repulsion=0.9):
    H = field + sum(
        (0.17 * i - 0.4) * (n(i, "u") + n(i, "d")) + repulsion * n(i, "u") * n(i, "d")
        for i in range(sites)
    )
    H += sum(hop((i, s), (i + 1, s), hopping) for i in range(sites - 1) for s in "ud")
    contacts = ((0, 0.7), (sites - 1, -0.1))
    return H, [([0.07 * c(i, s) for s in "ud"], mu, 6.0) for i, mu in contacts]


def model_of(hamiltonian, leads):
    return ermea.Model(
        hamiltonian, [ermea.Lead(k, x[0], BAND, *x[1:]) for k, x in zip("LR", leads, strict=True)]
    )


def random_polynomial(rng, letters, orders):
    words = [word for order in orders for word in combinations(letters, order)]
    chosen = rng.choice(len(words), min(len(words), 14), replace=False)
    return sum(complex(*rng.normal(size=2)) * sympy.Mul(*words[k]) for k in chosen)


def assert_agrees(run, junction, sigma, seed=0):
    operator = random_polynomial(np.random.default_rng(seed), junction.letters, (1, 2))
    for x in (operator, operator * n(0, "u"), *spin([0])):
        assert run.expect(x) == pytest.approx(junction.mean(x, sigma), abs=1e-8)
    assert run.purity == pytest.approx(np.square(abs(sigma)).sum(axis=(1, 2)), abs=1e-8)


Sx, Sy, Sz = spin([0, 1])
JUNCTIONS = {
    "no field": chain(2),
    "along z": chain(2, 0.11 * Sz, hopping=0.2 + 0.1j),
    "along x": chain(2, 0.13 * Sx),
    "apart": chain(2, 0.11 * Sz + 0.2 * n(0, "u") * n(1, "d"), hopping=0),
}


@unseen_by_currents
@pytest.mark.parametrize(
    ("name", "equation"),
    [
        *zip(["no field", "along z", "apart"] * 2, EQUATIONS, strict=True),
        ("along z", "k0"),
        ("no field", "davies"),
    ],
)
def test_any_superposition(name, equation):
    junction, seed = Junction(TWO_SITES, *JUNCTIONS[name]), EQUATIONS.index(equation)
    creators = [up(*mode) for mode in TWO_SITES]
    initial = random_polynomial(np.random.default_rng(seed), creators, range(5))
    run = ermea.evolve(junction.model, equation, TIMES, initial=initial)
    assert_agrees(run, junction, junction.evolve(equation, junction.created(initial), TIMES), seed)


@unseen_by_currents
@pytest.mark.parametrize("equation", ["k0", "perlind", "davies"])
def test_by_steps(equation, monkeypatch):
    monkeypatch.setattr(propagation, "DENSE_LIMIT", 0)
    monkeypatch.setattr(propagation, "FEW_ELEMENTS", 0)
    junction, times = Junction(TWO_SITES, *JUNCTIONS["along z"]), [0.0, 1.0]
    initial = up(0, "u") + 1j * up(1, "d") + up(0, "u") * up(1, "d")
    run = ermea.evolve(junction.model, equation, times, initial=initial)
    assert_agrees(run, junction, junction.evolve(equation, junction.created(initial), times))


@unseen_by_currents
@pytest.mark.parametrize(
    ("first", "second", "equation"),
    [
        ("along x", "along z", "k1"),
        ("along z", "along x", "davies"),
        ("along x", "apart", "davies"),
        ("apart", "no field", "crb"),
    ],
)
def test_quench_to_other_charges(first, second, equation):
    before, after = (Junction(TWO_SITES, *JUNCTIONS[name]) for name in (first, second))
    state, sigma = ermea.solve(before.model, "perlind"), before.steady_state("perlind")
    run = ermea.evolve(after.model, equation, TIMES, initial=state)
    assert_agrees(run, after, after.evolve(equation, sigma, TIMES))


@unseen_by_currents
@pytest.mark.parametrize(("first", "second", "equation"), [(0.13, 0, "k2"), (0, 0.13, "davies")])
def test_quench_by_a_parameter(first, second, equation):
    field = sympy.Symbol("B", real=True)
    model = model_of(*chain(2, field * Sx + 0.1 * Sz))
    before, after = (Junction(TWO_SITES, *chain(2, x * Sx + 0.1 * Sz)) for x in (first, second))
    state = ermea.solve(model, "perlind", {field: first})
    run = ermea.evolve(model, equation, TIMES, {field: second}, initial=state)
    assert_agrees(run, after, after.evolve(equation, before.steady_state("perlind"), TIMES))


def test_quench_between_models_that_differ_only_in_their_labels():
    def model(filled, empty):
        leads = [([0.07 * c(filled)], 2.0, 20.0), ([0.07 * c(empty)], -2.0, 20.0)]
        return model_of(0.1 * (n(filled) + n(empty)), leads)

    state = ermea.solve(model(0, 1), "crb")
    assert ermea.evolve(model(1, 0), "crb", [0], initial=state).expect(n(0)) == pytest.approx([1])
    with pytest.raises(ValueError, match=r"same modes, but only .* has c\(1\)"):
        ermea.evolve(model(0, 2), "crb", [0], initial=state)


@pytest.mark.parametrize(
    ("equation", "options"),
    [("davies", {}), ("crb", {}), ("perlind", {"window": 0.01}), ("k0", {"window": 0})],
)
@pytest.mark.parametrize("axis", [0, 2])
def test_a_spin_precesses_and_decays(equation, options, axis):
    """The electron leaves at the rate Γ and none comes back, whichever way the field points."""
    if axis == 0 and options:
        options = {"window": 0.2}
    S, width, times = spin([0]), 2 * np.pi * BAND.density * 0.01, np.linspace(0, 300, 7)
    lead = ermea.Lead("L", [0.1 * c(0, s) for s in "ud"], BAND, -9.0, 5.0)
    model = ermea.Model(0.1 * S[axis] + 2 * n(0, "u") * n(0, "d"), [lead])
    initial = up(0, "u") + 1j * up(0, "d")
    run = ermea.evolve(model, equation, times, initial=initial, lamb_shift=False, **options)
    left = np.exp(-width * times)
    assert run.expect(S[1]) == pytest.approx(left * np.cos(0.1 * times) / 2, abs=1e-10)
    assert run.coherence == pytest.approx(left, abs=1e-10)
    assert run.purity == pytest.approx(left**2 + (1 - left) ** 2, abs=1e-10)
    assert abs(run.sigma(3)[(1,) if axis == 0 else (1, 0)]).sum() == pytest.approx(
        left[3] * (2 if axis == 0 else 0.5)
    )


@pytest.mark.parametrize("equation", EQUATIONS)
def test_a_level_is_not_broadened_by_the_lead_of_another(equation):
    lead = ermea.Lead("L", [0.2 * c(1)], BAND, 0.0, 2.0)
    model = ermea.Model(0.3 * n(0) + 0.1 * n(1), [lead])
    run = ermea.evolve(model, equation, TIMES, initial=1 + up(0))
    assert run.expect(c(0)) == pytest.approx(np.exp(-0.3j * TIMES) / 2, abs=1e-10)


@pytest.mark.parametrize("name", ["harmonic", "partly secular", "memory", "both sides of sigma"])
def test_a_variant_does_not_care_which_axis_has_the_sectors(name):
    variant = ZOO[name]()
    along_z, along_x = (model_of(*chain(2, 0.11 * S)) for S in (Sz, Sx))
    between = ermea.evolve(along_z, variant, TIMES, initial=up(0, "u") + up(0, "d"))
    within = ermea.evolve(along_x, variant, TIMES, initial=up(0, "u"))
    assert between.expect(spin([1])[0]) == pytest.approx(within.expect(spin([1])[2]), abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*outside the window:ermea.NarrowWindowWarning")
def test_cluster_means_keep_the_symmetry_of_spin():
    model, S = model_of(*chain(2, repulsion=0)), spin([0, 1])
    x, z = (
        ermea.evolve(model, example("singular_coupling"), TIMES, initial=initial, window=0.1)
        for initial in (up(0, "u") + up(0, "d"), up(0, "u"))
    )
    assert x.expect(S[0]) == pytest.approx(z.expect(S[2]), abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*outside the window:ermea.NarrowWindowWarning")
@pytest.mark.parametrize(
    ("equation", "options"),
    [
        ("perlind", {"window": 0.05}),
        ("k0", {"window": 0.05, "spectrum": "krylov"}),
        ("davies", {"spectrum": "krylov"}),
    ],
)
def test_a_truncated_molecule_precesses_as_its_moment_relaxes(equation, options):
    """Without a field, the moment decays alike along any axis. A weak field turns it as well."""
    S, times = spin(range(4)), np.array([0.0, 300.0, 900.0])
    H, leads = chain(4, repulsion=2.0)
    leads = [([channel / 3 for channel in channels], mu / 2, 30.0) for channels, mu, _ in leads]
    runs = []
    for axis, field in ((0, 1e-4), (2, 0)):
        state = ermea.solve(model_of(H - 0.05 * S[axis], leads), "davies")
        after = model_of(H + field * S[2], leads)
        runs.append(ermea.evolve(after, equation, times, initial=state, **options))
    across, along = runs[0].expect(S[0] + 1j * S[1]), runs[1].expect(S[2])
    assert sum(map(len, runs[0].sigma(0).values())) < 256
    assert along[-1] < 0.97 * along[0]
    assert across == pytest.approx(along * np.exp(1e-4j * times), abs=1e-5)


def test_a_faint_amplitude_on_a_high_state_is_kept_or_reported():
    model, pair = model_of(*chain(4, repulsion=4.0)), up(0, "u") * up(0, "d")
    arguments = (model, "davies", [0.0])
    run = ermea.evolve(*arguments, initial=1 + 1e-4 * pair)
    assert run.expect(Dagger(pair)) == pytest.approx([1e-4], rel=1e-3)
    run = ermea.evolve(*arguments, initial=1 + 1e-4 * pair, threshold=2.0)
    assert run.expect(n(1, "u")) == pytest.approx([0], abs=1e-7)
    with pytest.warns(ermea.ConvergenceWarning, match="above the threshold"):
        run.expect(Dagger(pair))


def test_a_window_that_parts_close_frequencies_warns():
    """The pair amplitude of a dot turns at two frequencies, by whether its neighbour is filled."""
    H = 0.2 * (n(0, "u") + n(0, "d")) + 0.1 * n(1) + 1e-3 * n(0, "u") * n(1)
    model = ermea.Model(H, [ermea.Lead("L", [0.1 * c(1)], BAND, 0.1, 2.0)])
    arguments = {"times": TIMES, "initial": 1 + up(0, "u") * up(0, "d")}
    narrow, wide, whole = (
        ermea.evolve(model, "perlind", **arguments, window=window) for window in (1e-4, 0.1, None)
    )
    with pytest.warns(ermea.NarrowWindowWarning, match="between sectors"):
        narrow.expect(c(0, "d") * c(0, "u"))
    assert wide.coherence == pytest.approx(whole.coherence)


@pytest.mark.parametrize("form", [lambda variant: variant, compile_variant])
def test_a_kernel_that_leaves_out_the_frequency_of_sigma_warns(form):
    variant = form(k0 * sympy.KroneckerDelta(w1, w2))
    model = model_of(*chain(1, 0.1 * spin([0])[2]))
    assert ermea.evolve(model, variant, [0.0], initial=up(0, "u")).purity == pytest.approx([1])
    with pytest.warns(ermea.ErmeaWarning, match="takes nu"):
        ermea.evolve(model, variant, [0.0], initial=up(0, "u") + up(0, "d"))


def test_a_slow_decay_beside_a_huge_repulsion():
    def moment(repulsion, initial, component):
        model = model_of(*chain(2, repulsion=repulsion))
        run = ermea.evolve(model, "perlind", [1e2, 1e3], initial=initial, lamb_shift=False)
        return run.expect(component)

    right = moment(1e7, up(0, "u"), Sz)
    assert moment(1e10, up(0, "u"), Sz) == pytest.approx(right, rel=1e-5)
    assert moment(1e10, up(0, "u") + up(0, "d"), Sx) == pytest.approx(right, rel=1e-5)


def test_a_huge_repulsion_leaves_close_frequencies_apart():
    """A spin turns at two frequencies, by whether its neighbour is filled, and each decays."""
    S, times = spin([0]), np.array([0, 100.0])
    H = (0.1 + 1e-4 * n(1)) * S[2] + 1e10 * n(0, "u") * n(0, "d") + 0.3 * n(1)
    model = ermea.Model(H, [ermea.Lead("L", [0.1 * c(1)], BAND, 0.3, 0.0)])
    run = ermea.evolve(model, "davies", times, initial=up(0, "u") + up(0, "d"), lamb_shift=False)
    filling_rate = np.pi * BAND.density * 0.01
    assert run.coherence == pytest.approx(np.exp(-filling_rate * times))


def test_a_mean_is_complex_unless_the_operator_is_hermitian():
    x = sympy.Symbol("x")
    junction = Junction(TWO_SITES, *JUNCTIONS["along z"])
    model = model_of(junction.hamiltonian + sympy.re(x) * 1e-30 * n(0, "u"), junction.leads)
    state, sigma = ermea.solve(model, "crb", {x: 2j}), junction.steady_state("crb")
    run = ermea.evolve(model, "crb", [0.0], {x: 2j}, initial=state)
    hopping = up(0, "u") * c(1, "u")
    for operator, kind in [
        (0, float),
        (3, float),
        (Sy * Sy + Sx, float),
        (c(0, "u") * c(1, "d") + up(1, "d") * up(0, "u"), float),
        (x * hopping + Dagger(x * hopping), float),
        (x * n(0, "u"), complex),
        (hopping + c(0, "u"), complex),
        (up(0, "u") * c(0, "d"), complex),
    ]:
        right = junction.mean(sympy.sympify(operator).subs(x, 2j).expand(), sigma)
        for mean in (state.expect(operator), run.expect(operator).item()):
            assert type(mean) is kind
            assert mean == pytest.approx(right, abs=1e-10)
    with pytest.raises(ValueError, match="not a finite number"):
        state.expect(n(0, "u") / (x - 2 * sympy.I))
