"""The kernel file, as the solver reads it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from aiida_gbse.bands.corrections import spin_group
from aiida_gbse.bands.spin import SPIN_DEGENERACY, exchange_weights
from aiida_gbse.engine.kernel.factored_term import FactoredTerm
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.lattice.kpath import ZonePath
from aiida_gbse.runtime import hdf5
from aiida_gbse.units import HARTREE_EV


def group_of(file: h5py.Group, number: int) -> h5py.Group:
    """Return the group of the momentum of this number. That of the first is the sector's own."""
    return file.require_group(f"momenta/{number}") if number else file


@dataclass(frozen=True, eq=False)
class Kernel:
    """The parts of the Hamiltonian at one of a file's momenta, in hartree and bohr.

    Transitions t run over (k, v, c) of each sector in turn, and if the kernel `is_real` arrays over t are in the basis
    of `real_basis`. `energy_t` is Δ = E_c − E_v, and `continuum_edge` is the least such energy over the whole zone. The
    exchange is X = V†V, with V = `exchange_factor_Pt`. `position_xt` is ⟨vk|r|ck⟩, and has no rows at a finite
    momentum. Each of the `sectors` has its direct term, and in the full BSE its coupling, the norm of whose error
    `coupling_error` estimates. A band holds `occupation` electrons. `volume` is that of one cell, or
    its area or length. If it `is_symmetric`, its screened terms are real and have the crystal's whole symmetry.
    """

    source: Path
    grid: KGrid
    volume: float
    momentum_d: np.ndarray
    continuum_edge: float
    energy_t: np.ndarray
    position_xt: np.ndarray
    exchange_factor_Pt: np.ndarray
    sectors: list[list[FactoredTerm]]
    coupling_error: float
    tolerance_ev: float
    occupation: int
    is_symmetric: bool

    @classmethod
    def load(cls, path: Path, number: int = 0) -> Self:
        """Return the kernel at the momentum of this number. Its large arrays are mapped into memory, and not read."""
        with hdf5.open_file(path, "kernel") as (file, header):
            summary, sectors = header.summary, [spin_group(file, spin) for spin in range(1 + ("down" in file))]
            grid, groups = KGrid(tuple(summary["kgrid"])), [group_of(sector, number) for sector in sectors]
            is_zero = "momentum" not in groups[0]
            is_real = is_zero and groups[0]["position_bohr"].dtype.kind == "f"

            def joined(name: str, read: Callable[[h5py.Dataset], np.ndarray] = np.asarray) -> np.ndarray:
                parts = [read(group[name]) for group in groups]
                return np.concatenate(parts, axis=-1) if parts[1:] else parts[0]

            energy_t, edge = joined("transition_energy_hartree"), direct_edge_ev(summary) / HARTREE_EV
            return cls(
                path,
                grid,
                float(file["cell_volume_bohr"][()]),
                np.zeros(len(grid.shape)) if is_zero else groups[0]["momentum"][()],
                edge if is_zero else min(float(group["continuum_hartree"][()]) for group in groups),
                energy_t,
                joined("position_bohr") if is_zero else np.zeros((0, len(energy_t))),
                joined("exchange_factor", hdf5.memory_map),
                [_terms(grid, is_real, *both) for both in zip(sectors, groups, strict=True)],
                max(float(sector["coupling_error_hartree"][()]) for sector in sectors) if "coupling" in file else 0.0,
                header.settings["tolerance"],
                1 if "up_bands" in file["bands"] or "spin_axis" in file["bands"] else SPIN_DEGENERACY,
                is_real and "is_symmetric" in file and bool(file["is_symmetric"][()]),
            )

    @property
    def is_at_rest(self) -> bool:
        """Whether the exciton's momentum is zero."""
        return not self.momentum_d.any()

    @property
    def has_optics(self) -> bool:
        """Whether there are position matrix elements, and so oscillator strengths and a spectrum."""
        return len(self.position_xt) > 0

    @property
    def is_real(self) -> bool:
        """Whether the arrays over transitions are in the real basis, so that the solvers work in real arithmetic."""
        return self.sectors[0][0].is_real

    @property
    def is_coupled(self) -> bool:
        """Whether this is the full BSE, and not the Tamm-Dancoff approximation."""
        return len(self.sectors[0]) > 1

    @property
    def exchange_weights(self) -> dict[str, int]:
        """The spin channels, each with its multiple of X. Light excites the first."""
        return exchange_weights(self.occupation)

    def by_sector(self, u_tn: np.ndarray) -> list[np.ndarray]:
        """Return each sector's part of some vectors."""
        return np.split(u_tn, np.cumsum([prod(terms[0].shape) for terms in self.sectors[:-1]], dtype=int))


def direct_edge_ev(summary: dict[str, Any]) -> float:
    """Return the least energy of a free pair at zero momentum. In a magnet both have one spin."""
    return min(summary.get("direct_gap_by_spin_ev", {}).values(), default=summary["direct_gap_ev"])


def _terms(grid: KGrid, is_real: bool, sector: h5py.Group, group: h5py.Group) -> list[FactoredTerm]:
    """Return a sector's direct term and any coupling, at the momentum of `group`."""
    terms = []
    for name, prefix, more in ("direct", "", ("onsite", "onsite_kvcvc")), ("coupling", "coupling_", ("crossed_k",) * 2):
        if name in sector:
            states = [group[f"{prefix}{side}_at_points"][()] for side in ("conduction", "valence")]
            given = {more[1]: group[more[0]][()]} if more[0] in group else {}
            terms.append(FactoredTerm(grid, is_real, states[0], states[1], hdf5.memory_map(sector[name]), **given))
    return terms


def load_bands(path: Path) -> WindowBands:
    """Return the window's bands at the first momentum."""
    with hdf5.open_file(path, "kernel") as (file, _):
        return WindowBands.read(file["bands"])


def load_path(path: Path) -> tuple[ZonePath | None, list[int]]:
    """Return the dispersion's path, or None, and the number of the momentum that stands for each of its points."""
    with hdf5.open_file(path, "kernel") as (file, _):
        return (ZonePath.read_from(file["path"]), file["path/number"][()].tolist()) if "path" in file else (None, [])
