"""Formulas from data files. Their text is parsed and walked, and never run."""

from __future__ import annotations

import ast
import cmath
import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import NamedTuple, TypeAlias

import sympy
from sympy import Expr

from ermea.readers.text import quoted
from ermea.symbolic import Dagger, c, majoranas, n
from ermea.symbolic.operators import SpinOperators

MAX_LENGTH = 4000
MAX_DEPTH = 30
MAX_TERMS = 2000
MAX_DEGREE = 32
MAX_OPERATORS = 12

_CONSTANTS = {"pi": math.pi, "I": 1j, "inf": math.inf}
_FUNCTIONS = {"abs": sympy.Abs, "conjugate": sympy.conjugate} | {
    name: getattr(sympy, name)
    for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_MODE_OPERATORS = {"c": (c, 1), "n": (n, 2)}
RESERVED = frozenset({*_CONSTANTS, *_FUNCTIONS, *_MODE_OPERATORS, "Dagger"})
_TERMS_OF_COMPONENT = {"x": 2, "y": 2, "z": 1, "plus": 1, "minus": 1}
_NOT_CALLED = {
    "b": "declare an oscillator under [oscillators], and write its name",
    "spin": "declare a spin under [spins], and write its name, as in S.z",
    "majoranas": "majoranas(...) is a pair: take one, as in majoranas(0)[1]",
}

NamedMode: TypeAlias = Expr | SpinOperators
"""An oscillator's annihilator, or a spin."""

Declared: TypeAlias = NamedMode | list[NamedMode]


def suggestion(word: str, known: Iterable[str]) -> str:
    """What to say after refusing a word."""
    spellings = {choice.lower(): choice for choice in known}
    for close in get_close_matches(word.lower(), spellings, n=1):
        return f"did you mean {spellings[close]!r}?"
    return f"the choices are {', '.join(spellings.values())}" if spellings else "there are none"


class _Value(NamedTuple):
    """An expression, with bounds on what it becomes when multiplied out."""

    expression: Expr
    terms: float = 1
    degree: float = 0
    operators: float = 0


def _constant(number: complex | Expr) -> _Value:
    """Constants are rounded to floats at every step, so that none can grow without bound."""
    value = complex(number)
    if not cmath.isfinite(value):
        raise ValueError("a value in it is not finite")
    return _Value(sympy.Float(value.real) + sympy.I * sympy.Float(value.imag))


def _check_size(terms: float, degree: float, operators: float) -> None:
    for size, limit, what in (
        (degree, MAX_DEGREE, "parameters in a product"),
        (operators, MAX_OPERATORS, "operators in a product"),
        (terms, MAX_TERMS, "terms"),
    ):
        if size > limit:
            raise ValueError(f"multiplied out, it has more than {limit} {what}")


def _combined(build: Callable[..., Expr], arguments: Iterable[Expr], *size: float) -> _Value:
    _check_size(*size)
    expression = build(*arguments)
    if expression.is_commutative and not expression.free_symbols:
        return _constant(expression)
    return _Value(expression, *size)


def _power(base: _Value, exponent: _Value) -> _Value:
    power = exponent.expression
    if exponent.operators or (exponent.degree and (base.degree or base.operators)):
        raise ValueError("an exponent must be a number, unless the base is one")
    if not base.degree and not base.operators:
        return _combined(sympy.Pow, (base.expression, power), *exponent[1:])
    if power.is_real and float(power).is_integer():
        power = sympy.Integer(power)
    if base.operators and not (power.is_Integer and power >= 0):
        raise ValueError("an operator cannot be divided by, or raised to a fractional power")
    count = math.ceil(min(abs(complex(power)), MAX_DEGREE + 1))
    size = base.terms**count, base.degree * count, base.operators * count
    return _combined(sympy.Pow, (base.expression, power), *size)


def _label(node: ast.expr) -> int | str:
    match node:
        case ast.Constant(value=int() | str() as label) if not isinstance(label, bool):
            return label
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as label)):
            return -label
    raise ValueError("labels are whole numbers or quoted words, as in c(0, 'up')")


def _head(node: ast.expr) -> str:
    """The name that calls, indices and attributes start from; empty if there is none."""
    while isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else ""


def _index(node: ast.expr, name: str, count: int) -> int:
    match node:
        case ast.Constant(value=int() as k) if not isinstance(k, bool) and k < count:
            return k
    raise ValueError(f"the index of {name} must be a whole number from 0 to {count - 1}")


