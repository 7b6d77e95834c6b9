"""The Hubbard correction of Dudarev, Botton, Savrasov, Humphreys and Sutton (Phys. Rev. B 57, 1505 (1998)).

    E = (U/2) Σ_σ tr(n_σ − n_σ²),    V_σ = U Σ_mm′ |χ_m⟩ (δ_mm′/2 − n_σ,mm′) ⟨χ_m′|

for each atom, with n_σ,mm′ = Σ_k w_k Σ_filled ⟨χ_m|ψ⟩⟨ψ|χ_m′⟩. χ is the normalised d or f orbital of the neutral
pseudo-atom. It depends on the pseudopotential alone, and is not made orthogonal to those of other atoms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from aiida_gbse.errors import SettingsError
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import Cell, bloch_sum
from aiida_gbse.meanfield.open_shells import open_l, shell_overlaps
from aiida_gbse.meanfield.scf.gth import Species
from aiida_gbse.meanfield.scf.pseudopotential import tightest_exponent
from aiida_gbse.meanfield.scf.spheres.free_atom import atom_orbitals
from aiida_gbse.symmetry.orbital_rotation import harmonic_rotation
from aiida_gbse.symmetry.space_group import Operation
from aiida_gbse.symmetry.symmetrize_cell import atom_images
from aiida_gbse.units import HARTREE_EV

# 1/bohr²: χ's softest Gaussian, which ends its tail before the next metal atom, and the ratio of its ladder. The atom's
# other shells have this many softer ones.
_SOFTEST, _RATIO, _SOFTER = 0.2, 2.2, 2
_LEAST_TIGHTEST = 5.0


@dataclass(frozen=True, eq=False)
class Hubbard:
    """The orbitals χ_p of the atoms that have a U, and that U for each, in hartree."""

    shells: Basis
    u_p: np.ndarray
    _overlaps: WeakKeyDictionary[Basis, tuple[np.ndarray, np.ndarray]] = field(default_factory=WeakKeyDictionary)

    @classmethod
    def of(cls, nuclei: Cell, species: Mapping[str, Species], u_ev: Mapping[str, float]) -> Self:
        """The correction with these U by element. An element that has no such shell is refused."""
        orbital = {symbol: hubbard_orbital(symbol, species[symbol]) for symbol in u_ev}
        atom_s = np.flatnonzero(np.isin(nuclei.symbols, list(u_ev)))
        shells = Basis(nuclei, tuple(orbital[nuclei.symbols[a]] for a in atom_s), atom_s)
        return cls(shells, np.repeat([u_ev[nuclei.symbols[a]] / HARTREE_EV for a in atom_s], 2 * shells.l_s + 1))

    @property
    def spread(self) -> float:
        """In bohr². V couples Gaussians of exponents α and β at a distance d by exp(−d² / (1/α + 1/β + spread))."""
        return float(2 / self.shells.smallest_exponent_s.min())

    def projections(self, basis: Basis, k_d: np.ndarray) -> np.ndarray:
        """⟨χ_p | φ_M⟩ as [M, p], for the Bloch sums of a basis at a fractional k."""
        if basis not in self._overlaps:
            self._overlaps[basis] = shell_overlaps(self.shells, basis)
        return bloch_sum(k_d[None], *self._overlaps[basis])[0].T

    def potential(self, occupation_zpp: np.ndarray) -> np.ndarray:
        """V[z, p, p] in hartree, from the n of each spin."""
        return self.u_p[:, None] * (np.eye(len(self.u_p)) / 2 - occupation_zpp)

    def spherical(self, electrons_s: Sequence[float]) -> np.ndarray:
        """The n[p, p] of spherical shells with so many electrons each."""
        count_s = 2 * self.shells.l_s + 1
        return np.diag(np.repeat(np.array(electrons_s) / count_s, count_s))

    def symmetrised(self, occupation_pp: np.ndarray, operations: Sequence[Operation]) -> np.ndarray:
        """The mean of n over the space group, without its elements between two atoms."""
        mean_pp, shells = np.zeros_like(occupation_pp), self.shells
        for operation in operations:
            image_a = atom_images(shells.crystal, operation)[0]
            turn_mm = {l: harmonic_rotation(l, operation.rotation_xx) for l in set(shells.l_s.tolist())}
            for atom, l in zip(shells.atom_s, shells.l_s, strict=True):
                own, image = self._own[atom], self._own[image_a[atom]]
                mean_pp[image, image] += turn_mm[l] @ occupation_pp[own, own] @ turn_mm[l].T
        return mean_pp / len(operations)

    @cached_property
    def _own(self) -> dict[int, slice]:
        """By atom, the numbers of its χ."""
        return {atom: slice(*self.shells.offset_s[s : s + 2]) for s, atom in enumerate(self.shells.atom_s.tolist())}


def hubbard_orbital(symbol: str, species: Species) -> Shell:
    """χ: the f orbital of a lanthanide or an actinide, and the d orbital of any other element."""
    potential, l = species.pseudopotential, open_l(symbol) or 2
    electrons_l = potential[0]
    if not [*electrons_l, 0, 0, 0][l]:
        raise SettingsError(
            f"mean_field.hubbard_u acts on a d or f shell, and {symbol} has no {'spdf'[l]} electrons in the valence of "
            f"its pseudopotential {species.pseudo_name}. Remove the U of {symbol}."
        )

    def ladder(of_l: int) -> tuple[float, ...]:
        steps = np.log(max(tightest_exponent(potential, of_l), _LEAST_TIGHTEST) / _SOFTEST) / np.log(_RATIO)
        return tuple(float(f"{_SOFTEST * _RATIO**n:.4g}") for n in range(round(steps), -1 - _SOFTER * (of_l != l), -1))

    orbitals = atom_orbitals(symbol, potential, electrons_l, [ladder(of_l) for of_l in range(len(electrons_l))])
    return orbitals[l][(electrons_l[l] - 1) // (4 * l + 2)]
