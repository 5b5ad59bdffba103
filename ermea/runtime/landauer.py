"""The exact steady state of a model without interactions, to all orders in the coupling."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.linalg import svd
from scipy.optimize import brentq
from scipy.special import expit

from ermea.runtime.bands import Lorentzian, WideBand
from ermea.runtime.baths.quadrature import integrate
from ermea.runtime.compiled import ModelLike, model_of
from ermea.runtime.errors import ConvergenceWarning, SeveralSteadyStatesWarning, TooLargeError
from ermea.runtime.parameters import Params, point_values
from ermea.runtime.resources import single_thread
from ermea.runtime.system import Array, System
from ermea.runtime.terms import amplitudes_of, term_text
from ermea.runtime.tolerances import (
    CANCELLED,
    DEFAULT_RTOL,
    ERROR_FLOOR,
    FINEST_RTOL,
    NOISE,
    SUM_ROUNDING,
)

__all__ = ["LandauerState", "landauer"]

MAX_MODES = 128

_MAX_NODES = 2000


@dataclass(frozen=True)
class LandauerState:
    """Currents by lead, positive into the system, and the system's particle number."""

    current: dict[str, float]
    energy_current: dict[str, float]
    heat_current: dict[str, float]
    particles: float


def _refusal(demand: str, fault: str) -> ValueError:
    return ValueError(f"the Landauer formula needs {demand}, but {fault}")


def _check_parts(system: System) -> None:
    if system.baths:
        raise _refusal("a model with leads alone", f"it has the bath {system.baths[0].name!r}")
    for mode in system.modes.all:
        if mode.kind != "c":
            kind = "oscillator" if mode.kind == "b" else "spin"
            raise _refusal("a model of fermions alone", f"it has the {kind} {mode}")
    if system.modes.limits:
        raise _refusal("a model without interactions", "it has a constraint")


def _one_body_matrix(system: System) -> Array:
    size = len(system.modes)
    matrix = np.zeros((size, size), complex)
    hamiltonian = system.hamiltonian
    for (made, gone), value in zip(hamiltonian.terms, hamiltonian.coefficients, strict=True):
        if len(made) == len(gone) == 1:
            matrix[made[0], gone[0]] += value
        elif (made or gone) and value != 0:
            kind = "interactions" if len(made) == len(gone) else "pairing"
            term = term_text((made, gone), system.modes)
            raise _refusal(f"a model without {kind}", f"H has the term {term}")
    if size > MAX_MODES:
        raise TooLargeError(f"the Landauer solver takes up to {MAX_MODES} modes, not {size}")
    return matrix


def _amplitudes(system: System) -> Iterator[Array]:
    for lead in system.leads:
        for channel in lead.channels:
            if (amplitudes := amplitudes_of(channel, system.modes)) is None:
                term = next(term for term, _ in channel if term[0] or len(term[1]) != 1)
                raise _refusal(
                    "channels that are sums of annihilators",
                    f"one of lead {lead.name!r} has the term {term_text(term, system.modes)}",
                )
            yield amplitudes


