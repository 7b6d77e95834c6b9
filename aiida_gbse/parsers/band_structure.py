"""From the file of a band structure to its node, and to AiiDA's own types, which other plugins and `verdi` read."""

from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm

from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.bands.spin import SPIN_DEGENERACY
from aiida_gbse.data import BandStructureData
from aiida_gbse.engine.band_structure.file import BandCurves
from aiida_gbse.parsers.gbse import ReportParser
from aiida_gbse.runtime.hdf5 import Header
from aiida_gbse.units import BOHR_ANGSTROM

# AiiDA wants three lattice vectors. The length of one that is not periodic has no effect.
_VACUUM_ANGSTROM = 20.0
_DOS_NAMES = {
    "states_per_ev": ("dos", "states/eV"),
    "states_below": ("integrated_dos", "states"),
    "up_states_per_ev": ("dos_up", "states/eV"),
}


class BandStructureParser(ReportParser):
    """Stores the file, and its bands and density of states as a BandsData and an XyData."""

    def _make_node(self, header: Header, folder: Path, report: dict[str, Any]) -> orm.Data:
        path = folder / f"{header.kind}.h5"
        curves = BandStructure.load(path).curves
        self.out("bands", _bands_data(curves, header.summary["occupied_bands"]))
        self.out("dos", _dos_data(curves))
        return BandStructureData.from_file(path)


def _bands_data(curves: BandCurves, occupied: int) -> orm.BandsData:
    """Bands that are lost to linear dependence anywhere on the path are left out, as AiiDA's plots take no NaN.

    The bands of a magnet, and spinors, hold one electron each. The array `spin` then has their ⟨σ⟩ along the axis.
    """
    lattice_dx, dimension, path = curves.crystal.lattice_dx, curves.crystal.dimension, curves.path
    cell_xx = np.vstack([BOHR_ANGSTROM * lattice_dx, _VACUUM_ANGSTROM * np.eye(3)[dimension:]])
    energy_pn = curves.energy_pn[:, is_whole_n := ~np.isnan(curves.energy_pn).any(axis=0)]
    occupation_pn = np.zeros_like(energy_pn)
    occupation_pn[:, :occupied] = SPIN_DEGENERACY if curves.spin_pn is None else 1
    node = orm.BandsData()
    node.set_cell(cell_xx, [axis < dimension for axis in range(3)])
    node.set_kpoints(np.pad(path.momentum_pd, ((0, 0), (0, 3 - dimension))))
    node.labels = [(p, "GAMMA" if label == "G" else label) for p, label in enumerate(path.labels) if label]
    node.set_bands(energy_pn, units="eV", occupations=occupation_pn)
    if curves.spin_pn is not None:
        node.set_array("spin", curves.spin_pn[:, is_whole_n])
    return node


def _dos_data(curves: BandCurves) -> orm.XyData:
    node, columns = orm.XyData(), curves.density_of_states()
    node.set_x(columns.pop("energy_ev"), "energy", "eV")
    names, units = zip(*(_DOS_NAMES[column] for column in columns), strict=True)
    node.set_y(list(columns.values()), list(names), list(units))
    return node
