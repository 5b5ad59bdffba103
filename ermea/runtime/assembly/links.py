"""The jump operators between sectors, filtered by a kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ermea.runtime.assembly.landscape import Landscape
from ermea.runtime.assembly.shake import Shake
from ermea.runtime.assembly.space import cluster_means
from ermea.runtime.bands import Band
from ermea.runtime.baths.bath import Bath
from ermea.runtime.kernel import Environment, Kernel
from ermea.runtime.spectra.spectrum import Sector
from ermea.runtime.system import Array, real_if_possible


@dataclass(frozen=True, eq=False)
class Baths:
    """The reservoirs of the channels that lead one way into one group of modes."""

    baths: Sequence[Bath]
    params: Mapping[str, float]
    lamb_shift: bool

    @property
    def band_width(self) -> float:
        return min(bath.band.support[1] - bath.band.support[0] for bath in self.baths)

    def rate(self, w: Array) -> Array:
        return self._by_channel(Bath.rate, w)

    def shift(self, w: Array) -> Array:
        if not self.lamb_shift:
            return np.zeros(w.shape)
        return self._by_channel(Bath.shift, w)

    def _by_channel(self, evaluate: Callable[[Bath, Array], Array], w: Array) -> Array:
        if w.shape[1] > 1:  # as in rate(w + shift(w))
            columns = [evaluate(bath, w[:, k : k + 1]) for k, bath in enumerate(self.baths)]
            return np.concatenate(columns, axis=1)
        values = {bath: evaluate(bath, w) for bath in dict.fromkeys(self.baths)}
        if len(values) == 1:
            return values[self.baths[0]]
        return np.concatenate([values[bath] for bath in self.baths], axis=1)


@dataclass(frozen=True, eq=False)
class Link:
    """The jump operators from the first states of one sector to those of another.

    `channels` counts through all leads, and `sign` is +1 if an electron enters. The energies
    leave out the gates, whose difference between the two sectors is `gate`.
    """

    source: Sector
    target: Sector
    sign: int
    channels: Array
    baths: Environment
    L: Array
    source_energy: Array
    target_energy: Array
    source_mean: Array
    target_mean: Array
    gate: Any
    filters: Any = None

    _OWN_ROUNDING, _SHARED_ROUNDING = 1e-14, 2.5e-13

    @property
    def params(self) -> Mapping[str, float]:
        return self.baths.params

    @property
    def band_width(self) -> float:
        return self.baths.band_width

    def rate(self, w: Array) -> Array:
        return self.baths.rate(w)

    def shift(self, w: Array) -> Array:
        return self.baths.shift(w)

    @cached_property
    def w(self) -> Array:
        return self.frequencies(self.source_energy, self.target_energy)

    @cached_property
    def w_mean(self) -> Array:
        return self.frequencies(self.source_mean, self.target_mean)

    @cached_property
    def resolution(self) -> Array:
        return self.resolution_between(self.source_energy, self.target_energy)

    def resolution_between(self, source: Array, target: Array) -> Array:
        """The error of `frequencies`."""
        blur: Array = self.blur(source)[None, None, :] + self.blur(target)[:, None, None]
        blur = blur[..., None] if np.ndim(self.gate) else blur
        return np.asarray(blur + self._OWN_ROUNDING * np.abs(self.gate))

    def blur(self, energies: Array) -> Array:
        """The error of these energies: their own rounding, and what the higher levels pass on.

        Levels far beyond the band, as with a huge U, do not blur those within it.
        """
        highest = max(np.abs(x).max(initial=0.0) for x in (self.source_energy, self.target_energy))
        shared = self._SHARED_ROUNDING * min(highest, 100 * self.band_width or np.inf)
        return np.asarray(self._OWN_ROUNDING * np.abs(energies) + shared)

    def frequencies(self, source: Array, target: Array) -> Array:
        w: Array = source[None, None, :] - target[:, None, None]
        if np.ndim(self.gate):
            return w[..., None] + self.gate  # type: ignore[no-any-return]
        w += self.gate
        return w

    def filtered(self, filters: Any) -> Link:
        return replace(self, filters=filters)

    def part(self, rows: slice, columns: slice) -> Link:
        """The same link between fewer states."""
        filters = self.filters
        if filters is not None:
            filters = type(filters)(*(array[rows, :, columns] for array in filters))
        return Link(
            self.source,
            self.target,
            self.sign,
            self.channels,
            self.baths,
            self.L[rows, :, columns],
            self.source_energy[columns],
            self.target_energy[rows],
            self.source_mean[columns],
            self.target_mean[rows],
            self.gate,
            filters,
        )


def apply_filters(kernel: Kernel, link: Link) -> Any:
    with np.errstate(all="ignore"):
        filters = kernel.filters(link)
        # Without the Lamb shift, complex filters are real, and so can their products be.
        filters = type(filters)(*map(real_if_possible, filters))
        if all(np.isfinite(array.sum()) for array in filters):
            return filters
    # A filter may diverge at a transition that no jump operator makes.
    made = link.L != 0
    for array in filters:
        faulty = made & ~np.isfinite(array)
        if faulty.any():
            w = np.broadcast_to(link.w, faulty.shape)[faulty][0]
            raise ValueError(
                f"a coefficient of {kernel.name!r} is not finite at the transition energy {w:.12g}."
                " It has no value there, or overflows."
                " The Lamb shift diverges at the edge of a flat band, and at μ at zero temperature:"
                " move the parameters a little, or pass lamb_shift=False"
            )
    return type(filters)(*(np.where(np.isfinite(array), array, 0) for array in filters))


class _Request(NamedTuple):
    source: Sector
    group: int
    sign: int
    with_shift: bool
    copies: int
    rough: bool

    @property
    def target(self) -> Sector:
        return tuple(count + self.sign * (g == self.group) for g, count in enumerate(self.source))


class Links:
    """Every link of a system, filtered once and extended as the kept space grows."""

    def __init__(
        self,
        kernel: Kernel,
        landscape: Landscape,
        params: Mapping[str, float],
        *,
        gap: float,
        lamb_shift: bool,
    ) -> None:
        self.kernel, self.landscape, self.params = kernel, landscape, params
        self.gap, self.lamb_shift = gap, lamb_shift
        system = landscape.system
        self.amplitudes = np.concatenate([lead.channels for lead in system.leads])
        counts = [len(lead.channels) for lead in system.leads]
        self.lead_of_channel = np.repeat(np.arange(len(counts)), counts)
        self._channels = [
            np.flatnonzero(self.amplitudes[:, list(group)].any(axis=1)) for group in system.groups
        ]
        self.baths = {
            sign: [Bath(lead.band, lead.mu, lead.beta, sign > 0) for lead in system.leads]
            for sign in (1, -1)
        }
        self._known: dict[_Request, tuple[Any, Link]] = {}
        self._shake: Shake | None = None

    @cached_property
    def strength(self) -> Array:
        """For each channel, the largest rate that it can give: 2π |V|² max ρ."""
        peaks = [_peak_density(lead.band) for lead in self.landscape.system.leads]
        weights = np.square(np.abs(self.amplitudes)).sum(axis=1)
        strength: Array = 2 * np.pi * weights * np.array(peaks)[self.lead_of_channel]
        return strength

    def only(self, lead: int, sign: int) -> Links:
        """The links of one lead, in one direction."""
        subset = copy(self)
        subset._channels = [k[self.lead_of_channel[k] == lead] for k in self._channels]
        subset.baths, subset._known = {sign: self.baths[sign]}, {}
        return subset

    def shaken(self, shake: Shake) -> Links:
        """The same links, with errors put in."""
        other = copy(self)
        other._shake, other._known = shake, {}
        return other

    def leaving(
        self, source: Sector, count: int, *, coherent: bool, copies: int = 1, rough: bool = False
    ) -> list[Link]:
        """The links from the first `count` states of a sector to every state of its neighbours.

        With two `copies`, the links of the first group also stand for their mirror images.
        """
        with_shift = self.lamb_shift and (coherent or self.kernel.shift_in_rates)
        groups = self.landscape.system.groups
        return [
            self._link(_Request(source, group, sign, with_shift, copies, rough), count)
            for group, modes in enumerate(groups[: len(groups) // copies])
            for sign in self.baths
            if len(self._channels[group]) and 0 <= source[group] + sign <= len(modes)
        ]

    def _link(self, request: _Request, count: int) -> Link:
        spectrum = self.landscape.spectrum
        # Pseudo-states change whenever more states of either sector are found.
        version = (len(spectrum.energies(request.source)), len(spectrum.energies(request.target)))
        known_version, known = self._known.get(request, (None, None))
        if known_version != version:
            known = None
        done = 0 if known is None else len(known.source_energy)
        if known is not None and done >= count:
            return known if done == count else known.part(slice(None), slice(count))
        link = self._unfiltered(request, count)
        if known is None or not spectrum.complete:
            filters = apply_filters(self.kernel, link)
        else:
            more = apply_filters(self.kernel, link.part(slice(None), slice(done, None)))
            filters = type(more)(
                *(
                    link.L if old is known.L else np.concatenate((old, new), axis=2)
                    for old, new in zip(known.filters, more, strict=True)
                )
            )
        link = link.filtered(filters)
        self._known[request] = (version, link)
        return link

    def _unfiltered(self, request: _Request, count: int) -> Link:
        (source, group, sign, with_shift, copies, rough), target = request, request.target
        landscape, channels = self.landscape, self._channels[group]
        spectrum = landscape.spectrum
        target_energy, operators = _stack_channels(
            [
                spectrum.transitions(
                    self.amplitudes[k], sign > 0, source, count, rough=rough, gap=self.gap
                )
                for k in channels
            ],
            shared_rows=len(spectrum.energies(target)),
        )
        gate = landscape.offset_between(source, target)
        if self._shake is not None:
            norms = np.linalg.norm(self.amplitudes[channels], axis=1)
            operators = self._shake.operators(operators, norms, source, target)
            gate += sign * self._shake.energy
        if copies > 1:
            operators *= np.sqrt(copies)
        source_mean, target_mean = spectrum.energies(source), target_energy
        if self.kernel.uses_cluster_means:
            source_mean = cluster_means(source_mean, self.gap)
            target_mean = cluster_means(target_mean, self.gap)
        baths = [self.baths[sign][lead] for lead in self.lead_of_channel[channels]]
        return Link(
            source,
            target,
            sign,
            channels,
            Baths(baths, self.params, with_shift),
            landscape.lift(operators),
            spectrum.energies(source)[:count],
            target_energy,
            source_mean[:count],
            target_mean,
            gate,
        )


@lru_cache(maxsize=16)
def _peak_density(band: Band) -> float:
    return float(band.dos(np.linspace(*band.support, 4097)).max())


def _stack_channels(parts: list[tuple[Array, Array]], shared_rows: int) -> tuple[Array, Array]:
    """Join the channels' matrices. True states are common to all; pseudo-states are not."""
    if all(len(energies) == shared_rows for energies, _ in parts):
        return parts[0][0], np.stack([matrix for _, matrix in parts], axis=1)
    pseudo = np.concatenate([energies[shared_rows:] for energies, _ in parts])
    rank = shared_rows + np.argsort(np.argsort(pseudo, kind="stable"))
    dtype = np.result_type(*(matrix for _, matrix in parts))
    stacked = np.zeros((shared_rows + len(pseudo), len(parts), parts[0][1].shape[1]), dtype)
    for channel, (energies, matrix) in enumerate(parts):
        rows, rank = np.split(rank, [len(energies) - shared_rows])
        stacked[:shared_rows, channel] = matrix[:shared_rows]
        stacked[rows, channel] = matrix[shared_rows:]
    return np.concatenate((parts[0][0][:shared_rows], np.sort(pseudo))), stacked
