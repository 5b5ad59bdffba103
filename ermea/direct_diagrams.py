"""Diagrams of fourth order evaluated one by one, to compare with what a module computes.

The leads are made up: each line's integral is a finite sum over complex energies, with complex
weights. Nothing here is shared with the compiler.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from ermea.runtime.lines import Cotunnelling, InnerLine, Operator, OuterLine
from ermea.runtime.system import Array
from ermea.symbolic import Diagram

_STATES, _NODES = 4, 2
_CHANNELS = (2, 1)
"""Of each group of jump operators that share their weights."""


class _Mode(NamedTuple):
    """One term of a line's sum over jumps and energies."""

    L: Array
    energy: complex
    weights: dict[str, complex]


@dataclass(frozen=True)
class _Group:
    L: Array
    """By channel."""

    nodes: Array
    left_weights: Array
    right_weights: Array

    def modes(self) -> Iterator[_Mode]:
        nodes = zip(self.nodes, self.left_weights, self.right_weights, strict=True)
        for L, (energy, left, right) in product(self.L, nodes):
            yield _Mode(L, energy, {"l": left, "r": right})


@dataclass(frozen=True)
class RandomLines:
    """A system without any symmetry, a σ that is not even Hermitian, and leads."""

    energies: Array
    sigma: Array
    groups: tuple[_Group, ...]

    @classmethod
    def draw(cls, random: np.random.Generator) -> RandomLines:
        def numbers(*shape: int) -> Array:
            return random.normal(size=shape) + 1j * random.normal(size=shape)

        def group(channels: int) -> _Group:
            nodes = random.normal(size=_NODES) + 1j * random.uniform(0.5, 1.5, _NODES)
            return _Group(numbers(channels, _STATES, _STATES), nodes, *numbers(2, _NODES))

        energies = random.normal(size=_STATES)
        return cls(energies, numbers(_STATES, _STATES), tuple(map(group, _CHANNELS)))

    def modes(self) -> list[_Mode]:
        return [mode for group in self.groups for mode in group.modes()]

    def propagate(self, X: Array, energy: complex) -> Array:
        result: Array = X / (energy - self.energies[:, None] + self.energies)
        return result

    def by_diagrams(self, diagrams: Iterable[Diagram]) -> list[Array]:
        """What each adds to dσ/dt."""
        return [-1j * complex(diagram.factor) * self._summed(diagram) for diagram in diagrams]

    def _summed(self, diagram: Diagram) -> Array:
        choices = product(self.modes(), repeat=len(diagram.lines))
        result: Array = np.sum([self._term(diagram, modes) for modes in choices], axis=0)
        return result

    def _term(self, diagram: Diagram, modes: tuple[_Mode, ...]) -> Array:
        opening = {start: mode for (start, _), mode in zip(diagram.lines, modes, strict=True)}
        closing = {end: mode for (_, end), mode in zip(diagram.lines, modes, strict=True)}
        X, energy = self.sigma, 0j
        for vertex, side in enumerate(diagram.sides):
            if vertex:
                X = self.propagate(X, energy)
            if mode := opening.get(vertex):
                operator, energy = mode.weights[side] * mode.L, energy + mode.energy
            else:
                operator, energy = closing[vertex].L.conj().T, energy - closing[vertex].energy
            X = operator @ X if side == "l" else X @ operator
        return X

    def by_module(self, cotunnelling: Cotunnelling) -> Array:
        """What the function adds to dσ/dt, when it is used as the solver uses it."""
        total = np.zeros_like(self.sigma)
        for mode in self.modes():
            # Arrays are operators, though their annotations do not say so.
            outer = cast(OuterLine, _Outer(self, mode))
            inners = [cast(InnerLine, _Inner(self, group, mode.energy)) for group in self.groups]
            X = cast(Array, cotunnelling(cast(Operator, self.sigma), outer, inners))
            total += -1j * (mode.L.conj().T @ X - X @ mode.L.conj().T)
        return total


class _Outer:
    def __init__(self, system: RandomLines, mode: _Mode) -> None:
        self.L, self._system, self._mode = mode.L, system, mode

    def left(self, X: Array) -> Array:
        return self._mode.weights["l"] * X

    def right(self, X: Array) -> Array:
        return self._mode.weights["r"] * X

    def propagate(self, X: Array) -> Array:
        return self._system.propagate(X, self._mode.energy)


class _Inner:
    """Its operators have the channel as a first axis."""

    def __init__(self, system: RandomLines, group: _Group, x: complex) -> None:
        self.L, self._system, self._group, self._x = group.L, system, group, x

    def _integral(self, X: Array, weights: Array, x: complex) -> Array:
        nodes = zip(weights, self._group.nodes, strict=True)
        result: Array = np.sum([w * self._system.propagate(X, x + y) for w, y in nodes], axis=0)
        return result

    def left(self, X: Array) -> Array:
        return self._integral(X, self._group.left_weights, self._x)

    def right(self, X: Array) -> Array:
        return self._integral(X, self._group.right_weights, self._x)

    def left_alone(self, X: Array) -> Array:
        return self._integral(X, self._group.left_weights, 0)

    def right_alone(self, X: Array) -> Array:
        return self._integral(X, self._group.right_weights, 0)

    def close_left(self, X: Array) -> Array:
        result: Array = np.sum(self.L.conj().swapaxes(1, 2) @ X, axis=0)
        return result

    def close_right(self, X: Array) -> Array:
        result: Array = np.sum(X @ self.L.conj().swapaxes(1, 2), axis=0)
        return result
