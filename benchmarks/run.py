"""`make bench`: ermea against QmeQ and QuTiP, and against itself. Prints Markdown tables."""

import argparse
import subprocess
import sys
from itertools import product
from pathlib import Path

import cases
import cotunnelling
import numpy as np
import separation
from baths import against_qutip
from driver import cost, measure, peer_works, print_machine, print_table


def ours(*arguments):
    return measure("workloads.py", *arguments)


def fastest(results):
    return min(results, key=lambda result: result["seconds"])


def compared(name, mine, theirs, key="seconds"):
    """A row against the peer's best run, once all of them agree on the currents."""
    if not theirs:
        return name, cost(mine | {"seconds": mine[key]}), "skipped", ""
    for other in theirs:
        scale = np.abs(other["current"]).max()
        np.testing.assert_allclose(mine["current"], other["current"], rtol=0, atol=1e-8 * scale)
    best = min(theirs, key=lambda result: result[key])
    ratios = (
        f"{best[key] / mine[key]:.1f}× faster, {mine['memory'] / best['memory']:.2f} of the memory"
    )
    return name, cost(mine | {"seconds": mine[key]}), cost(best | {"seconds": best[key]}), ratios


def against_peer(python):
    available = peer_works(python)
    if not available:
        print(f"\nSkipped the peer: {python} cannot import QmeQ.")

    def peer(*settings):
        return [measure("peer.py", *a, python=python, threads=t) for a, t in settings if available]

    benzene = peer((["benzene"], 1), (["benzene"], 2))
    rows = [
        compared("A. benzene, 10,042 unknowns, a new bias", ours("new_bias_point"), benzene),
        compared("B. the same from a cold process", ours("cold_start"), benzene, "process"),
    ]
    for equation in ("perlind", "k1"):
        # The two sides take turns, so that a busy spell of the machine hits both.
        mine, theirs = [], []
        for indexing in ("ssq", "sz", "ssq"):
            mine.append(ours("double_dot", equation))
            theirs += peer((["double_dot", equation, indexing], 1))
        rows.append(compared(f"C. double dot map, {equation}", fastest(mine), theirs))
    print_table("Against QmeQ 1.1", ["work", "ermea", "QmeQ", "ratio"], rows)


def alone():
    full = fastest(ours("kept_states", "inf", "inf", 1) for _ in range(3))
    seconds = ours("users_variants")["seconds"]
    rows = [
        (f"D. benzene, crb, all {full['unknowns']:,} unknowns, with diagonalisation", cost(full)),
        ("E. the demo's three curves, as it runs them: `jobs=2`", cost(ours("demo_curves", 2))),
        ("E. the same in one process", cost(ours("demo_curves", 1))),
        (
            "F. a user's variant that factorises",
            f"{seconds['factorising'] / seconds['crb']:.2f} × crb",
        ),
        ("G. one that does not", f"{seconds['coupled'] / seconds['crb']:.2f} × crb"),
    ]
    print_table("Alone", ["work", "ermea"], rows)


def scaling():
    results = [
        ours("kept_states", threshold, "inf", 3) for threshold in (-103, -99, -94, -87, "inf")
    ]
    rows = [(f"{r['states']:,}", f"{r['unknowns']:,}", cost(r)) for r in results]
    print_table("Cost against the kept states", ["states", "unknowns", "a new bias"], rows)


def against_full_solve():
    rows = []
    for bias, window in product((2.0, cases.BIAS), ("0.1", "inf")):
        converged = ours("converged", window, bias)
        full = ours("kept_states", "inf", window, 3, bias)
        deviation = abs(converged["current"][0] / full["current"][0] - 1)
        sizes = (f"{r['unknowns']:,} unknowns, {r['seconds']:.2f} s" for r in (converged, full))
        rows.append((bias, window, *sizes, f"{deviation:.0e}"))
    header = ["bias", "window", "ERMEA", "full", "deviation"]
    print_table("ERMEA against the full solve", header, rows)


def command_seconds(arguments):
    command = [Path(sys.executable).with_name("ermea"), *arguments.split()]
    seconds, _ = cases.fastest(lambda _: subprocess.check_output(command), 3)
    return seconds


def commands():
    lines = ("--help", "check crb", "generate --check")
    rows = [(f"`ermea {arguments}`", f"{command_seconds(arguments):.2f} s") for arguments in lines]
    print_table("Commands", ["command", "process"], rows)


def kernel():
    result = measure("kernel.py", threads=1)
    print_table("The kernel", ["variant", "evaluation", "time, relative"], result["shares"])
    print(
        f"\nOn the full benzene the kernel runs at {result['kernel']:.1f} GFlop/s, "
        f"{result['kernel'] / result['gemm']:.0%} of this machine's matrix product on one thread."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", default="", help="a Python that has QmeQ 1.1")
    print_machine()
    peer_python = parser.parse_args().peer or "none"
    against_peer(peer_python)
    cotunnelling.dots(peer_python)
    cotunnelling.benzene()
    against_qutip()
    alone()
    separation.window()
    separation.no_window()
    scaling()
    against_full_solve()
    kernel()
    commands()
