"""Complete positivity, as positivity of the jump coefficient seen as a kernel.

Γ_ab,cd = L_ab L*_cd k(x, y) is positive for every L exactly when the kernel k is. A point x is
a transition: its frequency w1, and the energy of its source state, through which nu enters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import sympy

from ermea.symbolic.language import cluster_mean, nu, w1, w2
from ermea.symbolic.matrices import rank_one_terms
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.scalars import resolve_conjugates, restrict, sample_points
from ermea.symbolic.verdict import Verdict, prove_zero

_E1, _E2 = sympy.symbols("E1 E2", real=True, cls=sympy.Dummy)
_FIRST, _SECOND = (w1, _E1), (w2, _E2)
_MEAN = sympy.Symbol("ω_mean", real=True)
_LARGEST_MINOR = 4
_SAMPLES = 24


def prove_complete_positivity(form: NormalForm, hermiticity: Verdict) -> Verdict:
    if not hermiticity:
        reason = "it needs hermiticity"
        return Verdict(hermiticity.status, hermiticity.residual, reason, hermiticity.counterexample)
    kernel = form.jump.xreplace({nu: _E1 - _E2})
    if not _is_positive(kernel):
        return _refute(form.jump)
    if not prove_zero(form.left - restrict(form.left, nu, sympy.S.Zero)):
        return Verdict("undecided", form.left, "the loss term depends on nu")
    return Verdict("proved", reason="Γ is a Gram matrix, or made of positive kernels")


def _is_positive(kernel: Any) -> bool:
    """True only if the kernel is proved positive semidefinite."""
    return any(map(_is_positive_product, _spellings(kernel)))


def _spellings(kernel: Any) -> Iterator[Any]:
    def rewritings() -> Iterator[Any]:
        yield kernel
        cardinal = kernel.replace(sympy.sin, lambda x: sympy.factor(x) * sympy.sinc(x))
        expanded = sympy.expand(cardinal, power_exp=False)
        yield expanded
        yield sympy.factor(cardinal)
        yield sympy.powsimp(expanded)
        yield sympy.expand(cardinal)

    seen = set()
    for form in rewritings():
        if form not in seen:
            seen.add(form)
            yield form


def _is_positive_sum(kernel: Any) -> bool:
    """Terms with the same inseparable factor must form a Gram matrix, unless each is positive."""
    if all(map(_is_positive_product, kernel.args)):
        return True
    separable = defaultdict(list)
    for term in kernel.args:
        mixed, rest = _split(term)
        separable[sympy.Mul(*mixed)].append(rest)
    return all(
        _is_positive_product(mixed) and _is_gram(sympy.Add(*terms))
        for mixed, terms in separable.items()
    )


def _is_positive_product(kernel: Any) -> bool:
    """By Schur's theorem, a product of positive kernels is positive."""
    for delta in sympy.Mul.make_args(kernel):
        if isinstance(delta, sympy.KroneckerDelta) and _is_difference(
            delta.args[0] - delta.args[1]
        ):
            # Within a block of the delta, its two arguments are one.
            first, second = sorted(delta.args, key=lambda x: x.has(*_SECOND))
            rest = kernel.xreplace({delta: sympy.S.One})
            block = restrict(rest, second, first) if second == _swap(first) else rest
            if not block.has(*_SECOND) and _depends_only_on(block, first):
                return _is_nonnegative(block)
    mixed, separable = _split(kernel)
    return all(map(_is_known_kernel, mixed)) and _is_gram(separable)


def _depends_only_on(expression: Any, argument: Any) -> bool:
    return not expression.xreplace({argument: sympy.Dummy()}).has(*_FIRST)


def _split(term: Any) -> tuple[list[Any], Any]:
    """The factors that depend on both points, and the product of the others."""
    mixed, separable = sympy.sift(
        sympy.Mul.make_args(term), lambda x: x.has(*_FIRST) and x.has(*_SECOND), binary=True
    )
    return mixed, sympy.Mul(*separable)


def _is_gram(kernel: Any) -> bool:
    """Whether the kernel is Σ_ij f_i(x) M_ij f_j(y)* with a positive matrix M."""
    if not _split(kernel)[0] and _is_rank_one(kernel):
        return True
    entries: dict[tuple[Any, Any], Any] = defaultdict(lambda: sympy.S.Zero)
    for term in sympy.Add.make_args(sympy.expand(kernel)):
        if _split(term)[0]:
            return False
        rest, first = term.as_independent(*_FIRST, as_Add=False)
        constant, second = rest.as_independent(*_SECOND, as_Add=False)
        entries[first, resolve_conjugates(sympy.conjugate(_swap(second)))] += constant
    basis = list(sympy.ordered({function for pair in entries for function in pair}))
    matrix = sympy.Matrix([[entries[f, g] for g in basis] for f in basis])
    return all(map(prove_zero, (matrix - matrix.H).values())) and all(
        _is_nonnegative(weight) for weight, _ in rank_one_terms(matrix)
    )


def _is_rank_one(kernel: Any) -> bool:
    """For f(x) g(y): whether it is Hermitian, and nonnegative on the diagonal."""
    rest, first = kernel.as_independent(*_FIRST, as_Add=False)
    constant, second = rest.as_independent(*_SECOND, as_Add=False)
    if _is_nonnegative(constant) and prove_zero(_swap(second) - sympy.conjugate(first)):
        return True
    diagonal = constant * first * _swap(second)
    return _is_nonnegative(diagonal) and _is_hermitian(kernel)


