"""From a user's structure to a `Cell`: its periodic directions, a standard orientation, and exact symmetry.

Most formats put a sheet or a chain in a 3D box. Unless the structure or the settings say which axes are periodic, an
axis counts as vacuum where an empty slab more than 7 Å wide crosses it.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_gbse import limits
from aiida_gbse.errors import StructureError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.lattice.cell import Cell, fractional, less_whole_cells
from aiida_gbse.meanfield.inputs.crystal_geometry import read_crystal_geometry
from aiida_gbse.meanfield.inputs.moments import REMARKS_KEY, collinear_moments, moments_of
from aiida_gbse.meanfield.inputs.rounding import without_rounding
from aiida_gbse.meanfield.inputs.structure_files import format_of, read_atoms
from aiida_gbse.symmetry.symmetrize_cell import in_simplest_cell, symmetrised, widest_along_y
from aiida_gbse.text import read_text
from aiida_gbse.units import BOHR_ANGSTROM

_log = logging.getLogger("aiida_gbse")

# Empty slabs, in Å. The layers of van der Waals crystals are up to about 4 Å apart.
_LEAST_VACUUM, _PLAIN_VACUUM = 4.5, 7.0
_KINDS = {1: "an isolated chain", 2: "an isolated sheet", 3: "a bulk crystal"}
_CLOSEST_ATOMS = 0.5
_NOTICEABLE_MOVE = 2e-4
_SYMMETRY_TOLERANCE = 5e-3
"""How far apart, in bohr, fractional coordinates of four decimals can put two equivalent atoms."""
_DIMENSION_KEY = "gbse_dimension"


def read_structure(path: str | Path, dimension: int | None = None) -> Atoms:
    """The last structure in a file of any format. Its `pbc` says which directions are periodic."""
    path = Path(path)
    if format_of(read_text(path, "structure file")) is None and (atoms := read_crystal_geometry(path)) is not None:
        if dimension not in (None, atoms.pbc.sum()):
            raise StructureError(
                f"{path} is periodic in {atoms.pbc.sum()} directions, not {dimension}. Remove `dimension`."
            )
        return _with_periodicity(atoms, int(atoms.pbc.sum()))
    atoms, notes = read_atoms(path)
    atoms.info[REMARKS_KEY] = [*atoms.info.get(REMARKS_KEY, ()), *notes]
    # The rounding is undone here, so that a StructureData, and the hash of its jobs, are those of the right crystal.
    return _unrounded(_with_periodicity(atoms, dimension))


def assumptions(atoms: Atoms) -> tuple[str, ...]:
    """Notes on what `read_structure` assumed. AiiDA's StructureData does not keep them."""
    return tuple(atoms.info[REMARKS_KEY])


def to_crystal(atoms: Atoms, dimension: int | None = None) -> Cell:
    """The `Cell` with exact symmetry.

    A sheet is centred on the xy plane, and a chain on the x axis. Changes are logged.
    """
    crystal, changes = crystal_with_warnings(atoms, dimension)
    for change in changes:
        _log.warning(change)
    return crystal


def crystal_for_scf(
    atoms: Atoms, dimension: int | None = None, keep_cell: bool | None = None
) -> tuple[Cell, tuple[str, ...]]:
    """The primitive `Cell`, unless `keep_cell`, and notes on what was changed.

    A larger cell folds the bands, and can make an indirect gap look direct. A magnet's primitive cell is that of its
    order: apply the settings with `with_moments` first.
    """
    collinear_moments(atoms)
    given, changes = crystal_with_warnings(atoms, dimension)
    if keep_cell or (crystal := in_simplest_cell(given)) is given:
        return given, changes
    cells = len(given.symbols) // len(crystal.symbols)
    vectors = ", ".join(map(str, ((crystal.lattice_dx * BOHR_ANGSTROM).round(4) + 0.0).tolist()))
    return crystal, (
        *changes,
        f"The cell {f'holds {cells} primitive cells' if cells > 1 else 'is skewed'}, and was replaced by that with the "
        f"vectors {vectors} Å. The k grids, momenta and counts of bands refer to it. To prevent this, set "
        "mean_field.keep_cell = true.",
    )


def crystal_with_warnings(atoms: Atoms, dimension: int | None = None) -> tuple[Cell, tuple[str, ...]]:
    """The `Cell` of `to_crystal`, and notes on what was changed or assumed.

    The geometry is made exact without regard to the magnetic moments, whose group is a subgroup of its own. The cell
    has them if they are collinear.
    """
    atoms = _unrounded(_with_periodicity(atoms, dimension))
    given = _as_cell(atoms)[0]
    crystal = symmetrised(Basis.on_atoms(given, [()] * len(atoms)), _SYMMETRY_TOLERANCE)
    moves_nx = np.vstack([crystal.positions_ax - given.positions_ax, crystal.lattice_dx - given.lattice_dx])
    changes = assumptions(atoms)
    if (moved := np.linalg.norm(moves_nx, axis=1).max() * BOHR_ANGSTROM) > _NOTICEABLE_MOVE:
        changes += (f"Atoms and lattice vectors were moved by up to {moved:.4f} Å to make the symmetry exact.",)
    crystal = replace(crystal, moments=moments_of(atoms) or ())
    return (widest_along_y(crystal) if crystal.dimension == 1 else crystal), changes


