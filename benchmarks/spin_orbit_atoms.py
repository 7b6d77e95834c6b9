"""The spin-orbit splitting of free atoms' valence shells, to trace the sheets whose gaps differ from C2DB's.

    python benchmarks/spin_orbit_atoms.py [SHEET ...]

The first table has each element's splitting in its pseudopotential, by Dirac's equation, and by the Pauli formula that
GPAW, and so C2DB, uses. For the second, the terms of each element are scaled by the ratio of those two. It needs the
runs of `spin_orbit.py gaps`.
"""

import sys
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from bands_runs import BUILD, c2db_sheets
from measure import print_header, print_row
from pyscf import dft, gto
from pyscf.data.elements import CONFIGURATION, charge
from pyscf.data.nist import LIGHT_SPEED
from pyscf.dft.libxc import eval_xc
from pyscf.lib import PauliMatrices
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import block_diag, eigh_tridiagonal

from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.gaps import band_edges
from aiida_gbse.bands.mean_field_file import load_mean_field
from aiida_gbse.bands.spinors import SpinorBands
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.scf.gth import choose_species, spin_orbit_potential
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.meanfield.scf.spheres.free_atom import atom_orbitals
from aiida_gbse.units import HARTREE_EV

STEP, LADDER = 0.01, 10
R_R = np.exp(np.arange(np.log(1e-8), np.log(40), STEP))


def radial_state(potential_r: np.ndarray, l: int, kappa: int, nodes: int, energy: float) -> tuple[float, np.ndarray]:
    """The level in hartree, from a guess, and the normalised square of the large component P. With M = 1 + (ε − V)/2c²,

        −(P′/M)′/2 + [l(l + 1)/2Mr² − κ (1/M)′/2r + V] P = εP

    κ is l or −l − 1 in Dirac's equation, and −1 in the scalar-relativistic one.
    """
    for _ in range(4):
        inverse_r = 1 / (1 + (energy - potential_r) / (2 * LIGHT_SPEED**2))
        link_r = np.sqrt(inverse_r[1:] * inverse_r[:-1] / (R_R[1:] * R_R[:-1])) / (2 * STEP**2)
        turning_r = (l * (l + 1) * inverse_r - kappa * np.gradient(inverse_r, STEP)) / (2 * R_R**2)
        diagonal_r = (np.r_[link_r[0], link_r] + np.r_[link_r, link_r[-1]]) / R_R + turning_r + potential_r
        beside_r = -link_r / np.sqrt(R_R[1:] * R_R[:-1])
        (energy,), u_r1 = eigh_tridiagonal(diagonal_r, beside_r, select="i", select_range=(nodes, nodes), tol=1e-10)
    return energy, u_r1[:, 0] ** 2 / (R_R * STEP)


