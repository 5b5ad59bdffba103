"""The fourth order, beside QmeQ's RTD: `cotunnelling.py [--peer PYTHON] [1] [2] [3] [benzene]`."""

import argparse

import numpy as np
from driver import cost, measure, peer_works, print_machine, print_table

SPEED_TARGETS = {1: 1, 2: 1, 3: 5}
"""By the number of dots, how many times faster than QmeQ ermea is meant to be."""
BENZENE_SECONDS, BENZENE_BYTES = 120, 4e9
# For the median point. RTD takes coherences to first order in Γ over a splitting, so it is far off
# at points where the levels of several dots come close.
AGREEMENT = {1: 1e-8, 2: 2e-3, 3: 5e-2}


def verdict(is_met):
    return "met" if is_met else "MISSED"


def per_point(result):
    return f"{1e3 * result['seconds'] / len(result['current']):.3g} ms"


def row_of_dots(count, python):
    mine = measure("workloads.py", "dot_row", count, threads=1)
    own = count, len(mine["current"]), per_point(mine)
    if not peer_works(python):
        return *own, "skipped", "", "", ""
    theirs = measure("peer.py", "dot_row", count, python=python, threads=1)
    differences = np.abs(np.subtract(mine["current"], theirs["current"]))
    median, most = np.quantile(differences, (0.5, 1)) / np.abs(theirs["current"]).max()
    np.testing.assert_array_less(median, AGREEMENT[count])
    ratio, target = theirs["seconds"] / mine["seconds"], SPEED_TARGETS[count]
    goal = f"{target}×: {verdict(ratio >= target)}"
    return *own, per_point(theirs), f"{ratio:.2f}× as fast", goal, f"{median:.0e}, {most:.0e}"


def dots(python, counts=SPEED_TARGETS):
    header = [
        "dots",
        "points",
        "ermea",
        "QmeQ's RTD",
        "ratio",
        "target",
        "difference: median, most",
    ]
    rows = [row_of_dots(count, python) for count in counts]
    print_table("Fourth order: each point of a map", header, rows)


def benzene():
    result = measure("workloads.py", "benzene_blockade")
    is_met = result["seconds"] <= BENZENE_SECONDS and result["memory"] <= BENZENE_BYTES
    goal = f"{BENZENE_SECONDS} s, {BENZENE_BYTES / 1e9:g} GB: {verdict(is_met)}"
    found = f"{result['unknowns']:,}", f"{result['current'][0]:.4e}", f"{result['error']:.0e}"
    header = ["unknowns", "current", "error", "cost", "target"]
    print_table("Fourth order: benzene at 0.2 V", header, [(*found, cost(result), goal)])


if __name__ == "__main__":
    works = [*map(str, SPEED_TARGETS), "benzene"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default=".venv-peer/bin/python", help="a Python with QmeQ 1.1")
    parser.add_argument("works", nargs="*", default=works, help="numbers of dots, and benzene")
    arguments = parser.parse_args()
    if not set(arguments.works) <= set(works):
        parser.error(f"the works are {', '.join(works)}")
    print_machine()
    if counts := [int(work) for work in arguments.works if work.isdigit()]:
        dots(arguments.peer, counts)
    if "benzene" in arguments.works:
        benzene()
