"""Generators, steady states and currents of small models, in closed form."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, cached_property
from itertools import product

import sympy
from sympy import Basic, Expr, Matrix

from ermea.symbolic.charges import conserved_groups
from ermea.symbolic.equations import BUILT_IN
from ermea.symbolic.evaluation import evaluate
from ermea.symbolic.explicit import Pair, dissipator_elements
from ermea.symbolic.hamiltonian import Hamiltonian, real_stand_ins
from ermea.symbolic.identities import vanishes
from ermea.symbolic.language import ExprLike, as_expression, rate, shift, w
from ermea.symbolic.modes import Label
from ermea.symbolic.polynomials import Monomial, OperatorLike, normal_order
from ermea.symbolic.samples import SamplePoint, sample_points
from ermea.symbolic.scalars import differentiated, exact, is_finite
from ermea.symbolic.variant import Variant

__all__ = ["SmallModel", "SymbolicLead", "evaluate"]

_MOST_MODES = 4
_MOST_UNKNOWNS = 8
_MOST_FACTORED = 4
_MOST_VARIABLES = 9


@dataclass(frozen=True)
class SymbolicLead:
    """A lead whose functions of energy are sympy expressions in `w`."""

    name: str
    channels: Sequence[OperatorLike]
    _: KW_ONLY
    width: ExprLike | None = None
    """2πρ(w). By default it is a positive symbol, `Gamma_<name>`."""

    occupation: ExprLike | None = None
    """f(w). By default it is an undefined function, `f_<name>`."""

    shifts: tuple[ExprLike, ExprLike] = (0, 0)
    """S(w) for an electron that leaves the system, and for one that enters."""

    def _functions(self) -> tuple[tuple[Expr, Expr], ...]:
        """(O, S) for leaving, and for entering."""
        width, occupation = self.width, self.occupation
        if width is None:
            width = sympy.Symbol(f"Gamma_{self.name}", positive=True)
        if occupation is None:
            occupation = sympy.Function(f"f_{self.name}", nonnegative=True)(w)
        width, occupation, leaving, entering = (
            exact(as_expression(value, f"a function of lead {self.name!r}"))
            for value in (width, occupation, *self.shifts)
        )
        for symbol in sympy.Tuple(width, occupation, leaving, entering).free_symbols - {w}:
            if symbol.name == w.name:
                raise ValueError(
                    f"lead {self.name!r} has a symbol of its own named w: import that frequency "
                    "from ermea.symbolic, or rename the parameter"
                )
        return (width * (1 - occupation), leaving), ((width * occupation).subs(w, -w), entering)


class SmallModel:
    """Up to four modes between leads, with every coherence within a sector kept.

    The parameters are generic: two energies are equal only if they are equal for all values.
    """

    def __init__(
        self, hamiltonian: OperatorLike, leads: Sequence[SymbolicLead], equation: Variant | str
    ) -> None:
        if not isinstance(equation, Variant) and equation not in BUILT_IN:
            raise ValueError(f"equation must be a Variant or one of {list(BUILT_IN)}: {equation!r}")
        self._form = (BUILT_IN[equation] if isinstance(equation, str) else equation).normal_form
        self._leads = {lead.name: lead for lead in leads}
        if len(self._leads) != len(leads):
            raise ValueError("two leads have the same name")
        hamiltonian = Hamiltonian(hamiltonian)
        channels = [channel for lead in leads for channel in lead.channels]
        groups = conserved_groups(hamiltonian, channels)
        self._modes = [mode for group in groups for mode in group]
        if len(self._modes) > _MOST_MODES:
            raise ValueError(
                f"a closed form takes up to {_MOST_MODES} modes, not {len(self._modes)}"
            )

        # Inside, real symbols stand for all that is real without sympy knowing it.
        values = [x for part in (hamiltonian, *channels) for x in normal_order(part).values()]
        self._real = real_stand_ins(values)
        self._meanings = {symbol: original for original, symbol in self._real.items()}

        matrix = self._fock_matrix(hamiltonian)
        states = []
        for block in matrix.connected_components():
            filled = {mode for k, mode in enumerate(self._modes) if block[0] >> k & 1}
            sector = tuple(len(filled.intersection(group)) for group in groups)
            embedding = sympy.eye(matrix.rows)[:, block]
            for energy, vector in self._eigenpairs(matrix[block, block]):
                states.append((sector, energy, embedding * vector))
        states.sort(key=lambda state: (sum(state[0]), state[0]))
        self._sectors, self._energies, vectors = zip(*states, strict=True)
        self._vectors = Matrix.hstack(*vectors)

    @property
    def energies(self) -> tuple[Expr, ...]:
        """The eigenenergies, by rising particle number."""
        return tuple(map(self._spelt_out, self._energies))

    @property
    def particles(self) -> tuple[int, ...]:
        """The particle number of each eigenstate."""
        return tuple(map(sum, self._sectors))

    @cached_property
    def elements(self) -> tuple[Pair, ...]:
        """The elements (a, b) of σ on which the generator acts: populations, then coherences."""
        states = range(len(self._energies))
        coherences = [
            (a, b)
            for a, b in product(states, repeat=2)
            if a != b and self._sectors[a] == self._sectors[b]
            if not self._form.is_secular or vanishes(self._energies[a] - self._energies[b])
        ]
        return (*((a, a) for a in states), *coherences)

    @property
    def generator(self) -> Matrix:
        """K in dσ/dt = Kσ, on `elements`."""
        return self._spelt_out(self._generator)

    @property
    def steady_state(self) -> Matrix:
        """σ in the eigenbasis."""
        state = sympy.zeros(len(self._energies))
        for k, element in enumerate(self.elements):
            state[element] = self._average(self._from_real[k, :])
        return state

    def current(self, lead: str) -> Expr:
        """The steady current Tr(N K_lead σ) from a lead into the system."""
        if lead not in self._leads:
            raise ValueError(f"there is no lead {lead!r}; the leads are {list(self._leads)}")
        counts = Matrix([[self.particles[a] * (a == b) for a, b in self.elements]])
        return self._average(counts * self._dissipators[lead] * self._from_real)

    def operator(self, expression: OperatorLike) -> Matrix:
        """The matrix of a polynomial in `c` and `n`, in the eigenbasis."""
        return self._spelt_out(self._rotated(expression))

    def _spelt_out(self, expression: Expr | Matrix) -> Expr | Matrix:
        return expression.xreplace(self._meanings)

    def _average(self, row: Matrix) -> Expr:
        """A linear function of the real unknowns, in the steady state."""
        weights = self._weights
        top = sympy.Add(*map(sympy.Mul, self._spelt_out(row.applyfunc(_gathered)), weights))
        bottom = sympy.Add(*weights[: len(self._energies)])
        return _factored(top, bottom) if len(weights) <= _MOST_FACTORED else top / bottom

    def _fock_matrix(self, operator: OperatorLike) -> Matrix:
        matrix = sympy.zeros(2 ** len(self._modes))
        for term, value in normal_order(operator).items():
            for target, source, sign in _transitions(term, self._modes):
                matrix[target, source] += sign * exact(value).xreplace(self._real)
        return matrix

    def _rotated(self, operator: OperatorLike) -> Matrix:
        return (self._vectors.H * self._fock_matrix(operator) * self._vectors).expand()

    def _eigenpairs(self, matrix: Matrix) -> list[tuple[Expr, Matrix]]:
        if matrix.rows != 2:
            return _eigenpairs(matrix)
        mean, detuning = matrix.trace() / 2, sympy.expand(matrix[0, 0] - matrix[1, 1]) / 2
        hopping = matrix[1, 0]
        size = hopping if hopping.is_real else abs(hopping)
        if detuning == 0:
            radius, cosine, sine = size, 1 / sympy.sqrt(2), 1 / sympy.sqrt(2)
        else:
            radius = sympy.sqrt(detuning**2 + size**2)
            angle = sympy.atan2(size, detuning) / 2
            cosine, sine = sympy.Dummy(real=True), sympy.Dummy(real=True)
            self._meanings[cosine] = self._spelt_out(sympy.cos(angle))
            self._meanings[sine] = self._spelt_out(sympy.sin(angle))
        phase = hopping / size
        return [
            (mean - radius, Matrix([-sine, phase * cosine])),
            (mean + radius, Matrix([cosine, phase * sine])),
        ]

    @cached_property
    def _dissipators(self) -> dict[str, Matrix]:
        clusters = defaultdict(list)
        for sector, energy in zip(self._sectors, self._energies, strict=True):
            clusters[sector].append(energy)
        means = [sympy.Add(*clusters[x]) / len(clusters[x]) for x in self._sectors]
        if self._form.is_secular:
            means = list(self._energies)
        index = {element: k for k, element in enumerate(self.elements)}
        matrices = {name: sympy.zeros(len(index)) for name in self._leads}
        for name, lead in self._leads.items():
            for channel in map(self._rotated, lead.channels):
                for jump, functions in zip((channel, channel.H), lead._functions(), strict=True):
                    terms = dissipator_elements(self._form, self._energies, means, jump)
                    for row, column, value in terms:
                        if row in index and column in index:
                            matrices[name][index[row], index[column]] += _in_bath(value, *functions)
        return matrices

    @cached_property
    def _generator(self) -> Matrix:
        gaps = (self._energies[a] - self._energies[b] for a, b in self.elements)
        return sum(self._dissipators.values(), sympy.diag(*(-sympy.I * gap for gap in gaps)))

    @cached_property
    def _from_real(self) -> Matrix:
        """From real and imaginary parts to `elements`. They keep I out of a real result."""
        change = sympy.eye(len(self.elements))
        for k, (a, b) in enumerate(self.elements):
            if a < b:
                other = self.elements.index((b, a))
                change[other, k], change[k, other], change[other, other] = 1, sympy.I, -sympy.I
        return change

    @cached_property
    def _weights(self) -> list[Expr]:
        """The real unknowns of the steady state, before it is normalised."""
        if len(self.elements) > _MOST_UNKNOWNS:
            raise ValueError(
                f"a closed form takes up to {_MOST_UNKNOWNS} unknowns, not {len(self.elements)}"
            )
        matrix = self._from_real.inv() * self._generator * self._from_real
        # By the conservation of trace, the first row adds nothing.
        rows = self._spelt_out(matrix[1:, :].applyfunc(_gathered))
        real = rows.xreplace(self._real)
        if not any(_has_full_rank(real, sample) for sample in sample_points(real, 4)):
            raise ValueError("the steady state is not unique: it depends on the initial state")
        return _null_vector(rows.tolist())


def _transitions(term: Monomial, modes: Sequence[Label]) -> Iterator[tuple[int, int, int]]:
    """(target, source, sign) between occupation bit masks."""
    for label in set(term[0] + term[1]).difference(modes):
        raise ValueError(f"the model has no mode c({', '.join(map(repr, label))})")
    steps = [(modes.index(x), side) for side in (1, 0) for x in term[side][::-1]]
    for source in range(2 ** len(modes)):
        state, sign = source, 1
        for mode, must_be_filled in steps:
            if state >> mode & 1 != must_be_filled:
                break
            sign *= (-1) ** (state % 2**mode).bit_count()
            state ^= 1 << mode
        else:
            yield state, source, sign


def _eigenpairs(matrix: Matrix) -> list[tuple[Expr, Matrix]]:
    polynomial = matrix.charpoly(sympy.Dummy())
    factors = sympy.factor_list(polynomial.as_expr(), polynomial.gen)[1]
    if any(sympy.degree(factor, polynomial.gen) > 2 for factor, _ in factors):
        raise ValueError(f"the eigenvalues of {matrix.tolist()} need more than square roots")
    return [
        (energy, vector)
        for energy, _, vectors in matrix.eigenvects()
        for vector in _orthonormal(vectors)
    ]


def _orthonormal(vectors: Sequence[Matrix]) -> list[Matrix]:
    basis: list[Matrix] = []
    for vector in vectors:
        for unit in basis:
            vector = vector - unit * (unit.H * vector)[0]
        basis.append(sympy.simplify(vector / vector.norm()))
    return basis


def _in_bath(value: Expr, rate_of_w: Expr, shift_of_w: Expr) -> Expr:
    result = value.replace(
        lambda x: isinstance(x, rate | shift),
        lambda x: (rate_of_w if isinstance(x, rate) else shift_of_w).xreplace({w: x.args[0]}),
    )
    if not is_finite(result):
        raise ValueError(
            f"{value} is not finite for the rate {rate_of_w} and the shift {shift_of_w}"
        )
    return differentiated(result)


def _opaque(expression: Basic) -> tuple[Basic, Mapping[Expr, Expr]]:
    """Symbols in place of functions and roots, which polynomial algebra would only take apart."""
    roots = {x for x in expression.atoms(sympy.Pow) if not (x.exp.is_Integer or x.is_number)}
    sums = {x for x in expression.atoms(sympy.Pow) if x.exp.is_negative and x.has(sympy.exp)}
    parts = sympy.ordered(expression.atoms(sympy.Function) | roots | sums)
    symbols = {part: sympy.Dummy() for part in parts}
    return expression.xreplace(symbols), {symbol: part for part, symbol in symbols.items()}


def _gathered(entry: Expr) -> Expr:
    polynomial, meanings = _opaque(entry)
    return sympy.factor_terms(sympy.expand(polynomial)).xreplace(meanings)


def _factored(top: Expr, bottom: Expr) -> Expr:
    """The ratio in lowest terms, unless so many variables would only make it longer."""
    pair, meanings = _opaque(sympy.Tuple(top, bottom))
    if len(pair.free_symbols) > _MOST_VARIABLES:
        return top / bottom
    return (sympy.factor(pair[0].expand()) / sympy.factor(pair[1].expand())).xreplace(meanings)


def _has_full_rank(rows: Matrix, sample: SamplePoint) -> bool:
    numbers = [[sample.number(entry) or 0.0 for entry in row] for row in rows.tolist()]
    scale = math.prod(max(map(abs, row)) for row in numbers)
    return any(abs(complex(cofactor)) > 1e-13 * scale for cofactor in _null_vector(numbers))


def _null_vector(rows: list[list[Expr | complex]]) -> list[Expr | complex]:
    """The cofactors of an (n − 1) × n matrix, by Laplace's expansion and not multiplied out."""

    def without(columns: tuple[int, ...], k: int) -> Expr | complex:
        return (-1) ** k * minor(columns[:k] + columns[k + 1 :])

    @cache
    def minor(columns: tuple[int, ...]) -> Expr | complex:
        if not columns:
            return 1
        row = rows[len(columns) - 1]
        return sum(row[j] * without(columns, k) for k, j in enumerate(columns) if row[j] != 0)

    columns = tuple(range(len(rows) + 1))
    return [without(columns, k) for k in columns]