@cache
def all_electron_ev(symbol: str, l: int) -> tuple[float, float]:
    """The outer shell's splitting by Dirac's equation, and (l + ½) ⟨V′/2c²r⟩, in the scalar-relativistic LDA atom."""
    z = charge(symbol)
    shells = {
        (of_l, nodes): min(electrons - nodes * (4 * of_l + 2), 4 * of_l + 2)
        for of_l, electrons in enumerate(CONFIGURATION[z])
        for nodes in range(-(-electrons // (4 * of_l + 2)))
    }
    potential_r = -(1 + (z - 1) / (1 + 0.6 * z ** (1 / 3) * R_R) ** 2) / R_R
    states = dict.fromkeys(shells, (0.0, R_R))
    for _ in range(40):
        states = {(k, n): radial_state(potential_r, k, -1, n, states[k, n][0]) for k, n in shells}
        radial_r = sum(electrons * states[shell][1] for shell, electrons in shells.items())
        inside_r, moment_r = (cumulative_trapezoid(radial_r * R_R**power, dx=STEP, initial=0) for power in (1, 0))
        # The density's weak divergence at the nucleus is not resolved, and does not matter.
        xc_r = eval_xc("lda,vwn", radial_r / (4 * np.pi * np.maximum(R_R, 1e-5) ** 2))[1][0]
        potential_r += 0.3 * ((inside_r - z) / R_R + moment_r[-1] - moment_r + xc_r - potential_r)
    nodes = max(n for k, n in shells if k == l)
    energy, square_r = states[l, nodes]
    lower, upper = (radial_state(potential_r, l, kappa, nodes, energy)[0] for kappa in (l, -l - 1))
    pauli = (l + 0.5) * STEP * square_r @ (np.gradient(potential_r, STEP) / R_R) / (2 * LIGHT_SPEED**2)
    return (upper - lower) * HARTREE_EV, pauli * HARTREE_EV


def potential_of(symbol: str) -> list:
    return spin_orbit_potential(symbol, choose_species(symbol, "fast", "PBE", None, None))


def pseudo_ev(symbol: str, l: int) -> float:
    """The same splitting from our own operator, among all the orbitals of the PBE pseudo-atom."""
    potential = choose_species(symbol, "fast", "PBE", None, None).pseudopotential
    electrons_l, size, ladder = potential[0], 2 * l + 1, tuple(0.04 * 2.0 ** np.arange(LADDER))
    shells_l = atom_orbitals(symbol, potential, electrons_l, [ladder] * len(electrons_l))
    c_Mn = block_diag(*(np.kron([one.coefficients for one in own], np.eye(2 * own[0].l + 1)) for own in shells_l)).T
    by_l = enumerate(electrons_l)
    filling_ln = [np.clip(count / (2 * k + 1) - 2 * np.arange(LADDER), 0, 2).repeat(2 * k + 1) for k, count in by_l]
    basis = [[k, (exponent, 1.0)] for k in range(len(electrons_l)) for exponent in ladder]
    atom = gto.M(atom=symbol, basis=basis, pseudo={symbol: potential}, spin=sum(electrons_l) % 2, verbose=0)
    fock_MN = dft.rks.RKS(atom, xc="pbe").get_fock(dm=c_Mn * np.concatenate(filling_ln) @ c_Mn.T)
    level_n = np.diag(c_Mn.T @ fock_MN @ c_Mn)
    alone = Cell(np.array([[200.0, 0, 0]]), (symbol,), np.zeros((1, 3)))
    orbitals = Basis(alone, tuple(shells_l[l]), np.zeros(LADDER, int))
    terms = Projectors(alone, {symbol: potential_of(symbol)}).spin_orbit(orbitals)
    projection_jM = terms.projection_RjM.sum(axis=0)
    h_MM = np.diag(np.tile(level_n[LADDER * l**2 :][: orbitals.size], 2)) + 1j * sum(
        map(np.kron, PauliMatrices, projection_jM.T @ terms.coupling_xjj @ projection_jM)
    )
    return np.ptp(np.linalg.eigvalsh(h_MM).reshape(-1, 2 * size)[(electrons_l[l] - 1) // (2 * size)]) * HARTREE_EV


def scaled_shift_ev(name: str) -> float:
    """The shift of a sheet of p elements' direct gap, with each element's terms scaled by Pauli over Dirac."""
    mean_field = load_mean_field(BUILD / "spin_orbit" / name / "mean_field.h5", separate_terms=False)
    potentials = {}
    for symbol in set(mean_field.crystal.symbols):
        whole, (dirac, pauli) = potential_of(symbol), all_electron_ev(symbol, 1)
        potentials[symbol] = [*whole[:5], *((r, count, pauli / dirac * np.array(k_ii)) for r, count, k_ii in whole[5:])]
    scaled = replace(mean_field, spin_orbit=Projectors(mean_field.crystal, potentials).spin_orbit(mean_field.basis))
    spinors = SpinorBands(BandEnergies(scaled), (0, 0, 1))
    return (band_edges(scaled, spinors).direct_gap - band_edges(mean_field).direct_gap) * HARTREE_EV


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Function int1e")
    print_header("shell", "pseudopotential", "Dirac", "Pauli")
    for symbol, shell in [("Se", "4p"), ("Te", "5p"), ("I", "5p"), ("W", "5d"), ("Pb", "6p"), ("Bi", "6p")]:
        l = "spd".index(shell[1])
        print_row(f"{symbol} {shell}", *(f"{one:.2f}" for one in (pseudo_ev(symbol, l), *all_electron_ev(symbol, l))))
    print_header("sheet", "shift with scaled terms", "C2DB")
    for name in sys.argv[1:] or ["PbI2", "BiITe"]:
        published = c2db_sheets()[name][1]
        theirs = published["pbe_soc_direct_gap"] - published["pbe_direct_gap"]
        print_row(name, f"{1e3 * scaled_shift_ev(name):.0f}", f"{1e3 * theirs:.0f}")
