"""Assertions for your own tests of a master equation. A failure shows the residual.

A claim that is undecided fails too: only a proof passes.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType

import numpy as np
import sympy

from ermea.codegen import compile_variant
from ermea.direct_diagrams import RandomLines
from ermea.direct_evaluation import LocalisedSystem, RandomSystem, evaluate_directly
from ermea.runtime.explicit import ExplicitReservoir, apply_kernel, kernel_fluxes
from ermea.runtime.kernel import Kernel
from ermea.runtime.parameters import check_names
from ermea.runtime.system import Array
from ermea.solving import kernel_of
from ermea.symbolic import Expansion, Variant, Verdict, reservoir, time
from ermea.symbolic.binding import INTEGRALS
from ermea.symbolic.expansion import Equation, second_order_of
from ermea.symbolic.lookup import as_equation

__all__ = [
    "assert_completely_positive",
    "assert_equivalent",
    "assert_hermiticity_preserving",
    "assert_matches_direct_evaluation",
    "assert_trace_preserving",
]


def assert_trace_preserving(variant: Equation | str) -> None:
    variant = as_equation(variant)
    _require(variant.check().trace, f"{variant.name!r} preserves the trace")


def assert_hermiticity_preserving(variant: Equation | str) -> None:
    variant = as_equation(variant)
    _require(variant.check().hermiticity, f"{variant.name!r} preserves hermiticity")


def assert_completely_positive(variant: Equation | str) -> None:
    variant = as_equation(variant)
    _require(variant.check().complete_positivity, f"{variant.name!r} is completely positive")


def assert_equivalent(first: Equation | str, second: Equation | str) -> None:
    """The two give the same generator for every system and bath."""
    first, second = as_equation(first), as_equation(second)
    _require(first.equals(second), f"{first.name!r} equals {second.name!r}")


def assert_matches_direct_evaluation(
    variant: Equation | str,
    module: ModuleType | Kernel | None = None,
    *,
    params: Mapping[str, float] | None = None,
    systems: int = 2,
    seed: int = 0,
    rtol: float = 1e-8,
) -> None:
    """A generated module computes what the equation says, on random complex systems.

    The dissipator, by matrix products and element by element, and the flows of particles and
    energy are compared with an evaluation that shares no code with the compiler. So is the fourth
    order of an expansion, with its diagrams taken one by one. `module` defaults to a fresh one,
    and parameters that are not given are drawn, with a size of order 1.
    """
    equation = as_equation(variant)
    variant = second_order_of(equation)
    if systems < 1:
        raise ValueError(f"systems must be at least 1, not {systems!r}")
    kernel = kernel_of(compile_variant(equation) if module is None else module)
    _compare_orders(kernel, equation)
    random = np.random.default_rng(seed)
    kind = LocalisedSystem if any(x.has(*INTEGRALS) for x in variant.normal_form) else RandomSystem
    # Each value of `reservoir.particles` gets its turn.
    by_particles = any(x.has(reservoir.particles) for x in variant.normal_form)
    for index in range(max(systems, 3) if by_particles else systems):
        drawn = {p.name: _draw(p, random) for p in variant.parameters}
        if any(x.has(time) for x in variant.normal_form):
            drawn[time.name] = _draw(time, random)
        values = drawn | {str(name): value for name, value in (params or {}).items()}
        check_names(values, list(drawn))
        if foreign := set(kernel.parameters) - set(values):
            raise AssertionError(f"the module has parameters that the variant lacks: {foreign}")
        # Clusters are only visible to an equation that uses their means.
        clustered = kernel.uses_cluster_means and index % 2 == 0
        window = 0.0 if variant.normal_form.is_secular else 0.3 if clustered else np.inf
        system = kind.draw(random, window, particles=(-1, 1, 0)[index % 3])
        compared = _compare(kernel, variant, system, values)
        if kernel.cotunnelling and isinstance(equation, Expansion):
            lines = RandomLines.draw(random)
            terms = np.array(lines.by_diagrams(x for x in equation if x.order == 4))
            found, size = lines.by_module(kernel.cotunnelling), float(np.abs(terms).max())
            compared["the fourth order"] = (found, terms.sum(axis=0), size)
        for quantity, (found, expected, size) in compared.items():
            residual = float(np.abs(found - expected).max())
            if not residual <= rtol * size:
                raise AssertionError(
                    f"{quantity} of module {kernel.name!r} differs from the direct evaluation of "
                    f"{variant.name!r}: residual {residual:.3g} on values of size {size:.3g} "
                    f"(seed {seed}, system {index}, parameters {values})"
                )


def _compare_orders(kernel: Kernel, equation: Equation) -> None:
    own = 4 if kernel.cotunnelling else 2
    order = equation.order if isinstance(equation, Expansion) else 2
    if own != order:
        raise AssertionError(
            f"module {kernel.name!r} is of order {own}, and {equation.name!r} of order {order}"
        )
    partial = isinstance(equation, Expansion) and order == 4 and not equation.is_whole(4)
    if kernel.partial_diagrams != partial:
        raise AssertionError(f"module {kernel.name!r} must say partial_diagrams={partial}")


def _draw(parameter: sympy.Symbol, random: np.random.Generator) -> float:
    """A value of order 1 that obeys what the symbol declares."""
    size = random.uniform(0.5, 1.5)
    if not parameter.is_integer:
        return -size if parameter.is_nonpositive else size
    facts = parameter.assumptions0.items()
    for value in map(sympy.Integer, (2, 3, -2, -3, 4, 9, 1, -1, 0)):
        if all(getattr(value, f"is_{fact}") == holds for fact, holds in facts):
            return float(value)
    return size


def _compare(
    kernel: Kernel, variant: Variant, system: RandomSystem, params: Mapping[str, float]
) -> dict[str, tuple[Array, Array, float]]:
    """For each quantity: the module's value, the direct one, and the size of its terms."""
    gain, loss = evaluate_directly(variant, system, params)
    size = float(max(np.abs(gain).max(), np.abs(loss).max()))
    dissipator = (gain + loss) * system.kept
    setting = (kernel, system.energies, system.L, system.rate, system.shift)
    rest = ExplicitReservoir(system.beta, system.mu, system.particles, system.reverse_rate)
    by_products, by_elements = (
        apply_kernel(*setting, system.sigma, params, elementwise, system.window, rest)
        for elementwise in (False, True)
    )
    flux, power = (
        np.trace(x @ system.sigma) for x in kernel_fluxes(*setting, params, system.window, rest)
    )
    return {
        "the dissipator by matrix products": (by_products, dissipator, size),
        "the dissipator by elements": (by_elements, dissipator, size),
        "the flux": (flux, np.trace(gain), size),
        "the energy flux": (power, system.energies @ np.diag(dissipator), size),
    }


def _require(verdict: Verdict, claim: str) -> None:
    if not verdict:
        raise AssertionError(f"not proved that {claim}: {verdict}")
