"""The kernel stage: all that the electron-hole Hamiltonian H = Δ − D + 2X is made of, in factored form.

The equations are those of García-Blázquez and Palacios (arXiv:2410.19945, Secs. II B and III A). The direct term D
keeps each particle's spin. So a collinear magnet has a `sector` for each spin, which only the exchange X joins. A
closed shell has one, and so have spinors, whose pair densities are summed over their two components.
"""

from dataclasses import dataclass

import h5py
import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.bands.corrections import spin_group
from aiida_gbse.bands.gaps import search_edges
from aiida_gbse.bands.quasiparticles import with_scissor
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.engine.environment.file import Environment
from aiida_gbse.engine.integrals.interface import Integrals
from aiida_gbse.engine.kernel.band_window import window_by_sector
from aiida_gbse.engine.kernel.file import direct_edge_ev
from aiida_gbse.engine.kernel.momenta import Momenta
from aiida_gbse.engine.kernel.sector import MIXING, Sector, SectorResult
from aiida_gbse.engine.kernel.singularity import singularity_of
from aiida_gbse.engine.quasiparticles.file import Quasiparticles
from aiida_gbse.engine.screening.file import Screening
from aiida_gbse.engine.screening.spin_gaps import SpinGaps
from aiida_gbse.errors import AccuracyError, SettingsError
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.runtime import hdf5
from aiida_gbse.runtime.checkpoints import Checkpoints
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import KernelInput
from aiida_gbse.symmetry.irreducible_k import distinct_on_k
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import HARTREE_EV


@dataclass(frozen=True, eq=False)
class KernelResult:
    """The gaps; the scissor plus any environment's shift, in hartree; and each sector with what it found, by its spin.
    The one sector of other runs counts as up."""

    gaps: SpinGaps
    shift: float
    sectors: dict[str, tuple[Sector, SectorResult]]

    @property
    def found(self) -> list[SectorResult]:
        return [found for _, found in self.sectors.values()]


