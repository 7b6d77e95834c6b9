"""The electron about a fixed hole, with the atoms."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from aiida_gbse.analysis.density import Density
from aiida_gbse.analysis.levels import Level
from aiida_gbse.analysis.plots.canvas import Canvas, styled_for_files
from aiida_gbse.analysis.plots.picture import BLUE, COLUMN, GREEN, PAGE, PLANES, PURPLE, SKY, VERMILION, Picture
from aiida_gbse.bands.spin import MIXED
from aiida_gbse.units import BOHR_ANGSTROM

_PIXELS = {1: 600, 2: 280, 3: 160}
_ELEMENT_COLOURS = ("white", BLUE, GREEN, SKY, PURPLE, "0.4")
_SHADES = LinearSegmentedColormap.from_list("density", ["white", "#f6cf7e", VERMILION, "#4a1500"])
# More atoms than this would hide the density.
_MOST_ATOMS = 900


@styled_for_files
def density_picture(density: Density, level: Level, title: str, *, canvas: Canvas | None = None) -> Picture:
    """The density integrated along the line of sight, in 1/Å²: two views of a chain, one of a sheet, three in bulk."""
    dimension = density.crystal.dimension
    planes = PLANES[: {1: 2, 2: 1, 3: 3}[dimension]]
    axis_xi, values = _on_cartesian_grid(density)
    images = [values.sum(axis=3 - a - b) * np.diff(axis_xi[3 - a - b])[0] for a, b in planes]
    height = {1: 1.3 + 2 * min(2.5, 6 * np.ptp(axis_xi[1]) / np.ptp(axis_xi[0])), 2: 3.2, 3: 2.6}[dimension]
    canvas, (rows_of_panels, across) = canvas or Canvas(), (2, 1) if dimension == 1 else (1, len(planes))
    panels = canvas.open("a density", (COLUMN if dimension == 2 else PAGE, height), rows_of_panels, across)
    atoms, norm = density.atoms(), PowerNorm(0.5, 0, max(image.max() for image in images))
    atoms.translate(-density.hole_x * BOHR_ANGSTROM)
    for axes, (a, b), image in zip(panels, planes, images, strict=True):
        extent: Any = [
            end for x in (a, b) for end in axis_xi[x][[0, -1]] + np.diff(axis_xi[x])[0] * np.array([-0.5, 0.5])
        ]
        drawn = axes.imshow(image.T, _SHADES, norm, origin="lower", extent=extent, interpolation="bilinear")
        _draw_atoms(axes, atoms, (a, b), density)
        axes.plot(0, 0, "x", color="black", markersize=5, markeredgewidth=1.1, zorder=5, label="hole")
        axes.set(xlim=extent[:2], ylim=extent[2:], xlabel=f"{'xyz'[a]} (Å)", ylabel=f"{'xyz'[b]} (Å)")
    for axes in panels:
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    canvas.figure.colorbar(drawn, ax=panels, label="Electron density (Å⁻²)", shrink=0.8, aspect=22, pad=0.02)
    canvas.legend(title, panels[0].get_legend_handles_labels()[0], ncols=7, handletextpad=0.1)
    canvas.title(f"{title}: {level.name}, {level.energy_ev:.3f} eV", above_figure=True)

    rows = [
        (np.full(image.size, "xyz"[a] + "xyz"[b]), *np.meshgrid(axis_xi[a], axis_xi[b], indexing="ij"), image)
        for (a, b), image in zip(planes, images, strict=True)
    ]
    names = ("plane", "across_angstrom", "up_angstrom", "density_per_angstrom2")
    columns = {
        name: np.concatenate(parts, axis=None) for name, parts in zip(names, zip(*rows, strict=True), strict=True)
    }
    place = ", ".join(f"{x:.2f}" for x in (density.hole_x * BOHR_ANGSTROM).round(2) + 0.0)
    spins = ", over the spins" * (level.spin == MIXED)
    caption = (
        f"The electron's density in {level.name}, summed over its degenerate states{spins} and along the line of "
        f"sight, for a hole at ({place}) Å. Distances are from the hole, and the colours go as the density's square "
        "root."
    )
    return Picture(canvas.figure, columns, caption)


def _on_cartesian_grid(density: Density) -> tuple[list[np.ndarray], np.ndarray]:
    """Coordinates from the hole along each axis, in Å, and the density there in 1/Å³."""
    dimension, shape = density.crystal.dimension, density.values.shape
    axis_xi = [np.linspace(-density.reach, density.reach, _PIXELS[dimension])] * dimension
    for x in range(dimension, 3):
        axis_xi.append(density.origin_x[x] - density.hole_x[x] + density.steps_3x[x, x] * np.arange(shape[x]))
    to_steps_x3, planes = np.linalg.inv(density.steps_3x), []
    for first in axis_xi[0]:
        points_bcx = np.stack(np.broadcast_arrays(first, axis_xi[1][:, None], axis_xi[2]), axis=-1)
        where_bc3 = (points_bcx + density.hole_x - density.origin_x) @ to_steps_x3
        planes.append(map_coordinates(density.values, np.moveaxis(where_bc3, -1, 0), order=1, mode="grid-constant"))
    return [axis_i * BOHR_ANGSTROM for axis_i in axis_xi], np.array(planes) / BOHR_ANGSTROM**3


def _draw_atoms(axes: Axes, atoms: Atoms, plane: tuple[int, int], density: Density) -> None:
    """The atoms nearest to the hole, and for a chain or a sheet their bonds."""
    atoms = atoms[np.argsort(np.linalg.norm(atoms.positions, axis=1))]
    distance_a = np.linalg.norm(atoms.positions, axis=1)
    reach = density.reach * BOHR_ANGSTROM
    limit = distance_a[_MOST_ATOMS] - 1e-3 if len(atoms) > _MOST_ATOMS else np.inf
    atoms = atoms[distance_a <= (limit if density.crystal.dimension < 3 else min(limit, reach))]
    if density.crystal.dimension < 3:
        radius_a = covalent_radii[atoms.numbers]
        pairs_b2 = KDTree(atoms.positions).query_pairs(2.4 * radius_a.max(initial=0), output_type="ndarray")
        length_b = np.linalg.norm(np.diff(atoms.positions[pairs_b2], axis=1)[:, 0], axis=1)
        bonds_b2 = pairs_b2[length_b < 1.2 * radius_a[pairs_b2].sum(axis=1)]
        axes.add_collection(LineCollection(list(atoms.positions[bonds_b2][:, :, plane]), colors="0.45", linewidths=0.3))
    size = np.clip(20 * (1 + (density.crystal.dimension == 1)) / reach, 1.8, 3.5)
    for n, symbol in enumerate(sorted(set(density.crystal.nuclei.symbols))):
        at_ad = np.unique(atoms.positions[atoms.symbols == symbol][:, plane].round(3), axis=0)
        colour = _ELEMENT_COLOURS[n % len(_ELEMENT_COLOURS)]
        axes.plot(
            *at_ad.T, "o", markersize=size, color=colour, markeredgecolor="0.2", markeredgewidth=0.25, label=symbol
        )
