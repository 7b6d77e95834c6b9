"""A model mean field, and a writer that prints it as CRYSTAL's `properties` would.

The model uses PySCF's own molecules and spells out CRYSTAL's order of orbitals, so it shares nothing with the reader.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from pyscf import gto
from scipy.linalg import eigh

from aiida_gbse.units import BOHR_ANGSTROM

PYSCF_LABELS = {
    0: [""],
    1: ["x", "y", "z"],
    2: ["z^2", "xz", "yz", "x2-y2", "xy"],
    3: ["+0", "+1", "-1", "+2", "-2", "+3", "-3"],
    4: ["+0", "+1", "-1", "+2", "-2", "+3", "-3", "+4", "-4"],
}
STARS = " " + "*" * 79


@dataclass
class Model:
    """F = T + (v_M + v_N) S / 2, with one level v for each element.

    `shells` gives each element's (kind, [(exponent, coefficient), ...]), in rising l; an SP row has two coefficients.
    """

    atoms: Atoms
    shells: dict
    levels: dict
    electrons: int
    radius: float = 9.0

    @property
    def dimension(self):
        return int(self.atoms.pbc.sum())

    @cached_property
    def cells(self):
        """The origin, then ± pairs by distance."""
        lattice = self.atoms.cell[: self.dimension]
        half = [n for n in product(range(-12, 13), repeat=self.dimension) if n > (0,) * self.dimension]
        half = sorted((round(float(np.linalg.norm(np.dot(n, lattice))), 6), n) for n in half)
        pairs = [np.multiply(sign, n) for distance, n in half if distance <= self.radius for sign in (-1, 1)]
        return np.array([np.zeros(self.dimension, int), *pairs])

    def split_shells(self, symbol):
        for kind, rows in self.shells[symbol]:
            for column, letter in enumerate(kind, 1):
                yield "SPDFG".index(letter), [(row[0], row[column]) for row in rows]

    def molecule(self, shift):
        basis = {symbol: [[l, *rows] for l, rows in self.split_shells(symbol)] for symbol in self.shells}
        atoms = list(zip(self.atoms.symbols, (self.atoms.positions + shift) / BOHR_ANGSTROM, strict=True))
        return gto.M(atom=atoms, basis=basis, unit="bohr", spin=None, verbose=0)

    @cached_property
    def matrices(self):
        """S[R, M, N] and F[R, M, N] in CRYSTAL's order."""
        home = self.molecule(0)
        labels = home.ao_labels(fmt=False)
        order = []
        for shell in range(home.nbas):
            start, stop = home.ao_loc[shell : shell + 2]
            names = [label[3] for label in labels[start:stop]]
            order += [start + names.index(name) for name in PYSCF_LABELS[home.bas_angular(shell)]]
        level = np.array([self.levels[label[1]] for label in labels])
        overlap, fock = [], []
        for cell in self.cells:
            shift = cell @ self.atoms.cell[: self.dimension] / BOHR_ANGSTROM
            image = home.set_geom_(home.atom_coords() + shift, inplace=False)
            overlap.append(gto.intor_cross("int1e_ovlp", home, image))
            fock.append(gto.intor_cross("int1e_kin", home, image) + overlap[-1] * (level[:, None] + level) / 2)
        return tuple(np.array(matrix)[:, order][:, :, order] for matrix in (overlap, fock))

    def bands(self, k):
        overlap, fock = (np.tensordot(np.exp(2j * np.pi * self.cells @ k), matrix, 1) for matrix in self.matrices)
        return eigh(fock, overlap, eigvals_only=True)


def printed(model, digits=5, cells=None, open_shell=False, fock=None, down=None, moment=0):
    """The text of a `properties` output with the first `cells` cells. An open shell's second F is `down`, if given."""
    overlap, own_fock = model.matrices
    fock = own_fock if fock is None else fock
    lines = _banner(model, open_shell, len(overlap[0]), digits) + _basis(model)
    if open_shell and moment is not None:
        lines.insert(1, f" SPIN POLARIZED SYSTEM: SUMMED SPIN DENSITY{moment:14.8f}")
    lines += _matrices("OVERLAP", model.cells[:cells], overlap, digits)
    for spin in ("ALPHA", "BETA") if open_shell else ("",):
        own = down if spin == "BETA" and down is not None else fock
        lines += [f"    {spin:<11}ELECTRONS"] * open_shell + _matrices("FOCK", model.cells[:cells], own, digits)
    return "\n".join([*lines, " " + "T" * 30 + " END", ""])


