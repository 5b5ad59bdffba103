"""The stages from a variant to the text of its module.

prove       Variant     ->  nothing, or an error    ermea.symbolic
lower       Variant     ->  KernelPlan              lowering.py
optimise    KernelPlan  ->  KernelPlan              optimisation.py, factorise.py
emit        KernelPlan  ->  KernelCode              emission.py
render      KernelCode  ->  text                    rendering.py, templates/
"""

from __future__ import annotations

from ermea.codegen.emission import emit
from ermea.codegen.lowering import lower
from ermea.codegen.optimisation import optimise
from ermea.codegen.plan import KernelPlan, Optimisations
from ermea.codegen.rendering import render_kernel
from ermea.symbolic import Variant

_ALL = Optimisations()


def plan_kernel(variant: Variant, optimisations: Optimisations = _ALL) -> KernelPlan:
    plan = lower(variant)  # first, so that an unsupported expression is named as such
    _require_proofs(variant)
    return optimise(plan, optimisations)


def kernel_source(variant: Variant, optimisations: Optimisations = _ALL) -> str:
    plan = plan_kernel(variant, optimisations)
    return render_kernel(plan, emit(plan))


def _require_proofs(variant: Variant) -> None:
    """A kernel computes halves and takes the energy flux from the trace identity."""
    report = variant.check()
    for claim, verdict in (("the trace", report.trace), ("hermiticity", report.hermiticity)):
        if not verdict:
            signless = [x.name for x in variant.parameters if x.is_nonnegative is None]
            hint = f"\nIf {signless[0]!r} is never negative, declare it so." if signless else ""
            raise ValueError(
                f"variant {variant.name!r} is not compiled, since it is not proved to preserve "
                f"{claim}: {verdict}{hint}"
            )
