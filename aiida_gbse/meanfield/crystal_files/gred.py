"""Parsing GRED.DAT, which `properties` writes for CRYAPI_OUT. It has the basis, S(R) and F(R) to fourteen digits.

Names in capitals are those of the arrays in CRYSTAL's sample reader, cryapi_inp.f. Its indices start at 1.
"""

import re
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from pyscf.data.elements import ELEMENTS

from aiida_gbse.bands.symmetrize_fock import cell_indices
from aiida_gbse.errors import FormatError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.crystal_files.keywords import refuse_spin
from aiida_gbse.meanfield.crystal_files.number_stream import NumberStream
from aiida_gbse.meanfield.crystal_files.orbital_order import libcint_places, momenta_of_type, shells_of_bare_primitives
from aiida_gbse.meanfield.crystal_files.sites import count_ghosts, refuse_ghosts, refuse_molecule

_OPENING = re.compile(rb"\n(?: +\d+){3} *\n(?:(?: +-?\d+){8} *\n){8}")
# Room for the title, and for what a job script may have put before it.
_OPENING_BYTES = 2**16
_MOST_OPERATIONS, _MOST_MISCOUNT = 48, 0.01
_EXCHANGE = {1: "DIRAC-SLATER LDA", 2: "VON BARTH-HEDIN", 3: "BECKE", 4: "PERDEW-BURKE-ERNZERHOF", 5: "PERDEW-WANG GGA"}
_CORRELATION = {
    **{1: "PERDEW-WANG LSD", 2: "PERDEW-ZUNGER", 3: "VOSKO-WILK-NUSAIR", 4: "VON BARTH-HEDIN", 5: "PERDEW 86"},
    **{6: "PERDEW-WANG GGA", 7: "LEE-YANG-PARR", 8: "PERDEW-BURKE-ERNZERHOF"},
}
_Blocks = list[tuple[int, int, int, np.ndarray]]
"""For each stored pair of shells: a, b, where its numbers start, and the indices of its cells."""


@dataclass(frozen=True, eq=False)
class Gred:
    """Whole matrices in libcint's order and atomic units, with one F for each spin s.

    Blocks that CRYSTAL's tolerances leave out are zero, and false in `stored_RMN`. `neglected_overlap` is the first
    of those tolerances. `moment` is N↑ − N↓ of a spin-polarised run, if its density matrices give the electrons.
    """

    basis: Basis
    electrons: int
    functional: str
    cells_Rd: np.ndarray
    overlap_RMN: np.ndarray
    fock_sRMN: np.ndarray
    stored_RMN: np.ndarray
    neglected_overlap: float
    moment: float | None


@dataclass(frozen=True)
class _Sizes:
    """The entries of INF that give the lengths of the arrays."""

    operations: int
    stars: int
    orbitals: int
    dimension: int
    packed: int
    packed_density: int
    shells: int
    atoms: int
    pair_sets: int
    spins: int
    primitives: int
    cells: int

    @classmethod
    def of(cls, inf: list[int]) -> "_Sizes":
        return cls(
            operations=inf[2], stars=inf[5] + 1, orbitals=inf[7], dimension=inf[10], packed=inf[11],
            packed_density=inf[12], shells=inf[20], atoms=inf[24], pair_sets=inf[56], spins=inf[64] + 1,
            primitives=inf[75], cells=inf[79],
        )  # fmt: skip


def is_gred(data: bytes) -> bool:
    return bool(_OPENING.search(data, 0, _OPENING_BYTES))


