"""Quality numbers and exports where jumps stay within a sector, against a dense Choi matrix."""

import numpy as np
import pytest
import sympy
from mixed_models import mixed_model
from plain_solver import EQUATIONS, PlainSolver
from random_mixtures import MIXED_FAMILIES, random_mixture
from scipy import linalg

import ermea
from ermea.symbolic import Dagger, b, c, n, spin

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")


def check_choi_numbers(description, equation, **options):
    """The kept elements of σ are taken from the state, and the generator from the plain solver."""
    state = ermea.solve(mixed_model(description), equation, **options)
    plain, rows, columns = PlainSolver(description, equation), *kept_pairs(state)
    own = np.abs(plain.energy - state.states.energy[:, None]).argmin(axis=1)
    count, place = len(own), np.zeros((len(plain.energy),) * 2, int)
    place[plain.rows, plain.columns] = range(len(plain.rows))
    kept = place[own[rows], own[columns]]
    K, choi = plain.liouvillian[np.ix_(kept, kept)], np.zeros((count,) * 4, complex)
    choi[rows[:, None], rows, columns[:, None], columns] = K
    choi, together = choi.reshape(count**2, -1), np.zeros((count, count))
    together[rows, columns] = 1
    identities = np.array([np.diag(row).ravel() for row in np.unique(together, axis=0)])
    traceless, quality = linalg.null_space(identities), state.quality
    gamma = np.linalg.eigvalsh(traceless.T @ choi @ traceless)
    assert quality.nu_m == pytest.approx(np.sum(np.abs(gamma) - gamma), rel=1e-6, abs=1e-10)
    step = 1e-6
    growth = np.abs(np.linalg.eigvalsh(identities.T @ identities + step * choi)).sum()
    assert quality.nu_mt == pytest.approx((growth - count) / step, abs=1e-4)
    assert quality.nu_tc == pytest.approx(-np.trace(choi).real, rel=1e-6, abs=1e-10)
    assert quality.nu_tc == pytest.approx(quality.nu_m - quality.nu_mt, abs=1e-10)
    traces = np.abs((rows == columns) @ K)
    assert quality.nu_t == pytest.approx(traces.mean() / count, rel=1e-6, abs=1e-13)
    assert quality.nu_h < 1e-13
    assert np.abs(state.generator.sparse().toarray()) == pytest.approx(np.abs(K), abs=1e-8)


def kept_pairs(state):
    return state.generator.rows, state.generator.columns


@pytest.mark.parametrize("seed", range(12))
def test_choi_numbers_of_random_models(seed):
    description = random_mixture(seed, MIXED_FAMILIES[seed % 4], (8, 16))
    options = [{"threshold": np.inf}, {"window": 0.3, "rtol": 0.1}][seed // 6]
    check_choi_numbers(description, EQUATIONS[seed % 6], **options)


def test_a_constant_in_a_jump_operator_is_no_part_of_gamma():
    S = spin(0, s=4)
    bath = ermea.Bosons("bath", [S.x], ermea.Ohmic(1e-3, 5.0), 2.0)
    numbers = []
    for constant in (0, 3):
        baths = [bath, ermea.Collapse("noise", S.z + constant, 1e-4, equation="perlind")]
        quality = ermea.solve(ermea.Model(S.z + 0.3 * S.x, baths=baths), "crb").quality
        numbers.append((quality.nu_m, quality.nu_mt))
        assert quality.nu_p(1.0).lower_bound > 0
    assert numbers[0] == pytest.approx(numbers[1], rel=1e-9)


def test_the_export_meets_tensor_products():
    import qutip

    a, S = b("light", levels=3), spin("Mn", s=1)
    turn = (0.1 + 0.2j) * Dagger(c(0)) * c(1) * a + 0.1 * c(0) * c(1) + 0.2 * S.plus * a
    H = n(0) - 0.4 * n(1) + 0.7 * Dagger(a) * a + 0.3 * S.z + turn + Dagger(turn)
    jumps = [Dagger(c(0)), c(1), a, S.minus]
    baths = [ermea.Collapse(f"bath {k}", jump, 0.1) for k, jump in enumerate(jumps)]
    constraints = [ermea.AtMost(Dagger(a) * a + S.z, sympy.Integer(1))]
    state = ermea.solve(ermea.Model(H, baths=baths, constraints=constraints), "perlind")
    exported, V = ermea.to_qutip(state), ermea.qutip_basis(state)
    first, second = (qutip.fdestroy(2, k) & qutip.qeye([3, 3]) for k in (0, 1))
    light = qutip.qeye([2, 2]) & qutip.destroy(3) & qutip.qeye(3)
    plus = qutip.qeye([2, 2, 3]) & qutip.jmat(1, "+")
    for theirs, ours in [(first * second * plus, c(0) * c(1) * S.plus), (plus * light, S.plus * a)]:
        mean = qutip.expect(theirs, V * exported.state * V.dag())
        assert mean == pytest.approx(state.expect(ours), abs=1e-12)
    assert abs(mean) > 1e-3
    assert (qutip.steadystate(exported.generator) - exported.state).norm() < 1e-6
