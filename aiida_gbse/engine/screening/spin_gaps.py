"""What the spin adds to a run's gaps: those of spinor bands, or those within each spin of a collinear magnet."""

from dataclasses import dataclass, field
from typing import Self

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
    """The `scissor` of the bands, the `edges` of spinors with their `axis`, and a collinear magnet's direct gaps within
    each spin that has electrons. All are in hartree, and the gaps lack the scissor."""

    scissor: float
    edges: BandEdges | None = None
    axis: Axis | None = None
    by_spin: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, energies: BandEnergies, settings: ScreeningInput | BandStructureInput, scalar_scissor: float) -> Self:
        """Return the gaps. With spinors, `settings.gap` needs another scissor than that of the scalar bands."""
        if not isinstance(energies, SpinorBands):
            spins = zip(SPINS, energies.spins, strict=True) if energies.spins[1:] else ()
            return cls(scalar_scissor, by_spin={name: search_edges(s).direct_gap for name, s in spins if s.occupied})
        try:
            edges = search_edges(energies)
        except MetalError:
            raise MetalError(
                f"Spin-orbit coupling leaves {energies.mean_field.crystal.formula} a gap of less than "
                f"{SMALLEST_GAP * HARTREE_EV:.2f} eV. Open the gap first, by [quasiparticles] or a hybrid functional: "
                "a scissor acts only after the coupling."
            ) from None
        shift_ev = scissor_ev(settings, edges.direct_gap * HARTREE_EV, edges.indirect_gap * HARTREE_EV)
        return cls(shift_ev / HARTREE_EV, edges, energies.axis)

    def beyond_least(self, spin: str) -> float:
        """Return how far this spin's direct gap is above the other's, or zero."""
        return self.by_spin[spin] - min(self.by_spin.values()) if self.by_spin else 0.0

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
        if (share := abs(shift_ev) / summary["mean_field_direct_gap_ev"]) > _STRONG:
            header.warnings.append(
                f"Spin-orbit coupling moves the direct gap by {shift_ev:+.2f} eV, {share:.0%} of the mean field's. The "
                "screening comes from the bands without it, and so is probably too weak: binding energies and "
                "quasiparticle corrections may be too large."
            )
