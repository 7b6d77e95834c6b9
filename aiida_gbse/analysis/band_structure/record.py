"""A finished band structure, from its file or its folder, and the content of bands.json."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from aiida_gbse.analysis import result_remarks
from aiida_gbse.analysis.mean_field_facts import mean_field_figures
from aiida_gbse.analysis.subject import EXCITONS_FILE, read_record
from aiida_gbse.analysis.zone import BrillouinZone
from aiida_gbse.bands.gaps import search_shape
from aiida_gbse.engine.band_structure.file import BandCurves
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime import hdf5

KIND = "band_structure"
BANDS_FILE, BANDS_RECORD = f"{KIND}.h5", "bands.json"
# A k has the name of a point or a line if it is nearer to it than this share of a step of the search's grid.
_NEARER = 16


@dataclass(frozen=True, eq=False)
class BandStructure:
    """The content of a band structure's file. `known` has the keys of its record that the file cannot tell."""

    curves: BandCurves
    header: hdf5.Header
    known: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path, **known: Any) -> Self:
        with hdf5.open_file(path, KIND) as (file, header):
            return cls(BandCurves.read(file), header, known)

    @property
    def title(self) -> str:
        return self.known.get("label") or self.header.summary["formula"]

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The file's summary, with the names of the places of the gaps: a point ("G"), a line ("G–X") or "near K"."""
        summary, crystal = self.header.summary, self.curves.crystal
        zone = BrillouinZone(crystal, KGrid(tuple(_NEARER * search_shape(crystal))))
        names = {
            f"{place}_point": zone.name(np.array(summary[f"{place}_k"]) @ crystal.reciprocal_dx).replace("Γ", "G")
            for place in ("direct_gap", "valence_top", "conduction_bottom")
        }
        return summary | mean_field_figures(summary) | names

    def path_columns(self) -> dict[str, Any]:
        """Return the columns of bands.csv. The bands are numbered from 1, and the labels are ASE's."""
        path = self.curves.path
        columns: dict[str, Any] = {"distance_per_angstrom": path.distance_p, "label": path.labels}
        columns |= {f"k{d + 1}_fractional": k_p for d, k_p in enumerate(path.momentum_pd.T)}
        for prefix, energy_pn in (
            ("", self.curves.energy_pn),
            ("mean_field_", self.curves.mean_field_pn),
        ):
            if energy_pn is not None:
                columns |= {f"{prefix}band{n + 1}_ev": energy_p for n, energy_p in enumerate(energy_pn.T)}
        if self.curves.spin_pn is not None:
            columns |= {f"band{n + 1}_spin": spin_p for n, spin_p in enumerate(self.curves.spin_pn.T)}
        return columns

    def record(self) -> dict[str, Any]:
        """Return the content of bands.json."""
        remarks = result_remarks.of_header(self.header.summary, self.header.warnings, KIND)
        record = {"label": "", **self.figures, **remarks.as_dict(), "identity": self.header.identity, **self.known}
        return record | {"wall_time_s": sum(record["timings_s"].values())}


def is_band_structure(path: Path) -> bool:
    """Whether a path means a band structure. A folder that also holds excitons means those."""
    if path.is_dir():
        return (path / BANDS_FILE).is_file() and not (path / EXCITONS_FILE).exists()
    return path.name == BANDS_RECORD or (h5py.is_hdf5(path) and hdf5.read_header(path).kind == KIND)


def band_structure_at(path: Path) -> BandStructure:
    """Return the band structure of a folder, of its bands.json, or of any file of that stage."""
    folder = path if path.is_dir() else path.parent
    file = folder / BANDS_FILE if path.is_dir() or path.name == BANDS_RECORD else path
    loaded = BandStructure.load(file)
    record = read_record(folder / BANDS_RECORD) if file.name == BANDS_FILE else {}
    # The stage, if run by hand, leaves the record of an earlier result behind.
    return replace(loaded, known=record) if record.get("identity") == loaded.header.identity else loaded
