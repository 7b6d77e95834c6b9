"""The model mean field as a GRED.DAT. Arrays that the reader has no use for are zeros of the right length."""

from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers
from printed_writer import fortran_reals
from pyscf import gto

from aiida_gbse.units import BOHR_ANGSTROM

TYPES = ["S", "SP", "P", "D", "F", "G"]


def gred(model, pseudopotentials=True, inf=()):
    """The text of the file, with a spin for each F in the model. `inf` overrides entries of INF, by their number."""
    spins = len(model.matrices) - 1
    shells = [(atom, *shell) for atom, symbol in enumerate(model.atoms.symbols) for shell in model.shells[symbol]]
    sizes = [sum(2 * "SPDFG".index(letter) + 1 for letter in kind) for _, kind, _ in shells]
    offsets = np.cumsum([0, *sizes])
    tables, packed, stars = _pairs(model, offsets)
    atoms, cells, pairs = len(model.atoms), len(model.cells), len(shells) * (len(shells) + 1) // 2
    entries = {2: 1, 5: 2, 7: offsets[-1], 9: model.electrons, 10: model.dimension, 11: packed.shape[1], 12: 7}
    entries |= {20: len(shells), 24: atoms, 27: spins - 1, 31: int(pseudopotentials), 37: stars + 1, 39: 2, 56: pairs}
    entries |= {64: spins - 1, 73: pairs, 75: sum(len(rows) for *_, rows in shells), 79: cells, 133: 3, 145: cells}
    entries |= {170: 1, 171: 7, 172: 3, 173: 1, **dict(inf)}
    lattice = 500 * np.eye(3)
    lattice[: model.dimension] = model.atoms.cell[: model.dimension]
    arrays = [
        *("a model", [200, 10, 50], [entries.get(n, 0) for n in range(1, 201)], [8] * 10, np.full(50, 20.0)),
        *(lattice.T / BOHR_ANGSTROM, np.eye(3), [1], [0] * 48 * 48, np.eye(3), np.zeros(3)),
        *(np.zeros(3), np.zeros(3 * cells), [0] * 3, [0] * 3, [0] * cells),
        np.pad(model.cells, ((0, 0), (0, 3 - model.dimension))),
        *_basis(model, shells, sizes, 200 * pseudopotentials),
    ]
    if pseudopotentials:
        touching = fortran_reals(np.array([1.5, -2.5, 4.0, -60.0]), 20, 14)
        arrays += [[1] * atoms, "INFPOT", [2, 6, 1, -1, 0, 1, 1, 0, 0, 0, 0, 0], "INFPOT", touching]
    arrays += [np.zeros(atoms), *tables, *packed]
    return "".join(map(_lines, [*arrays, np.full(7 * spins, -1e-120)]))


def _basis(model, shells, sizes, pseudopotential_offset):
    primitives = []
    for _, kind, rows in shells:
        for exponent, *coefficients in rows:
            primitives.append([exponent, 0, 0, 0, 0, 0, 0])
            for l, coefficient in zip(map("SPDFG".index, kind), coefficients, strict=True):
                primitives[-1][1 + min(l, 2)] = coefficient * gto.gto_norm(l, exponent)
    counts, atoms = [len(rows) for *_, rows in shells], len(model.atoms)
    return [
        *(np.ones(atoms), model.atoms.positions / BOHR_ANGSTROM),
        *(np.zeros(n * len(shells)) for n in (1, 1, 3)),
        *np.array(primitives).T,
        [atomic_numbers[symbol] + pseudopotential_offset for symbol in model.atoms.symbols],
        *([0] * (atoms + 1), np.cumsum([1, *counts]), counts, [TYPES.index(kind) for _, kind, _ in shells]),
        *(sizes, np.cumsum([0, *sizes]), [atom + 1 for atom, *_ in shells]),
    ]


def _pairs(model, offsets):
    """The index tables, S and F packed, and the number of stars. Each pair of shells has its own cells."""
    count, cells, stars = len(offsets) - 1, len(model.cells), 2
    pair_of, starts, bounds, cell_lists, packed = np.zeros((count, count), int), [], [], [], []
    both = np.array(model.matrices)
    for pair, (a, b) in enumerate(combinations_with_replacement(range(count), 2)):
        blocks = both[:, :, offsets[b] : offsets[b + 1], offsets[a] : offsets[a + 1]]
        kept = np.flatnonzero(abs(blocks[0]).max(axis=(1, 2)) > 1e-16)[::-1]
        pair_of[a, b] = pair + 1
        starts.append(len(packed))
        bounds += [pair * cells + n for n in (0, len(kept) // 2, len(kept))]
        cell_lists += [*(kept + 1), *[0] * (cells - len(kept))]
        rows, columns = blocks.shape[2:]
        order = [(i, j) for j in range(columns) for i in range(rows)]
        if a == b:
            order = [(i, j) for i in range(rows) for j in range(i + 1)]
        packed += [blocks[:, cell, i, j] for cell in kept for i, j in order]
    pairs, atoms = len(starts), len(model.atoms)
    unused = [0] * pairs
    tables = [
        *(range(pairs + 1), unused, unused, [stars] * pairs, unused, [0] * count, [0] * atoms, *[unused] * 5),
        *([pairs, 4, 5], [0] * atoms + [3], np.arange(pairs) * (stars + 1), pair_of, np.arange(count) * count),
        *([0] * 2, [0] * 3, [0] * count, [0] * count + [pairs]),
        *(unused, range(1, pairs + 1), [0] * 4, unused, unused, starts, unused, unused, [0] * 5),
        *(unused, bounds, cell_lists, [0] * (pairs + 1), [0] * 6, [0] * 6),
    ]
    return tables, np.array(packed).T, stars


def _lines(array):
    if isinstance(array, str):
        return array + "\n"
    values = np.ravel(array)
    if values.dtype == float:
        return "".join(fortran_reals(values[i : i + 4], 21, 14) + "\n" for i in range(0, len(values), 4))
    return "".join("".join(f"{n:11d}" for n in values[i : i + 8]) + "\n" for i in range(0, len(values), 8))
