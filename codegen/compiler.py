"""The stages from an equation, a variant or a sum of diagrams, to the text of its module.

lower       Equation    ->  KernelPlan              lowering.py
prove       Equation    ->  nothing, or an error    ermea.symbolic
optimise    KernelPlan  ->  KernelPlan              optimisation.py, factorise.py
emit        KernelPlan  ->  KernelCode              emission.py
render      KernelCode  ->  text                    rendering.py, templates/

The diagrams of fourth order go through the same stages, by way of cotunnelling.py.
"""

from __future__ import annotations

import logging

from ermea.codegen.emission import emit
from ermea.codegen.lowering import lower
from ermea.codegen.optimisation import optimise
from ermea.codegen.plan import KernelPlan, Optimisations
from ermea.codegen.rendering import render_kernel
from ermea.symbolic.expansion import Equation, second_order_of

logger = logging.getLogger(__name__)

_ALL = Optimisations()


def plan_kernel(equation: Equation, optimisations: Optimisations = _ALL) -> KernelPlan:
    """The stages up to the optimised plan."""
    plan = lower(equation)  # first, so that an unsupported expression is named as such
    logger.info("lower %r: secular=%s, has_drift=%s", plan.name, plan.secular, plan.has_drift)
    _require_proofs(equation)
    logger.info("prove %r: trace and hermiticity are preserved", plan.name)
    plan = optimise(plan, optimisations)
    logger.info("optimise %r: matrix products %s", plan.name, plan.matrix_products())
    return plan


def kernel_source(equation: Equation, optimisations: Optimisations = _ALL) -> str:
    """All the stages, without the cache."""
    plan = plan_kernel(equation, optimisations)
    code = emit(plan)
    logger.info("emit %r: %d functions", plan.name, len(code.functions) + len(code.helpers))
    text = render_kernel(plan, code)
    logger.info("render %r: %d lines", plan.name, text.count("\n"))
    return text


def _require_proofs(equation: Equation) -> None:
    """A kernel computes halves and takes the energy flux from the trace identity."""
    report = equation.check()
    for claim, verdict in (("the trace", report.trace), ("hermiticity", report.hermiticity)):
        if not verdict:
            parameters = second_order_of(equation).parameters
            signless = [x.name for x in parameters if x.is_nonnegative is None]
            hint = f"\nIf {signless[0]!r} is never negative, declare it so." if signless else ""
            raise ValueError(
                f"{type(equation).__name__.lower()} {equation.name!r} is not compiled, since it is "
                f"not proved to preserve {claim}: {verdict}{hint}"
            )
