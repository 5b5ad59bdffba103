"""The numbers that ermea and its peers solve. Imported by all of them, so it needs NumPy alone."""

import json
import resource
import time

import numpy as np


def _ring(first_row):
    return np.array([np.roll(first_row, k) for k in range(6)])


HOPPING = _ring([-3.8, -2.0, -0.3, 0.0, -0.3, -2.0])
REPULSION = _ring([8.0, 5.0, 3.0, 2.0, 3.0, 5.0]) + np.diag([0, 0, 0, 0, 0, 0.1])
BENZENE = {"half_width": 12.0, "density": 1 / (6 * np.pi), "coupling": 0.1, "beta": 20.0}
GROUND_ENERGY, KEPT_ABOVE_GROUND = -112.523674, 10.0
BIAS, WARM_UP_BIAS = 5.0, 4.9

DOUBLE_DOT = {
    "hopping": 2.0,
    "on_site": 20.0,
    "between": 10.0,
    "gamma": 0.2,
    "temperature": 1.0,
    "half_width": 200.0,
}
MAP_GATES, MAP_BIASES = np.linspace(-50, 10, 101), np.linspace(-40, 40, 101)

DOT_ROW = {"hopping": 2.0, "on_site": 30.0, "between": 10.0, "gamma": 0.1, "temperature": 1.0}
# By the number of dots: the points along each axis of the map, and how often QmeQ draws it.
ROW_MAPS = {1: (41, 3), 2: (21, 3), 3: (5, 1)}


def row_map(dots):
    """Gates from the full row to the empty one, and biases."""
    points = ROW_MAPS[dots][0]
    return np.linspace(-30 - 10 * dots, 10, points), np.linspace(-38, 42, points)


SPIN_CHAIN = {
    "fields": (1.0, 1.1, 0.9, 1.05, 0.95, 1.02, 0.98, 1.08, 0.92, 1.03),
    "flip": 0.05,
    "ising": 0.07,
}
# The name, the spin that it touches, the Ohmic strength and cutoff, and β.
SPIN_BATHS = (("hot", 0, 0.004, 5.0, 0.8), ("cold", -1, 0.006, 8.0, 3.0))

MASER = {
    "levels": 60,
    "splitting": 0.5,
    "repulsion": 4.0,
    "coupling": 0.004,
    "tunnelling": 0.0075,
    "loss": 0.002,
}


def fastest(work, repeats):
    """The least time of several runs, and the last result. `work` is given the run's number."""
    times = []
    for run in range(repeats):
        start = time.perf_counter()
        result = work(run)
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(works, rounds):
    """The least time of each of several works. Taking turns spreads the machine's noise evenly."""
    least = dict.fromkeys(works, np.inf)
    for run in range(rounds):
        for name, work in works.items():
            start = time.perf_counter()
            work(run)
            least[name] = min(least[name], time.perf_counter() - start)
    return least


def report(workers=0, **values):
    """Print one line for the driver, with the peak memory of this process and its workers."""
    own, child = (
        resource.getrusage(who).ru_maxrss * 1024
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(json.dumps({"memory": own + workers * child, **values}))