def parse_gred(data: bytes, origin: object) -> Gred:
    """The file's contents. A restricted open shell is refused, and so are more than two matrices F."""
    stream, opening = NumberStream(data), _OPENING.search(data, 0, _OPENING_BYTES)
    try:
        for _ in range(1 + data.count(b"\n", 0, opening.start() if opening else 0)):
            stream.line()
        lengths = stream.integers(3)
        inf = [0, *stream.integers(lengths[0]).tolist()]
        neglected = 10.0 ** -abs(int(stream.integers(lengths[1])[0]))
        par = [0.0, *stream.reals(lengths[2]).tolist()]
        refuse_spin(origin, inf[27] + inf[64] == 1, inf[64] > 1)
        sizes = _Sizes.of(inf)
        refuse_molecule(origin, sizes.dimension)
        if sizes.dimension == 1 and sizes.operations > _MOST_OPERATIONS:
            raise FormatError(
                f"{origin} has helical symmetry, with {sizes.operations} operations, for which its layout is unknown. "
                "Have `properties` print the matrices instead."
            )
        lattice_dx, cells_Gd = _take_lattice(stream, sizes)
        basis, offset_s = _take_basis(stream, sizes, lattice_dx)
        if inf[31]:
            _skip_pseudopotentials(stream, sizes)
        stream.reals(sizes.atoms)
        blocks, of_density = _take_blocks(stream, sizes, inf)
        packed_sn = np.array([stream.reals(sizes.packed) for _ in range(1 + sizes.spins)])
        # A closed shell's density is not needed, but only its end shows that the file is whole.
        density_sn = stream.reals(sizes.packed_density * sizes.spins).reshape(sizes.spins, -1)
        cells_Rd, matrices_sRMN, stored_RMN = _unpacked(basis, offset_s, blocks, cells_Gd, packed_sn)
        functional, moment = _functional(inf, par), None
        if sizes.spins == 2:
            overlap = (cell_indices(cells_Rd, cells_Gd), matrices_sRMN[0])
            electrons, spin = _populations(
                np.split(libcint_places(basis), offset_s[1:-1]), of_density, density_sn, *overlap
            )
            moment = spin if abs(electrons - inf[9]) < _MOST_MISCOUNT else None
    except (ValueError, IndexError) as error:
        raise FormatError(
            f"{origin} is cut off, damaged, or laid out otherwise than CRYSTAL09's GRED.DAT: {error}. Copy it again, "
            "or have `properties` print the matrices instead."
        ) from None
    overlap_RMN, fock_sRMN = matrices_sRMN[0], matrices_sRMN[1:]
    return Gred(basis, inf[9], functional, cells_Rd, overlap_RMN, fock_sRMN, stored_RMN, neglected, moment)


def _functional(inf: list[int], par: list[float]) -> str:
    if not inf[170]:
        return "Hartree-Fock"
    tables = ((inf[172], _EXCHANGE, "exchange"), (inf[171], _CORRELATION, "correlation"))
    names = dict.fromkeys(table.get(code, f"CRYSTAL's {part} no. {code}") for code, table, part in tables if code)
    return " + ".join(names) + (f", {par[48]:g}% Fock exchange" if inf[173] and par[48] else "")


def _take_lattice(stream: NumberStream, sizes: _Sizes) -> tuple[np.ndarray, np.ndarray]:
    """The periodic vectors, and every cell that CRYSTAL made."""
    lattice_dx = stream.reals(9).reshape(3, 3).T[: sizes.dimension]
    stream.reals(9)
    for count in (sizes.operations, _MOST_OPERATIONS**2):
        stream.integers(count)
    for count in (9 * sizes.operations, 3 * sizes.operations, sizes.stars, 3 * sizes.cells):
        stream.reals(count)
    for count in (sizes.stars, sizes.stars, sizes.cells):
        stream.integers(count)
    return lattice_dx, stream.integers(3 * sizes.cells).reshape(-1, 3)[:, : sizes.dimension]


