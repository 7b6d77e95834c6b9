"""CP2K's input and restart files."""

from collections import defaultdict

import numpy as np
from ase import Atoms
from ase.cell import Cell

from aiida_gbse.meanfield.inputs.codes.source import Row, Source, bulk
from aiida_gbse.text import as_number

_RIGHT_ANGLES = ("none", "cubic", "orthorhombic", "tetragonal")
_WITH_SPIN = ("uks", "lsd", "unrestricted_kohn_sham", "spin_polarized", "roks", "restricted_open_kohn_sham")


def read_cp2k(source: Source) -> Atoms:
    sections = _sections(source)
    cell = {row.key: row for row in sections["subsys", "cell"]}
    options = {row.key: row for row in sections["subsys", "coord"] if row.key in ("scaled", "unit")}
    rows = [row for row in sections["subsys", "coord"] if row.key not in options]
    is_outside = any(row.key in ("coord_file_name", "cell_file_name") for row in sections["subsys", "topology"])
    if not rows or is_outside or "cell_file_name" in cell:
        raise source.fault("the cell or the atoms are in another file. Give that, or CP2K's .restart file")
    unit = source.length_unit(options["unit"].words[-1], options["unit"]) if "unit" in options else 1.0
    is_scaled = "scaled" in options and _is_true(options["scaled"])
    symbols = [_element(source, row, sections["subsys", f"kind {row.key}"]) for row in rows]
    given_ad = source.vectors(rows, "an atom's coordinates", start=1)
    atoms = bulk(symbols, given_ad, _lattice(source, cell), None if is_scaled else unit)
    if "periodic" in cell:
        atoms.pbc = [axis in cell["periodic"].words[-1].lower() for axis in "xyz"]
    dft = sections["force_eval", "dft"]
    # A file that is only a &SUBSYS cannot say that it has spin.
    if not dft or any(row.key in _WITH_SPIN and _is_true(row) for row in dft):
        moment_a = np.array([_magnetization(sections["subsys", f"kind {row.key}"]) for row in rows])
        atoms.set_initial_magnetic_moments(moment_a if moment_a.any() else None)
    return atoms


def _magnetization(kind: list[Row]) -> float:
    return next((as_number(row.words[-1]) or 0.0 for row in kind if row.key == "magnetization"), 0.0)


def _sections(source: Source) -> dict[tuple[str, ...], list[Row]]:
    """The rows of each section, by its parent's name and its own."""
    sections: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    opened = ["subsys"]
    for row in source.rows("#!"):
        if row.key.startswith("&end"):
            opened = opened[:-1] or ["subsys"]
        elif row.key.startswith("&"):
            opened.append(" ".join(row.words[: 1 + (row.key == "&kind")]).lower()[1:])
            if opened[-1] in ("cell", "coord") and sections[tuple(opened[-2:])]:
                raise source.fault(f"{row.words[0]} is given twice. Keep one", row)
        elif row.key.startswith("@") and opened[-1] in ("cell", "coord"):
            raise source.fault(
                f"{row.words[0]} is not followed. Write the geometry out, or give the .restart file", row
            )
        else:
            sections[tuple(opened[-2:])].append(row)
    if len(opened) > 1:
        raise source.fault(f"&{opened[-1].upper()} has no &END. Check that the file is whole")
    return sections


def _lattice(source: Source, cell: dict[str, Row]) -> np.ndarray:
    def triple(row: Row, is_angle: bool = False) -> np.ndarray:
        unit = row.words[1].lower() if row.words[1:] and row.words[1].startswith("[") else ""
        scale = (np.degrees(1) if unit == "[rad]" else 1) if is_angle else source.length_unit(unit or "ang", row)
        return np.array(source.numbers(row, 3, row.words[0], 1 + bool(unit))) * scale

    if cell.keys() >= {"a", "b", "c"}:
        return np.array([triple(cell[axis]) for axis in "abc"])
    if "abc" not in cell:
        raise source.fault("&CELL needs ABC, or A, B and C. Add them")
    angles = cell.get("alpha_beta_gamma") or cell.get("angles")
    if not angles and "symmetry" in cell and not cell["symmetry"].words[-1].lower().startswith(_RIGHT_ANGLES):
        raise source.fault("the angles of this cell are not given. Add ALPHA_BETA_GAMMA", cell["symmetry"])
    return Cell.new([*triple(cell["abc"]), *(triple(angles, is_angle=True) if angles else (90, 90, 90))]).array


def _element(source: Source, atom: Row, kind: list[Row]) -> str:
    stated = {row.key: row for row in kind}
    if "ghost" in stated and _is_true(stated["ghost"]):
        raise source.fault(f"`{atom.words[0]}` is a ghost atom. Remove it", atom)
    return source.element(stated["element"].words[-1].strip("\"'") if "element" in stated else atom.words[0], atom)


def _is_true(row: Row) -> bool:
    return len(row.words) == 1 or row.words[1].lower().strip(".") in ("t", "true", "yes", "y", "on", "1")
