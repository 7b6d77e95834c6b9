"""The quasiparticle file, as the later stages read it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from aiida_gbse.bands.corrections import Corrections, read_corrections
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.errors import ParentError, SettingsError
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.runtime import hdf5
from aiida_gbse.units import HARTREE_EV

_NOTABLY_EV = 2.0
# What a later stage's summary takes over, beside the keys that begin with "quasiparticle_".
_CARRIED = (
    *("direct_gap_ev", "indirect_gap_ev", "direct_gap_k", "mean_field_direct_gap_ev", "mean_field_indirect_gap_ev"),
    *("valence_edge_ev", "conduction_edge_ev", "band_edge_error_ev"),
)


@dataclass(frozen=True, eq=False)
class Quasiparticles:
    """The corrections of each spin, and the header of their file."""

    corrections: tuple[Corrections, ...]
    header: hdf5.Header

    @classmethod
    def load(cls, path: Path, mean_field: MeanField, identity: str, has_scissor: bool) -> Self:
        """Return the file's contents, which must be of the mean field with this identity. A scissor is refused."""
        if has_scissor:
            raise SettingsError(
                "Quasiparticle corrections and excitons.scissor or excitons.gap both set the gap: use one."
            )
        with hdf5.open_file(path, "quasiparticles") as (file, header):
            if header.parents["mean_field"] != identity:
                raise ParentError(
                    f"{path} was computed from another mean field. Give the files of one run, or run the "
                    "quasiparticles stage again."
                )
            return cls(read_corrections(file, mean_field), header)

    def beyond_reach(self, window: WindowBands) -> list[str]:
        """Return a warning if the excitons' bands go well beyond the states whose corrections are known."""
        # Only spinors have the corrections in their energies.
        ranges = [own.known_range(corrected=window.spin_axis is not None) for own in self.corrections]
        lowest, highest = np.min(ranges), np.max(ranges)
        beyond = max(lowest - window.valence.energy_kn.min(), window.conduction.energy_kn.max() - highest)
        if beyond * HARTREE_EV < _NOTABLY_EV:
            return []
        return [
            f"The excitons' bands reach {beyond * HARTREE_EV:.0f} eV beyond the states that have quasiparticle "
            "corrections of their own. They take only the trend with the energy, so the high end of the spectrum is "
            "less certain."
        ]

    def add_to(self, header: hdf5.Header) -> None:
        """Give a header that descends from another parent the corrected gaps, and this stage's warnings and time."""
        own = self.header.summary
        header.summary.update({key: own[key] for key in own if key in _CARRIED or key.startswith("quasiparticle_")})
        header.summary["timings_s"] = own["timings_s"] | header.summary.get("timings_s", {})
        header.warnings.extend(one for one in self.header.warnings if one not in header.warnings)
