"""Stage 3: from the terms of a kernel plan to the statements of the kernel's functions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from ermea.codegen.accuracy import is_tame
from ermea.codegen.bath_calls import ReservoirValue, times_beta
from ermea.codegen.cotunnelling import emit_actions
from ermea.codegen.factorise import needs_limit
from ermea.codegen.formulas import Formulas, Helper, of_rates
from ermea.codegen.layout import INDENT, Namespace, bracketed
from ermea.codegen.plan import FLOWS, FilterSum, FilterTerm, KernelPlan, factorises
from ermea.codegen.scalars import (
    BATH,
    MEAN,
    MEAN1,
    MEAN2,
    ONE,
    RESOLUTION,
    SPLITTING,
    W,
    frequencies,
)
from ermea.codegen.scope import Body, Scope, describe
from ermea.symbolic import nu, w1, w2

_NOTHING = (FilterTerm(constant=sympy.S.Zero),)


@dataclass(frozen=True)
class KernelCode:
    """The kernel's functions by their names in the contract; those that it lacks are absent."""

    fields: tuple[str, ...]
    functions: Mapping[str, Body]
    helpers: tuple[Helper, ...]

    integrals: tuple[str, ...]
    """The statements that define them."""


def emit(plan: KernelPlan) -> KernelCode:
    emitter = _Emitter(plan)
    functions = {"gain_elements": emitter.elements(plan.gain, per_channel=False)}
    if factorises(plan.gain):
        functions["gain"] = emitter.sandwich(plan.gain, "products.outer({left}, {right})")
    elif plan.joints:
        functions["separated_gain"] = emitter.sandwich(plan.gain, "products.outer({left}, {right})")
    if plan.has_drift:
        functions["drift"] = emitter.source_matrix("drift", plan.drift, half=False)
    else:
        functions["loss_elements"] = emitter.elements(plan.loss, per_channel=False)
        if factorises(plan.loss):
            functions["loss"] = emitter.sandwich(plan.loss, "products.inner({right}, {left})")
    for name, flow in FLOWS.items():
        times_w1, others = plan.half_of(flow)
        functions[name] = emitter.source_matrix(name, others, half=True, times_w1=times_w1)
    if plan.moments:
        scope = emitter.formulas.scope("", {})
        functions["moments"] = scope.returning(scope.listed(plan.moments))
    if plan.cotunnelling:
        functions["cotunnelling"] = emit_actions(plan.cotunnelling)
    functions["filters"] = emitter.filters()
    helpers, integrals = emitter.formulas.helpers, emitter.formulas.quadrands.statements
    return KernelCode(emitter.filter_names, functions, tuple(helpers), tuple(integrals))


