"""Solve a model with an equation given by name, as a `Variant`, or as a generated module."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

import ermea
from ermea import generated
from ermea.runtime import solver
from ermea.runtime.compiled import ModelLike, model_of
from ermea.runtime.equation_values import bound_system
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import EvolveOptions, Options, SolveOptions, lists_options
from ermea.runtime.parameters import Params
from ermea.runtime.state import SteadyState

if TYPE_CHECKING:
    from ermea.runtime.evolution.result import Evolution

EquationLike: TypeAlias = (
    "str | ermea.symbolic.Variant | ermea.symbolic.Expansion | ModuleType | Kernel"
)
"""An equation's name, a `Variant`, an `Expansion`, a generated module, or its `KERNEL`."""


@lists_options(SolveOptions)
def solve(
    model: ModelLike,
    equation: EquationLike,
    params: Params | None = None,
    **options: Unpack[SolveOptions],
) -> SteadyState:
    """The steady state of `model` under `equation`.

    Args:
        model: An `ermea.Model`, a generated module, or its `MODEL`.
        equation: "k0", "k1", "k2", "crb", "perlind", "davies", "fourth_order", a name from
            `ermea.symbolic.literature` such as "ule", a `Variant`, an `Expansion`, or a
            generated module.
        params: A number for each parameter of the model and of the equation. The equation's may
            differ by reservoir, as in {"tau": {"L": 10, "R": 5}} or {"tau": 5, "tau[L]": 10}.
        window: The partial-secular gap ΔE. By default every coherence is kept.
        rtol: Raise the threshold until the estimated relative error of the currents and
            populations is below this. The default is 1e-6.
        delta: Instead, raise it until ν_c is below this.
        threshold: Instead, keep the states with χ = E − μ̄N below this.
        virtual_threshold: Sum loss terms and Lamb shifts over the states below this only.
        lamb_shift: False sets S(ω) = 0.
        spectrum: "dense" or "krylov", to override the choice of eigensolver.
        cache: A folder that keeps the spectra of large models.
        progress: Show a progress bar while a large spectrum is found.
    """
    return solver.solve(kernel_of(equation), model, params, **options)


@lists_options(EvolveOptions)
def evolve(
    model: ModelLike,
    equation: EquationLike,
    times: ArrayLike,
    params: Params | None = None,
    *,
    initial: object = "ground",
    trace_tolerance: float = 1e-6,
    **options: Unpack[EvolveOptions],
) -> Evolution:
    """Evolve a state from t = 0, and report it at the given times.

    Args:
        times: Ascending times, in units of ħ over the energy unit.
        initial: "ground"; "thermal", at the leads' β and μ̄; an `ermea.Thermal`; a steady state,
            of any model on the same modes, for a quench; a polynomial in creators, which acts on
            the vacuum; or σ by sector in the eigenbasis, like `state.sigma`.
        trace_tolerance: Raise the threshold until less trace than this is lost over the run.
        options: As for `solve`, but for `rtol` and `delta`.
    """
    from ermea.runtime.evolution import evolve as evolution

    for name in {"rtol", "delta"}.intersection(options):
        raise TypeError(f"evolve has no {name}: `trace_tolerance` or `threshold` sets its size")
    if not 1e-13 <= trace_tolerance < 1:
        raise ValueError(f"trace_tolerance must lie between 1e-13 and 1, not {trace_tolerance}")
    times = np.array(times, float, ndmin=1)
    ascending = times.ndim == 1 and len(times) and (np.diff(times, prepend=0.0) >= 0).all()
    if not ascending or not np.isfinite(times).all():
        raise ValueError("times must be finite numbers that ascend from 0 or later")
    settings, kernel, found = Options.from_keywords(**options), kernel_of(equation), model_of(model)
    system = bound_system(found, kernel, params, until=times[-1])
    return evolution.evolve(kernel, system, settings, times, initial, float(trace_tolerance))


def kernel_of(equation: EquationLike) -> Kernel:
    """The compiled form of an equation. A symbolic one is proved and compiled on first use."""
    if isinstance(equation, str):
        return _named(equation)
    kernel = getattr(equation, "KERNEL", equation)
    if isinstance(kernel, Kernel):
        return kernel
    from ermea.codegen import compile_variant
    from ermea.symbolic.expansion import Equation

    if not isinstance(equation, Equation):
        raise TypeError(
            f"equation must be a name, a Variant, an Expansion or a generated module: {equation!r}"
        )
    return kernel_of(compile_variant(equation))


def _named(name: str) -> Kernel:
    """A built-in equation has its module, and so needs no sympy."""
    if name in (module.name for module in iter_modules(generated.__path__)):
        kernel = getattr(import_module(f"{generated.__name__}.{name}"), "KERNEL", None)
        if isinstance(kernel, Kernel):
            return kernel
    from ermea.symbolic.lookup import as_equation

    return kernel_of(as_equation(name))
