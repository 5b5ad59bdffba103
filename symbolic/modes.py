"""The modes that operators act on: fermions, cut oscillators and spins."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal, TypeAlias

Label = tuple[int | str, ...]

ModeKind = Literal["c", "b", "spin"]
"""By the name of the function that makes its operators."""

_KINDS = ("c", "b", "spin")


@dataclass(frozen=True)
class Oscillator:
    label: Label
    levels: int
    """0 for a `BosonOp` of sympy, until a `b` with the same label gives the number."""

    kind: ClassVar[ModeKind] = "b"

    @property
    def size_text(self) -> str:
        return f"levels={self.levels}"


@dataclass(frozen=True)
class Spin:
    label: Label
    levels: int
    """2s + 1."""

    kind: ClassVar[ModeKind] = "spin"

    @property
    def size_text(self) -> str:
        return f"s={self.levels // 2}" if self.levels % 2 else f"s={self.levels - 1}/2"


AnyMode: TypeAlias = Label | Oscillator | Spin
"""A fermion is its plain label."""

ModeOrder = tuple[int, tuple[tuple[bool, int | str], ...], int]


def as_label(parts: Iterable[object]) -> Label:
    label: list[int | str] = []
    for part in parts:
        if isinstance(part, bool) or not isinstance(part, str | numbers.Integral):
            raise TypeError(f"a mode's labels must be integers or strings, not {part!r}")
        label.append(str(part) if isinstance(part, str) else int(part))
    if not label:
        raise TypeError("a mode needs at least one label, as in c(0) or c(0, 'up')")
    return tuple(label)


def is_fermion(mode: AnyMode) -> bool:
    return isinstance(mode, tuple)


def parts_of(mode: AnyMode) -> tuple[ModeKind, Label, int]:
    """Its kind, its label and its number of levels."""
    return ("c", mode, 2) if isinstance(mode, tuple) else (mode.kind, mode.label, mode.levels)


def mode_from(kind: ModeKind, label: Label, levels: int) -> AnyMode:
    return label if kind == "c" else (Oscillator if kind == "b" else Spin)(label, levels)


@lru_cache(maxsize=4096)
def mode_order(mode: AnyMode) -> ModeOrder:
    """A sort key: fermions, oscillators, then spins. In a label, integers come before strings."""
    kind, label, levels = parts_of(mode)
    return _KINDS.index(kind), tuple((isinstance(part, str), part) for part in label), levels


def mode_text(mode: AnyMode, *arguments: str) -> str:
    kind, label, _ = parts_of(mode)
    return f"{kind}({', '.join([*map(repr, label), *arguments])})"


def known_sizes(modes: Iterable[AnyMode]) -> dict[AnyMode, AnyMode]:
    """For each oscillator without a size, the one among these that has its label and a size."""
    sized: dict[tuple[ModeKind, Label], Oscillator | Spin] = {}
    unsized = []
    for mode in modes:
        if isinstance(mode, tuple):
            continue
        if not mode.levels:
            unsized.append(mode)
        elif (first := sized.setdefault((mode.kind, mode.label), mode)) != mode:
            sizes = (x.size_text for x in sorted((first, mode), key=mode_order))
            raise ValueError(f"{mode_text(mode)} has two sizes: {' and '.join(sizes)}")
    return {x: sized[x.kind, x.label] for x in unsized if (x.kind, x.label) in sized}


def required_sizes(modes: Iterable[AnyMode]) -> dict[AnyMode, AnyMode]:
    """`known_sizes`, where no oscillator may be left without one."""
    modes = sorted(set(modes), key=mode_order)
    sizes = known_sizes(modes)
    for mode in modes:
        if isinstance(mode, Oscillator) and not mode.levels and mode not in sizes:
            raise ValueError(
                f"BosonOp({', '.join(map(repr, mode.label))}) does not say how many levels it has: "
                f"use {mode_text(mode, 'levels=...')}"
            )
    return sizes
