"""QmeQ's side of the benchmark. It runs in the peer's own environment: `peer.py WORKLOAD ...`."""

import sys
from itertools import combinations

import cases
import numpy as np
import qmeq


def benzene_system(bias):
    lead = cases.BENZENE
    modes = [(site, spin) for spin in range(2) for site in range(6)]
    single = {
        (6 * spin + i, 6 * spin + j): cases.HOPPING[i, j]
        for spin in range(2)
        for i, j in combinations(range(6), 2)
        if cases.HOPPING[i, j]
    }
    for m, (i, _) in enumerate(modes):
        single[m, m] = cases.HOPPING[i, i] - cases.REPULSION[i].sum() + cases.REPULSION[i, i] / 2
    coulomb = {
        (m, n, n, m): cases.REPULSION[modes[m][0], modes[n][0]]
        for m, n in combinations(range(12), 2)
    }
    amplitude = lead["coupling"] * np.sqrt(lead["density"])
    system = qmeq.Builder(
        nsingle=12,
        hsingle=single,
        coulomb=coulomb,
        nleads=4,
        tleads=dict.fromkeys([(0, 0), (1, 2), (2, 6), (3, 8)], amplitude),
        mulst=[-bias / 2, bias / 2] * 2,
        tlst=[1 / lead["beta"]] * 4,
        dband=lead["half_width"],
        kerntype="Lindblad",
        itype=2,
        indexing="sz",
    )
    system.solve(masterq=False)
    system.remove_states(cases.KEPT_ABOVE_GROUND)
    return system


def benzene():
    """One solve serves as the new bias point, and the whole process as the cold start."""
    system = benzene_system(cases.BIAS)
    seconds, _ = cases.fastest(lambda _: system.solve(qdq=False, rotateq=False), 1)
    current = system.current[0] + system.current[2]
    cases.report(seconds=seconds, current=[current], unknowns=len(system.phi0))


def draw_map(system, gates, biases, field=0.0):
    currents, zeeman = [], np.repeat([field / 2, -field / 2], system.nsingle // 2)
    for gate in gates:
        system.change(hsingle={(k, k): gate + shift for k, shift in enumerate(zeeman)})
        system.solve(masterq=False)
        for bias in biases:
            system.mulst[:] = -bias / 2, bias / 2, -bias / 2, bias / 2
            system.solve(qdq=False, rotateq=False)
            currents.append(system.current[0] + system.current[2])
    return currents


def double_dot(equation, indexing):
    dot = cases.DOUBLE_DOT
    amplitude = np.sqrt(dot["gamma"] / (2 * np.pi))
    system = qmeq.Builder(
        nsingle=4,
        hsingle={(0, 1): dot["hopping"], (2, 3): dot["hopping"]},
        coulomb={
            (m, n, n, m): dot["on_site"] if n - m == 2 else dot["between"]
            for m, n in combinations(range(4), 2)
        },
        nleads=4,
        tleads={(k, k): amplitude for k in range(4)},
        mulst=[0.0] * 4,
        tlst=[dot["temperature"]] * 4,
        dband=dot["half_width"],
        kerntype={"perlind": "Lindblad", "k1": "Redfield"}[equation],
        itype=2,
        indexing=indexing,
    )
    seconds, currents = cases.fastest(
        lambda _: draw_map(system, cases.MAP_GATES, cases.MAP_BIASES), 5
    )
    cases.report(seconds=seconds, current=currents)


def dot_row(dots):
    """RTD takes no indexing but "charge", and no itype but 1. Mode = dot + dots × spin.

    A tiny field keeps its eigenstates from mixing S_z, which would slow three dots fourfold.
    """
    row, dots = cases.DOT_ROW, int(dots)
    modes, ends = range(2 * dots), (0, dots - 1, dots, 2 * dots - 1)
    repulsion = {0: row["on_site"], 1: row["between"]}
    system = qmeq.Builder(
        nsingle=2 * dots,
        hsingle={(k, k + 1): row["hopping"] for k in modes if (k + 1) % dots},
        coulomb={
            (m, n, n, m): repulsion.get(abs(m % dots - n % dots), 0.0)
            for m, n in combinations(modes, 2)
        },
        nleads=4,
        tleads=dict.fromkeys(enumerate(ends), np.sqrt(row["gamma"] / (2 * np.pi))),
        mulst=[0.0] * 4,
        tlst=[row["temperature"]] * 4,
        dband=1e5,
        kerntype="RTD",
        itype=1,
        indexing="charge",
    )
    system.off_diag_corrections = True
    seconds, currents = cases.fastest(
        lambda _: draw_map(system, *cases.row_map(dots), field=1e-5), cases.ROW_MAPS[dots][1]
    )
    cases.report(seconds=seconds, current=currents)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
