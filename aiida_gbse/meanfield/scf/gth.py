"""The Goedecker-Teter-Hutter (GTH) pseudopotentials and valence bases that come with PySCF.

This module chooses a matching pair of them for each element, refuses a pair that does not match, and models the
density of its atom.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from os.path import isfile

import numpy as np
from pyscf import gto, scf
from pyscf.gto import basis as library
from pyscf.lib.exceptions import BasisNotFoundError
from scipy.linalg import eigh
from scipy.special import gamma, hyp1f1

from aiida_gbse.errors import BasisError
from aiida_gbse.gaussians.basis import BasisSet, Shell
from aiida_gbse.meanfield.crystal_files.shell_charges import nuclear_charge, stated_valence
from aiida_gbse.meanfield.inputs.basis_sets import basis_text, contracted, load_basis, load_elements
from aiida_gbse.settings import Protocol

# The short-range MOLOPT sets stay independent in dense solids. The first set that has an element is taken.
_DOUBLE_ZETA = "DZVP-MOLOPT-SR-GTH"
_DEFAULT_BASES = {
    "fast": (_DOUBLE_ZETA,),
    "balanced": (_DOUBLE_ZETA,),
    "stringent": ("TZVP-MOLOPT-SR-GTH", "TZVP-MOLOPT-PBE-GTH", _DOUBLE_ZETA),
}
_NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe", "Rn")
_DIFFUSE_RATIO = 2.0
# The 6p elements, and an exponent in 1/bohr² that is about that of their spin-orbit projectors.
_SIXTH_P, _TIGHT_P = ("Tl", "Pb", "Bi", "Po", "At", "Rn"), 0.8
_LIBRARY_FILES = ("BASIS_MOLOPT", "BASIS_MOLOPT_UCL", "BASIS_MOLOPT_UZH", "GTH_BASIS_SETS")
_LARGEST_DEFAULT_VALENCE = 25
_LARGEST_EXPONENT = 100.0
# Library sets bind the closed shells of their own valence by 0.85 or more, and those of a larger one by 0.5 or less.
_LEAST_BINDING = 0.65
_LIGHT_VALENCES = {"H": 1, "He": 2, "Li": 3, "Be": 4, "B": 3, "C": 4, "N": 5, "O": 6, "F": 7, "Ne": 8}


@dataclass(frozen=True)
class Species:
    """An element's valence shells and pseudopotential, the latter in PySCF's form."""

    shells: tuple[Shell, ...]
    pseudopotential: list
    basis_name: str
    pseudo_name: str

    @property
    def valence(self) -> int:
        """The number of electrons that the pseudopotential leaves."""
        return sum(self.pseudopotential[0])

    def filled_shells(self) -> list[tuple[Shell, int]]:
        """A model of the atom: the first shells of each l, each with its share of the valence electrons of that l."""
        filled = []
        for l, electrons in enumerate(self.pseudopotential[0]):
            for shell in (shell for shell in self.shells if shell.l == l and electrons):
                filled.append((shell, min(electrons, 4 * l + 2)))
                electrons -= filled[-1][1]
        return filled


def choose_species(
    symbol: str, protocol: Protocol, family: str, basis: BasisSet | str | None, pseudo: str | None
) -> Species:
    """An element's basis and pseudopotential. One not given is the protocol's, or that of `family`, such as PBE.

    `basis` is a name, a file or the shells.
    """
    valence = made_for = None
    if basis is None:
        shells, name, valence = _default_basis(symbol, protocol)
    elif isinstance(basis, str) and "gth" in basis.lower() and not isfile(basis):
        (shells, valence), name = _library_basis(symbol, basis), basis
        # PySCF's own sets are for each element's usual valence.
        made_for = valence or sum(pseudopotential_of(symbol, "gth-pbe", None)[0])
    else:
        name = basis if isinstance(basis, str) and not isfile(basis) else "from a file"
        shells = tuple((load_basis(basis, [symbol]) if isinstance(basis, str) else basis).get(symbol, ()))
        if not shells:
            raise BasisError(f"The basis has no functions for {symbol}. Add them, or choose another basis.")
        if isinstance(basis, str):
            element = load_elements(basis, [symbol])[0]
            # A set of the Basis Set Exchange that has no core potential is for all electrons.
            made_for = stated_valence(element) if basis_text(basis) else nuclear_charge(element)
        if pseudo is None:
            raise BasisError(
                f"The basis {name} comes with no GTH pseudopotential, and the built-in SCF supports neither "
                "all-electron runs nor other core potentials. Leave `basis` out, name a GTH set such as gth-dzvp, "
                'or, if this is a valence basis for one, add pseudo = "gth-pbe".'
            )
    if (largest := max(max(shell.exponents) for shell in shells)) > _LARGEST_EXPONENT:
        raise BasisError(
            f"The basis of {symbol} has an exponent of {largest:.0f}/bohr², too tight for the SCF's grid: it is "
            "an all-electron basis. Use a valence basis for GTH pseudopotentials, or leave `basis` out."
        )
    pseudo = pseudo or f"GTH-{family}"
    species = Species(shells, pseudopotential_of(symbol, pseudo, valence), name, pseudo)
    _require_match(symbol, species, made_for or valence)
    return species


def species_to_mend(symbol: str, given: Species, protocol: Protocol, family: str, pseudo: str | None) -> Species:
    """What an automatic basis starts from, in a series of bases that begins with `given`.

    It is the protocol's set if that is larger and has the same pseudopotential, and otherwise `given` itself.
    """
    try:
        default = choose_species(symbol, protocol, family, None, pseudo)
    except BasisError:
        return given
    of_default, of_given = (sum(2 * shell.l + 1 for shell in one.shells) for one in (default, given))
    return default if default.pseudopotential == given.pseudopotential and of_default > of_given else given


def _require_match(symbol: str, species: Species, made_for: int | None) -> None:
    """Refuse a basis that was made for another valence or, where it does not say, cannot hold this one."""
    potential = f"the pseudopotential {species.pseudo_name} is for {species.valence}"
    if made_for not in (None, species.valence):
        raise BasisError(
            f"The basis {species.basis_name} of {symbol} is for {made_for} valence electrons, and {potential}. Choose "
            f"a pair with one valence: end `pseudo` in -q{made_for} if PySCF has that, or leave both out."
        )
    for l, electrons in enumerate(species.pseudopotential[0]):
        has_room = electrons <= (4 * l + 2) * sum(shell.l == l for shell in species.shells)
        is_semicore = electrons >= max(3, 4 * l + 2)
        if not has_room or (made_for is None and is_semicore and _binding(symbol, species, l) < _LEAST_BINDING):
            raise BasisError(
                f"The basis {species.basis_name} of {symbol} has no {'spdf'[l]} shells that can hold {electrons} "
                f"electrons: {potential} valence electrons. Use a basis that was made for it."
            )


def _binding(symbol: str, species: Species, l: int) -> float:
    """The bare ion's lowest level of this l in the basis, as a share of that level in a nearly complete one."""
    own = [[l, *zip(shell.exponents, shell.coefficients, strict=True)] for shell in species.shells if shell.l == l]
    levels = []
    for shells in (own, [[l, (exponent, 1.0)] for exponent in 0.1 * 2.5 ** np.arange(7)]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pseudo, spin = {symbol: species.pseudopotential}, species.valence % 2
            ion = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, pseudo=pseudo, spin=spin, verbose=0)
            overlap = ion.intor("int1e_ovlp")
            # The shift lets a basis with a repeated shell through.
            levels.append(eigh(scf.hf.get_hcore(ion), overlap + 1e-10 * np.eye(len(overlap)), eigvals_only=True)[0])
    return float(levels[0] / levels[1])