class _Parser:
    def __init__(self, parameters: Iterable[str], modes: Mapping[str, Declared] | None) -> None:
        """With None for `modes`, operators are refused."""
        # Python's parser normalises names in this way.
        self._names = {unicodedata.normalize("NFKC", name): name for name in parameters}
        self._modes = {unicodedata.normalize("NFKC", k): x for k, x in (modes or {}).items()}
        self._operators = modes is not None

    def value(self, node: ast.expr, depth: int) -> _Value:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        depth += 1
        match node:
            case ast.Constant(value=int() | float() | complex() as x) if not isinstance(x, bool):
                return _constant(x)
            case ast.Subscript(ast.Call(ast.Name("majoranas"), labels, []), k) if self._operators:
                pair = majoranas(*map(_label, labels))
                return _Value(pair[_index(k, "majoranas(...)", 2)], terms=2, operators=1)
            case _ if _head(node) in self._modes:
                return self._declared(node)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Call(ast.Name(name)) | ast.Attribute(ast.Call(ast.Name(name))) if (
                self._operators and name in _NOT_CALLED
            ):
                raise ValueError(_NOT_CALLED[name])
            case ast.Attribute(attr=part) if self._operators and part in _TERMS_OF_COMPONENT:
                name = _head(node)
                raise ValueError(f"{name!r} is not a spin; {suggestion(name, self._modes)}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()) | ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node, depth)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return _power(self.value(left, depth), self.value(right, depth))
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
                a, b = self.value(left, depth), self.value(right, depth)
                if isinstance(op, ast.Div):
                    if b.expression.is_zero:
                        raise ValueError("it divides by zero")
                    b = _power(b, _constant(-1))
                size = a.terms * b.terms, a.degree + b.degree, a.operators + b.operators
                return _combined(sympy.Mul, (a.expression, b.expression), *size)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name, arguments, depth)
            case ast.Tuple():
                raise ValueError("it has a comma outside a call; decimals take a point")
        raise ValueError("only numbers, parameters, + - * / ** and known functions are allowed")

    def _name(self, name: str) -> _Value:
        if name in self._names:
            return _Value(sympy.Symbol(self._names[name], real=True), degree=1)
        if name in _CONSTANTS:
            return _constant(_CONSTANTS[name])
        hint = suggestion(name, [*self._names.values(), *self._modes])
        known = "parameters, oscillators and spins" if self._modes else "parameters"
        raise ValueError(f"{name!r} is not among the {known}; {hint}")

    def _declared(self, node: ast.expr) -> _Value:
        """`a`, `a[0]`, `S.z` or `S[0].z`."""
        owner, part = (node.value, node.attr) if isinstance(node, ast.Attribute) else (node, "")
        mode, written = self._mode(owner), ast.unparse(owner)
        if not isinstance(mode, SpinOperators):
            if part:
                raise ValueError(f"an oscillator has only {written} and Dagger({written})")
            return _Value(mode, operators=1)
        if part not in _TERMS_OF_COMPONENT:
            raise ValueError(f"a spin has {written}.x, .y, .z, .plus and .minus")
        return _Value(getattr(mode, part), _TERMS_OF_COMPONENT[part], operators=1)

    def _mode(self, node: ast.expr) -> NamedMode:
        match node:
            case ast.Name(name):
                if isinstance(mode := self._modes[name], list):
                    raise ValueError(f"{name} has a count, so it needs an index, as in {name}[0]")
                return mode
            case ast.Subscript(ast.Name(name), index):
                if not isinstance(modes := self._modes[name], list):
                    raise ValueError(f"{name} has no count, so it takes no index")
                return modes[_index(index, name, len(modes))]
        raise ValueError("oscillators and spins are written as a, Dagger(a), a[0], S.z or S[0].z")

    def _sum(self, node: ast.expr, depth: int) -> _Value:
        """A long sum is a deep tree, so it is walked in a loop."""
        signed = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            signed.append((isinstance(node.op, ast.Sub), node.right))
            node = node.left
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            signed.append((isinstance(node.op, ast.USub), node.operand))
        else:
            signed.append((False, node))
        values, terms, degree, operators = zip(
            *(self.value(term, depth) for _, term in signed), strict=True
        )
        summands = [-x if minus else x for (minus, _), x in zip(signed, values, strict=True)]
        return _combined(sympy.Add, summands, sum(terms), max(degree), max(operators))

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> _Value:
        known = [*_FUNCTIONS, *_MODE_OPERATORS, "Dagger"]
        if name not in known:
            raise ValueError(f"{name!r} is not a known function; {suggestion(name, known)}")
        if name not in _FUNCTIONS and not self._operators:
            raise ValueError(f"a number is needed here, and {name}(...) is an operator")
        if name in _MODE_OPERATORS:
            operator, count = _MODE_OPERATORS[name]
            return _Value(operator(*map(_label, arguments)), operators=count)
        if len(arguments) != 1:
            raise ValueError(f"{name} takes one argument")
        argument = self.value(arguments[0], depth)
        if argument.operators and name != "Dagger":
            raise ValueError(f"{name} takes a number, not an operator")
        return _combined(_FUNCTIONS.get(name, Dagger), argument[:1], *argument[1:])


def parse_expression(text: str, parameters: Iterable[str] = (), *, operators: bool = False) -> Expr:
    """A sympy expression in the real `parameters` and, with `operators`, in those of fermions."""
    return _parse(text, _Parser(parameters, {} if operators else None)).expression


def parse_operator(
    text: str, parameters: Iterable[str], modes: Mapping[str, Declared]
) -> tuple[Expr, float]:
    """Likewise with these oscillators and spins, and about how many terms it has when ordered."""
    expression, terms, _, operators = _parse(text, _Parser(parameters, modes))
    # Reordering a pair can make three terms of one. Those of up to two bodies count as written.
    return expression, terms * 3 ** max(operators // 2 - 2, 0)


def _parse(text: str, parser: _Parser) -> _Value:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{quoted(text)} is longer than {MAX_LENGTH} characters; split it")
    source = " ".join(text.replace("^", "**").splitlines()).strip()
    if source == "inf":
        return _Value(sympy.oo)
    try:
        # Python would drop the rest after #, and warn about a backslash.
        if "#" in source or "\\" in source:
            raise ValueError("# and \\ are not allowed")
        tree = ast.parse(source, mode="eval")
        return parser.value(tree.body, 0)
    except SyntaxError as error:
        problem = f"{error.msg} (a product needs its *)"
    except (RecursionError, MemoryError):
        problem = "it is nested too deeply"
    except OverflowError:
        problem = "a value in it is not finite"
    except (TypeError, ValueError) as error:
        problem = str(error)
    raise ValueError(f"cannot read {quoted(text)}: {problem}")
