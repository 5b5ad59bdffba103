"""Hand results to QuTiP."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ermea.runtime.analysis.superoperator import product_basis
from ermea.runtime.resources import require_memory
from ermea.runtime.state import SteadyState

if TYPE_CHECKING:
    from qutip import Qobj


class QutipExport(NamedTuple):
    """Both act on the kept eigenstates, in the order of `state.states`."""

    state: Qobj
    generator: Qobj


def to_qutip(state: SteadyState) -> QutipExport:
    """A steady state as a density matrix, and its generator as a Liouvillian.

    A Liouvillian acts on all n² elements. Those that ermea does not keep, between sectors or
    clusters, are made to decay, so that `qutip.steadystate` finds them zero.
    """
    qutip = _qutip_for(state, "to_qutip")
    count = len(state.states.energy)
    require_memory(64.0 * count**2, f"a Liouvillian on {count:,} states", "Lower the threshold.")
    kept = state.generator.sparse().tocoo()
    stacked = state.generator.rows + count * state.generator.columns
    decay = np.full(count**2, -(np.abs(kept.diagonal().real).max() or 1.0))
    decay[stacked] = 0
    embedded = sparse.coo_array(
        (kept.data, (stacked[kept.row], stacked[kept.col])), (count**2,) * 2
    )
    liouvillian = sparse.csr_matrix(embedded + sparse.diags_array(decay))
    return QutipExport(
        qutip.Qobj(linalg.block_diag(*state.sigma.values())),
        qutip.Qobj(liouvillian, dims=[[[count], [count]]] * 2, superrep="super"),
    )


def qutip_basis(state: SteadyState) -> Qobj:
    """The kept eigenstates as the columns of an operator V into QuTiP's tensor product.

    V† A V is an operator A in the basis of `to_qutip`, and V ρ V† a state in the product. Its
    factors are the fermions, the oscillators and the spins, each kind sorted by label. They have
    the conventions of `qutip.fdestroy`, `qutip.destroy` and `qutip.jmat`.
    """
    qutip = _qutip_for(state, "qutip_basis")
    basis = product_basis(state.generator)
    *levels, count = basis.shape
    return qutip.Qobj(basis.reshape(-1, count), dims=[levels, [count]])


def _qutip_for(state: object, caller: str) -> ModuleType:
    if not isinstance(state, SteadyState):
        raise TypeError(f"{caller} takes what `ermea.solve` returns, not {type(state).__name__}")
    try:
        return import_module("qutip")
    except ImportError:
        raise ImportError(f"{caller} needs QuTiP: install ermea with the `qutip` extra") from None