class _Emitter:
    def __init__(self, plan: KernelPlan) -> None:
        self.plan = plan
        self.fields: dict[tuple[Expr, bool], str] = {(ONE, True): "L"}
        """The names of the filters, by their function of `W` and whether they multiply L."""
        self.formulas = Formulas(plan.parameters, may_diverge=plan.principal_values_may_diverge)
        self._field_names = Namespace(["L", "place"])
        self._joints: dict[Expr, str] = {}
        self._diagonals: dict[Expr, str] = {}
        """The names of each joint factor's function, and of its filter."""
        for mark in plan.joints:
            self._add_joint(mark)
        self._summands: dict[tuple[FilterSum, bool], str] = {}

    def filters(self) -> Body:
        scope = self.formulas.scope(
            "jump", {W: "jump.w", MEAN: "jump.w_mean", RESOLUTION: "jump.resolution"}
        )
        diagonals = [self.plan.joints[mark].diagonal or ONE for mark in self._diagonals]
        self._share(scope, (*(value for value, _ in self.fields), *diagonals))
        arguments = []
        for (value, on_operator), name in self.fields.items():
            text = "jump.L" if value == 1 else self.formulas.text(scope, value)
            text += " * jump.L" if on_operator and value != 1 else ""
            arguments.append(f"{name}={scope.fit(text, len(f'{INDENT * 2}{name}=,'))}")
        for mark, name in self._diagonals.items():
            diagonal = self.plan.joints[mark].diagonal
            text = f"{self._joints[mark]}(jump, jump.w, jump.w)"
            if diagonal is not None:
                text = self.formulas.text(scope, diagonal)
                text += "" if frequencies(diagonal) else " * np.ones_like(jump.w)"
            arguments.append(f"{name}={scope.fit(text, len(f'{INDENT * 2}{name}=,'))}")
        arguments += ["place=jump.place"] * bool(self._diagonals)
        call = bracketed("return Filters(", arguments, ")", indent=INDENT)
        return scope.ending(call)

    def sandwich(self, terms: FilterSum, product: str) -> Body:
        """Terms with σ, by matrix products."""
        scope = self.formulas.scope("products", {})
        on_sigma: dict[Expr, str] = {}
        lefts: dict[Expr, list[tuple[Expr, str]]] = {}
        summands = []
        for term in terms or _NOTHING:
            if term.coupled != 1:
                first, second = map(self._field, (term.first, term.second))
                joint = self._joint(scope, term.coupled)
                text = f"products.sandwich({joint}, f.{first}, sigma, f.{second})"
                summands.append((term.constant, text))
                continue
            if term.first not in on_sigma:
                operator = self._field(term.first)
                text = f"products.times(f.{operator}, sigma)"
                on_sigma[term.first] = scope.assign(f"{operator}_sigma", text)
            left = on_sigma[term.first]
            if term.middle != 1:
                left = f"f.{self._field(term.middle, on_operator=False)} * {left}"
            lefts.setdefault(term.second, []).append((term.constant, left))
        for second, group in lefts.items():
            constant, left = _one_product(scope, group)
            summands.append((constant, product.format(left=left, right=f"f.{self._field(second)}")))
        return scope.finish(_weighted_sum(scope, summands))

    def source_matrix(
        self, name: str, terms: FilterSum, *, half: bool, times_w1: FilterSum = ()
    ) -> Body:
        """Terms without σ, summed over the target states."""
        scope = self.formulas.scope(
            "products", {SPLITTING: "products.splitting", RESOLUTION: "products.resolution"}
        )
        self._share(scope, {term.outside for term in (*times_w1, *terms)})
        by_outside: dict[Expr, list[tuple[Expr, str]]] = {}
        for group, weighted in (
            (times_w1, True),
            (terms if terms or times_w1 else _NOTHING, False),
        ):
            for term, text in self._inner(scope, name, group, weighted):
                by_outside.setdefault(term.outside, []).append((term.constant, text))
        summands = by_outside.pop(ONE, [])
        for outside, matrices in by_outside.items():
            constant, text = _one_product(scope, matrices)
            if needs_limit(outside):
                weight = scope.assign("weight", self.formulas.text(scope, outside))
                summands.append((constant, f"{weight} * ({text})"))
            else:
                summands.append((constant * outside, text))
        total = _weighted_sum(scope, summands)
        if half:
            named = total.strip("()")
            named = named if named.isidentifier() else scope.assign("half", total)
            total = f"{named} + products.adjoint({named})"
        return scope.finish(total)

    def _inner(
        self, scope: Scope, name: str, terms: FilterSum, times_w1: bool
    ) -> Iterator[tuple[FilterTerm, str]]:
        """Each sum over the target states, with the term that holds its outer factors."""
        done: dict[tuple[Expr, Expr], str] = {}
        coupled: dict[Expr, list[FilterTerm]] = {}
        share = self.plan.optimisations.share and not times_w1
        for term in sorted(terms, key=lambda term: term.second != 1):
            pair = (term.first, term.second)
            if term.coupled != 1 and self._joints:
                yield term, self._joint_sum(scope, term, times_w1)
                continue
            if term.coupled != 1:
                coupled.setdefault(term.outside, []).append(replace(term, outside=ONE))
                continue
            if pair not in done and pair[::-1] in done and share:
                done[pair] = f"products.adjoint({done[pair[::-1]]})"
            elif pair not in done:
                right, left = map(self._field, pair)
                words = [word for word in f"{right}_{left}".split("_") if word != "L"]
                wish = "_".join(dict.fromkeys(["energy"] if times_w1 else words or ["plain"]))
                if times_w1:
                    right = f"{self._field(W, on_operator=False)} * f.{right}"
                done[pair] = scope.assign(f"{wish}_sum", f"products.inner(f.{left}, f.{right})")
            yield term, done[pair]
        for outside, group in coupled.items():
            summand = self._summand(name, tuple(group), times_w1)
            yield FilterTerm(outside=outside), f"products.contract({summand}, f)"

    def _joint_sum(self, scope: Scope, term: FilterTerm, times_w1: bool) -> str:
        if term.coupled not in self._joints:
            return f"products.adjoint({self._joint_sum(scope, term.adjoint(), times_w1)})"
        right, left = map(self._field, (term.first, term.second))
        if times_w1:
            right = f"{self._field(W, on_operator=False)} * f.{right}"
        if term.coupled in self._diagonals:
            text = f"products.inner(f.{left}, f.{right}, {self._joint(scope, term.coupled)})"
        else:
            weight = f"products.of_splitting({self._joints[term.coupled]})"
            text = f"{weight} * products.inner(f.{left}, f.{right})"
        return scope.once("energy_sum" if times_w1 else "joint_sum", text)

    def _add_joint(self, mark: Expr) -> None:
        value, function = self.plan.joints[mark].apart, "_" + self.formulas.names.add("joint")
        self._joints[mark] = function
        if not self.plan.joints[mark].outside:
            self._diagonals[mark] = self._field_names.add("diagonal")
        scope = self.formulas.scope("at", {w1: "w1", w2: "w2"})
        self._share(scope, [value])
        body = scope.finish(self.formulas.text(scope, value))
        signature = f"def {function}(at: Environment, w1: Array, w2: Array) -> Array:"
        docstring = "A factor that joins two transitions, and is no sum of products."
        self.formulas.helpers.append(Helper(signature, docstring, body))

    def _joint(self, scope: Scope, mark: Expr) -> str:
        function, diagonal = self._joints[mark], self._diagonals[mark]
        names = ("symmetrised", "of_splitting")
        flags = "".join(f", {x}=True" for x in names if getattr(self.plan.joints[mark], x))
        return scope.once("joint", f"Joint({function}, f.{diagonal}, f.place{flags})")

    @property
    def filter_names(self) -> tuple[str, ...]:
        diagonals = self._diagonals.values()
        return (*self.fields.values(), *diagonals, *["place"] * bool(diagonals))

    def elements(self, terms: FilterSum, *, per_channel: bool, times_w1: bool = False) -> Body:
        """Terms for a batch of indices."""
        scope = self.formulas.scope(
            "at", {x: f"at.{x}" for x in (w1, w2, nu, MEAN1, MEAN2, RESOLUTION)}
        )
        groups: dict[Expr, list[FilterTerm]] = {}
        for term in terms or _NOTHING:
            groups.setdefault(term.coupled, []).append(term)
        self._share(scope, groups)
        for coupled in groups:
            self._bath_from_filters(scope, coupled)
        shared = {x for x in groups if not x.has(*BATH) and x not in self._joints}
        summed = self.plan.optimisations.sum_channels and not per_channel and bool(shared - {ONE})
        parts = []
        for coupled, group in groups.items():
            text = scope.printer.combination((t.constant, *self._factors(t)) for t in group)
            if coupled != 1:
                text = scope.assign("amplitudes", text)
            if summed and coupled in shared:
                text = f"({text}).sum(axis=1, keepdims=True)"
            if coupled != 1:
                text = f"{text} * {self._weight(scope, coupled)}"
            if summed and coupled not in shared:
                text = f"({text}).sum(axis=1, keepdims=True)"
            parts.append(text)
        total = " + ".join(parts)
        return scope.finish(f"at.w1 * ({total})" if times_w1 else total)

    def _weight(self, scope: Scope, coupled: Expr) -> str:
        if coupled in self._joints:
            return f"at.joint({self._joint(scope, coupled)})"
        return scope.assign("weight", self.formulas.text(scope, coupled))

    def _factors(self, term: FilterTerm) -> list[str]:
        factors = [f"at.first(f.{self._field(term.first)})"]
        if term.middle != 1:
            factors.append(f"at.middle(f.{self._field(term.middle, on_operator=False)})")
        return [*factors, f"at.second(f.{self._field(term.second)})"]

    def _bath_from_filters(self, scope: Scope, coupled: Expr) -> None:
        """Look up the bath at a transition's frequency, instead of evaluating it per element."""
        if not self.plan.optimisations.share or (needs_limit(coupled) and not of_rates(coupled)):
            return
        for call in sympy.ordered(coupled.atoms(*BATH)):
            if isinstance(call, ReservoirValue | times_beta):  # cheap, and perhaps infinite
                continue
            used = frequencies(call)
            places = {
                "first": call.xreplace({w1: W, MEAN1: MEAN}) if used <= {w1, MEAN1} else None,
                "second": call.xreplace({w2: W, MEAN2: MEAN}) if used <= {w2, MEAN2} else None,
            }
            for place, value in places.items():
                if value is not None:
                    scope.alias(call, f"at.{place}(f.{self._field(value, on_operator=False)})")
                    break

    def _summand(self, name: str, terms: FilterSum, times_w1: bool) -> str:
        key = (terms, times_w1)
        if key not in self._summands:
            self._summands[key] = "_" + self.formulas.names.add(f"{name}_summand")
            signature = f"def {self._summands[key]}(f: Filters, at: Elements) -> Array:"
            body = self.elements(terms, per_channel=True, times_w1=times_w1)
            self.formulas.helpers.append(Helper(signature, "", body))
        return self._summands[key]

    def _field(self, value: Expr, *, on_operator: bool = True) -> str:
        if (value, on_operator) not in self.fields:
            wish = describe(value)[:20] + ("_L" if on_operator else "")
            self.fields[value, on_operator] = (
                wish if wish == "w" and value == W else self._field_names.add(wish)
            )
        return self.fields[value, on_operator]

    def _share(self, scope: Scope, values: Iterable[Expr]) -> None:
        if self.plan.optimisations.share:
            scope.share(value for value in values if is_tame(value) and not needs_limit(value))


def _one_product(scope: Scope, summands: list[tuple[Expr, str]]) -> tuple[Expr, str]:
    """A sum as a constant and the rest. A lone constant is left to scale something smaller."""
    return summands[0] if len(summands) == 1 else (ONE, _weighted_sum(scope, summands))


def _weighted_sum(scope: Scope, summands: Iterable[tuple[Expr, str]]) -> str:
    """Matrices with equal weights are added first, which keeps X + X† exactly Hermitian."""
    operands: dict[Expr, list[str]] = {}
    for weight, operand in summands:
        operands.setdefault(weight, []).append(operand)
    return scope.printer.combination((x, " + ".join(texts)) for x, texts in operands.items())
