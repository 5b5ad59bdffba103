"""Variants that exercise each path of the compiler, and the tools to test them with."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sympy
from places import ROOT
from sympy import Abs, I, Max, Min, Piecewise, cos, erf, exp, log, sin, sinc, sqrt, tanh

from ermea.symbolic import Variant, cluster_mean, nu, rate, shift, w1, w2
from ermea.symbolic.equations import crb, davies, k0, k1

tau, eta = sympy.symbols("tau eta", positive=True)
a = sympy.Symbol("a", real=True)
r1, r2, gap = rate(w1), rate(w2), w1 - w2
MEAN_SHIFT = (shift(w1) + shift(w2)) / 2


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))[name]


def canonical(gamma, lamb_shift=MEAN_SHIFT):
    return Variant.canonical("test", gamma, lamb_shift)


def from_left(left):
    """The variant with this loss term, completed so that it preserves trace and hermiticity."""
    right = sympy.conjugate(left.xreplace({w1: w2, w2: w1, nu: -nu}))
    return Variant.from_coefficients("test", jump=-left - right, left=left, right=right)


ZOO = {
    "nothing": lambda: canonical(0, 0),
    "shift only": lambda: canonical(0),
    "constant": lambda: canonical(a**2, a),
    "mixture": lambda: a * crb + (1 - a) * k0,
    "partly secular": lambda: (crb + davies) / 2,
    "power": lambda: canonical((r1 * r2) ** (eta / 2)),
    "square": lambda: canonical((sqrt(r1) + sqrt(r2)) ** 2 / 4),
    "phase": lambda: canonical(sqrt(r1 * r2) * exp(I * tau * gap)),
    "gaussian": lambda: crb * exp(-(tau**2) * gap**2),
    "lorentzian": lambda: crb * (a**2 / (a**2 + gap**2)),
    "midpoint": lambda: canonical(rate((w1 + w2) / 2), shift((w1 + w2) / 2)),
    "fixed frequency": lambda: canonical(rate(a), shift(0)),
    "minimum": lambda: canonical(Min(r1, r2) + Max(r1, r2, a)),
    "cut-off": lambda: crb * Piecewise((1, Abs(gap) < eta), (0, True)),
    "branches": lambda: crb * Piecewise((1, sympy.Eq(w1, w2)), (erf(gap) / gap, True)),
    "special": lambda: crb * (sympy.besselj(0, Abs(gap)) + sympy.erfc(w1 + w2)),
    "special with poles": lambda: from_left(
        -sympy.polygamma(1, 1 + w1**2) - sympy.Ci(1 + w2**2) - sympy.factorial(w1**2)
    ),
    "negative root": lambda: canonical(sqrt(w1) * sympy.conjugate(sqrt(w2))),
    "between clusters": lambda: k1 * cos(cluster_mean(w1) + w2 + cluster_mean(w2) + w1),
    "memory": lambda: from_left(-r1 * cos(nu) / 2 - I * shift(w2 + nu)),
    "both sides of sigma": lambda: from_left(-sqrt(rate(w1 - nu) * rate(w2 + nu)) / 2),
    "off shell": lambda: k1 * (tanh(nu - gap) / (nu - gap)),
    "harmonic": lambda: canonical(2 * r1 * r2 / (r1 + r2)),
    "logarithmic": lambda: canonical((r1 - r2) / (log(r1) - log(r2))),
    "sine": lambda: k1 * (sin(tau * gap) / (tau * gap)),
    "versine": lambda: crb * (2 * (1 - cos(tau * gap)) / (tau * gap) ** 2),
    "time average": lambda: k1 * ((exp(I * tau * gap) - 1) / (I * tau * gap)),
    "scaled pole": lambda: canonical(sqrt(r1 * r2) * tanh(tau * w1 - tau * w2) / gap),
    "slope": lambda: canonical((r1 - r2) / gap, (shift(w1) - shift(w2)) / gap),
    "singular filter": lambda: from_left(-r1 * (1 - exp(-w1)) / w1),
    "singular filters": lambda: canonical((1 - exp(-w1)) * (1 - exp(-w2)) / (w1 * w2)),
    "pole in a parameter": lambda: from_left(-r1 * (exp(tau * w1) - 1) / tau),
    "sinc of both": lambda: k0 * sinc(tau * gap) + crb * sinc(nu),
}


def run_tool(name, *arguments, cwd=ROOT):
    tool = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    if tool is None:
        pytest.skip(f"{name} is not installed")
    result = subprocess.run([tool, *map(str, arguments)], capture_output=True, text=True, cwd=cwd)
    assert result.returncode == 0, result.stdout + result.stderr


def assert_tidy(folder):
    configuration = ("--no-cache", "--config", ROOT / "pyproject.toml")
    run_tool("ruff", "check", *configuration, folder)
    run_tool("ruff", "format", "--diff", *configuration, folder)
