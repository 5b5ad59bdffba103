"""One term of the memory kernel, and how it is written."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from operator import index
from typing import NamedTuple

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from ermea.symbolic.display import latex
from ermea.symbolic.language import Dagger, ExprLike, as_expression, sigma
from ermea.symbolic.scalars import exact

LEFT, RIGHT = "l", "r"

# The jump operator and the energy of each line, from the one that closes last.
_OPERATORS, _ENERGIES = "LMNP", "xyzu"
HIGHEST_ORDER = 2 * len(_OPERATORS)

Pairing = tuple[tuple[int, int], ...]


class Vertex(NamedTuple):
    side: str
    opens: bool

    line: int
    """0 for the line that closes last, 1 for the one before, and so on."""

    open_lines: tuple[int, ...]
    """Those that are open after it."""


class Topology(NamedTuple):
    """A diagram without its factor."""

    lines: Pairing
    sides: str

    def vertices(self) -> Iterator[Vertex]:
        """In the order of time."""
        lines = sorted(self.lines, key=lambda line: -line[1])
        for moment, side in enumerate(self.sides):
            own = next(k for k, line in enumerate(lines) if moment in line)
            still = tuple(k for k, (start, end) in enumerate(lines) if start <= moment < end)
            yield Vertex(side, own in still, own, still)

    def text(self) -> str:
        """Its operators, such as L† G(x){L σ}."""
        text = "σ"
        for side, opens, line, still in self.vertices():
            operator = _OPERATORS[line] + ("" if opens else "†")
            text = f"{operator} {text}" if side == LEFT else f"{text} {operator}"
            text = f"G({'+'.join(_ENERGIES[k] for k in still)}){{{text}}}" if still else text
        return text

    def expression(self) -> Expr:
        """The same in sympy."""
        product = sigma
        for side, opens, line, still in self.vertices():
            jump = sympy.Symbol(_OPERATORS[line], commutative=False)
            operator = jump if opens else Dagger(jump)
            product = operator * product if side == LEFT else product * operator
            energy = sympy.Add(*(sympy.Symbol(_ENERGIES[k], real=True) for k in still))
            product = _Propagated(energy, product) if still else product
        return product


@dataclass(frozen=True, init=False)
class Diagram:
    """−i `factor` times operators around σ, summed over each line's jumps and energies.

    The vertices are counted from 0 in the order of time, and `sides` says for each whether it
    stands left ("l") or right ("r") of σ. Each of the `lines` joins two of them. It opens with a
    jump operator L, which brings the energy x, and closes with L†. Its weight is rate(−x)/2π if it
    opens on the left, and else reverse_rate(x)/2π. After each vertex but the last comes
    G(x){X}_ab = X_ab / (x − E_a + E_b + i0), with the total energy of the open lines.
    """

    lines: Pairing
    sides: str

    factor: Expr
    """A complex rational number. Wick's theorem makes it 1 or −1."""

    def __init__(self, lines: Iterable[tuple[int, int]], sides: str, factor: ExprLike) -> None:
        if not isinstance(sides, str) or not sides or set(sides) - {LEFT, RIGHT}:
            raise ValueError(f"sides must be a string of {LEFT!r} and {RIGHT!r}, not {sides!r}")
        check_order(len(sides))
        vars(self).update(lines=_as_pairing(lines, len(sides)), sides=sides)
        vars(self).update(factor=as_factor(factor))

    @property
    def topology(self) -> Topology:
        return Topology(self.lines, self.sides)

    @property
    def order(self) -> int:
        """In the tunnelling amplitudes: the number of vertices."""
        return len(self.sides)

    @property
    def is_direct(self) -> bool:
        """Whether no two lines cross. The others are the exchange diagrams."""
        return not any(a < c < b < d for (a, b), (c, d) in combinations(self.lines, 2))

    def __mul__(self, factor: ExprLike) -> Diagram:
        return Diagram(self.lines, self.sides, self.factor * as_factor(factor))

    __rmul__ = __mul__

    def __neg__(self) -> Diagram:
        return self * -1

    def __repr__(self) -> str:
        return f"Diagram({self.lines}, {self.sides!r}, {self.factor})"

    def __str__(self) -> str:
        number = sympy.expand(-sympy.I * self.factor)
        text = str(number).replace("*", "").replace("I", "i")
        return f"{f'({text})' if number.is_Add else text} {self.topology.text()}"

    def latex(self) -> str:
        """With its sign in front, even a plus."""
        number = sympy.expand(-sympy.I * self.factor)
        text = rf"\left({latex(number)}\right)" if number.is_Add else latex(number)
        parts = [text if text.startswith("-") else f"+ {text}"]
        for side, _, line, _ in (x for x in self.topology.vertices() if x.opens):
            jump, energy = _OPERATORS[line], _ENERGIES[line]
            weight = f"O_{jump}(-{energy})" if side == LEFT else rf"\tilde{{O}}_{jump}({energy})"
            parts.append(rf"\sum_{jump} \int \frac{{d{energy}}}{{2\pi}} {weight}")
        return r"\, ".join([*parts, latex(self.topology.expression())])

    def _latex(self, printer: object = None) -> str:
        """Without this, `sympy.latex` takes it for a diagram of category theory."""
        return self.latex().removeprefix("+ ")

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self._latex()}$"


def check_order(order: int) -> None:
    if order < 2 or order % 2:
        raise ValueError(
            f"the order must be even and at least 2, since each line has two vertices, not {order}"
        )
    if order > HIGHEST_ORDER:
        raise ValueError(f"there are too many diagrams above order {HIGHEST_ORDER}")


def is_irreducible(lines: Pairing) -> bool:
    """Whether some line is open between any two vertices."""
    return all(any(a <= moment < b for a, b in lines) for moment in range(2 * len(lines) - 1))


def as_factor(value: ExprLike) -> Expr:
    """In one spelling, so that a sum of factors is 0 exactly if it reads so."""
    number = as_expression(value, "a diagram's factor")
    if number.is_Rational:
        return number
    if number.is_number and number.is_finite:
        real, imaginary = exact(number).as_real_imag()
        if real.is_Rational and imaginary.is_Rational:
            return real + sympy.I * imaginary
    raise ValueError(
        f"a diagram's factor must be a finite number, real or complex, made of floats or "
        f"fractions, not {value}"
    )


def _as_pairing(lines: Iterable[tuple[int, int]], order: int) -> Pairing:
    try:
        ends = [(index(a), index(b)) for a, b in lines]
    except (TypeError, ValueError):
        raise TypeError(f"lines must be pairs of whole numbers, not {lines!r}") from None
    pairing = tuple(sorted((min(line), max(line)) for line in ends))
    if sorted(x for line in pairing for x in line) != list(range(order)):
        raise ValueError(f"the lines {pairing} must hold each vertex from 0 to {order - 1} once")
    if not is_irreducible(pairing):
        raise ValueError(
            f"the lines {pairing} fall apart into diagrams of lower order, which the master "
            "equation repeats by itself"
        )
    return pairing


class _Propagated(Expr):  # type: ignore[misc]
    """G(energy){operator}."""

    is_commutative = False

    def _sympystr(self, printer: StrPrinter) -> str:
        return "G({}){{{}}}".format(*map(printer._print, self.args))

    def _latex(self, printer: LatexPrinter) -> str:
        energy, operator = map(printer._print, self.args)
        return rf"G_{{{energy}}}\!\left\{{{operator}\right\}}"
