"""The arrays of a band structure, and their place in its HDF5 file. Its single figures are in the header."""

from dataclasses import dataclass
from typing import Any, Self

import h5py
import numpy as np

from aiida_gbse.lattice.cell import Cell
from aiida_gbse.lattice.kpath import ZonePath

_OPTIONAL = {"mean_field_energy_ev": "mean_field_pn", "spin": "spin_pn", "up_states_below": "up_below_e"}


@dataclass(frozen=True, eq=False)
class BandCurves:
    """Energies are in eV above the valence top, with all corrections. `crystal` has the atoms, and no floating sites.

    `energy_pn` has every band at each point of the path, with NaN where one is lost to linear dependence.
    `states_below_e` counts the states per cell, spin included, below each of the evenly spaced energies `limit_e`.
    With quasiparticles, `mean_field_pn` has the mean field's bands too, above their own valence top.

    A magnet's bands, and spinors, hold one electron each. `spin_pn` is then their ⟨σ⟩ along the spin axis, and a
    collinear magnet has `up_below_e`, the part of the states with spin up.
    """

    crystal: Cell
    path: ZonePath
    energy_pn: np.ndarray
    limit_e: np.ndarray
    states_below_e: np.ndarray
    mean_field_pn: np.ndarray | None = None
    spin_pn: np.ndarray | None = None
    up_below_e: np.ndarray | None = None

    def density_of_states(self) -> dict[str, np.ndarray]:
        """Return, for each interval: its middle, its mean density per cell, and the states below its upper end."""
        up = {} if self.up_below_e is None else {"up_states_per_ev": np.diff(self.up_below_e) / np.diff(self.limit_e)}
        return {
            "energy_ev": (self.limit_e[1:] + self.limit_e[:-1]) / 2,
            "states_per_ev": np.diff(self.states_below_e) / np.diff(self.limit_e),
            "states_below": self.states_below_e[1:],
            **up,
        }

    def write(self, file: h5py.File) -> None:
        crystal = self.crystal
        file.update(lattice_bohr=crystal.lattice_dx, positions_bohr=crystal.positions_ax, symbols=list(crystal.symbols))
        self.path.write(file.create_group("path"))
        file.update(energy_ev=self.energy_pn, dos_limits_ev=self.limit_e, states_below=self.states_below_e)
        file.update({name: array for name, field in _OPTIONAL.items() if (array := getattr(self, field)) is not None})

    @classmethod
    def read(cls, file: h5py.File) -> Self:
        crystal = Cell(file["lattice_bohr"][()], tuple(file["symbols"].asstr()[()]), file["positions_bohr"][()])
        names = ("energy_ev", "dos_limits_ev", "states_below", *_OPTIONAL)
        arrays: list[Any] = [file[name][()] if name in file else None for name in names]
        return cls(crystal, ZonePath.read_from(file["path"]), *arrays)
