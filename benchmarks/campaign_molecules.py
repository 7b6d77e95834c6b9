"""Our G0W0 beside an all-electron one, for molecules that are bonded as the sheets furthest from C2DB's gaps are.

    python benchmarks/campaign_molecules.py [NAME ...]

Ours is protocol `balanced` on a chain of the molecules, far apart. PySCF's is its molecular G0W0, scalar-relativistic,
in two bases. They share no pseudopotential, basis, fit or self-energy. The rows are added to campaign_trace.json.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from measure import add_rows, read_rows
from pyscf import df, gto
from pyscf.gw.gw_ac import GWAC
from quasiparticles import g0w0

from aiida_gbse.units import HARTREE_EV

ROWS, PERIOD_ANGSTROM = Path(__file__).with_name("campaign_trace.json"), 11.0
TETRAHEDRON_ax = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
# The lengths are round figures in Å. Both codes get the same ones, so they need not be the equilibrium's.
MOLECULES = {
    "TiF4": Atoms("TiF4", 1.75 * TETRAHEDRON_ax),
    "ZrCl4": Atoms("ZrCl4", 2.33 * TETRAHEDRON_ax),
    "PdBr2": Atoms("PdBr2", [[0, 0, 0], [0, 1.75, 1.55], [0, -1.75, 1.55]]),
}


def in_a_chain(name: str) -> tuple[float, float]:
    """The PBE and G0W0 gaps in eV."""
    chain = Atoms(MOLECULES[name], cell=[PERIOD_ANGSTROM, 0, 0], pbc=[True, False, False])
    run = g0w0(name, chain, kgrid=[2], scf_kgrid=[1])
    return run["mean_field_direct_gap_ev"], run["direct_gap_ev"]


def with_all_electrons(name: str, basis: str) -> tuple[float, float]:
    """The PBE and G0W0 gaps in eV."""
    atoms = MOLECULES[name]
    molecule = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis=basis, verbose=0)
    pbe = molecule.RKS(xc="pbe").sfx2c1e().density_fit(df.autoaux(molecule)).run(conv_tol=1e-7)
    filled, solver = molecule.nelectron // 2, GWAC(pbe)
    solver.orbs, solver.nw, solver.vhf_df = [filled - 1, filled], 50, True
    solver.kernel()
    return tuple(float(np.diff(one.mo_energy[filled - 1 : filled + 1])[0]) * HARTREE_EV for one in (pbe, solver))


if __name__ == "__main__":
    for name in sys.argv[1:] or MOLECULES:
        for way in "x2c-TZVPPall", "balanced", "x2c-QZVPPall":
            if (key := f"{name}, {way}") not in read_rows(ROWS):
                pbe_ev, g0w0_ev = in_a_chain(name) if way == "balanced" else with_all_electrons(name, way)
                print(row := {key: {"pbe_ev": round(pbe_ev, 3), "g0w0_ev": round(g0w0_ev, 3)}}, flush=True)
                add_rows(ROWS, row)
