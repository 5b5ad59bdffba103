"""Spins and oscillators beside QuTiP: `baths.py [redfield] [maser] [ten_spins]`, or all three."""

import sys
from importlib.util import find_spec

import numpy as np
from driver import cost, measure, print_machine, print_table


def beside_qutip(name, *workload):
    """A row with the ratio of the times, once both sides agree on the answer."""
    mine = measure("bath_workloads.py", *workload)
    if not find_spec("qutip"):
        return [(name, cost(mine), "skipped", "")]
    rows = []
    for method in QUTIP_METHODS[workload[0]]:
        theirs = measure("qutip_peer.py", *workload, method)
        np.testing.assert_allclose(mine["means"], theirs["means"], rtol=1e-6)
        ratio = f"{theirs['seconds'] / mine['seconds']:.3g}× faster"
        rows.append((name, cost(mine), f"{cost(theirs)} (`{method}`)", ratio))
    return rows


def redfield():
    return beside_qutip("H. six spins, non-secular Redfield", "spin_chain", 6)


def maser():
    return beside_qutip("I. a maser with 60 levels, Lindblad", "maser")


def ten_spins():
    result = measure("bath_workloads.py", "every_coherence", 10)
    return [(f"J. ten spins, all {result['unknowns']:,} unknowns", cost(result), "", "")]


QUTIP_METHODS = {"spin_chain": ("bloch_redfield_tensor", "brterm"), "maser": ("steadystate",)}
WORKS = {work.__name__: work for work in (redfield, maser, ten_spins)}


def against_qutip(names=WORKS):
    rows = [row for name in names for row in WORKS[name]()]
    print_table("Against QuTiP", ["work", "ermea", "QuTiP", "ratio"], rows)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(WORKS):
        sys.exit(__doc__)
    print_machine()
    against_qutip(sys.argv[1:] or WORKS)
