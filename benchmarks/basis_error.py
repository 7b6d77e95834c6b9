"""`basis_error_ev` beside the difference from a much larger Gaussian basis: basis_error.py [NAME ...]

The large basis is gth-qzv3p with a tight d and an f shell on each atom but hydrogen, and layers of floating functions
off a sheet. It is self-consistent, and takes nothing from the plane waves. The difference is taken as the check takes
it, between the states near the gap, but at every point of a dense grid.
"""

import sys
from dataclasses import replace

import numpy as np
from ase.build import bulk
from ase.io import read
from bands_runs import c2db_sheets
from measure import SHARED, print_header, print_row

from aiida_gbse.bands.bloch import diagonalise, solve_bands
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.basis_check.candidates import Addition, extended
from aiida_gbse.meanfield.scf.basis_check.check import LEAST_BINDING, near_gap
from aiida_gbse.meanfield.scf.cycles import ScfKPoints, ScfLoop
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.runtime.parallel import ParallelContext, single_threaded
from aiida_gbse.settings import ScfInput
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.units import HARTREE_EV

ONE_CORE = ParallelContext(1, 4e9)
DENSE_GRID = {2: 30, 3: 18}


def large_system(plan: ScfPlan) -> object:
    crystal, additions = plan.system.basis.crystal, []
    for symbol in sorted(set(crystal.symbols)):
        sites_ax = crystal.positions_ax[np.array(crystal.symbols) == symbol]
        shells = [Shell(2, (1.5,)), Shell(3, (0.6,))] if symbol != "H" else []
        shells += [Shell(0, (0.06,)), Shell(1, (0.08,))] if crystal.dimension == 3 else []
        additions += [Addition(shell, symbol, sites_ax, "") for shell in shells]
    if crystal.dimension == 2:
        low_x, high_x = crystal.positions_ax[np.argsort(crystal.positions_ax[:, 2])[[0, -1]]]
        for distance in (2.5, 4.5, 6.5, 8.5, 10.5, 12.5):
            sites_ax = np.array([low_x, high_x]) + np.outer([-distance, distance], [0, 0, 1])
            if np.ptp(crystal.positions_ax[:, 2]) < 1e-6:
                sites_ax[0, :2] = high_x[:2]
            additions.append(Addition(Shell(0, (0.12,)), "X", sites_ax, ""))
    return replace(plan.system, basis=extended(plan.system.basis, additions)[0])


def worst_transition(miss_kn: np.ndarray, chosen_kn: np.ndarray, edge: int) -> float:
    """The largest |δ_c − δ_v| among the chosen states, in eV."""
    valence, conduction = (miss_kn[:, side][chosen_kn[:, side]] for side in (np.s_[:edge], np.s_[edge:]))
    return abs(conduction[:, None] - valence).max() * HARTREE_EV


sheets = c2db_sheets()
crystals = {name: sheets[name][0] for name in ("hBN", "graphane")}
crystals |= {"AlN": read(SHARED / "faults" / "runs" / "AlN2D.cif"), "Ar": bulk("Ar", "fcc", 5.26)}
print_header(
    "crystal", "basis", "orbitals", "`basis_error_ev`", "against the large basis", "direct gap", "in the large basis"
)
for name in sys.argv[1:] or crystals:
    with single_threaded():
        plan = ScfPlan.of(crystals[name], ScfInput(protocol="fast", basis="gth-qzv3p"))
        system = large_system(plan)
        k_points, model = ScfKPoints(system, plan.mesh, ONE_CORE, 2e9), system.model
        potential = ScfLoop(60).converge(k_points, system.functional, model.atomic_density(), tolerance=5e-5).potential
        edge, dimension = model.electrons // 2, model.nuclei.dimension
        k_kd = irreducible_wedge(KGrid((DENSE_GRID[dimension],) * dimension), model.grid.operations)[0]
        fock_kMN = system.fock(k_kd, potential, ONE_CORE)[0]
    large_kn = diagonalise(fock_kMN, system.overlap(k_kd), system.overlap_cutoff)[0][:, : edge + 4]
    near_kn = near_gap(large_kn[None], [edge])[0] & (large_kn < (np.inf if dimension == 3 else -LEAST_BINDING))
    for basis in ("DZVP-MOLOPT-SR-GTH", None):
        mean_field = run_scf(crystals[name], ScfInput(protocol="fast", basis=basis), parallel=ONE_CORE)
        own_kn = solve_bands(mean_field, k_kd).energy_kn[:, : edge + 4]
        gaps = ((e_kn[:, edge] - e_kn[:, edge - 1]).min() * HARTREE_EV for e_kn in (own_kn, large_kn))
        figures = (mean_field.description["basis_error_ev"], worst_transition(own_kn - large_kn, near_kn, edge), *gaps)
        size = f"{mean_field.basis.size} of {system.basis.size}"
        print_row(name, basis or "automatic", size, *(f"{x:.3f}" for x in figures))