def _default_basis(symbol: str, protocol: Protocol) -> tuple[tuple[Shell, ...], str, int]:
    """The shells, their name, and the number of valence electrons that they were made for."""
    valences = [q for q in _valences(symbol, _DOUBLE_ZETA) if q <= _LARGEST_DEFAULT_VALENCE]
    if not valences:
        raise BasisError(f"There is no default basis for {symbol}: they cover H to Rn. Give `basis` and `pseudo`.")
    valence = max(valences)
    name = next(name for name in _DEFAULT_BASES[protocol] if valence in _valences(symbol, name))
    shells = _shells(library.load(f"{name}-q{valence}", symbol))
    if symbol in _NOBLE_GASES:
        # Their conduction bands come from the next atomic shell, which a valence basis does not describe.
        exponent = min(min(shell.exponents) for shell in shells) / _DIFFUSE_RATIO
        shells, name = (*shells, Shell(0, (exponent,)), Shell(1, (exponent,))), f"{name} with diffuse s and p"
    if symbol in _SIXTH_P:
        # Spin-orbit coupling contracts the p½ orbital. A scalar basis misses that by 0.2 eV in bismuth.
        shells, name = (*shells, Shell(1, (_TIGHT_P,))), f"{name} with a tight p"
    return shells, name, valence


def _library_basis(symbol: str, name: str) -> tuple[tuple[Shell, ...], int | None]:
    """A set by its CP2K name, which tells its valence, or by one of PySCF's own names such as gth-dzvp."""
    # PySCF takes anything but a name for the text of a basis, whose numbers it evaluates as Python.
    if not re.fullmatch(r"[\w+*() -]+", name):
        raise BasisError(f"The basis {name!r} is neither a file nor a name. Correct it.")
    valences = _valences(symbol, name.upper())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = library.load(f"{name.upper()}-q{valences[0]}" if valences else name, symbol)
    except (BasisNotFoundError, AssertionError):
        raise BasisError(f"PySCF has no basis {name} for {symbol}. Check the name, or leave `basis` out.") from None
    stated = re.search(r"q(\d+)$", name)
    return _shells(raw), valences[0] if valences else int(stated[1]) if stated else None


