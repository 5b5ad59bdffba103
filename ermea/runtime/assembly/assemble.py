"""The step from a kept space to its generator, which is refused if it would not fit."""

from __future__ import annotations

import logging

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.resources import require_memory

_log = logging.getLogger(__name__)

_BYTES_PER_UNKNOWN = 800
_BYTES_PER_TRANSITION = 32


def assemble(
    problem: Problem, space: KeptSpace, larger: Generator | None = None, *, as_horizon: bool = False
) -> Generator:
    """K on a space, with the sums of a `larger` one. A horizon has no second threshold."""
    neighbours = max(len(space.spectrum.energies(sector)) for sector in space.counts)
    transitions = len(problem.couplings) * space.kept * neighbours
    role = "horizon" if as_horizon else "kept space"
    require_memory(
        _BYTES_PER_UNKNOWN * space.unknowns + _BYTES_PER_TRANSITION * transitions,
        f"a {role} of {space.kept:,} states and {space.unknowns:,} unknowns",
        "Set or narrow `window`, or ask for less accuracy.",
    )
    _log.info("assemble: a %s of %d states and %d unknowns", role, space.kept, space.unknowns)
    virtual = np.inf if as_horizon else problem.virtual_threshold
    reusable = larger is not None and larger.virtual_threshold == virtual
    return Generator(problem.links, space, virtual, larger=larger if reusable else None)
