"""QuTiP's side of baths.py, one workload to a process: `qutip_peer.py WORKLOAD ...`."""

import math
import sys
from itertools import pairwise

import cases
import qutip


def ohmic_rate(strength, cutoff, beta):
    def rate(w):
        thermal = w / -math.expm1(-beta * w) if w else 1 / beta
        return 2 * math.pi * strength * math.exp(-abs(w) / cutoff) * thermal

    return rate


def spin_chain(length):
    chain, sites = cases.SPIN_CHAIN, range(int(length))
    x, z, plus = (
        [qutip.expand_operator(qutip.jmat(0.5, axis), [2] * len(sites), k) for k in sites]
        for axis in "xz+"
    )
    hamiltonian = sum(chain["fields"][k] * z[k] for k in sites)
    for i, j in pairwise(sites):
        hamiltonian += chain["flip"] * (plus[i] * plus[j].dag() + plus[j] * plus[i].dag())
        hamiltonian += chain["ising"] * z[i] * z[j]
    baths = [(x[site], ohmic_rate(*bath)) for _, site, *bath in cases.SPIN_BATHS]

    def solve(_):
        """Most of `bloch_redfield_tensor`'s time goes into a change of basis, which this avoids."""
        terms = [qutip.brterm(hamiltonian, *bath, sec_cutoff=-1) for bath in baths]
        basis = terms[0][1]
        tensor = qutip.liouvillian(basis.dag() * hamiltonian * basis) + sum(x for x, _ in terms)
        return basis * qutip.steadystate(tensor.to("dense")) * basis.dag()

    seconds, state = cases.fastest(solve, 1)
    cases.report(seconds=seconds, means=[qutip.expect(moment, state).real for moment in z])


def maser():
    p = cases.MASER
    upper, lower = (qutip.fdestroy(2, k) & qutip.qeye(p["levels"]) for k in (0, 1))
    a = qutip.qeye([2, 2]) & qutip.destroy(p["levels"])
    photons, first, second = counts = [x.dag() * x for x in (a, upper, lower)]
    emission = p["coupling"] * lower.dag() * upper * a.dag()
    hamiltonian = p["splitting"] * ((first - second) / 2 + photons)
    hamiltonian += p["repulsion"] * first * second + emission + emission.dag()
    jumps = [(upper.dag(), p["tunnelling"]), (lower, p["tunnelling"]), (a, p["loss"])]
    hamiltonian, collapse = hamiltonian.to("csr"), [(r**0.5 * x).to("csr") for x, r in jumps]
    seconds, state = cases.fastest(
        lambda _: qutip.steadystate(hamiltonian, collapse, sparse=True), 9
    )
    cases.report(seconds=seconds, means=[qutip.expect(x, state) for x in counts])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
