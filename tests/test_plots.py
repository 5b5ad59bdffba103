import io

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure
from sweep_models import PHOTONS, A, cavity, cavity_truth, leaky_level, level, level_current

import ermea
from ermea import plots

BIAS, GATE = np.linspace(-1, 1, 201), np.linspace(-0.5, 0.5, 5)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.fixture(scope="module")
def diagram():
    return ermea.sweep(level(), "crb", {"Vg": GATE, "V": BIAS})


@pytest.fixture(scope="module")
def state():
    return ermea.solve(ermea.examples.spinless_benzene(), "crb", params={"V": 3.0})


def exact_slope(bias, gate):
    return (level_current(bias + 1e-6, gate) - level_current(bias - 1e-6, gate)) / 2e-6


def test_current_curves_ascend_and_are_in_amperes_when_the_unit_is_known(ax):
    result = ermea.sweep(level(), "crb", {"V": [1, -1, 0.5, 1], "Vg": [0.1]}, energy_unit="eV")
    assert plots.current(result, ax=ax) is ax
    left, right = ax.lines
    assert left.get_xdata().tolist() == [-1, 0.5, 1]
    exact = 2.434134807e-4 * level_current(left.get_xdata(), 0.1)
    np.testing.assert_allclose([left.get_ydata(), -right.get_ydata()], [exact, exact], rtol=1e-8)
    assert ax.get_ylabel() == "current (A)"


def test_conductance_is_the_slope_of_the_rising_current(ax, diagram):
    plots.conductance(diagram.sel(Vg=0.25, lead=["R", "L"]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), exact_slope(BIAS, 0.25), 0.06)


def test_a_stability_diagram_finds_the_bias(ax, diagram):
    plots.stability_diagram(diagram, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Vg", "V")
    np.testing.assert_allclose(
        ax.collections[0].get_array(), exact_slope(BIAS[:, None], GATE), 0.06
    )


def test_names_are_not_read_as_mathtext(ax):
    name = r"$\nonsense{$"
    model = level(gate=name, names=(name, "_R"), beta=sympy.Symbol("beta"))
    result = ermea.sweep(model, "crb", {"V": [0, 1], name: [0, 1], "beta": 20})
    plots.stability_diagram(result, lead=name, ax=ax)
    for plot in (plots.current, plots.conductance, plots.coherence):
        other = plot(result.sel(V=1), ax=ax.figure.add_subplot())
        assert other.get_xlabel() == name


def test_a_picture_that_does_not_fit_the_sweep_is_refused(ax, diagram):
    with pytest.raises(ValueError, match="fix the others"):
        plots.current(diagram, ax=ax)
    with pytest.raises(ValueError, match="over 2 of the parameters"):
        plots.stability_diagram(diagram.sel(Vg=0), ax=ax)
    with pytest.raises(ValueError, match="no lead 'X'"):
        plots.stability_diagram(diagram, lead="X", ax=ax)
    with pytest.raises(ValueError, match="bias must be one of"):
        plots.stability_diagram(diagram, bias="U", ax=ax)


def test_means_and_heat_are_drawn_as_curves_and_maps(ax):
    w, hot = np.array([1.0, 1.2, 1.5]), np.linspace(0.15, 0.4, 4)
    result = ermea.sweep(cavity(), "davies", {"w": w, "T": hot}, expect={"n": PHOTONS, "a": A})
    photons, heat = cavity_truth(w[:, None], hot)
    plots.variable(result.sel(w=[1.0]), "heat_current", ax=ax)
    assert [line.get_label() for line in ax.lines] == ["from hot", "from cold"]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [heat[0], -heat[0]], 1e-6)
    for arguments, choices, values, label in [
        ("n", {}, photons, "n"),
        ("n", {"bias": "T"}, photons.T, "n"),
        ("a.imag", {}, 0 * photons, "a.imag"),
        ("energy_current", {"reservoir": "cold"}, -heat, "energy_current from cold"),
    ]:
        (mesh,) = plots.variable(
            result, arguments, ax=ax.figure.add_subplot(), **choices
        ).collections
        np.testing.assert_allclose(mesh.get_array(), values, 1e-6)
        assert mesh.colorbar.ax.get_ylabel() == label
    for plot, message in [
        (lambda: plots.stability_diagram(result), "no particle current.*plots.variable"),
        (lambda: plots.variable(result, "failure"), "no numbers named 'failure'"),
        (lambda: plots.variable(result, "n", reservoir="hot"), "no reservoirs"),
        (lambda: plots.variable(result, "heat_current", reservoir="L"), "no reservoir 'L'"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot()


def test_a_bath_has_no_curve_among_the_particle_currents(ax):
    result = ermea.sweep(leaky_level(), "crb", {"V": [0, 1], "Vg": [0, 0.1], "loss": 1e-3})
    assert len(plots.current(result.sel(Vg=0), ax=ax).lines) == 2
    assert plots.stability_diagram(result, ax=ax.figure.add_subplot()).get_ylabel() == "V"
    with pytest.raises(ValueError, match="bath has no particle current"):
        plots.stability_diagram(result, lead="leak")


@pytest.mark.parametrize("field", [0, 0.3], ids=["S_z conserved", "nothing conserved"])
def test_a_state_of_a_spin_is_drawn_without_a_particle_number(ax, field):
    S = ermea.symbolic.spin(0, s=1)
    model = ermea.Model(S.z + field * S.x, baths=[ermea.Collapse("down", S.minus, 0.1)])
    state = ermea.solve(model, "perlind")
    assert plots.spectrum(state, ax=ax.figure.add_subplot()).has_data()
    (line, *_) = plots.populations(state, ax=ax).lines
    assert (line.get_label(), line.get_ydata().sum()) == ("kept states", pytest.approx(1))


def test_the_spectrum_parts_the_levels_at_the_threshold(ax, state):
    plots.spectrum(state, ax=ax)
    kept, left_out = ([line[0, 1] for line in lines.get_segments()] for lines in ax.collections)
    assert sorted(kept) == pytest.approx(sorted(state.states.cost))
    assert max(kept) < ax.lines[0].get_ydata()[0] == state.threshold <= min(left_out)


def test_convergence_shows_each_step(ax, state):
    plots.convergence(state, ax=ax)
    assert list(ax.lines[0].get_xdata()) == [step.dimension for step in state.history]
    assert ax.lines[0].get_ydata()[-1] == state.history[-1].error


def test_populations_add_up_to_one(ax, state):
    plots.populations(state, ax=ax)
    groups = [line for line in ax.lines if line.get_label().startswith("N =")]
    crossed = [line for line in ax.lines if line.get_label() == "negative"]
    moduli, negative = (
        sum(line.get_ydata().sum() for line in lines) for lines in (groups, crossed)
    )
    assert moduli - 2 * negative == pytest.approx(1, abs=1e-12)


def test_a_state_with_nothing_left_out_can_be_drawn_on_new_figures():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    state = ermea.solve(level(), "crb", params={"V": 1, "Vg": 0}, threshold=np.inf)
    for plot in (plots.spectrum, plots.convergence, plots.populations):
        ax = plot(state)
        ax.figure.canvas.draw()
        assert ax.has_data()
        pyplot.close(ax.figure)
