"""`make bench-large`: a curve of 31 points on 4 to 10 sites, each from a cold start."""

from pathlib import Path

import xarray
from driver import cost, measure, print_machine, print_table
from matplotlib.figure import Figure

from ermea import plots

OUTPUT = Path("output")
MOLECULES = [("butadiene", "4", 4), ("hexatriene", "6", 6)]
MOLECULES += [("octatetraene", "octatetraene", 8), ("naphthalene", "naphthalene", 10)]


def draw(curve, path):
    figure = Figure(figsize=(7, 6), layout="constrained")
    current, error, size = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
    plots.current(curve, lead="R", ax=current, marker=".")
    current.set(xlabel="", title="Naphthalene: crb, window 0.1 eV, rtol 1e-4")
    error.semilogy(curve["V"], curve["error"], ".-")
    error.set_ylabel("estimated error")
    size.plot(curve["V"], curve["dimension"], ".-")
    size.set(xlabel="bias (V)", ylabel="unknowns")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    print_machine()
    rows = []
    for name, argument, sites in MOLECULES:
        result = measure("workloads.py", "molecule", argument, OUTPUT)
        whole = cost(result | {"seconds": result["process"]})
        rows.append(
            (name, f"{4**sites:,}", whole, f"{result['unknowns']:,.0f}", f"{result['error']:.0e}")
        )
    print_table("Cost", ["molecule", "states", "process", "most unknowns", "largest error"], rows)
    draw(xarray.load_dataset(OUTPUT / "naphthalene.nc"), OUTPUT / "naphthalene.png")
