"""The exchange splitting of a free atom's 3d level with PBE, in its GTH pseudopotential and with all electrons."""

import warnings
from functools import cache

import numpy as np
from pyscf import dft, gto
from pyscf.data.elements import ELEMENTS

from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.units import HARTREE_EV


@cache
def splitting_ev(symbol: str, all_electrons: bool) -> float:
    """ε↓ − ε↑ of the spherical atom 3dⁿ 4s² with Hund's spin. With all electrons it is scalar-relativistic."""
    in_d = ELEMENTS.index(symbol) - 20
    s, p = (4, 6) if all_electrons else (2, 3)
    electrons_zl = (s, p, min(in_d, 5)), (s, p, max(in_d - 5, 0))
    counts = (23, 17, 13) if all_electrons else (11, 11, 11)
    basis = [[l, (0.04 * 2.1**n, 1.0)] for l, count in enumerate(counts) for n in range(count)]
    l_M = np.array([l for l, _ in basis for _ in range(2 * l + 1)])
    pseudo = None if all_electrons else {symbol: choose_species(symbol, "fast", "PBE", None, None).pseudopotential}

    def fillings(_: np.ndarray, c_zMn: np.ndarray) -> np.ndarray:
        filling_zn = np.zeros((2, c_zMn[0].shape[1]))
        for filling_n, c_Mn, electrons_l in zip(filling_zn, c_zMn, electrons_zl, strict=True):
            l_n = l_M[abs(c_Mn).argmax(axis=0)]
            for l, electrons in enumerate(electrons_l):
                filling_n[l_n == l] = np.clip(electrons / (2 * l + 1) - np.arange(sum(l_n == l)) // (2 * l + 1), 0, 1)
        return filling_zn

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        atom = gto.M(atom=[(symbol, (0, 0, 0))], basis=basis, pseudo=pseudo, spin=min(in_d, 10 - in_d), verbose=0)
        solved = dft.UKS(atom, xc="pbe").sfx2c1e() if all_electrons else dft.UKS(atom, xc="pbe").set(init_guess="1e")
        solved.get_occ, solved.get_grad = fillings, lambda *_: np.zeros(1)
        solved.grids.atom_grid, solved.grids.prune = (120, 50), None
        assert solved.run(conv_tol=1e-9, chkfile=None).converged
    levels = zip(solved.mo_energy, solved.mo_coeff, strict=True)
    up, down = (energy_n[l_M[abs(c_Mn).argmax(axis=0)] == 2][0] for energy_n, c_Mn in levels)
    return float((down - up) * HARTREE_EV)
