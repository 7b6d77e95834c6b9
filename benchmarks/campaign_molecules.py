"""Our G0W0 beside an all-electron one, for molecules that are bonded as the sheets furthest from C2DB's gaps are.

    python benchmarks/campaign_molecules.py NAME [STEP ...]

`chain` is protocol `balanced` on a chain of the molecules, far apart, and takes 14 GB. The other steps are PySCF's
molecular G0W0. `ours` has that chain's basis and pseudopotentials, and `tighter` one more s and p shell on the halogen.
`TZVPP` and `QZVPP` have all electrons, and are scalar-relativistic. The rows are added to campaign_trace.json.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms
from bands_runs import BUILD
from measure import add_rows, gbse, write_settings
from pyscf import df, gto
from pyscf.gw.gw_ac import GWAC

from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.runtime.hdf5 import read_header
from aiida_gbse.units import HARTREE_EV

TETRAHEDRON_ax = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
# The lengths are round figures in Å. Both codes get the same ones, so they need not be the equilibrium's.
MOLECULES = {
    "TiF4": Atoms("TiF4", 1.75 * TETRAHEDRON_ax),
    "ZrCl4": Atoms("ZrCl4", 2.33 * TETRAHEDRON_ax),
    "PdBr2": Atoms("PdBr2", [[0, 0, 0], [0, 1.75, 1.55], [0, -1.75, 1.55]]),
}
PERIOD_ANGSTROM, TIGHTER = 11.0, 2.8


def chain(name: str) -> tuple[Path, Path]:
    """The chain's settings and its mean field."""
    (folder := BUILD / "g0w0" / name).mkdir(parents=True, exist_ok=True)
    Atoms(MOLECULES[name], cell=[PERIOD_ANGSTROM, 0, 0], pbc=[True, False, False]).write(folder / "structure.extxyz")
    source = {"source": "pyscf", "structure": "structure.extxyz", "kgrid": [1]}
    settings = write_settings(folder / "gbse.toml", mean_field=source, quasiparticles={"kgrid": [2]})
    if not (scf := folder / "scf.h5").exists():
        gbse("mean-field", settings, "-o", scf, threads=1, prints_json=False)
    return settings, scf


def our_basis(name: str, is_tighter: bool) -> dict[str, dict[str, list]]:
    """The chain's `basis` and `pseudo` in PySCF's form, without the diffuse functions on floating sites."""
    mean_field, basis = load_mean_field(chain(name)[1]), {}
    for atom, symbol in enumerate(mean_field.crystal.symbols[: len(MOLECULES[name])]):
        shells = mean_field.basis.shells_of(atom)
        basis[symbol] = [[shell.l, *zip(shell.exponents, shell.coefficients, strict=True)] for shell in shells]
    if is_tighter:
        halogen = basis[MOLECULES[name].symbols[-1]]
        tightest = max(rows[0][0] for l, *rows in halogen if l == 1 and len(rows) == 1)
        halogen += [[l, (TIGHTER * tightest, 1.0)] for l in (0, 1)]
    pseudo = {symbol: choose_species(symbol, "balanced", "PBE", None, None).pseudopotential for symbol in basis}
    return {"basis": basis, "pseudo": pseudo}


def gaps_ev(name: str, step: str) -> tuple[float, float]:
    """The PBE gap and the G0W0 gap."""
    if step == "chain":
        settings, scf = chain(name)
        gbse("quasiparticles", settings, scf, "-o", output := scf.with_name("g0w0.h5"), threads=1, prints_json=False)
        summary = read_header(output).summary
        return summary["mean_field_direct_gap_ev"], summary["direct_gap_ev"]
    atoms, has_core = MOLECULES[name], step.endswith("ZVPP")
    basis = {"basis": f"x2c-{step}all"} if has_core else our_basis(name, step == "tighter")
    molecule = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0, max_memory=8000, **basis)
    pbe = molecule.RKS(xc="pbe")
    pbe = pbe.sfx2c1e().density_fit(df.autoaux(molecule)) if has_core else pbe.density_fit(df.aug_etb(molecule))
    filled, solver = molecule.nelectron // 2, GWAC(pbe.run(conv_tol=1e-7))
    solver.orbs, solver.nw, solver.vhf_df = [filled - 1, filled], 50, True
    solver.kernel()
    return tuple(float(np.diff(one.mo_energy[filled - 1 : filled + 1])[0]) * HARTREE_EV for one in (pbe, solver))


def trace(name: str, *steps: str) -> None:
    for step in steps or ("chain", "ours", "tighter", "TZVPP", "QZVPP"):
        pbe_ev, g0w0_ev = gaps_ev(name, step)
        print(row := {f"{name}, {step}": {"pbe_ev": round(pbe_ev, 3), "g0w0_ev": round(g0w0_ev, 3)}}, flush=True)
        add_rows(Path(__file__).with_name("campaign_trace.json"), row)


if __name__ == "__main__":
    trace(*sys.argv[1:])
