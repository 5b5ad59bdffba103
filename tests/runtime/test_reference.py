"""Every value in data/cases.json, and the paper's figures that were confirmed independently."""

from functools import cache

import numpy as np
import pytest
from models import CASES, model_of

import ermea
from ermea.examples import benzene, spinless_benzene, three_sites
from ermea.molecules import octatetraene, polyene
from ermea.runtime.assembly.space import KeptSpace

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")


@cache
def model(name):
    return model_of(CASES[name]["model"])


def runs(select, slow=lambda name, run: name == "free_ten_sites"):
    return [
        pytest.param(
            name,
            run,
            id=f"{name}-{run['equation']}-{'-'.join(map(str, run['options'].values()))}",
            marks=[pytest.mark.slow] * slow(name, run),
        )
        for name, case in CASES.items()
        for run in case["runs"]
        if select(name)
    ]


def check(name, run, **options):
    rtol = CASES[name]["rtol"]
    options |= (
        run["options"] if "threshold" in run["options"] else run["options"] | {"rtol": rtol / 10}
    )
    state = ermea.solve(model(name), run["equation"], **options)
    for key, expected in run["expect"].items():
        found = getattr(state.quality if key.startswith("nu_") else state, key)
        found = np.array(list(found.values())) if key == "current" else found
        if key == "dimension":
            assert found == expected
        assert np.all(np.abs(found - expected) <= rtol * np.abs(expected) + 1e-15), (key, found)
    assert not any(isinstance(warning, ermea.ConvergenceWarning) for warning in state.warnings)
    return state


@pytest.mark.parametrize(("name", "run"), runs(lambda name: True))
def test_reference_value(name, run):
    state = check(name, run)
    assert state._space.spectrum.complete != name.startswith("free")


@pytest.mark.parametrize(
    ("name", "run"),
    runs(lambda name: name.startswith("benzene"), slow=lambda name, run: "5.0V" in name),
)
def test_benzene_on_the_path_of_large_models(name, run):
    assert not check(name, run, spectrum="krylov")._space.spectrum.complete


@pytest.mark.parametrize(
    ("molecule", "bias"),
    [
        (lambda: polyene(6), 2.5),
        pytest.param(octatetraene, 1.5, marks=pytest.mark.slow),
        pytest.param(octatetraene, 3.0, marks=pytest.mark.slow),
    ],
)
def test_low_states_suffice_within_the_reported_error(molecule, bias):
    arguments = {"model": molecule(), "equation": "crb", "params": {"V": bias}, "window": 0.1}
    found = ermea.solve(**arguments, rtol=1e-4, spectrum="krylov")
    exact = ermea.solve(**arguments, rtol=1e-6, spectrum="dense")
    assert found.current == pytest.approx(exact.current, rel=found.error)
    assert found.particles == pytest.approx(exact.particles, rel=found.error)
    assert found.error < 1e-4


def test_shipped_benzene_is_the_reference_model():
    expected = CASES["benzene_3.6V"]["runs"][0]["expect"]
    state = ermea.solve(benzene(), "crb", {"V": 3.6}, window=0.1)
    assert state.current["L"] == pytest.approx(expected["current"][0], rel=1e-5)
    assert state.states.energy.min() == pytest.approx(-112.523674, abs=1e-6)


@pytest.mark.parametrize(
    ("window", "unknowns"), [(np.inf, 853_776), (0.2, 43_572), (0.1, 17_050), (0.0, 4096)]
)
def test_table_of_unknowns(window, unknowns):
    ranking = ermea.solve(benzene(), "davies", {"V": 0.0})._space.ranking
    space = KeptSpace(ranking, ranking.all_states, window + ranking.spectrum.resolution)
    assert space.unknowns == space.size == unknowns


def test_three_reductions_of_three_sites():
    reductions = [{}, {"window": 1.0}, {"window": 1.0, "threshold": 1.1}]
    states = [ermea.solve(three_sites(), "crb", {"V": 2.0}, **options) for options in reductions]
    assert [state.dimension for state in states] == [20, 12, 6]


def test_partial_secular_error_of_six_sites():
    full, partial = (
        ermea.solve(spinless_benzene(), "crb", {"V": 2.0}, window=window, threshold=np.inf).sigma
        for window in (None, 0.2)
    )
    distance = np.sqrt(sum(np.linalg.norm(full[s] - partial[s]) ** 2 for s in full))
    assert distance == pytest.approx(2.0753e-4, abs=1e-8)


@pytest.mark.parametrize(("coupling", "current"), [(0.01, -8.3409742e-6), (0.1, -8.3386735e-4)])
def test_free_three_sites(coupling, current):
    state = ermea.solve(three_sites(interaction=0, coupling=coupling), "crb", {"V": 2.0})
    assert state.current["L"] == pytest.approx(current, rel=1e-8)
