"""The generated kernel against plain evaluation, each optimisation's share, and its GFlop/s."""

from dataclasses import fields, replace

import cases
import numpy as np
import sympy

from ermea.codegen import load_source
from ermea.codegen.compiler import kernel_source
from ermea.codegen.plan import Optimisations
from ermea.generated import benzene, crb
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import pose
from ermea.runtime.options import Options
from ermea.runtime.truncation.thresholds import choose_space
from ermea.symbolic import Variant, equations, w1, w2

APPLICATIONS = 10
COARSE = Variant("coarse-grained", equations.k1 * sympy.sinc(10 * (w1 - w2)))


def generator(kernel, threshold, window=None):
    problem = pose(kernel, benzene.MODEL.bind({"V": cases.BIAS}), Options(window=window))
    return assemble(problem, choose_space(problem, threshold))


def workload(variant, optimisations, threshold, window):
    """Set a generator up and apply it, about as often as a solve does."""
    kernel = load_source(kernel_source(variant, optimisations)).KERNEL

    def work(_):
        built = generator(kernel, threshold, window)
        x = np.random.default_rng(0).normal(size=built.space.size)
        return [built.apply(x) for _ in range(APPLICATIONS)][-1]

    return work


def shares():
    everything = Optimisations()
    switches = [field.name for field in fields(everything)]
    settings = {f"without `{name}`": replace(everything, **{name: False}) for name in switches}
    settings["plain: all off, element by element"] = Optimisations(**dict.fromkeys(switches, False))
    rows = []
    for variant, size in ((equations.crb, (-102.5, None)), (COARSE, (-98.0, 0.1))):
        works = {"as generated": workload(variant, everything, *size)}
        expected = works["as generated"](0)
        for name, optimisations in settings.items():
            if kernel_source(variant, optimisations) != kernel_source(variant):
                works[name] = workload(variant, optimisations, *size)
                np.testing.assert_allclose(works[name](0), expected, atol=1e-11)
        seconds = cases.in_turns(works, 9)
        best = seconds.pop("as generated")
        rows.append((variant.name, "as generated", f"1 ({1e3 * best:.0f} ms)"))
        rows += [(variant.name, name, f"{time / best:.2f}") for name, time in seconds.items()]
    return rows


def rates():
    """Only the arithmetic of the matrix products counts; the time is that of the whole map."""
    full = generator(crb.KERNEL, np.inf)
    flops = sum(8 * block.count**3 for block in full.space.blocks.values())
    for link in full.cut_links:
        rows, channels, columns = link.kept.L.shape
        flops += 4 * channels * rows * columns * (rows + columns)
    x = np.random.default_rng(0).normal(size=full.space.size)
    square = np.random.default_rng(0).normal(size=(1500, 1500))
    return {
        "kernel": flops / cases.fastest(lambda _: full.apply(x), 5)[0] / 1e9,
        "gemm": 2 * 1500**3 / cases.fastest(lambda _: square @ square, 5)[0] / 1e9,
    }


if __name__ == "__main__":
    cases.report(shares=shares(), **rates())
