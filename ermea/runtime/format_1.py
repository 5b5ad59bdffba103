"""What kernels of the first release state in their text, where later ones have a field."""

from __future__ import annotations

import ast
import re
from functools import lru_cache

from ermea.runtime.kernel import Kernel

_JUMP = re.compile(r"\n\s+jump = (.*?)\n\s+left = ", re.DOTALL)


def shift_in_gain(kernel: Kernel) -> bool:
    """`Kernel.shift_in_gain` of any kernel. True is always safe, and only costs time."""
    if kernel.shift_in_gain is not None:
        return kernel.shift_in_gain
    docstring = getattr(kernel.filters, "__globals__", {}).get("__doc__") or ""
    return not kernel.secular and not _jump_vanishes_with_rates(docstring)


@lru_cache(maxsize=16)
def _jump_vanishes_with_rates(docstring: str) -> bool:
    try:
        formula = _JUMP.findall(docstring)[-1]
        return _has_rate_as_factor(ast.parse(f"({formula})", mode="eval").body)
    except (IndexError, SyntaxError):
        return False


def _has_rate_as_factor(node: ast.expr) -> bool:
    match node:
        case ast.Call(ast.Name("rate")) | ast.Constant(0):
            return True
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _has_rate_as_factor(left) and _has_rate_as_factor(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _has_rate_as_factor(left) or _has_rate_as_factor(right)
        case ast.BinOp(inner, ast.Div() | ast.Pow()) | ast.UnaryOp(operand=inner):
            return _has_rate_as_factor(inner)
        case ast.Call(ast.Name("sqrt" | "Abs" | "Max" | "Min"), arguments):
            return all(map(_has_rate_as_factor, arguments))
        case ast.Call(ast.Name("Piecewise"), branches):
            return all(
                isinstance(x, ast.Tuple) and _has_rate_as_factor(x.elts[0]) for x in branches
            )
    return False
