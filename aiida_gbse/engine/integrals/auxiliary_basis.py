"""The automatic auxiliary basis: even-tempered Gaussians that span the products of an atom's orbitals.

The product of two Gaussians on one atom has the sum of their exponents, and angular momenta up to the sum of theirs. So
each atom gets, for each l, single Gaussians with the exponents α_n = α_0 βⁿ. They run from about the most diffuse
product to the tightest product of valence orbitals, over a range that narrows as l rises. The recipes are this
project's own, and empirical: docs/explanation/validation.md shows how much their size matters.

A floating site's series ends near its own orbitals' products. Its product with a tight orbital of an atom is centred
close to that atom, whose own series covers it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import gamma

import numpy as np

from aiida_gbse.gaussians.basis import Basis, BasisSet, Shell
from aiida_gbse.lattice.cell import FLOATING
from aiida_gbse.settings import IntegralsInput


@dataclass(frozen=True)
class _Recipe:
    ratio: float  # between neighbouring exponents
    highest_l: int  # for atoms with s and p functions only; d functions add one
    diffuse: float  # the smallest exponent, in units of the orbitals' smallest
    tight: float  # the largest exponent of the s series, in units of the valence orbitals' largest


_RECIPES = {
    "small": _Recipe(ratio=2.7, highest_l=2, diffuse=1.8, tight=6),
    "medium": _Recipe(ratio=2.3, highest_l=3, diffuse=1.6, tight=12),
    "large": _Recipe(ratio=2.0, highest_l=4, diffuse=1.3, tight=25),
    "huge": _Recipe(ratio=1.8, highest_l=5, diffuse=1.0, tight=60),
}
# Shells tighter than this, in 1/bohr², belong to the core, which hardly screens.
_CORE_EXPONENT = 4.0
# However compact the orbitals, their products across a bond need functions as diffuse as those of this exponent.
_MOST_COMPACT = 0.12


def auto_basis(orbitals: Basis, size: str) -> Basis:
    """Return the automatic auxiliary basis for these orbitals. `size` is small, medium, large or huge."""
    by_site = [
        (_for_floating_site if symbol == FLOATING else _for_atom)(orbitals.shells_of(site), _RECIPES[size])
        for site, symbol in enumerate(orbitals.crystal.symbols)
    ]
    return Basis.on_atoms(orbitals.crystal, by_site)


def _for_floating_site(orbitals: Sequence[Shell], recipe: _Recipe) -> list[Shell]:
    """Return a floating site's auxiliary shells, given its orbital shells.

    Even an s orbital needs every l: its products with the neighbouring sites' orbitals lie between the sites.
    """
    if not orbitals:
        return []
    smallest = recipe.diffuse * min(min(shell.exponents) for shell in orbitals)
    # However diffuse the orbitals, their products with the tails of the atoms' orbitals are not.
    tightest_product = 2 * max(_MOST_COMPACT, *map(_typical_exponent, orbitals))
    shells = []
    for l in range(recipe.highest_l + 1):
        first, largest = smallest * 1.2**l, tightest_product * recipe.tight**0.5 / 1.7**l
        count = max(1, 1 + round(np.log(largest / first) / np.log(recipe.ratio)))
        shells += [Shell(l, (float(first * recipe.ratio**n),)) for n in range(count)]
    return shells


def _for_atom(orbitals: Sequence[Shell], recipe: _Recipe) -> list[Shell]:
    """Return one atom's auxiliary shells, given its orbital shells."""
    if not orbitals:
        return []
    typical = [_typical_exponent(shell) for shell in orbitals]
    smallest = recipe.diffuse * min(_MOST_COMPACT, *(min(shell.exponents) for shell in orbitals))
    valence = float(np.clip(max(typical), 1.0, _CORE_EXPONENT))
    orbital_l = max(shell.l for shell in orbitals)
    # A contracted d or f shell is a filled or partly filled one, whose square is tight and has l up to 4.
    compact_l = max((shell.l for shell in orbitals if len(shell.exponents) > 2), default=0)
    highest_l = min(6, max(recipe.highest_l + (orbital_l >= 2) - (orbital_l == 0), 2 * compact_l))
    shells = []
    for l in range(highest_l + 1):
        largest = valence * recipe.tight / 2.6**l
        if l <= 2 * compact_l:
            largest = max(
                largest,
                3 * max(t for t, s in zip(typical, orbitals, strict=True) if s.l == compact_l) * (compact_l > 1),
            )
        first = smallest * 1.2**l
        count = max(1 + (l < highest_l), 1 + round(np.log(largest / first) / np.log(recipe.ratio)))
        shells += [Shell(l, (float(first * recipe.ratio**n),)) for n in range(count)]
    return shells


def _typical_exponent(shell: Shell) -> float:
    """Return the exponent of the single Gaussian that has the shell's ⟨r²⟩, in 1/bohr²."""
    alpha, c = np.array(shell.exponents), shell.radial_coefficients
    r_squared = c @ (gamma(shell.l + 2.5) / (2 * np.add.outer(alpha, alpha) ** (shell.l + 2.5))) @ c
    return float((2 * shell.l + 3) / (4 * r_squared))


def auxiliary_basis(orbitals: Basis, settings: IntegralsInput, given: BasisSet | None) -> Basis:
    """Return the basis set `given`, placed on the atoms, or the automatic basis if none is given.

    Floating sites get automatic functions in either case, as no basis set knows them.
    """
    if given is None:
        return auto_basis(orbitals, settings.size)
    crystal, recipe = orbitals.crystal, _RECIPES[settings.size]
    on_nuclei = Basis.from_set(crystal.nuclei, given, "The auxiliary basis")
    by_site = [
        _for_floating_site(orbitals.shells_of(site), recipe) if symbol == FLOATING else on_nuclei.shells_of(site)
        for site, symbol in enumerate(crystal.symbols)
    ]
    return Basis.on_atoms(crystal, by_site)
