"""Systems translated as "Coming from QmeQ" says have the currents that QmeQ finds."""

import json

import numpy as np
import pytest
from mixed_models import mixed_model
from places import DATA
from plain_operators import adjoint, number, term, with_adjoint
from plain_solver import PlainSolver

import ermea

CASES = {x["name"]: x for x in json.loads((DATA / "qmeq" / "values.json").read_text())}
EQUATIONS = {
    "1vN": "k0",
    "Redfield": "k1",
    "Lindblad": "perlind",
    "pyLindblad": "perlind",
    "Pauli": "davies",
    "RTD": "fourth_order",
}


def translated(case):
    """A description, as in mixed_models.py."""
    given, hamiltonian = case["arguments"], []
    for i, j, h in given["hsingle"]:
        hop = term(number(h), ("c+", j), ("c", i))
        hamiltonian += [hop] if i == j else with_adjoint(hop)
    for *modes, U in given["coulomb"]:
        hamiltonian.append(term(U, *zip(("c+", "c+", "c", "c"), modes, strict=True)))
    is_wide = given["itype"] in (1, 3)
    band = {"kind": "wide"} if is_wide else {"kind": "flat", "half_width": given["dband"]}
    leads = [
        {
            "name": str(lead),
            "channels": [
                [term(np.conj(number(t)), ("c", i)) for x, i, t in given["tleads"] if x == lead]
            ],
            "band": band | {"density": 1.0},
            "mu": mu,
            "beta": 1 / T,
        }
        for lead, (mu, T) in enumerate(zip(given["mulst"], given["tlst"], strict=True))
    ]
    model = {"fermions": given["nsingle"], "hamiltonian": hamiltonian, "leads": leads}
    model["baths"] = [phonons(given, *case["ohmic"])] if "velph" in given else []
    return model


def phonons(given, strength, cutoff):
    A = [term(number(v), ("c+", i), ("c", j)) for _, i, j, v in given["velph"]]
    parts = [[term(z * number(v), *word) for v, word in A] for z in (0.5, -0.5j)]
    return {
        "name": "phonons",
        "kind": "bosons",
        "couplings": [x + adjoint(x) for x in parts],
        "spectrum": {"kind": "ohmic", "strength": strength, "cutoff": cutoff},
        "beta": 1 / given["tlst_ph"][0],
    }


def solved(case):
    equation = EQUATIONS[case["arguments"]["kerntype"]]
    lamb_shift = case["arguments"]["itype"] < 2 and equation != "perlind"
    return ermea.solve(mixed_model(translated(case)), equation, lamb_shift=lamb_shift, rtol=1e-9)


def by_lead(values):
    return {str(lead): value for lead, value in enumerate(values)}


# An edge of the flat band lies near a transition.
@pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
@pytest.mark.parametrize("name", CASES)
def test_currents(name):
    # QmeQ takes principal values to 1e-6.
    case, state = CASES[name], solved(CASES[name])
    assert state.current == pytest.approx(by_lead(case["current"]), rel=1e-6)
    if not name.startswith("Redfield"):
        found = [state.energy_current[lead] for lead in state.current]
        assert found == pytest.approx(case["energy_current"], rel=1e-5)


@pytest.mark.parametrize("itype", range(4))
def test_redfield_energy_currents_have_the_frequency_of_the_rate(itype):
    case = CASES[f"Redfield, itype {itype}"]
    solver = PlainSolver(translated(case), "k1", lamb_shift=itype < 2)
    sigma, w = solver.steady_state().sigma, solver.frequency

    def flows(lead):
        """With the frequency of the filtered jump operator, and with that of the other one."""
        for L, response, _ in solver.jumps(lead):
            F = response.rate(w) / 2 + 1j * solver.lamb_shift * response.shift(w)
            yield np.vdot(L, (w * F * L) @ sigma), np.vdot(w * L, (F * L) @ sigma)

    theirs, ours = np.transpose([-2 * np.sum(list(flows(x)), axis=0).real for x in solver.leads])
    assert theirs == pytest.approx(case["energy_current"], rel=1e-6)
    assert by_lead(ours) == pytest.approx(solved(case).energy_current, rel=1e-7)
    assert abs(ours.sum()) < 1e-12 * abs(ours[0])
    assert 4e-4 < abs(theirs.sum() / theirs[0]) < 2e-2