class KernelStage:
    """Computes and writes the kernel, at every momentum that the settings ask for."""

    def __init__(
        self,
        settings: KernelInput,
        integrals: Integrals,
        screening: Screening,
        quasiparticles: Quasiparticles | None = None,
        environment: Environment | None = None,
    ) -> None:
        if settings.spin_orbit and not (settings.tamm_dancoff and screening.integrated):
            raise SettingsError('Spin-orbit coupling needs tamm_dancoff = true and singularity = "integrated".')
        self._settings, self._integrals, self._environment = settings, integrals, environment
        self._screening = environment.around(screening) if environment else screening
        self._quasiparticles, self._corrections = quasiparticles, quasiparticles.corrections if quasiparticles else ()
        self._axis = settings.spin_orbit.axis if settings.spin_orbit else None
        self._energies = band_energies(integrals.mean_field, self._corrections, self._axis)
        self._grid, crystal = screening.stars.grid, integrals.mean_field.crystal
        self._momenta = Momenta.of(settings, crystal, self._grid, self._energies.has_time_reversal)

    def compute(self, checkpoints: Checkpoints, parallel: ParallelContext) -> KernelResult:
        """Save the kernel's arrays as checkpoints, and return where they are."""
        screening, spins, sectors = self._screening, self._energies.spins, {}
        gaps = parallel.on_root(lambda: SpinGaps.of(self._energies, screening.settings, screening.scissor))
        shift = gaps.scissor
        if self._environment:
            self._environment.require_gap(with_scissor(parallel.on_root(lambda: self._indirect_gap(gaps)), shift))
            shift += self._environment.shift
        for name, bands, settings in zip(SPINS, spins, window_by_sector(self._settings, spins), strict=False):
            if bands.occupied:
                given = settings, self._integrals, screening, self._momenta, bands
                sector = Sector(*given, shift, gaps.beyond_least(name))
                sectors[name] = sector, sector.compute(checkpoints.within(name) if spins[1:] else checkpoints, parallel)
        return KernelResult(gaps, shift, sectors)

    def _indirect_gap(self, gaps: SpinGaps) -> float:
        """That of the free-standing sheet, in hartree and with no scissor."""
        if self._quasiparticles and not gaps.edges:
            return self._quasiparticles.header.summary["indirect_gap_ev"] / HARTREE_EV
        return (gaps.edges or search_edges(self._energies)).indirect_gap

    def write(self, result: KernelResult, file: h5py.File, header: hdf5.Header, checkpoints: Checkpoints) -> None:
        """Write what `Kernel.load` reads, and add the window and the error estimates to the header.

        Raises AccuracyError if the compression's error exceeds both ten times the tolerance and 20 meV.
        """
        file["cell_volume_bohr"] = self._integrals.mean_field.crystal.volume
        file["is_symmetric"] = self._is_symmetric()
        (window := self._window_bands(result)).write(file.create_group("bands"))
        for number, (sector, found) in enumerate(result.sectors.values()):
            sector.write(found, spin_group(file, number))
        if self._momenta.path:
            self._momenta.path.write(file.create_group("path"))
            file["path/number"] = self._momenta.number_p
        if self._quasiparticles:
            self._quasiparticles.add_to(header)
            header.warnings.extend(self._quasiparticles.beyond_reach(window))
        result.gaps.add_to(header, self._screening.scissor)
        if self._environment:
            self._environment.add_to(header.summary)
        self._describe_window(result, header)
        self._describe_edge(result, file, header)
        self._describe_errors(result, header)

    def _is_symmetric(self) -> bool:
        """Return whether the screened terms are a closed shell's, and were made with every operation of the crystal."""
        mean_field, screening = self._integrals.mean_field, self._screening
        has_all = len(screening.stars.operations) == len(distinct_on_k(space_group(mean_field.basis)))
        return has_all and screening.settings.symmetry and screening.integrated and not mean_field.is_magnet

    def _window_bands(self, result: KernelResult) -> WindowBands:
        """Return the bands of the first momentum, as the result's wavefunctions refer to them."""
        first = {name: found.transitions[0] for name, (_, found) in result.sectors.items()}
        sides, up_bands = (
            [{name: t.bands(side) for name, t in first.items()} for side in ("valence", "conduction")],
            None,
        )
        if is_collinear := len(self._energies.spins) > 1:
            up_bands = first["up"].shape[1:] if "up" in first else (0, 0)
        valence, conduction = (_as_spinors(side) if is_collinear else side["up"] for side in sides)
        return WindowBands(
            self._integrals.mean_field,
            self._grid,
            self._momenta.distinct[0].total_d,
            result.shift,
            valence,
            conduction,
            self._corrections,
            self._axis,
            up_bands,
        )

    def _describe_window(self, result: KernelResult, header: hdf5.Header) -> None:
        windows = [found.window for found in result.found]
        omitted = [window.first_omitted for window in windows if window.first_omitted]
        header.summary.update(
            valence=-(-max(window.valence for window in windows) // self._energies.components),
            conduction=-(-max(window.conduction for window in windows) // self._energies.components),
            transitions=sum(len(self._grid) * window.valence * window.conduction for window in windows),
            momentum=self._momenta.distinct[0].total_d.tolist(),
            tamm_dancoff=self._settings.tamm_dancoff,
            spectrum_complete_below_ev=with_scissor(min(omitted), result.shift) * HARTREE_EV if omitted else None,
        )
        if len(self._energies.spins) > 1:
            counts = ([window.valence, window.conduction] for window in windows)
            header.summary["window_by_spin"] = dict(zip(result.sectors, counts, strict=True))
        header.warnings.extend(dict.fromkeys(warning for window in windows for warning in window.warnings))

    def _describe_edge(self, result: KernelResult, file: h5py.File, header: hdf5.Header) -> None:
        summary, is_zero = header.summary, self._momenta.distinct[0].is_zero
        edge_ev = direct_edge_ev(summary)
        if not is_zero:
            edges = (spin_group(file, number)["continuum_hartree"][()] for number in range(len(result.sectors)))
            edge_ev = float(min(edges)) * HARTREE_EV
        summary["continuum_edge_ev"] = edge_ev
        lowest = min(found.transitions[0].energies().min() for found in result.found)
        if (above_ev := lowest * HARTREE_EV - edge_ev) > 0.1:
            header.warnings.append(
                f"The {self._grid} grid misses the band edge: its lowest transition is {above_ev:.2f} eV above the "
                f"{'direct gap' if is_zero else 'gap at this momentum'}. Use a denser grid, or one that holds that "
                "point."
            )
        header.warnings.extend(singularity_of(self._integrals, self._screening).warnings(self._momenta.distinct))

    def _describe_errors(self, result: KernelResult, header: hdf5.Header) -> None:
        """The sectors' terms are blocks of one matrix, whose error is the largest of theirs."""
        direct = [found.terms["direct"] for found in result.found]
        header.summary["interpolation_points"] = [max(len(term.points[side]) for term in direct) for side in (0, 1)]
        errors_ev = {"compression": max(term.error for term in direct) * HARTREE_EV}
        if not self._settings.tamm_dancoff:
            coupling = [found.terms["coupling"] for found in result.found]
            header.summary["coupling_interpolation_points"] = max(len(term.points[0]) for term in coupling)
            errors_ev["coupling"] = MIXING * max(term.error for term in coupling) * HARTREE_EV
        header.summary["error_estimates_ev"].update(errors_ev)
        self._judge(sum(errors_ev.values()), header)

    def _judge(self, error_ev: float, header: hdf5.Header) -> None:
        tolerance = self._settings.tolerance
        message = f"Compressing the kernel may move energies by {1e3 * error_ev:.1f} meV, more than numerics.tolerance."
        if error_ev > max(10 * tolerance, 0.02):
            raise AccuracyError(f"{message} Use fewer bands, or raise the tolerance.")
        if error_ev + self._screening.error_ev > tolerance:
            header.warnings.append(message)


def _as_spinors(by_spin: dict[str, Bands]) -> Bands:
    """Return the bands of spin up, and then those of spin down, as spinors of one component each."""
    c_kMn = [np.kron(np.eye(2)[:, [SPINS.index(name)]], bands.c_kMn) for name, bands in by_spin.items()]
    energy_kn = np.hstack([bands.energy_kn for bands in by_spin.values()])
    return Bands(next(iter(by_spin.values())).k_kd, energy_kn, np.concatenate(c_kMn, axis=2), components=2)