def _shells(raw: list) -> tuple[Shell, ...]:
    shells = []
    for l, *rows in raw:
        exponents, *columns = zip(*rows, strict=True)
        shells += [contracted(l, exponents, column) for column in columns]
    return tuple(shells)


@cache
def _library_text() -> str:
    folder = files("pyscf") / "pbc" / "gto" / "basis"
    lines = (line for name in _LIBRARY_FILES for line in (folder / name).read_text("latin-1").split("\n"))
    return "\n".join(line for line in lines if "-q" in line)  # The headings alone, which are quicker to search.


def _valences(symbol: str, name: str) -> list[int]:
    """The numbers of valence electrons for which the library has this set."""
    return [int(q) for q in re.findall(rf"(?m)^ *{symbol} (?:.* )?{re.escape(name)}-q(\d+)", _library_text())]


def pseudopotential_of(symbol: str, name: str, valence: int | None) -> list:
    """The potential of this name, with the valence that the basis was made for unless the name gives one."""
    if re.fullmatch(r"gth-[a-z0-9]+(-q\d+)?", name, re.IGNORECASE):
        if valence is None and name.lower() == "gth-pbe0":  # This family marks no valence as the usual one.
            valence = sum(pseudopotential_of(symbol, "gth-pbe", None)[0])
        full = f"{name}-q{valence}" if valence and name.count("-") == 1 else name
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return library.load_pseudo(full, symbol)
        except (BasisNotFoundError, StopIteration):
            name = full
    raise BasisError(f'PySCF has no GTH pseudopotential {name} for {symbol}. Set `pseudo` to one such as "gth-pbe".')


def spin_orbit_potential(symbol: str, species: Species) -> list | None:
    """The pseudopotential's spin-orbit term, in the same form but with k in the place of h. None if PySCF has none.

    It may have more projectors than the scalar term. Up to neon, no p shell lies in the core, so the p orbitals are
    nearly the same in every fit, and that for PBE serves where the species's own has no term.
    """
    whole = _with_spin_orbit(symbol, species.pseudo_name.split("-")[1], species.valence)
    # The terms belong to one fit, and another file may hold another fit under the same name.
    pairs = zip(whole[5:], species.pseudopotential[5:], strict=False)
    is_same_fit = not any(own[1] and abs(other[0] - own[0]) > 1e-6 for other, own in pairs)
    if is_same_fit and any(count for _, count, _ in whole[5:]):
        return whole
    return _with_spin_orbit(symbol, "PBE", _LIGHT_VALENCES[symbol]) if symbol in _LIGHT_VALENCES else None


def _with_spin_orbit(symbol: str, family: str, valence: int) -> list:
    """The fit of this family with k in the place of h, or an empty list."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            whole = library.load_pseudo(f"GTH-SOC-{family}-q{valence}", symbol)
    except (BasisNotFoundError, StopIteration):
        return []
    return [*whole[:5], *((radius, count if np.any(k_ii) else 0, k_ii) for radius, count, _, k_ii in whole[5:])]


def atomic_density(filled: Iterable[tuple[Shell, float]], q_q: np.ndarray) -> np.ndarray:
    """The Fourier transform ρ[q] of the density of spherical shells, each with its electrons."""
    density_q = np.zeros_like(q_q)
    for shell, electrons in filled:
        # ∫ r^(2l+2) e^(−βr²) j_0(qr) dr for each pair of primitives
        beta_p = np.add.outer(shell.exponents, shell.exponents).ravel()
        weight_p = np.outer(shell.radial_coefficients, shell.radial_coefficients).ravel()
        weight_p *= gamma(shell.l + 1.5) / (2 * beta_p ** (shell.l + 1.5))
        density_q += electrons * hyp1f1(shell.l + 1.5, 1.5, -(q_q[:, None] ** 2) / (4 * beta_p)) @ weight_p
    return density_q


def needed_cutoff(species: Species, tolerance: float) -> float:
    """The least G²/2, in hartree, beyond which the atom's waves add less than `tolerance` electrons/bohr³ anywhere.

    The waves left out change a spherical density by at most (1/2π²) ∫_G^∞ |ρ(G′)| G′² dG′.
    """
    largest = max(max(shell.exponents) for shell in species.shells)
    wave_G = np.linspace(0, np.sqrt(200 * largest), 1000)
    density_G = atomic_density(species.filled_shells(), wave_G)
    tail_G = np.cumsum((abs(density_G) * wave_G**2)[::-1])[::-1] * wave_G[1] / (2 * np.pi**2)
    return float(wave_G[np.argmax(tail_G < tolerance)] ** 2 / 2)