def _take_basis(stream: NumberStream, sizes: _Sizes, lattice_dx: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The basis, and the first orbital of each of CRYSTAL's shells, among which an sp shell is one."""
    atoms, shells = sizes.atoms, sizes.shells
    charge_a, positions_ax, *_ = (stream.reals(count) for count in (atoms, 3 * atoms, shells, shells, 3 * shells))
    table_pn = np.array([stream.reals(sizes.primitives) for _ in range(7)])[:4].T
    number_a, _, first_s, _, type_s, _, offset_s, atom_s = (
        stream.integers(count) for count in (atoms, atoms + 1, shells + 1, shells, shells, shells, shells + 1, shells)
    )
    refuse_ghosts("This CRYSTAL run", count_ghosts(number_a * (charge_a != 0)))
    by_atom: list[list] = [[] for _ in range(atoms)]
    for atom, kind, start, stop in zip(atom_s - 1, type_s, first_s[:-1] - 1, first_s[1:] - 1, strict=True):
        by_atom[atom] += shells_of_bare_primitives(momenta_of_type(kind), table_pn[start:stop])
    symbols = tuple(ELEMENTS[number % 100] for number in number_a)
    basis = Basis.on_atoms(Cell(lattice_dx, symbols, positions_ax.reshape(-1, 3)), by_atom)
    if not basis.size == offset_s[-1] == sizes.orbitals:
        raise ValueError(f"its shells make {basis.size} orbitals, not {sizes.orbitals}")
    return basis, offset_s


def _skip_pseudopotentials(stream: NumberStream, sizes: _Sizes) -> None:
    """Each of the two arrays follows a line with a label."""
    stream.integers(sizes.atoms)
    stream.line()
    terms = stream.counted_integers(3)[0]
    stream.line()
    stream.reals(2 * terms)


def _take_blocks(stream: NumberStream, sizes: _Sizes, inf: list[int]) -> tuple[_Blocks, _Blocks]:
    """The blocks of S and F, which have a ≤ b, and with two spins those of the density, which have any a and b."""

    def take(*counts: int) -> list[np.ndarray]:
        return [stream.integers(count) for count in counts]

    sets, shells, operations = sizes.pair_sets, sizes.shells, sizes.operations
    ncf, _, idime, idimf, _ = take(sets + 1, sets, sets, sets, sets)
    take(operations * shells, operations * sizes.atoms, ncf[-1], ncf[-1], sets, sets, sets)
    length_iccs3, length_iccs1, length_ilana = stream.integers(3)
    iccat, iccs3, kvrsp, iccv = take(sizes.atoms + 1, length_iccs3, shells * shells, shells)
    icct = take(iccat[-1] - 1, iccat[-1], shells, shells + 1)[-1]
    pairs = icct[-1]
    ila12t, jpoint, _, _, nnnc, nnnc2, _, la34v, _ = take(pairs, pairs, length_iccs1, *[pairs] * 5, length_ilana)
    _, ngshg, nqgshg, *_ = take(inf[73], inf[73] * inf[37], inf[73] * inf[145], sets + 1, *[inf[39] * inf[133]] * 2)

    blocks = []
    for a, b in combinations_with_replacement(range(shells), 2):
        pair = kvrsp[iccv[a] + b] - 1
        if pair >= 0 and (stars := idimf[jpoint[pair] - 1]):
            blocks.append((a, b, int(nnnc2[pair]), nqgshg[ngshg[iccs3[pair]] : ngshg[iccs3[pair] + stars]] - 1))
    of_density = []
    for a in range(shells if sizes.spins == 2 else 0):
        for pair in range(icct[a], icct[a + 1]):
            if stars := idime[jpoint[pair] - 1]:
                index_n = nqgshg[ngshg[la34v[pair]] : ngshg[la34v[pair] + stars]] - 1
                of_density.append((a, int(ila12t[pair]) - 1, int(nnnc[pair]), index_n))
    return blocks, of_density


def _populations(
    orbitals: list[np.ndarray], blocks: _Blocks, density_sn: np.ndarray, index_G: np.ndarray, overlap_RMN: np.ndarray
) -> list[float]:
    """Return Σ P S of the total and of the spin density. `orbitals` are by shell, and `index_G` finds a cell in S."""
    trace_s = np.zeros(len(density_sn))
    for a, b, start, index_n in blocks:
        index_R = index_G[index_n]
        overlap_Rab = overlap_RMN[np.ix_(index_R, orbitals[a], orbitals[b])] * (index_R >= 0)[:, None, None]
        trace_s += density_sn[:, start : start + overlap_Rab.size] @ overlap_Rab.ravel()
    return trace_s.tolist()


def _unpacked(
    basis: Basis,
    offset_s: np.ndarray,
    blocks: _Blocks,
    cells_Gd: np.ndarray,
    packed_sn: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells in use, the matrices [s, R, M, N] completed by A(−R) = A(R)ᵀ, and which entries were stored."""
    used_G = np.unique(np.concatenate([index_n for *_, index_n in blocks]))
    cells_Rd = np.unique(np.vstack([cells_Gd[used_G], -cells_Gd[used_G]]), axis=0)
    here_G, opposite_G = cell_indices(cells_Rd, cells_Gd), cell_indices(cells_Rd, -cells_Gd)
    matrices_sRMN = np.zeros((len(packed_sn), len(cells_Rd), basis.size, basis.size))
    stored_RMN, uses_n = np.zeros(matrices_sRMN.shape[1:], bool), np.zeros(packed_sn.shape[1], int)
    place_M = libcint_places(basis)
    for a, b, start, index_n in blocks:
        of_a, of_b = (place_M[offset_s[shell] : offset_s[shell + 1]] for shell in (a, b))
        if a == b:
            row_t, column_t = (of_a[index_t] for index_t in np.tril_indices(len(of_a)))
        else:
            row_t, column_t = np.tile(of_b, len(of_a)), np.repeat(of_a, len(of_b))
        where_nt = start + np.arange(len(index_n) * len(row_t)).reshape(-1, len(row_t))
        uses_n[where_nt] += 1
        for entries in ((here_G[index_n, None], row_t, column_t), (opposite_G[index_n, None], column_t, row_t)):
            matrices_sRMN[:, *entries], stored_RMN[entries] = packed_sn[:, where_nt], True
    if np.any(uses_n != 1):
        raise ValueError("its tables of shell pairs do not account for each element of the matrices once")
    return cells_Rd, matrices_sRMN, stored_RMN
