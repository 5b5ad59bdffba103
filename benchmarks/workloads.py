"""ermea's side of the benchmarks, one to a process: `workloads.py WORKLOAD ...`."""

import sys
import warnings
from dataclasses import replace
from functools import partial
from itertools import pairwise

import cases
import numpy as np
import sympy

import ermea
from ermea.examples import SPINS, benzene
from ermea.symbolic import Dagger, Variant, c, n, rate, shift, w1, w2

warnings.simplefilter("ignore", ermea.ErmeaWarning)
warnings.simplefilter("error", ermea.ConvergenceWarning)


def flat_benzene(bias, model):
    threshold = cases.GROUND_ENERGY + cases.KEPT_ABOVE_GROUND
    options = {"threshold": threshold, "virtual_threshold": threshold, "lamb_shift": False}
    return ermea.solve(model, "perlind", {"V": bias}, **options)


def benzene_on(band):
    model = benzene()
    return ermea.Model(model.hamiltonian, [replace(lead, band=band) for lead in model.leads])


def flat_model():
    return benzene_on(ermea.Flat(cases.BENZENE["half_width"], cases.BENZENE["density"]))


def new_bias_point():
    model = flat_model()
    flat_benzene(cases.WARM_UP_BIAS, model)
    # Every run has a bias of its own, so that none finds its rates cached.
    biases = cases.BIAS + 0.01 * np.arange(4, -1, -1)
    seconds, state = cases.fastest(lambda run: flat_benzene(biases[run], model), len(biases))
    cases.report(seconds=seconds, current=[state.current["L"]], unknowns=state.dimension)


def cold_start():
    cases.report(current=[flat_benzene(cases.BIAS, flat_model()).current["L"]])


def row_model(dots, row, band):
    """Spinful dots in a row, with a lead on each end."""
    gate, bias = sympy.symbols("gate V")
    charges = [sum(n(site, spin) for spin in SPINS) for site in range(dots)]
    hamiltonian = gate * sum(charges)
    hamiltonian += row["on_site"] * sum(n(site, "up") * n(site, "down") for site in range(dots))
    for i, j in pairwise(range(dots)):
        hop = row["hopping"] * sum(Dagger(c(i, spin)) * c(j, spin) for spin in SPINS)
        hamiltonian += hop + Dagger(hop) + row["between"] * charges[i] * charges[j]
    leads = [
        ermea.Lead(name, [c(site, spin) for spin in SPINS], band, mu, 1 / row["temperature"])
        for name, site, mu in (("L", 0, -bias / 2), ("R", dots - 1, bias / 2))
    ]
    return ermea.Model(hamiltonian, leads)


def report_map(model, equation, gates, biases, repeats, **options):
    seconds, result = cases.fastest(
        lambda _: ermea.sweep(model, equation, {"gate": gates, "V": biases}, **options), repeats
    )
    cases.report(seconds=seconds, current=result["current"].sel(lead="L").values.ravel().tolist())


def double_dot(equation):
    dot = cases.DOUBLE_DOT
    model = row_model(2, dot, ermea.Flat(dot["half_width"], dot["gamma"] / (2 * np.pi)))
    report_map(model, equation, cases.MAP_GATES, cases.MAP_BIASES, 5, lamb_shift=False)


def dot_row(dots):
    row, dots = cases.DOT_ROW, int(dots)
    model = row_model(dots, row, ermea.WideBand(row["gamma"] / (2 * np.pi)))
    report_map(model, "fourth_order", *cases.row_map(dots), 3)


def benzene_blockade():
    model = benzene_on(ermea.WideBand(cases.BENZENE["density"]))
    seconds, state = cases.fastest(
        lambda _: ermea.solve(model, "fourth_order", {"V": 0.2}, window=0.1, rtol=1e-3), 1
    )
    cases.report(
        seconds=seconds, current=[state.current["L"]], unknowns=state.dimension, error=state.error
    )


def timed_benzene(bias, repeats, **options):
    model = benzene()
    biases = float(bias) + 0.001 * np.arange(repeats)[::-1]
    return cases.fastest(
        lambda run: ermea.solve(model, "crb", {"V": biases[run]}, **options), repeats
    )


def report_state(seconds, state):
    cases.report(
        seconds=seconds,
        current=[state.current["L"]],
        unknowns=state.dimension,
        states=len(state.states.energy),
    )


def kept_states(threshold, window, repeats, bias=cases.BIAS):
    """With one repeat, the time includes the diagonalisation."""
    report_state(
        *timed_benzene(bias, int(repeats), threshold=float(threshold), window=float(window))
    )


def converged(window, bias):
    report_state(*timed_benzene(bias, 3, window=float(window)))


def demo_curves(jobs):
    model, grid = benzene(), {"V": np.linspace(0, 5, 101)}
    equations = ("davies", "crb", "perlind")
    seconds, _ = cases.fastest(
        lambda _: [ermea.sweep(model, e, grid, window=0.1, jobs=int(jobs)) for e in equations], 1
    )
    cases.report(workers=int(jobs) if int(jobs) > 1 else 0, seconds=seconds)


def users_variants():
    from ermea.symbolic.equations import k1

    tau = sympy.Symbol("tau", nonnegative=True)
    root = rate(w1) ** sympy.Rational(1, 4), rate(w2) ** sympy.Rational(1, 4)
    heinz_mean = (root[0] ** 3 * root[1] + root[0] * root[1] ** 3) / 2
    variants = {
        "crb": ("crb", {}),
        "factorising": (
            Variant.canonical("heinz", gamma=heinz_mean, lamb_shift=(shift(w1) + shift(w2)) / 2),
            {},
        ),
        "coupled": (Variant("coarse", k1 * sympy.sinc((w1 - w2) * tau / 2)), {"tau": 20.0}),
    }
    model = benzene()

    def solve(equation, params, run):
        return ermea.solve(model, equation, {"V": cases.BIAS - 0.001 * run, **params}, window=0.1)

    works = {name: partial(solve, *arguments) for name, arguments in variants.items()}
    cases.report(seconds=cases.in_turns(works, 7))


def molecule(name, folder=None):
    from ermea import molecules

    def curve(_):
        model = molecules.polyene(int(name)) if name.isdigit() else getattr(molecules, name)()
        return ermea.sweep(model, "crb", {"V": np.linspace(0, 3, 31)}, window=0.1, rtol=1e-4)

    seconds, result = cases.fastest(curve, 1)
    if folder:
        result.to_netcdf(f"{folder}/{name}.nc", engine="scipy")
    unknowns, error = (float(result[key].max(skipna=False)) for key in ("dimension", "error"))
    cases.report(seconds=seconds, unknowns=unknowns, error=error)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
