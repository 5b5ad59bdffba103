"""Writes the FCIDUMP files of this folder and PySCF's FCI energies for them.

Run it here, with PySCF installed. The energies are in Hartree and include the core energy: the
lowest three for each "up,down" pair of electron numbers.
"""

import json
from pathlib import Path

import pyscf
from pyscf import ao2mo, fci, gto, mcscf, scf
from pyscf.tools import fcidump

# name: (atoms, active orbitals, active electrons)
MOLECULES = {
    "h2": ("H 0 0 0; H 0 0 0.74", 2, 2),
    "h4": ("H 0 0 0; H 0.9 0.1 0; H 1.5 1.0 0.3; H 0.2 1.7 0.9", 4, 4),
    "lih": ("Li 0 0 0; H 0 0 1.6", 3, 2),
}

energies = {"pyscf": pyscf.__version__}
for name, (atoms, orbitals, electrons) in MOLECULES.items():
    mean_field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)).run()
    active = mcscf.CASCI(mean_field, orbitals, electrons)
    (one, core), two = active.get_h1eff(), active.get_h2eff()
    # PySCF lists (ij|kl) and (kl|ij) both, unless given eightfold symmetry.
    listed = ao2mo.restore(8 if name == "h4" else 4, two, orbitals)
    fcidump.from_integrals(f"{name}.fcidump", one, listed, orbitals, electrons, nuc=core)
    energies[name] = {
        f"{up},{down}": [
            float(energy)
            for energy in fci.direct_spin1.FCI().kernel(
                one, two, orbitals, (up, down), ecore=core, nroots=3
            )[0]
        ]
        for up in range(1, orbitals)
        for down in range(1, up + 1)
    }
Path("energies.json").write_text(json.dumps(energies, indent=1) + "\n")
