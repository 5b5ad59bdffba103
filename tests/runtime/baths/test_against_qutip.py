"""Random mixed models against QuTiP, where its equations are ours."""

import numpy as np
import pytest
import qutip
from mixed_models import mixed_model, operator_of
from plain_operators import term
from plain_solver import PlainModel
from random_mixtures import random_mixture

import ermea

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::ermea.{name}Warning")
    for name in ("Cutoff", "NegativePopulation", "StrongCoupling")
]


def without_own_equations(description):
    for reservoir in description["leads"] + description["baths"]:
        reservoir.pop("equation", None)
    return description


def redfield_term(H, jump, secular):
    """A jump that is not Hermitian is a cross term of itself and its adjoint."""
    L = qutip.Qobj(jump.matrix)

    def rate(w):
        return float(jump.response.rate(np.array(w if abs(w) > 1e-10 else 0.0)))

    options = {"sec_cutoff": 1e-9 if secular else -1, "fock_basis": True}
    if L.isherm:
        return qutip.brterm(H, L, rate, **options)
    return qutip.brcrossterm(H, L.dag(), L, rate, **options)


def assert_agrees(state, plain, H, parts):
    rho = qutip.steadystate((qutip.liouvillian(H) + sum(parts.values())).to("dense"))
    flows = {name: qutip.expect(H, part(rho)).real for name, part in parts.items()}
    scale = max(map(abs, flows.values()))
    assert state.energy_current == pytest.approx(flows, abs=1e-6 * scale + 1e-14)
    assert state.purity == pytest.approx((rho * rho).tr().real, abs=2e-6)
    for terms in plain.description["observables"].values():
        expected = qutip.expect(qutip.Qobj(plain.matrix(terms)), rho)
        found = state.expect(operator_of(plain.description, terms))
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_bloch_redfield(seed):
    """The models are real, since QuTiP 5.3.1 takes the complex conjugate of a coupling."""
    family, secular = ("no leads", "mixed", "inverted")[seed % 3], seed % 4 == 3
    description = without_own_equations(random_mixture(4000 + seed, family, (6, 14), real=True))
    plain = PlainModel(description)
    H = qutip.qdiags(plain.energy, 0)
    parts = {
        name: sum(redfield_term(H, jump, secular) for jump in plain.jumps(name))
        for name in plain.reservoirs
    }
    state = ermea.solve(mixed_model(description), "davies" if secular else "k1", lamb_shift=False)
    assert_agrees(state, plain, H, parts)


@pytest.mark.parametrize("seed", range(5))
def test_lindblad(seed):
    """With collapse operators alone, every equation but the secular one is the textbook's."""
    description = without_own_equations(random_mixture(5000 + seed, "pumped", states=(6, 18)))
    plain = PlainModel(description)
    H = qutip.Qobj(plain.matrix(description["hamiltonian"]))
    parts = {
        x["name"]: x["rate"] * qutip.lindblad_dissipator(qutip.Qobj(plain.matrix(x["operator"])))
        for x in description["baths"]
    }
    state = ermea.solve(mixed_model(description), ("k0", "k1", "k2", "crb", "perlind")[seed % 5])
    assert_agrees(state, plain, H, parts)


def test_the_dense_operators_are_qutips():
    plain = PlainModel({"fermions": 2, "oscillators": [3], "spins": [1.5], "hamiltonian": []})
    found = plain.space.matrix([term(1, ("c", 1), ("b+", 0), ("S+", 0), ("Sz", 0))])
    # QuTiP's S_z descends.
    spin = qutip.Qobj((qutip.jmat(1.5, "+") * qutip.jmat(1.5, "z")).full()[::-1, ::-1])
    assert found == pytest.approx((qutip.fdestroy(2, 1) & qutip.create(3) & spin).full())
