"""Small models for the tests of sweeps, in a module that worker processes can import."""

import os
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import sympy
from scipy.special import expit
from threadpoolctl import threadpool_info

import ermea
from ermea.runtime.compiled import CompiledModel
from ermea.symbolic import Dagger, b, c, n

WIDTH = 2 * np.pi * 0.01**2 * 0.5


def level(*, gate="Vg", names=("L", "R"), coupling=0.01, beta=20.0):
    """One spinless level between flat bands, with the bias V."""
    bias = sympy.Symbol("V", real=True)
    leads = [
        ermea.Lead(name, [coupling * c(0)], ermea.Flat(50.0, 0.5), mu=sign * bias / 2, beta=beta)
        for name, sign in zip(names, (1, -1), strict=True)
    ]
    return ermea.Model(sympy.Symbol(gate, real=True) * n(0), leads)


def level_current(bias, gate, beta=20.0):
    """The closed form of the current from the first lead of `level`."""
    return WIDTH / 2 * (expit(beta * (bias / 2 - gate)) - expit(beta * (-bias / 2 - gate)))


A = b("a", levels=12)
PHOTONS = Dagger(A) * A


def cavity(*, equation=None):
    """A mode of frequency w between a bath at the temperature T and one at 0.1. It has no leads."""
    w, hot = sympy.symbols("w T", real=True)
    baths = [
        ermea.Bosons("hot", [A], ermea.Ohmic(1e-3, 5.0), 1 / hot, equation),
        ermea.Bosons("cold", [A], ermea.Ohmic(3e-3, 5.0), 10.0),
    ]
    return ermea.Model(w * PHOTONS, baths=baths)


def cavity_truth(w, hot):
    """The closed forms of its photons, and of the heat from the first bath."""
    rate = 2 * np.pi * 1e-3 * w * np.exp(-w / 5)
    first, second = 1 / np.expm1(w / hot), 1 / np.expm1(10 * w)
    return (first + 3 * second) / 4, 0.75 * w * rate * (first - second)


def leaky_level():
    """`level`, which also loses its electron at the rate `loss`."""
    plain = level()
    leak = ermea.Collapse("leak", c(0), sympy.Symbol("loss", real=True))
    return ermea.Model(plain.hamiltonian, plain.leads, [leak])


def leaky_occupation(bias, gate, loss):
    filling = expit(20 * (bias / 2 - gate)) + expit(20 * (-bias / 2 - gate))
    return WIDTH * filling / (2 * WIDTH + loss)


class Tripwire(CompiledModel):
    """`level`, with a mishap at V = 1. A file in `folder` arms it, and names the mishap.

    The file `biases` there lists every V that was asked for.
    """

    def __init__(self, folder):
        super().__init__(**vars(level().compiled) | {"rebuild": partial(Tripwire, folder)})
        self.folder = Path(folder)

    def bind(self, params):
        biases = np.ravel(params["V"]).tolist()
        with (self.folder / "biases").open("a") as file:
            print(*biases, file=file)
        if 1.0 in biases:
            self._trip()
        return super().bind(params)

    def _trip(self):
        if (self.folder / "tell").exists():
            (self.folder / "tell").unlink()
            print("BLAS threads:", {pool["num_threads"] for pool in threadpool_info()}, flush=True)
        if (self.folder / "interrupt").exists():
            raise KeyboardInterrupt
        if (self.folder / "hang").exists():
            (self.folder / f"hanging-{os.getpid()}").touch()
            time.sleep(120)
        if (self.folder / "die-once").exists():
            (self.folder / "die-once").rename(self.folder / "died")
            os.kill(os.getpid(), signal.SIGKILL)
        if (self.folder / "die").exists():
            os.kill(os.getpid(), signal.SIGKILL)

    def asked(self):
        """The biases since the last call."""
        path = self.folder / "biases"
        text = path.read_text() if path.exists() else ""
        path.write_text("")
        return set(map(float, text.split()))


def wait_until(condition, seconds=90):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value
