"""Parsing the text in which CRYSTAL's `properties` prints S(R) and F(R)."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pyscf.data.elements import ELEMENTS

from aiida_gbse.errors import FormatError, SpinError
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield.crystal_files import keywords
from aiida_gbse.meanfield.crystal_files.orbital_order import libcint_places, shells_of_bare_primitives
from aiida_gbse.meanfield.crystal_files.sites import NOT_PERIODIC_ANGSTROM, count_ghosts, refuse_ghosts, refuse_molecule
from aiida_gbse.symmetry.symmetrize_cell import with_metric
from aiida_gbse.units import BOHR_ANGSTROM

PRINT_REMEDY = "Run `properties` with the five lines BASISSET, 2, `60 N`, `64 N` and END"
# Fields are cut by column, because wide numbers touch.
_MATRIX = re.compile(rb" MATRIX - CELL N\.(.{4})\((.{3})(.{3})(.{3})\)")
_SPIN = re.compile(rb" (ALPHA|BETA) +ELECTRONS")
_BLANK_LINES = re.compile(r"\n(?: *+\n)++")
_DECIMAL = r"-?\d*\.\d+"
_SCIENTIFIC = r"-?\d\.\d+E[-+]\d\d"
_MOMENTA = {"S": [0], "SP": [0, 1], "P": [1], "D": [2], "F": [3], "G": [4]}


@dataclass(frozen=True, eq=False)
class PrintedMatrices:
    """What the file says, to the digits that it prints, in atomic units.

    `overlap_Rt`, and `fock_sRt` for each spin, hold the lower triangle of each printed cell as it is printed;
    `triangle_indices` says where each number belongs. Each coordinate of an atom is within `rounding` of the true one.
    `overlap_cutoff` is LDREMO's, where a script has echoed the SCF's deck, and otherwise zero. `moment` is N↑ − N↓, if
    the file gives it.
    """

    basis: Basis
    rounding: float
    electrons: int
    functional: str
    program: str
    cells_Rd: np.ndarray
    overlap_Rt: np.ndarray
    fock_sRt: np.ndarray
    digits: int
    cells_needed: int | None
    overlap_cutoff: float
    moment: float | None


def parse_printed_matrices(data: bytes, origin: object) -> PrintedMatrices:
    """The basis, geometry and matrices in the output. A restricted open shell and two components are refused."""
    first = _MATRIX.search(data)
    head = _BLANK_LINES.sub("\n", data[: first.start() if first else len(data)].decode())
    keywords.refuse_spin(
        origin,
        keywords.is_restricted_open_shell(head),
        keywords.is_two_component(head) or any(mark.encode() in data for mark in keywords.SPINOR_MATRIX_MARKS),
    )
    if first is None:
        raise FormatError(f"{origin} {_why_no_matrices(head)}")
    try:
        basis, rounding = _basis(head)
        electrons, size = _integer(head, "N. OF ELECTRONS PER CELL"), _integer(head, "NUMBER OF AO")
        if basis.size != size:
            raise ValueError(f"its shells make {basis.size} orbitals, not {size}")
        spins = 1 + keywords.is_open_shell(head)
        cells_Rd, triangle_sRt, digits = _matrices(data, size, basis.crystal.dimension, spins)
    except (ValueError, IndexError, np.linalg.LinAlgError) as error:
        raise FormatError(
            f"{origin} is cut off or damaged: {error}. Copy it again, or run `properties` again."
        ) from None
    program = re.search(r"\* +(CRYSTAL\d\d) +\*", head)
    moment = keywords.last_match(rf"SUMMED SPIN DENSITY *({_DECIMAL})", head)
    return PrintedMatrices(
        basis,
        rounding,
        electrons,
        _functional(head),
        program[1] if program else "CRYSTAL",
        cells_Rd,
        triangle_sRt[0],
        triangle_sRt[1:],
        digits,
        keywords.cells_needed(head),
        keywords.ldremo_cutoff(head),
        float(moment[1]) if moment else None,
    )


def triangle_indices(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The row and column, in libcint's order, of each number of a lower triangle printed ten columns at a time."""
    row_t, column_t = np.tril_indices(basis.size)
    order = np.argsort(column_t // 10, kind="stable")
    place_M = libcint_places(basis)
    return np.take(place_M, row_t[order]), np.take(place_M, column_t[order])


def _why_no_matrices(text: str) -> str:
    if stop := re.search(r"ERROR \*\*\*\*.*", text):
        return f"holds no matrices: CRYSTAL stopped with `{stop[0].strip()}`. Mend that and run it again."
    finding = "holds no overlap and Fock matrices"
    if "TYPE OF CALCULATION" not in text:
        finding = "is neither an output of CRYSTAL's `properties`, nor a GRED.DAT, nor a mean field of ours"
    return f"{finding}. {PRINT_REMEDY}, where N is the SCF output's MAX G-VECTOR INDEX."


def _last(head: str, pattern: str, what: str) -> re.Match[str]:
    if (found := keywords.last_match(pattern, head)) is None:
        raise ValueError(f"{what} is missing")
    return found


def _integer(head: str, label: str) -> int:
    return int(_last(head, rf"{re.escape(label)} *(\d+)", label)[1])


def _functional(head: str) -> str:
    names = re.search(r"\(EXCHANGE\)\[CORRELATION\] FUNCTIONAL:\((.*)\)\[(.*)\]", head)
    if names is None:
        return "Hartree-Fock" if "HARTREE-FOCK HAMILTONIAN" in head else "unknown"
    fock = re.search(rf"PERCENTAGE OF FOCK EXCHANGE +({_DECIMAL})", head)
    parts = dict.fromkeys(name.strip() for name in names.groups() if name.strip())
    return " + ".join(parts) + (f", {float(fock[1]):g}% Fock exchange" if fock else "")


def _lattice(head: str) -> tuple[np.ndarray, np.ndarray]:
    """The periodic vectors, and their metric from the printed lengths and angles, which are often exact."""
    found = _last(head, r"DIRECT LATTICE VECTOR COMPONENTS \((ANGSTROM|BOHR)\)\s*\n((?:.*\n){3})", "the lattice")
    unit = 1 / BOHR_ANGSTROM if found[1] == "ANGSTROM" else 1.0
    vectors_dx = np.array(re.findall(_DECIMAL, found[2]), float).reshape(3, 3) * unit
    dimension = int(np.sum(np.linalg.norm(vectors_dx, axis=1) * BOHR_ANGSTROM < NOT_PERIODIC_ANGSTROM / 2))
    refuse_molecule("This CRYSTAL run", dimension)
    metric_dd = vectors_dx @ vectors_dx.T
    parameters = re.search(r"GAMMA +VOLUME\s*\n(.*)", head[found.end() :])
    if parameters and len(found[2].split(".")[1].split()[0]) <= 5:
        numbers = np.array(re.findall(_DECIMAL, parameters[1])[:6], float)
        alpha, beta, gamma = np.cos(np.radians(numbers[3:]))
        stated_dd = (
            np.outer(numbers[:3], numbers[:3]) * [[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]] * unit**2
        )
        if np.allclose(stated_dd[:dimension, :dimension], metric_dd[:dimension, :dimension], rtol=0, atol=1e-3):
            metric_dd = stated_dd
    return vectors_dx[:dimension], metric_dd[:dimension, :dimension]


def _interval(rows: list[list[str]], unit: float) -> np.ndarray:
    """The least and the greatest values [2, a, x] that round to these coordinates."""
    half = 0.5 * 10.0 ** -len(rows[0][0].partition(".")[2])
    return (np.array(rows, float) + np.array([-half, half])[:, None, None]) * unit


def _basis(head: str) -> tuple[Basis, float]:
    """The shells on the atoms, and how far rounding may have moved a coordinate."""
    table = _last(head, r"ATOM N\.AT\. +SHELL +X\(A\).*\n \*+\s*\n((?:(?! \*\*\*).*\n)*)", "the table of atoms")[1]
    atoms = re.findall(rf"(?m)^ *\d+ +(\d+) +{keywords.ATOM_LABEL} +\d+(.*)", table)
    numbers = [int(number) for number, _ in atoms]
    refuse_ghosts("This CRYSTAL run", count_ghosts(numbers) or len(keywords.ghost_labels(head)))
    listed = _listed_shells(head[_last(head, "LOCAL ATOMIC FUNCTIONS BASIS SET", "the basis").end() :])
    if not len(atoms) == len(listed) == _integer(head, "N. OF ATOMS PER CELL"):
        raise ValueError("its lists of atoms are incomplete")

    # Positions are printed twice, in ångström and in bohr. The truth is where the two intervals meet.
    angstrom = _interval([re.findall(_DECIMAL, rest)[:3] for _, rest in atoms], 1 / BOHR_ANGSTROM)
    bohr = _interval([position for position, _ in listed], 1.0)
    low_ax, high_ax = np.maximum(angstrom[0], bohr[0]), np.minimum(angstrom[1], bohr[1])
    if np.any(low_ax > high_ax + 1e-5):
        raise ValueError("its two lists of atomic positions disagree")
    lattice_dx, metric_dd = _lattice(head)
    symbols = tuple(ELEMENTS[number % 100] for number in numbers)
    crystal = with_metric(Cell(lattice_dx, symbols, (low_ax + high_ax) / 2), metric_dd)

    latest: dict[int, list[Shell]] = {}
    shells_by_atom = []
    for number, (_, shells) in zip(numbers, listed, strict=True):
        latest[number] = shells or latest.get(number, [])
        shells_by_atom.append(latest[number])
    return Basis.on_atoms(crystal, shells_by_atom), float(abs(high_ax - low_ax).max() / 2)


def _listed_shells(listing: str) -> list[tuple[list[str], list[Shell]]]:
    """Each atom's printed position and shells. Only the first atom of a kind has any."""
    atoms = []
    for position, body in _sections(listing, rf"^ *\d+ {keywords.ATOM_LABEL}((?: *{_DECIMAL}){{3}}) *$"):
        shells = []
        for kind, rows in _sections(body, r"^[ \d-]*\d (SP|[SPDFG]) *$"):
            table_pn = np.array(re.findall(_SCIENTIFIC, rows), float).reshape(-1, 4)
            shells += shells_of_bare_primitives(_MOMENTA[kind], table_pn)
        atoms.append((re.findall(_DECIMAL, position), shells))
    return atoms


def _sections(text: str, heading: str) -> list[tuple[str, str]]:
    """The one group of each heading, with the text below it."""
    parts = re.split(heading, text, flags=re.MULTILINE)
    return list(zip(parts[1::2], parts[2::2], strict=True))


def _matrices(data: bytes, size: int, dimension: int, spins: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The cells that all matrices have, the triangles [s, R, t] of S and of each spin's F, and their digits."""
    headers = list(_MATRIX.finditer(data))
    sample = re.compile(rb"\d\.(\d+)E[-+]\d\d").search(data, headers[0].end())
    if sample is None:
        raise ValueError("the first matrix is empty")
    decimals, count = len(sample[1]), size * (size + 1) // 2
    closing = data.find(b"TTTTTTTTTT", headers[-1].end())
    if closing < 0:
        raise ValueError("it ends among the matrices")
    ends = [header.start() for header in headers[1:]] + [closing]

    blocks: dict[bytes, list[tuple[re.Match[bytes], int]]] = {b"OVERLAP": [], b"FOCK": [], b"BETA FOCK": []}
    is_beta, start = False, 0
    for header, end in zip(headers, ends, strict=True):
        name = data[max(header.start() - 8, 0) : header.start()].split()[-1]
        if spins == 2 and (labels := _SPIN.findall(data, start, header.start())):
            is_beta = labels[-1] == b"BETA"
        blocks.get(b"BETA FOCK" if is_beta and name == b"FOCK" else name, []).append((header, end))
        start = header.end()
    if not (blocks[b"OVERLAP"] and blocks[b"FOCK"]):
        raise ValueError("it needs both the overlap matrix (print option 60) and the Fock matrix (64)")
    if spins == 1:
        del blocks[b"BETA FOCK"]
    elif not blocks[b"BETA FOCK"]:
        raise SpinError(
            "This output of `properties` is of an open shell, but has no Fock matrix of the BETA electrons. It is "
            "damaged, or of a two-component mean field: run the SCF without TWOCOMPON, and `properties` again."
        )
    # Cells beyond those that CRYSTAL made have meaningless headers.
    made = re.search(rb"NO\.OF VECTORS CREATED *(\d+)", data[: headers[0].start()])
    cells = min(*map(len, blocks.values()), int(made[1]) if made else len(headers))
    cells_Rd, *of_fock = (
        np.array([[int(field) for field in header.groups()[1:]] for header, _ in found[:cells]])
        for found in blocks.values()
    )
    if any(sum(header[1] == b"   1" for header, _ in found) > 1 for found in list(blocks.values())[1:]):
        raise ValueError("it holds a second set of matrices, of another spin or another run")
    if (
        not all(np.array_equal(cells_Rd, fock_Rd) for fock_Rd in of_fock)
        or len(np.unique(cells_Rd, axis=0)) < cells
        or cells_Rd[:, dimension:].any()
    ):
        raise ValueError("the cells of its overlap and Fock matrices do not match, or repeat")

    triangle_sRt = np.empty((len(blocks), cells, count))
    for triangle_Rt, (name, found) in zip(triangle_sRt, blocks.items(), strict=True):
        for cell, (header, end) in enumerate(found[:cells]):
            values = _numbers(np.frombuffer(data, np.uint8, end - header.end(), header.end()), decimals)
            if len(values) != count:
                raise ValueError(f"the {name.decode()} MATRIX of cell {cell + 1} has {len(values)} numbers of {count}")
            triangle_Rt[cell] = values
    return cells_Rd[:, :dimension], triangle_sRt, decimals + 1


def _numbers(characters: np.ndarray, decimals: int) -> np.ndarray:
    """Every number of the form ±d.ddddE±dd, read from the columns around its decimal point."""
    width = decimals + 7
    if len(characters) < width:
        return np.empty(0)
    field_ic = sliding_window_view(characters, width)[
        np.flatnonzero(characters[2 : len(characters) - width + 3] == ord("."))
    ]
    digit_ic = field_ic - np.uint8(ord("0"))
    mantissa_ic, power_ic = digit_ic[:, [1, *range(3, 3 + decimals)]], digit_ic[:, -2:]
    sign_i = ord(",") - field_ic[:, -3].astype(int)
    ordinary_i = (field_ic[:, -4] == ord("E")) & (abs(sign_i) == 1)
    # Fortran leaves the E out of a three-digit exponent.
    tiny_i = (field_ic[:, -4] == ord("-")) & (digit_ic[:, -3] < 10)
    valid_i = (ordinary_i | tiny_i) & (mantissa_ic < 10).all(axis=1) & (power_ic < 10).all(axis=1)
    power_i = np.where(valid_i & ordinary_i, sign_i * (power_ic @ [10, 1]) - decimals, -np.inf)
    value_i = mantissa_ic @ 10.0 ** np.arange(decimals, -1, -1) * 10.0**power_i
    return np.where(field_ic[:, 0] == ord("-"), -value_i, value_i)[valid_i]