def _is_known_kernel(kernel: Any) -> bool:
    if kernel.is_Add:
        return _is_positive_sum(kernel)
    if kernel.is_Pow:
        base, exponent = kernel.args
        if exponent.has(*_FIRST, *_SECOND):
            return False
        if exponent.is_integer and exponent.is_nonnegative:
            return _is_positive_product(base)
        if isinstance(base, sympy.cosh):
            return bool(exponent.is_nonpositive) and _is_difference(base.args[0])
        # (a + ψ)^(−p) is a mixture of the kernels exp(−t (a + ψ)), t > 0.
        return bool(exponent.is_nonpositive) and _is_negative_definite(base, signed=True)
    if isinstance(kernel, sympy.KroneckerDelta):
        return _is_difference(kernel.args[0] - kernel.args[1])
    if isinstance(kernel, sympy.sinc | sympy.cos | sympy.sech):
        return _is_difference(kernel.args[0])
    if isinstance(kernel, sympy.exp):
        return _is_negative_definite(-kernel.args[0], signed=False)
    if isinstance(kernel, sympy.Min) and len(kernel.args) == 2:
        first, second = sorted(kernel.args, key=lambda x: x.has(*_SECOND))
        return not first.has(*_SECOND) and second == _swap(first) and _is_nonnegative(first)
    return False


def _is_negative_definite(exponent: Any, *, signed: bool) -> bool:
    """Whether exp(−t ψ) is positive for every t > 0 and, if `signed`, Re ψ ≥ 0 too.

    So it is, by Schoenberg's theorem, for sums of u(x) + u(y)* and |u(x) − u(y)|^p with p ≤ 2.
    """
    for form in (exponent, sympy.expand_mul(exponent, deep=False), sympy.expand(exponent)):
        one_sided, mixed = sympy.S.Zero, sympy.S.Zero
        for term in sympy.Add.make_args(form):
            if not (term.has(*_FIRST) and term.has(*_SECOND)):
                one_sided += term
            elif not _is_distance(term):
                mixed += term
        # Without the sign, minus any positive kernel will do: this covers an expanded square.
        if not (mixed == 0 or (not signed and _is_gram(-mixed))) or not _is_hermitian(one_sided):
            continue
        if not signed or _is_nonnegative(sympy.re(one_sided)):
            return True
    constant, varying = sympy.expand(exponent).as_independent(*_FIRST, *_SECOND, as_Add=True)
    return _is_nonnegative(constant) and _is_distance(sympy.factor(varying))


def _is_distance(term: Any) -> bool:
    constant, rest = term.as_independent(*_FIRST, *_SECOND, as_Add=False)
    base, power = rest.as_base_exp()
    if isinstance(base, sympy.Abs):
        base, valid = base.args[0], power.is_number and power.is_positive and power <= 2
    else:
        valid = power == 2
    return bool(valid) and _is_nonnegative(constant) and _is_difference(base)


def _is_difference(expression: Any) -> bool:
    """Whether it is u(x) − u(y) for a real function u."""
    expanded = sympy.expand(expression)
    first = expanded.as_independent(*_FIRST, as_Add=True)[1]
    return (
        not first.has(*_SECOND)
        and sympy.expand(expanded - first + _swap(first)) == 0
        and bool(prove_zero(first - sympy.conjugate(first)))
    )


def _is_hermitian(kernel: Any) -> bool:
    return bool(prove_zero(kernel - sympy.conjugate(_swap(kernel))))


def _is_nonnegative(value: Any) -> bool:
    forms = (sympy.sympify, sympy.expand, sympy.factor)
    return any(form(value).is_extended_nonnegative for form in forms)


def _swap(expression: Any) -> Any:
    return expression.xreplace({w1: w2, w2: w1, _E1: _E2, _E2: _E1})


def _refute(jump: Any) -> Verdict:
    """Look for transitions on which the kernel has a negative determinant."""
    # Each level is a cluster of its own, or all transitions link the same two clusters.
    separate = {cluster_mean(x): x for x in (w1, w2, nu)}
    shared = dict(zip(separate, (_MEAN, _MEAN, sympy.S.Zero), strict=True))
    kernels = dict.fromkeys(jump.xreplace(means) for means in (separate, shared))
    for size, kernel in product(range(1, _LARGEST_MINOR + 1), kernels):
        matrix = _on_points(kernel, size)
        for sample in sample_points(matrix, _SAMPLES):
            numbers = [sample.number(entry) for entry in matrix]
            entries = [number for number in numbers if number is not None]
            if len(entries) < len(numbers) or not any(entries):
                continue
            scale = max(map(abs, entries))
            minor = complex(_determinant(sympy.Matrix(size, size, [x / scale for x in entries])))
            if minor.real < -1e-9:
                number = minor.real * sympy.Float(scale) ** size
                residual = sympy.factor(_determinant(matrix)) if size <= 2 else number
                reason = f"Γ has a negative {size} × {size} minor"
                return Verdict("refuted", residual, reason, sample.values)
    return Verdict("undecided", jump, "Γ is no known positive kernel, and no sample is negative")


def _on_points(kernel: Any, size: int) -> Any:
    frequencies = [w1, w2, *sympy.symbols("ω3 ω4", real=True)]
    energies = [sympy.S.Zero, -nu, *sympy.symbols("ε3 ε4", real=True)]
    diagonal = restrict(restrict(kernel, nu, sympy.S.Zero), w2, w1)

    def entry(i: int, j: int) -> Any:
        point = {w1: frequencies[i], w2: frequencies[j], nu: energies[i] - energies[j]}
        return (diagonal if i == j else kernel).xreplace(point)

    return sympy.Matrix(size, size, entry)


def _determinant(matrix: Any) -> Any:
    return sympy.expand(matrix.det(method="laplace"))
