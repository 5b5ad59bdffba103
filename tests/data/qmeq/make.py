"""Writes values.json: the arguments of some systems in QmeQ 1.1, and the currents that it finds.

Run it with the Python of the benchmark's peer. A dictionary is stored as rows [*key, value], and a
complex number as [re, im].
"""

import json
from pathlib import Path

import numpy as np
import qmeq
from qmeq.specfunc.c_specfunc_elph import Func

STRENGTH, CUTOFF = 0.02, 4.0


class Ohmic(Func):
    def eval(self, w):
        return STRENGTH * w * np.exp(-w / CUTOFF)


ORBITALS = {
    "nsingle": 3,
    "hsingle": {(0, 0): 0.4, (1, 1): -0.3, (2, 2): 1.1, (0, 1): 0.3 + 0.2j, (1, 2): 0.25},
    "coulomb": {(0, 1, 1, 0): 2.0, (1, 2, 2, 1): 1.5, (0, 2, 2, 0): 1.0},
    "nleads": 2,
    "tleads": {(0, 0): 0.1, (0, 1): 0.03 + 0.04j, (1, 1): 0.05, (1, 2): 0.09},
    "mulst": [2.0, -1.0],
    "tlst": [0.5, 0.8],
    "dband": 3.0,
}
PHONONS = {"nbaths": 1, "tlst_ph": [0.6], "dband_ph": {0: [0.0, 40 * CUTOFF]}}
COUPLINGS = {
    "hermitian": {(0, 0, 0): 1.0, (0, 1, 1): -0.5, (0, 0, 2): 0.3j, (0, 2, 0): -0.3j},
    "any": {(0, 0, 0): 1.0, (0, 1, 1): 0.5j, (0, 0, 2): 0.3 + 0.2j},
}


def anderson(levels, bias, temperatures):
    return {
        "nsingle": 2,
        "hsingle": {(k, k): level for k, level in enumerate(levels)},
        "coulomb": {(0, 1, 1, 0): 60.0},
        "nleads": 4,
        "tleads": {(k, k % 2): np.sqrt(0.1 / (2 * np.pi)) for k in range(4)},
        "mulst": [bias / 2] * 2 + [-bias / 2] * 2,
        "tlst": [temperatures[0]] * 2 + [temperatures[1]] * 2,
        "dband": 1e5,
        "kerntype": "RTD",
        "itype": 1,
    }


def systems():
    for kerntype in ("1vN", "Redfield", "Lindblad", "Pauli"):
        for itype in range(4):
            yield f"{kerntype}, itype {itype}", dict(ORBITALS, kerntype=kerntype, itype=itype)
        # The compiled Lindblad kernel of phonons does not conserve the current.
        kerntype = kerntype.replace("Lindblad", "pyLindblad")
        for name, velph in COUPLINGS.items():
            for itype in (0, 2) if kerntype in ("1vN", "Redfield") else (2,):
                settings = {"kerntype": kerntype, "itype": itype, "itype_ph": itype, "velph": velph}
                yield f"{kerntype}, itype {itype}, {name} phonons", ORBITALS | PHONONS | settings
    yield "RTD, blockade", anderson((-21.0, -29.0), 14.0, (1.0, 1.0))
    yield "RTD, resonance", anderson((-2.0, -4.0), 5.0, (1.0, 1.0))
    yield "RTD, two temperatures", anderson((-2.0, -4.0), 5.0, (1.0, 2.0))


def stored(value):
    if isinstance(value, dict):
        return [[*np.atleast_1d(key).tolist(), stored(x)] for key, x in value.items()]
    return [value.real, value.imag] if isinstance(value, complex) else value


def case(name, arguments):
    entry = {"name": name, "arguments": {key: stored(x) for key, x in arguments.items()}}
    if "velph" in arguments:
        system = qmeq.BuilderElPh(**arguments, bath_func=[Ohmic()])
        entry["ohmic"] = [STRENGTH, CUTOFF]
    else:
        system = qmeq.Builder(**arguments)
    system.solve()
    return entry | {key: getattr(system, key).real.tolist() for key in ("current", "energy_current")}


lines = ",\n".join(json.dumps(case(*system)) for system in systems())
Path(__file__).with_name("values.json").write_text(f"[\n{lines}\n]\n")
