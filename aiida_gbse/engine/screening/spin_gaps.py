"""What the spin adds to a run's gaps: those of spinor bands, and those within each spin of a magnet."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.gaps import SMALLEST_GAP, BandEdges, search_edges
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.bands.spinors import Axis, SpinorBands
from aiida_gbse.engine.screening.stage import scissor_ev
from aiida_gbse.errors import MetalError
from aiida_gbse.runtime.hdf5 import Header
from aiida_gbse.settings import BandStructureInput, ScreeningInput
from aiida_gbse.units import HARTREE_EV

# Of the mean field's direct gap: a larger shift by the coupling is one that the scalar screening should have felt.
_STRONG = 0.25


@dataclass(frozen=True)
class SpinGaps:
    """The `scissor` of the bands, the `edges` of spinors with their `axis`, and a magnet's direct gaps within each spin
    that has electrons. `at_edges` are the spinors' valence top and conduction bottom. All are in hartree, and lack the
    scissor."""

    scissor: float
    edges: BandEdges | None = None
    axis: Axis | None = None
    by_spin: dict[str, float] = field(default_factory=dict)
    at_edges: tuple[float, ...] = ()

    @classmethod
    def of(cls, energies: BandEnergies, settings: ScreeningInput | BandStructureInput, scalar_scissor: float) -> Self:
        """Return the gaps. With spinors, `settings.gap` needs another scissor than that of the scalar bands."""
        scalar = energies.scalar if isinstance(energies, SpinorBands) else energies
        spins = zip(SPINS, scalar.spins, strict=True) if scalar.spins[1:] else ()
        by_spin = {name: search_edges(bands) for name, bands in spins if bands.occupied}
        if not isinstance(energies, SpinorBands):
            return cls(scalar_scissor, by_spin={name: own.direct_gap for name, own in by_spin.items()})
        try:
            edges = search_edges(energies)
        except MetalError:
            raise MetalError(
                f"Spin-orbit coupling leaves {energies.mean_field.crystal.formula} a gap of less than "
                f"{SMALLEST_GAP * HARTREE_EV:.2f} eV. Open the gap first, by [quasiparticles] or a hybrid functional: "
                "a scissor acts only after the coupling."
            ) from None
        shift_ev = scissor_ev(settings, edges.direct_gap * HARTREE_EV, edges.indirect_gap * HARTREE_EV)
        # The coupling seldom moves a spin's gap to another valley. Without time reversal, k and −k differ.
        like_spins = {
            name: energies.like_spin_gap(np.array([edges.direct_k, *own.direct_k @ scalar.rotations_odd]), sign)
            for name, sign in zip(SPINS, (1, -1), strict=True)
            if (own := by_spin.get(name))
        }
        top_n, bottom_n = energies.at(np.array([edges.valence_k, edges.conduction_k]))
        at_edges = float(top_n[energies.occupied - 1]), float(bottom_n[energies.occupied])
        return cls(shift_ev / HARTREE_EV, edges, energies.axis, like_spins, at_edges)

    def beyond_least(self, spin: str) -> float:
        """Return how far this spin's direct gap is above the other's. It is zero unless each spin has a sector."""
        return self.by_spin[spin] - min(self.by_spin.values()) if self.by_spin and not self.axis else 0.0

    def add_to(self, header: Header, scalar_scissor: float) -> None:
        """Complete a header that has the scalar bands' gaps, with `scalar_scissor` in them."""
        summary = header.summary

        def in_ev(gap: float) -> float:
            return with_scissor(gap, self.scissor) * HARTREE_EV

        if self.by_spin:
            summary["direct_gap_by_spin_ev"] = {name: in_ev(gap) for name, gap in self.by_spin.items()}
        if not (self.edges and self.axis):
            return
        scalar_ev = {key: summary[key] - scalar_scissor * HARTREE_EV for key in ("direct_gap_ev", "indirect_gap_ev")}
        for key, gap_ev in scalar_ev.items():
            summary.setdefault(f"mean_field_{key}", gap_ev)
        shift_ev = self.edges.direct_gap * HARTREE_EV - scalar_ev["direct_gap_ev"]
        summary.update(
            spin_orbit=True,
            spin_axis=list(self.axis),
            spin_orbit_shift_ev=shift_ev,
            scissor_ev=self.scissor * HARTREE_EV,
            direct_gap_ev=in_ev(self.edges.direct_gap),
            indirect_gap_ev=in_ev(self.edges.indirect_gap),
            direct_gap_k=list(self.edges.direct_k),
        )
        for key, energy in zip(("valence_edge_ev", "conduction_edge_ev"), self.at_edges, strict=True):
            if key in summary:
                summary[key] = energy * HARTREE_EV
        if (share := abs(shift_ev) / summary["mean_field_direct_gap_ev"]) > _STRONG:
            header.warnings.append(
                f"Spin-orbit coupling moves the direct gap by {shift_ev:+.2f} eV, {share:.0%} of the mean field's. The "
                "screening comes from the bands without it, and so is probably too weak: binding energies and "
                "quasiparticle corrections may be too large."
            )
