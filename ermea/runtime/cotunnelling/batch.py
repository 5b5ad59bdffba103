"""The steady states of a small model at many points, with the terms known on every element."""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.cotunnelling.known import WithCurrents
from ermea.runtime.cotunnelling.readings import Readings
from ermea.runtime.cotunnelling.scales import among, first_accuracy
from ermea.runtime.cotunnelling.terms import Image, Terms
from ermea.runtime.linear.batch import stacked_matrix
from ermea.runtime.system import Array
from ermea.runtime.tolerances import EPSILON


def states_with_cotunnelling(problem: Problem, second: Generator) -> tuple[Generator, Array, Array]:
    """A generator with their currents, the packed states, and the error of each."""
    space, accuracy = second.space, first_accuracy(problem.options.tolerance)
    chosen, points = np.flatnonzero(space.allowed), space.batch.size
    kept = among(space.with_gap(problem.options.gap), space) & space.allowed
    vectors = np.eye(space.size)[kept]
    image = Terms(problem, space, accuracy).apply(vectors[None])
    change, particles, energy = (np.swapaxes(each, 1, 2) @ vectors for each in image)
    generator = WithCurrents(second, *(np.moveaxis(each, 0, -1) for each in (particles, energy)))

    matrix = np.moveaxis(stacked_matrix(second, chosen), -1, 0) + change[:, chosen[:, None], chosen]
    # The trace takes the place of the equation of one population, which the others imply.
    is_population = (space.row == space.column)[chosen]
    fastest = problem.couplings.strongest
    matrix[:, 0] = fastest * is_population
    inverse = np.linalg.inv(matrix)

    def respond(source: Array) -> Array:
        source, x = source[:, chosen, None], np.zeros((space.size, points))
        source[:, 0] = 0
        x[chosen] = -(inverse @ source)[..., 0].T
        return x

    x = np.zeros((space.size, points))
    x[chosen] = fastest * inverse[..., 0].T
    residual, size = np.zeros((2, points, space.size))
    residual[:, chosen] = (matrix @ x[chosen].T[..., None])[..., 0]
    x += respond(residual)

    readings, column = Readings.under(generator, x), x.T[..., None]
    found = Terms(problem, space, accuracy, trial=True).apply((x.T * kept)[:, None])
    usual = Image(change, particles, energy).map(lambda terms: (terms @ column).swapaxes(1, 2))
    finer = found.less(usual).map(lambda values: values[:, 0].T)
    error = 2 * readings.effect(respond(finer.change.T), finer)

    size[:, chosen] = 4 * EPSILON * (np.abs(matrix) @ np.abs(column[:, chosen]))[..., 0]
    error += readings.effect(respond(size), finer.map(np.zeros_like))
    # What rounding could do to any state shows whether there are several steady ones.
    relaxation = fastest * np.abs(inverse[:, is_population][..., is_population]).max(axis=(1, 2))
    return generator, x, error + EPSILON * relaxation