class _Junction:
    """The orbitals that the leads reach, in the eigenbasis of H, and the energies of the rest."""

    def __init__(self, system: System) -> None:
        self.leads = system.leads
        self.mu = np.array([lead.mu for lead in self.leads], float)
        self._beta = np.minimum(np.array([lead.beta for lead in self.leads]), np.finfo(float).max)
        self._origins = [lead.mu if lead.band.follows_mu else 0.0 for lead in self.leads]
        levels, vectors = np.linalg.eigh(_one_body_matrix(system))

        channels = np.array(list(_amplitudes(system)))
        norms = np.linalg.norm(channels, axis=1)
        directions = channels[norms > 0] / norms[norms > 0, None]
        cuts = 1 + np.flatnonzero(np.diff(levels) > SUM_ROUNDING * np.abs(levels).max())
        bright = np.zeros(len(levels), bool)
        for level in np.split(np.arange(len(levels)), cuts) if len(directions) else ():
            _, strengths, rotation = svd(directions @ vectors[:, level])
            vectors[:, level] = vectors[:, level] @ rotation.conj().T
            levels[level] = levels[level].mean()
            bright[level[: np.count_nonzero(strengths > ERROR_FLOOR)]] = True
        self.levels, self.dark = levels[bright], levels[~bright]

        self._channels = channels @ vectors[:, bright]
        counts = [len(lead.channels) for lead in self.leads]
        # 1 where a channel belongs to a lead.
        self._owner = np.eye(len(counts)).repeat(counts, axis=0)
        self._couplings = np.einsum(
            "ka,ki,kj->aij", self._owner, self._channels.conj(), self._channels
        )
        self._edgeless = np.array([np.isinf(lead.band.support[0]) for lead in self.leads])
        # Those of the bands that have edges.
        self._nodes = [
            self.leads[k].band.nodes + self._origins[k] for k in np.flatnonzero(~self._edgeless)
        ]

    def check_energy_is_finite(self) -> None:
        """Between wide bands the transmission falls as 1/E², so a Fermi function must fall too."""
        wide = [k for k, lead in enumerate(self.leads) if isinstance(lead.band, WideBand)]
        for hot, other in permutations(wide, 2):
            one, two = self._couplings[[hot, other]]
            overlap = abs(np.vdot(one, two)) > SUM_ROUNDING * np.linalg.norm(one) * np.linalg.norm(
                two
            )
            if overlap and self._beta[hot] == 0 < self._beta[other]:
                raise ValueError(
                    f"lead {self.leads[hot].name!r} has a WideBand at beta = 0, so the energy "
                    f"current to lead {self.leads[other].name!r} is infinite. Give it a Flat band"
                )

    def surface(self, energy: Array) -> Array:
        """Each lead's surface Green function, on the last axis; finite even on a sharp edge."""
        green = np.stack(
            [
                lead.band.self_energy(energy - origin)
                for lead, origin in zip(self.leads, self._origins, strict=True)
            ],
            axis=-1,
        )
        green.real = np.nan_to_num(green.real, posinf=0, neginf=0)
        return green

    def _self_energy(self, green: Array) -> Array:
        return np.tensordot(green, self._couplings, 1)

    def _dressed(self, energy: Array, leads: Array | bool = True) -> Array:
        return np.asarray(np.diag(self.levels) + self._self_energy(self.surface(energy) * leads))

    def fermi(self, anchor: Array, offset: Array) -> tuple[Array, Array]:
        """f and 1 − f of each lead, on the last axis."""
        with np.errstate(over="ignore"):
            x = (anchor[:, None] - self.mu + offset[:, None]) * self._beta
        return expit(-x), expit(x)

    def features(self) -> tuple[Array, Array]:
        """The energies at which the integrands change quickly, and over what width."""
        poles = np.linalg.eigvals(self._dressed(self.levels))
        poles = np.array([row[np.argsort(row.real)[k]] for k, row in enumerate(poles)], complex)
        for _ in range(3 if len(poles) else 0):
            candidates = np.linalg.eigvals(self._dressed(poles.real))
            nearest = np.abs(candidates - poles[:, None]).argmin(axis=1)
            poles = candidates[np.arange(len(poles)), nearest]
        with np.errstate(divide="ignore"):
            thermal = np.where(self._beta < 1e300, 2 / self._beta, np.inf)
        anchors = [poles.real, self.mu]
        widths = [np.where(poles.imag < 0, -poles.imag, np.inf), thermal]
        for nodes in self._nodes:
            inner = nodes[1 : -1 : len(nodes) // _MAX_NODES + 1]
            anchors += [nodes[[0, -1]], inner]
            widths += [np.full(2, CANCELLED * np.ptp(nodes)), np.full(len(inner), np.inf)]
        if self._edgeless.any():
            poles = self._edgeless_poles()
            anchors.append(poles.real)
            widths.append(np.where(poles.imag < 0, -poles.imag, np.inf))
            sizes = np.abs(np.concatenate(anchors + widths))
            # The integrands fall at least as 1/E², so what lies beyond is lost to rounding.
            ends = np.array([-1, 1]) * (sizes[np.isfinite(sizes)].max() or 1.0) / SUM_ROUNDING
            anchors.append(ends)
            widths.append(np.full(2, np.inf))
        else:
            ends = np.concatenate(self._nodes)
        return np.concatenate(anchors).clip(ends.min(), ends.max()), np.concatenate(widths)

    def _edgeless_poles(self) -> Array:
        """Those of the bands without edges, and of the system if it had no other leads.

        A Lorentzian band is one damped level for each channel, and may split the system's levels.
        """
        inner, rows, poles = np.diag(self.levels + 0j), [], []
        for k in np.flatnonzero(self._edgeless):
            band = self.leads[k].band
            if not isinstance(band, Lorentzian):
                inner -= 1j * np.pi * band.peak * self._couplings[k]
                continue
            for channel in self._channels[self._owner[:, k] > 0]:
                rows.append(np.sqrt(np.pi * band.peak * -band.pole.imag) * channel)
                poles.append(self._origins[k] + band.pole)
        outer = np.reshape(rows, (len(rows), len(inner)))
        whole = np.block([[inner, outer.conj().T], [outer, np.diag(np.array(poles, complex))]])
        return np.append(np.linalg.eigvals(whole), np.array(poles))

    def integrand(self, anchor: Array, offset: Array) -> tuple[Array, Array]:
        """Columns: each lead's current, each lead's energy current, particles, states."""
        chunks = 1 + len(anchor) * sum(self._channels.shape) ** 2 // 500_000
        parts = map(self._densities, np.array_split(anchor, chunks), np.array_split(offset, chunks))
        values, noise = map(np.concatenate, zip(*parts, strict=True))
        return values, noise

    def _densities(self, anchor: Array, offset: Array) -> tuple[Array, Array]:
        energy = anchor + offset
        green = self.surface(energy)
        inverse = -self._self_energy(green)
        diagonal = np.arange(len(self.levels))
        inverse[:, diagonal, diagonal] += anchor[:, None] - self.levels + offset[:, None]
        density = -green.imag / np.pi
        # Between the bands nothing flows, and the matrix may be singular.
        inverse[~density.any(axis=1)] = np.eye(len(diagonal))
        waves = np.linalg.solve(inverse, self._channels.conj().T[None])

        states = density * ((np.abs(waves) ** 2).sum(axis=1) @ self._owner)
        weights = 2 * np.pi * density[:, :, None] * (1 - np.eye(len(self.leads)))
        # The transmission from lead b to lead a, over 2π.
        flow = self._owner.T @ np.abs(self._channels @ waves) ** 2 @ self._owner
        flow *= weights * density[:, None, :]
        full, empty = self.fermi(anchor, offset)
        forward = full[:, :, None] * empty[:, None, :]
        backward = forward.transpose(0, 2, 1)
        current = (flow * (forward - backward)).sum(axis=2)

        strength = np.einsum("aii->a", self._couplings).real
        bound = weights * strength[:, None] * states[:, None, :]
        noise = ((SUM_ROUNDING * flow + FINEST_RTOL**2 * bound) * (forward + backward)).sum(axis=2)
        counts = np.c_[(states * full).sum(axis=1), states.sum(axis=1)]
        return (
            np.c_[current, current * energy[:, None], counts],
            np.c_[noise, noise * np.abs(energy[:, None]), np.zeros_like(counts)],
        )

    def _gaps(self) -> Array:
        """The intervals outside the bands with edges, as far out as a bound state can lie."""
        nodes = np.unique(np.concatenate(self._nodes))
        middles = (nodes[1:] + nodes[:-1]) / 2
        densities = [
            self.leads[k].band.dos(middles - self._origins[k])
            for k in np.flatnonzero(~self._edgeless)
        ]
        # Beyond a band ‖Σ‖ falls, so its value at some distance bounds the shifts from there on.
        span = nodes[-1] - nodes[0]
        reach = np.abs(self._dressed(nodes[[0, -1]] + [-span, span])).sum() + span
        far = np.abs(nodes).max() + reach
        empty = np.r_[False, True, ~np.any(densities, axis=0), True, False]
        ends: Array = np.r_[-far, nodes, far]
        return ends[np.flatnonzero(np.diff(empty))].reshape(-1, 2)

    def bound_states(self) -> Iterator[tuple[float, float]]:
        """The energy of each bound state, and its weight on the system.

        It is one of the bands with edges alone, and no other band may reach it.
        """
        edged = ~self._edgeless
        others = self._channels[self._owner @ self._edgeless > 0]

        def excess(energy: float, k: int) -> float:
            return float(energy - np.linalg.eigvalsh(self._dressed(np.array(energy), edged))[k])

        for low, high in self._gaps() if edged.any() else ():
            margin = SUM_ROUNDING * max(abs(low), abs(high))
            # In a gap, each eigenvalue of h + Σ(E) falls with E, so it meets E at most once.
            for k in range(len(self.levels)):
                if excess(low + margin, k) < 0 < excess(high - margin, k):
                    energy = brentq(excess, low + margin, high - margin, (k,), xtol=margin / 100)
                    vector = np.linalg.eigh(self._dressed(np.array(energy), edged))[1][:, k]
                    if (abs(others @ vector) > ERROR_FLOOR * np.linalg.norm(others, axis=1)).any():
                        continue
                    step = NOISE**0.5 * min(energy - low, high - energy)
                    green = self.surface(np.array(energy + 1j * step)) * edged
                    slope = self._self_energy(green.imag / step)
                    yield energy, 1 / (1 - np.vdot(vector, slope @ vector).real)


def _fill(junction: _Junction, energies: Array, weights: Array) -> float:
    """The particles in states that no lead reaches, as if each lead did, very weakly."""
    full, _ = junction.fermi(energies, np.zeros(len(energies)))
    doubt = weights * np.ptp(full, axis=1)
    if doubt.sum() > DEFAULT_RTOL:
        warnings.warn(
            f"a bound state at energy {energies[doubt.argmax()]:.6g} exchanges no electrons with "
            "the leads, so `particles` depends on the initial state. It was given the mean of "
            "the leads' Fermi functions. The currents are not affected.",
            SeveralSteadyStatesWarning,
            stacklevel=3,
        )
    return float(weights @ full.mean(axis=1))


def landauer(model: ModelLike, params: Params | None = None) -> LandauerState:
    """Solve a model without interactions exactly, with the Landauer-Büttiker formula."""
    found = model_of(model)
    system = found.bind(point_values(params, found.parameters))
    _check_parts(system)
    with single_thread():
        junction = _Junction(system)
        junction.check_energy_is_finite()
        integrals, error = integrate(junction.integrand, *junction.features(), NOISE)
        bound = [*junction.bound_states(), *((energy, 1.0) for energy in junction.dark)]
    energies, weights = np.reshape(bound, (-1, 2)).T
    # Every mode holds one state in all, so a resonance that was missed shows here.
    missing = len(system.modes) - integrals[-1] - weights.sum()
    if not max(error, abs(missing)) < DEFAULT_RTOL:
        warnings.warn(
            f"the Landauer integrals have a relative error of {error:.1g} and miss {missing:.2g} "
            "states: a resonance is too narrow, or a bound state lies within a band",
            ConvergenceWarning,
            stacklevel=2,
        )
    current, energy = integrals[:-2].reshape(2, -1)
    names = [lead.name for lead in system.leads]
    heat = energy - junction.mu * current
    return LandauerState(
        current=dict(zip(names, current.tolist(), strict=True)),
        energy_current=dict(zip(names, energy.tolist(), strict=True)),
        heat_current=dict(zip(names, heat.tolist(), strict=True)),
        particles=float(integrals[-2]) + _fill(junction, energies, weights),
    )