def _as_cell(atoms: Atoms) -> tuple[Cell, np.ndarray]:
    """The geometry as it is, in the standard orientation, and that orientation's axes as rows [x, x]."""
    if atoms.pbc.all():
        lattice_dx, positions_ax, frame_xx = atoms.cell.array, atoms.positions, np.eye(3)
    else:
        lattice_dx, positions_ax, frame_xx = (_flat_sheet if atoms.pbc.sum() == 2 else _straight_chain)(atoms)
    given = Cell(lattice_dx / BOHR_ANGSTROM, tuple(atoms.get_chemical_symbols()), positions_ax / BOHR_ANGSTROM)
    far_ax = np.trunc(fractional(given, given.positions_ax)) @ given.lattice_dx
    given = Cell(given.lattice_dx, given.symbols, given.positions_ax - far_ax)
    _refuse_overlapping_atoms(given)
    return given, frame_xx


def _unrounded(atoms: Atoms) -> Atoms:
    """The atoms with any symmetry that their few decimals have lost."""
    exact, notes = without_rounding(atoms, *_as_cell(atoms), _SYMMETRY_TOLERANCE)
    exact.info[REMARKS_KEY] = [*assumptions(atoms), *notes]
    return exact


def _with_periodicity(atoms: Atoms, dimension: int | None) -> Atoms:
    """A copy whose `pbc` is true along the periodic axes. The choice is recorded, so that it is made only once."""
    _refuse_bad_sites(atoms)
    atoms = atoms.copy()
    notes, marked = list(atoms.info.get(REMARKS_KEY, ())), int(atoms.pbc.sum())
    if dimension is None and atoms.info.get(_DIMENSION_KEY) == marked:
        dimension = marked
    if (marked if dimension is None else dimension) not in _KINDS:
        raise StructureError(
            "The structure is periodic in 0 directions, so it is a molecule. Only chains, sheets and bulk crystals are "
            "supported: give it a cell, and set `dimension` if its file cannot say."
        )
    given_d = atoms.cell.lengths() > 0
    if dimension == 3:
        atoms.pbc = True
    elif marked == 3 or dimension not in (None, marked) or not given_d[atoms.pbc].all():
        atoms.pbc = given_d
        _refuse_flat_cell(atoms, dimension or 1)
        if given_d.sum() > (dimension or 2):
            notes += _find_vacuum(atoms, dimension)
    _refuse_flat_cell(atoms, 1)
    atoms.info.update({_DIMENSION_KEY: int(atoms.pbc.sum()), REMARKS_KEY: list(dict.fromkeys(notes))})
    return atoms


def _find_vacuum(atoms: Atoms, dimension: int | None) -> list[str]:
    """Switch `pbc` off along the axes that hold vacuum, if any, and say what was assumed."""
    width_d = np.array([_empty_slab(atoms, axis)[0] if atoms.pbc[axis] else np.inf for axis in range(3)])
    axes = np.argsort(-width_d, kind="stable")
    plain = 3 - int(np.sum(width_d > _PLAIN_VACUUM))

    def finding(*some: int) -> str:
        return " and ".join(f"{width_d[axis]:.1f} Å of empty space along lattice vector {axis + 1}" for axis in some)

    if plain == 0:
        raise StructureError(
            "The structure has vacuum along every axis, so it is a molecule. If it is a chain or a sheet after all, "
            "mark its periodic axes with `pbc` in its file; if a bulk crystal, set dimension = 3."
        )
    if dimension is not None and plain < dimension:
        raise StructureError(
            "The structure has vacuum along two axes, so it is a chain. Set dimension = 1, or 3 for a bulk crystal."
        )
    empty = axes[: 3 - (dimension or plain)]
    if dimension is not None and width_d[empty[-1]] < _LEAST_VACUUM:
        raise StructureError(
            f"dimension = {dimension} needs vacuum along {('two axes', 'one axis')[dimension - 1]}, but there is only "
            f"{finding(empty[-1])}. Add some, or set dimension = {dimension + 1}."
        )
    atoms.pbc[empty] = False
    doubtful = [axis for axis in range(3) if width_d[axis] >= _LEAST_VACUUM]
    if dimension is not None or not doubtful:
        return []
    other = 3 if len(doubtful) == len(empty) else max(3 - len(doubtful), 1)
    return [
        f"The structure has {finding(*doubtful)} and was taken as {_KINDS[plain]}. Set dimension = {other} if that is "
        "wrong."
    ]


