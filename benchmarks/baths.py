"""Spins and oscillators beside QuTiP: `baths.py [redfield] [maser] [ten_spins]`, or all three."""

import sys
from importlib.util import find_spec

import numpy as np
from driver import cost, measure, print_machine, print_table


def beside_qutip(name, *workload):
    """A row with the ratio of the times, once both sides agree on the answer."""
    mine = measure("bath_workloads.py", *workload)
    if not find_spec("qutip"):
        return name, cost(mine), "skipped", ""
    theirs = measure("qutip_peer.py", *workload)
    np.testing.assert_allclose(mine["means"], theirs["means"], rtol=1e-6)
    return name, cost(mine), cost(theirs), f"{theirs['seconds'] / mine['seconds']:.1f}× faster"


def redfield():
    return beside_qutip("H. six spins, non-secular Redfield", "spin_chain", 6)


def maser():
    return beside_qutip("I. a maser with 60 levels, Lindblad", "maser")


def ten_spins():
    result = measure("bath_workloads.py", "every_coherence", 10)
    return f"J. ten spins, all {result['unknowns']:,} unknowns", cost(result), "", ""


WORKS = {work.__name__: work for work in (redfield, maser, ten_spins)}


def against_qutip(names=WORKS):
    rows = [WORKS[name]() for name in names]
    print_table("Against QuTiP", ["work", "ermea", "QuTiP", "ratio"], rows)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(WORKS):
        sys.exit(__doc__)
    print_machine()
    against_qutip(sys.argv[1:] or WORKS)
