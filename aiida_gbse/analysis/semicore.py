"""Which elements of a mean field have semicore states.

A semicore shell is the filled shell just below an element's valence shell:

    Li and Be                                        1s
    the rest of groups 1 to 12, and the f elements   the p shell of the noble gas before it
    groups 11 to 18, from copper on                  the filled d shell

The deep cores of B to Ar in an all-electron basis are none. A mean field does not say which shells its pseudopotentials
have removed, so that is read from its matrices. F c = ε S c among one atom's functions of one l and m gives the atom's
levels in the crystal. The shell is there if the lowest is below the valence top and is compact. Energy alone would not
tell: a diffuse function can lie as low, by reaching into its neighbours' filled states.
"""

from math import gamma

import numpy as np
from ase.data import atomic_numbers

from aiida_gbse.bands.bloch import diagonalise
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.gaussians.basis import Shell

# The last element of each period, from the third on.
_NOBLE_GASES = (18, 36, 54, 86, 118)
# By l, the largest root-mean-square radius of a semicore shell, in bohr. The widest are Li 1s, Cs 5p and Au 5d.
_COMPACT_BOHR = (1.5, 2.6, 2.2)


def semicore_elements(mean_field: MeanField, valence_top: float) -> list[str]:
    """Return the symbols of the elements with semicore states, sorted.

    The mean field is a closed shell or one spin of a magnet. `valence_top` is in hartree, on F's scale.
    """
    symbols = mean_field.crystal.symbols
    return [
        symbol
        for symbol in sorted(set(mean_field.crystal.nuclei.symbols))
        if any(_has_shell(mean_field, symbols.index(symbol), l, valence_top) for l in _semicore_l(symbol))
    ]


def _semicore_l(symbol: str) -> list[int]:
    """Return the angular momenta of the element's semicore shells."""
    number = atomic_numbers[symbol]
    if number <= _NOBLE_GASES[0]:
        return {"Li": [0], "Be": [0], "Na": [1], "Mg": [1]}.get(symbol, [])
    group = 18 - min(last - number for last in _NOBLE_GASES if last >= number)
    return [1] * (group <= 12) + [2] * (group >= 11)


def _has_shell(mean_field: MeanField, atom: int, l: int, valence_top: float) -> bool:
    """Return whether the atom's lowest level of this l is filled and compact."""
    basis = mean_field.basis
    shell_s = np.flatnonzero((basis.atom_s == atom) & (basis.l_s == l))
    if not len(shell_s):
        return False
    home = np.flatnonzero(~mean_field.cells_Rd.any(axis=1))[0]
    function_ms = basis.offset_s[shell_s] + np.arange(2 * l + 1)[:, None]
    # The mean over m does not depend on how the crystal is turned.
    fock_ss, overlap_ss = (
        matrix_RMN[home][function_ms[:, :, None], function_ms[:, None]].mean(axis=0)
        for matrix_RMN in (mean_field.fock_RMN, mean_field.overlap_RMN)
    )
    (energy_n,), (c_sn,) = diagonalise(fock_ss[None], overlap_ss[None], mean_field.overlap_cutoff)
    shells = [basis.shells[s] for s in shell_s]
    r_squared_ss = np.array([[_r_squared(left, right) for right in shells] for left in shells])
    return bool(energy_n[0] < valence_top and c_sn[:, 0] @ r_squared_ss @ c_sn[:, 0] < _COMPACT_BOHR[l] ** 2)


def _r_squared(left: Shell, right: Shell) -> float:
    """Return ⟨left| r² |right⟩ in bohr², for two shells of one l on one atom."""
    moment_pp = gamma(left.l + 2.5) / (2 * np.add.outer(left.exponents, right.exponents) ** (left.l + 2.5))
    return float(left.radial_coefficients @ moment_pp @ right.radial_coefficients)