def _banner(model, open_shell, size, digits):
    """The build that prints eight digits also gives the geometry eight decimals."""
    vector_format, position_format = ("15.8f", "14.8f") if digits == 8 else ("11.5f", "10.3f")
    lattice = 500 * np.eye(3)
    lattice[: model.dimension] = model.atoms.cell[: model.dimension]
    kind = "UNRESTRICTED OPEN SHELL" if open_shell else "RESTRICTED CLOSED SHELL"
    parameters = Atoms(cell=lattice).cell.cellpar()
    lines = [
        f" CRYSTAL - PROPERTIES - TYPE OF CALCULATION :  {kind}",
        " HARTREE-FOCK HAMILTONIAN",
        " DIRECT LATTICE VECTOR COMPONENTS (ANGSTROM)",
        *("     " + "".join(f"{x:{vector_format}}" for x in vector) for vector in lattice),
        "       A          B          C         ALPHA      BETA     GAMMA        VOLUME",
        "".join(f"{x:11.5f}" for x in parameters[:3]) + "".join(f"{x:10.4f}" for x in parameters[3:]),
        f" N. OF ATOMS PER CELL {len(model.atoms):9d}",
        f" NUMBER OF AO {size:17d}",
        f" N. OF ELECTRONS PER CELL {model.electrons:5d}",
        "   ATOM N.AT.  SHELL    X(A)      Y(A)      Z(A)",
        STARS,
    ]
    for number, atom in enumerate(model.atoms, 1):
        position = "".join(f"{x:{position_format}}" for x in atom.position)
        lines.append(f"{number:5d}{200 + atomic_numbers[atom.symbol]:5d} {atom.symbol.upper():<2}{1:5d}{position}")
    return [*lines, STARS, f" MAX G-VECTOR INDEX FOR 1- AND 2-ELECTRON INTEGRALS{len(model.cells):4d}"]


def _basis(model):
    lines, seen, first = [" LOCAL ATOMIC FUNCTIONS BASIS SET"], set(), 1
    for number, atom in enumerate(model.atoms, 1):
        lines.append(
            f"{number:4d} {atom.symbol.upper():<2}" + "".join(f"{x:8.3f}" for x in atom.position / BOHR_ANGSTROM)
        )
        for kind, rows in model.shells[atom.symbol]:
            momenta = ["SPDFG".index(letter) for letter in kind]
            last = first + sum(2 * l + 1 for l in momenta) - 1
            if atom.symbol not in seen:
                lines.append(f"{f'{first}-' if last > first else '':>29}{last:6d} {kind:<3}")
                for exponent, *coefficients in rows:
                    columns = [exponent, 0, 0, 0]
                    for l, coefficient in zip(momenta, coefficients, strict=True):
                        columns[1 + min(l, 2)] = coefficient * gto.gto_norm(l, exponent)
                    lines.append(" " * 40 + "".join(f"{x:10.3E}" for x in columns))
            first = last + 1
        seen.add(atom.symbol)
    return lines


def _matrices(name, cells, matrices, digits):
    lines = []
    for number, (cell, matrix) in enumerate(zip(cells, matrices, strict=False), 1):
        lines += ["", f" {name} MATRIX - CELL N.{number:4d}(" + "".join(f"{n:3d}" for n in [*cell, 0, 0][:3]) + ")"]
        for start in range(0, len(matrix), 10):
            stop = min(start + 10, len(matrix))
            lines += ["", "   " + "".join(f"{n + 1:{digits + 7}d}" for n in range(start, stop))]
            for row in range(start, len(matrix)):
                lines.append(
                    f"{row + 1:4d}   " + fortran_reals(matrix[row, start : min(row + 1, stop)], digits + 7, digits)
                )
    return lines


def fortran_reals(numbers, width, digits):
    """An exponent of three digits takes the place of the E."""
    text = f"%{width}.{digits - 1}E" * len(numbers) % tuple(numbers.tolist())
    return re.sub(r"(-?\d\.\d+)E(-\d{3})", r" \1\2", text) if re.search(r"E-\d{3}", text) else text
