"""The operators of one mode, as sympy symbols that do not commute."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, SupportsIndex

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter

from ermea.symbolic.display import latex_text
from ermea.symbolic.language import Dagger, ExprLike
from ermea.symbolic.modes import AnyMode, Oscillator, Spin, as_label, mode_text, parts_of

Action = Literal["plus", "minus", "x", "y", "z"]
"""A creator is "plus" and an annihilator "minus". Only a spin has the others."""

_ADJOINTS: dict[Action, Action] = {"plus": "minus", "minus": "plus"}


class ModeOperator(sympy.Symbol):  # type: ignore[misc]
    __slots__ = ("action", "mode")
    action: Action
    mode: AnyMode

    def __new__(cls, mode: AnyMode, action: Action) -> ModeOperator:
        # sympy tells symbols apart by their names, so the size is part of it.
        size = [] if isinstance(mode, tuple) else [mode.size_text]
        name = operator_text(mode, action, *size)
        self: ModeOperator = sympy.Symbol.__xnew__(cls, name, commutative=False)
        self.mode, self.action = mode, action
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return ModeOperator, (self.mode, self.action)

    def _eval_adjoint(self) -> ModeOperator:
        return mode_operator(self.mode, adjoint_action(self.action))

    def _latex(self, printer: LatexPrinter) -> str:
        kind, label, _ = parts_of(self.mode)
        if kind == "spin":
            head = "S^{" + {"plus": "+", "minus": "-"}.get(self.action, self.action) + "}"
        else:
            head = kind + (r"^{\dagger}" if self.action == "plus" else "")
        parts = (latex_text(part) if isinstance(part, str) else str(part) for part in label)
        return "{" + head + "_{" + ",".join(parts) + "}}"


@lru_cache(maxsize=4096)
def mode_operator(mode: AnyMode, action: Action) -> ModeOperator:
    return ModeOperator(mode, action)


def adjoint_action(action: Action) -> Action:
    return _ADJOINTS.get(action, action)


def operator_text(mode: AnyMode, action: Action, *arguments: str) -> str:
    text = mode_text(mode, *arguments)
    if isinstance(mode, Spin):
        return f"{text}.{action}"
    return f"Dagger({text})" if action == "plus" else text


def c(*labels: int | str) -> Expr:
    """The annihilator of the fermion mode with these labels."""
    return mode_operator(as_label(labels), "minus")


def n(*labels: int | str) -> Expr:
    """The number operator of the fermion mode with these labels."""
    annihilator = c(*labels)
    return Dagger(annihilator) * annihilator


def majoranas(*labels: int | str) -> tuple[Expr, Expr]:
    """The two Majorana operators of a fermion mode, c + c† and i(c† − c). Each squares to 1."""
    annihilator = c(*labels)
    creator = Dagger(annihilator)
    return annihilator + creator, sympy.I * (creator - annihilator)


def b(*labels: int | str, levels: int) -> Expr:
    """The annihilator of an oscillator that holds 0 to `levels` − 1 quanta.

    Products are normal-ordered as those of true bosons, and cut to these levels afterwards.
    """
    label = as_label(labels)
    fault = f"levels of {mode_text(Oscillator(label, 0))} must be an integer of at least 2"
    if isinstance(levels, bool) or not isinstance(levels, numbers.Integral):
        raise TypeError(f"{fault}, not {levels!r}")
    if levels < 2:
        raise ValueError(f"{fault}, not {levels}")
    return mode_operator(Oscillator(label, int(levels)), "minus")


@dataclass(frozen=True)
class SpinOperators:
    """The components of a spin, with ħ = 1 and plus = x + iy."""

    x: Expr
    y: Expr
    z: Expr
    plus: Expr
    minus: Expr


def spin(*labels: int | str, s: ExprLike) -> SpinOperators:
    """The operators of a spin of length `s`, which is 1/2, 1, 3/2 and so on."""
    label = as_label(labels)
    fault = f"s of {mode_text(Spin(label, 0))} must be one of 1/2, 1, 3/2, ..., not {s!r}"
    if isinstance(s, bool) or not isinstance(s, numbers.Real | sympy.Number):
        raise TypeError(fault)
    twice = 2 * float(s)
    if twice < 1 or not twice.is_integer():
        raise ValueError(fault)
    mode = Spin(label, int(twice) + 1)
    actions: tuple[Action, ...] = ("x", "y", "z", "plus", "minus")
    return SpinOperators(*(mode_operator(mode, action) for action in actions))