def _empty_slab(atoms: Atoms, axis: int) -> tuple[float, np.ndarray]:
    """The widest slab without atoms across an axis, in Å, and the steps along it that gather the atoms on one side."""
    normal_x = np.linalg.inv(atoms.cell.complete())[:, axis]
    height_a = atoms.positions @ normal_x
    ordered_a = np.sort(height_a % 1)
    gap_a = np.diff(ordered_a, append=ordered_a[0] + 1)
    middle = ordered_a[gap_a.argmax()] + gap_a.max() / 2
    return float(gap_a.max() / np.linalg.norm(normal_x)), -np.floor(height_a - middle)


def _made_whole(atoms: Atoms) -> np.ndarray:
    """The positions of a sheet or a chain, gathered on one side where it straddles the edge of its box."""
    positions_ax = atoms.positions
    has_box = abs(np.linalg.det(atoms.cell.complete())) > 1e-6
    for axis in np.flatnonzero(~atoms.pbc & (atoms.cell.lengths() > 0) & has_box).tolist():
        width, steps_a = _empty_slab(atoms, axis)
        if width > _LEAST_VACUUM:
            positions_ax = positions_ax + np.outer(steps_a - steps_a[0], atoms.cell[axis])
    return positions_ax


def _flat_sheet(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sheet's two lattice vectors and positions in Å (whole, in the xy plane, of mean height zero), and its axes."""
    lattice_dx, positions_ax, frame_xx = atoms.cell.array[atoms.pbc], _made_whole(atoms), np.eye(3)
    if abs(lattice_dx[:, 2]).max() > 1e-10:
        normal_x = np.cross(*lattice_dx)
        frame_xx = np.array([lattice_dx[0], np.cross(normal_x, lattice_dx[0]), normal_x])
        frame_xx /= np.linalg.norm(frame_xx, axis=1, keepdims=True)
        lattice_dx, positions_ax = lattice_dx @ frame_xx.T, positions_ax @ frame_xx.T
    return lattice_dx * [1, 1, 0], positions_ax - [0, 0, positions_ax[:, 2].mean()], frame_xx


def _straight_chain(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A chain's lattice vector and positions in Å (whole, and about the x axis), and its axes."""
    period = float(atoms.cell.lengths()[atoms.pbc][0])
    along_x = atoms.cell.array[atoms.pbc][0] / period
    normal_x = np.cross(along_x, np.eye(3)[(abs(along_x).argmax() + 1) % 3])
    normal_x /= np.linalg.norm(normal_x)
    frame_xx = np.array([along_x, np.cross(normal_x, along_x), normal_x])
    positions_ax = _made_whole(atoms) @ frame_xx.T
    return np.array([[period, 0, 0]]), positions_ax - positions_ax.mean(axis=0) * [0, 1, 1], frame_xx


def _refuse_bad_sites(atoms: Atoms) -> None:
    limits.ATOMS.check(len(atoms), "The structure")
    if not len(atoms) or not atoms.numbers.all():
        raise StructureError("The structure has no atoms, or a site without an element. Give each site one element.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise StructureError("The structure has a coordinate that is not a number. Correct it.")
    listed = atoms.info.get("occupancy")
    shares = [share for site in listed.values() for share in site.values()] if isinstance(listed, dict) else []
    if any(isinstance(x, float | int) and abs(x - 1) > 1e-3 for x in [*shares, *atoms.arrays.get("occupancy", ())]):
        raise StructureError(
            "The structure has partly occupied sites. Give an ordered cell with one atom on each site."
        )


def _refuse_flat_cell(atoms: Atoms, least_vectors: int) -> None:
    lattice_dx = atoms.cell.array[atoms.pbc]
    if len(lattice_dx) < least_vectors or np.linalg.det(lattice_dx @ lattice_dx.T) < 1e-2:
        raise StructureError("The structure's lattice vectors are missing or parallel. Give it a cell, in ångström.")


def _refuse_overlapping_atoms(crystal: Cell) -> None:
    for a in range(1, len(crystal.symbols)):
        apart_bx = less_whole_cells(crystal, crystal.positions_ax[:a] - crystal.positions_ax[a])
        distance_b = np.linalg.norm(apart_bx, axis=1) * BOHR_ANGSTROM
        if distance_b[b := int(distance_b.argmin())] < _CLOSEST_ATOMS:
            raise StructureError(
                f"Atoms {b + 1} ({crystal.symbols[b]}) and {a + 1} ({crystal.symbols[a]}) overlap: they are "
                f"{distance_b[b]:.2f} Å apart. Remove the duplicate, or check the units."
            )
