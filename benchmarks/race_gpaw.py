"""GPAW's side of race.py, which starts it with GPAW's own Python in a folder that holds structure.json.

    python race_gpaw.py bse|spinors|g0w0 SETTINGS_AS_JSON

It writes result.json. The Coulomb interaction is truncated, and has the analytic correction at q = 0.
"""

import json
import sys
from math import pi
from pathlib import Path

import numpy as np
from ase.io import read
from ase.units import Bohr, Hartree
from gpaw import GPAW, PW, FermiDirac
from gpaw.response.bse import BSE
from gpaw.response.g0w0 import G0W0
from gpaw.spinorbit import soc_eigenstates

WAVE_CUTOFF_EV = 400
# Å on each side. A taller box would cost more, and need a denser k grid.
VACUUM = 5.0
# The correction averages W − v over the plane, so v must be averaged there too. The default takes a volume.
SHEET = {"truncation": "2D", "q0_correction": True, "integrate_gamma": "reciprocal2D"}


def ground_state(kgrid: int, cutoff: float, wave_cutoff: float = WAVE_CUTOFF_EV) -> tuple[GPAW, int]:
    """PBE, with as many bands as there are plane waves below the screening's cutoff."""
    atoms = read("structure.json")
    atoms.center(vacuum=VACUUM, axis=2)
    atoms.calc = calc = GPAW(
        mode=PW(wave_cutoff),
        xc="PBE",
        kpts={"size": (kgrid, kgrid, 1), "gamma": True},
        occupations=FermiDirac(0.001),
        symmetry={"tolerance": 1e-5},
        txt="scf.txt",
    )
    atoms.get_potential_energy()
    bands = int(atoms.get_volume() / Bohr**3 * (2 * cutoff / Hartree) ** 1.5 / (6 * pi**2))
    calc.diagonalize_full_hamiltonian(nbands=bands + 8)
    calc.write("scf.gpw", mode="all")
    return calc, bands


def number_of_k(calc: GPAW) -> int:
    """The number of the hexagonal zone's corner among the irreducible points: it is the furthest from Γ."""
    k_kd, around_Gd = calc.get_ibz_k_points(), np.indices((3, 3, 1)).reshape(3, -1).T - [1, 1, 0]
    return int(np.linalg.norm((k_kd[:, None] - around_Gd) @ calc.atoms.cell.reciprocal(), axis=2).min(axis=1).argmax())


def bse(kgrid: int, cutoff: float, valence: int, conduction: int) -> float:
    """The first singlet's binding energy below the gap at K, in eV. The spectrum is computed too."""
    calc, bands = ground_state(kgrid, cutoff)
    filled = round(calc.get_number_of_electrons() / 2)
    top, bottom = calc.get_eigenvalues(number_of_k(calc))[filled - 1 : filled + 1]
    window = {"valence_bands": valence, "conduction_bands": conduction}
    solver = BSE("scf.gpw", ecut=cutoff, nbands=bands, txt="bse.txt", **window, **SHEET)
    solver.get_polarizability(w_w=np.linspace(0, 10, 501), eta=0.1, write_eig="levels.txt")
    return bottom - top - np.loadtxt("levels.txt")[:, 1].min()


def spinors(kgrid: int, cutoff: float, wave_cutoff: float, valence: int, conduction: int) -> float:
    """The lowest level's binding energy with spin-orbit coupling, below the grid's least direct gap, in eV."""
    calc, bands = ground_state(kgrid, cutoff, wave_cutoff)
    filled = round(calc.get_number_of_electrons())
    gap = np.diff(soc_eigenstates(calc, n2=min(bands, filled + 2 * conduction - 1)).eigenvalues())[:, filled - 1].min()
    window = {"valence_bands": 2 * valence, "conduction_bands": 2 * conduction, "add_soc": True}
    solver = BSE("scf.gpw", ecut=cutoff, nbands=bands, txt="bse.txt", **window, **SHEET)
    solver.get_polarizability(w_w=np.linspace(0, 10, 11), eta=0.1, write_eig="levels.txt")
    return gap - np.loadtxt("levels.txt")[:, 1].min()


def g0w0(kgrid: int, cutoff: float) -> float:
    """The correction to the gap at K in eV, extrapolated in the cutoff. Only those two states get a self-energy.

    GPAW's plasmon pole does not work with the correction at q = 0, so all frequencies are computed.
    """
    calc, _ = ground_state(kgrid, cutoff)
    states = {"relbands": (-1, 1), "kpts": [number_of_k(calc)]}
    solver = G0W0("scf.gpw", ecut=cutoff, ecut_extrapolation=True, **states, **SHEET)
    found = solver.calculate()
    top, bottom = (found["qp"] - found["eps"])[0, 0]
    return bottom - top


if __name__ == "__main__":
    value_ev = {"bse": bse, "spinors": spinors, "g0w0": g0w0}[sys.argv[1]](**json.loads(sys.argv[2]))
    Path("result.json").write_text(json.dumps({"value_ev": float(value_ev)}))
