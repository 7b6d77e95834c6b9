"""Whether a closed-shell mean field hides a magnet.

Every state is projected on the valence d or f orbitals χ_m of each free atom that can have an open shell. Two signs are
looked for.

Stoner's: move n electrons from the top of the valence bands to the bottom of the conduction bands, and flip their spin.
That costs the difference of their band energies. Atom a gains the moment m_a, the sum of the weights of those states on
its shell, and with it the exchange energy I m_a²/4. The closed shell is suspect if, for some n, the gain nears the
cost. Rigid bands overestimate the cost, as nothing may relax.

Fock exchange widens the gap between filled and empty orbitals of one atom, which hides that sign. So the second is
taken from the shell's occupation matrix, n_mm′ = (1/N) Σ_k Σ_filled ⟨χ_m|ψ⟩⟨ψ|χ_m′⟩. A ligand field splits a shell by
mixing it with the ligands. If one eigenvalue is near 1 and another near 0, there is little mixing, the field is weak,
and Hund's rule prevails.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from pyscf.data.elements import ELEMENTS
from pyscf.gto import basis as library
from scipy.linalg import eigh

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.gaps import refuse_metal
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.errors import MetalError
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.gaussians.libcint import Cluster, cells_within_cutoff
from aiida_gbse.lattice.cell import FLOATING, bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.units import HARTREE_EV


@dataclass(frozen=True)
class _Series:
    """The elements that fill one shell, and a typical Stoner parameter I of theirs in eV."""

    numbers: range
    n: int
    l: int
    stoner_ev: float

    @property
    def name(self) -> str:
        return f"{self.n}{'spdf'[self.l]}"

    def unpaired(self, symbol: str) -> int:
        """The unpaired electrons of a usual ion of this element, by Hund's rule."""
        electrons = ELEMENTS.index(symbol) - self.numbers.start + 1 + (self.n == 5)
        return min(electrons, 4 * self.l + 2 - electrons)


_SERIES = (
    _Series(range(21, 30), 3, 2, 0.9),
    _Series(range(39, 48), 4, 2, 0.65),
    _Series(range(58, 71), 4, 3, 0.7),
    _Series(range(72, 80), 5, 2, 0.6),
    _Series(range(91, 97), 5, 3, 0.5),
)
_SERIES_OF = {ELEMENTS[number]: series for series in _SERIES for number in series.numbers}
_SUSPECT_GAIN, _SUSPECT_CONTRAST = 0.5, 0.65
_MOST_FLIPS = 2
"""Per atom: from low to high spin in a d⁶ ion."""
_SUPERCELL_BOHR = 16.0


@dataclass(frozen=True)
class SpinSigns:
    """For one element: the greatest ratio of exchange gain to band cost, and the spread of its shell's occupations."""

    gain: float
    contrast: float

    @property
    def is_suspect(self) -> bool:
        return self.gain > _SUSPECT_GAIN or self.contrast > _SUSPECT_CONTRAST


def with_closed_shell_checked(mean_field: MeanField) -> MeanField:
    """The mean field, with a warning if a closed shell is probably magnetic. Raises MetalError if it has no gap."""
    if mean_field.is_magnet:
        refuse_metal(mean_field)
        return mean_field
    try:
        refuse_metal(mean_field)
    except MetalError as error:
        raise MetalError(f"{error}{magnetic_hint(mean_field.crystal.symbols)}") from None
    suspects = [symbol for symbol, signs in spin_signs(mean_field).items() if signs.is_suspect]
    if not suspects:
        return mean_field
    warning = (
        f"{mean_field.crystal.formula} is probably magnetic: the partly filled {_shell_names(suspects)} was treated as "
        "closed, though Hund's rule is likely to leave its spins unpaired. If so, these bands and excitons are not "
        f"those of its ground state. Check with a spin-polarised SCF. {_remedy(suspects)}"
    )
    return replace(mean_field, warnings=(*mean_field.warnings, warning))


def magnetic_hint(symbols: Iterable[str]) -> str:
    """A sentence to add where a closed shell has no gap or does not converge. Empty if no element is a likely cause."""
    elements = dict.fromkeys(symbol for symbol in symbols if symbol != FLOATING)
    suspects = [symbol for symbol in elements if symbol in _SERIES_OF and _is_compact(_SERIES_OF[symbol])]
    if not suspects or len(elements) == 1:
        return ""
    return (
        f" It is probably magnetic if the {_shell_names(suspects)} is partly filled: such a crystal may have a gap "
        f"only with spin polarisation. {_remedy(suspects)}"
    )


def open_l(symbol: str) -> int | None:
    """The l of the d or f shell that this element's series fills, or None for a main-group element."""
    return _SERIES_OF[symbol].l if symbol in _SERIES_OF else None


def shell_overlaps(shells: Basis, basis: Basis, decay: float = 30.0) -> tuple[np.ndarray, np.ndarray]:
    """The cells [R, d], and ⟨χ_m in cell 0 | M in cell R⟩ as [R, m, M], down to about e^−decay."""
    cells_Rd = cells_within_cutoff(basis, basis.smallest_exponent_s.min() / 2, decay)
    home, images = Cluster.of(shells), Cluster.of(basis, cells_Rd)
    block = (home + images).integrals("int1e_ovlp", (0, len(home), len(home), len(home) + len(images)))
    return cells_Rd, np.ascontiguousarray(block.reshape(shells.size, len(cells_Rd), basis.size).swapaxes(0, 1))


def spin_signs(mean_field: MeanField) -> dict[str, SpinSigns]:
    """The two signs for each element that has a valence d or f shell in this basis."""
    crystal, filled = mean_field.crystal, mean_field.occupied
    atoms = [atom for atom, symbol in enumerate(crystal.symbols) if symbol in _SERIES_OF]
    if not atoms:
        return {}
    shape_d = np.ceil(_SUPERCELL_BOHR / np.linalg.norm(crystal.lattice_dx, axis=1)).astype(int)
    bands = solve_bands(mean_field, KGrid(tuple(shape_d)).k_kd)
    shells = Basis(crystal, tuple(_free_shell(crystal.symbols[atom]) for atom in atoms), np.array(atoms))
    projection_kmn = bloch_sum(bands.k_kd, *shell_overlaps(shells, mean_field.basis, decay=8.0)) @ bands.c_kMn

    weights: dict[str, list[np.ndarray]] = {}
    contrast: dict[str, float] = {}
    for atom, own_kmn in zip(atoms, np.split(projection_kmn, shells.offset_s[1:-1], axis=1), strict=True):
        symbol, (filled_mm, all_mm) = crystal.symbols[atom], map(_density, (own_kmn[:, :, :filled], own_kmn))
        # All the bands together hold less than the shell, if a pseudopotential has smoothed it or put it in the core.
        if (held := np.linalg.eigvalsh(all_mm).mean()) > 0.5:
            weights.setdefault(symbol, []).append((abs(own_kmn) ** 2).sum(axis=1) / held)
            spread = np.ptp(eigh(filled_mm, all_mm, eigvals_only=True)) if _is_compact(_SERIES_OF[symbol]) else 0.0
            contrast[symbol] = max(contrast.get(symbol, 0.0), float(spread))
    return {
        symbol: SpinSigns(_gain(bands.energy_kn, np.array(of_atoms), filled, _SERIES_OF[symbol]), contrast[symbol])
        for symbol, of_atoms in weights.items()
    }


def _gain(energy_kn: np.ndarray, weight_akn: np.ndarray, filled: int, series: _Series) -> float:
    """The greatest ratio of Σ_a I m_a²/4 to the cost in band energy, over the number of flipped electrons."""
    points, atoms = len(energy_kn), len(weight_akn)
    flips = points * min(_MOST_FLIPS * atoms, filled, energy_kn.shape[1] - filled)
    cost_j, moment_aj = np.zeros(flips), np.zeros((atoms, flips))
    for sign, window in ((-1, np.s_[:filled]), (1, np.s_[filled:])):
        energy_j = sign * energy_kn[:, window].ravel()
        order_j = np.argsort(energy_j)[:flips]
        cost_j += np.cumsum(energy_j[order_j]) / points
        moment_aj += np.cumsum(weight_akn[:, :, window].reshape(atoms, -1)[:, order_j], axis=1) / points
    return float(np.max(series.stoner_ev / HARTREE_EV * (moment_aj**2).sum(axis=0) / 4 / cost_j))


def _density(projection_kmn: np.ndarray) -> np.ndarray:
    return np.einsum("kmn,kln->ml", projection_kmn, projection_kmn.conj()).real / len(projection_kmn)


def _remedy(symbols: Iterable[str]) -> str:
    moments = ", ".join(f"{symbol} = {_SERIES_OF[symbol].unpaired(symbol)}" for symbol in symbols)
    return f"To start one, set mean_field.magnetic_moments = {{ {moments} }}, or a list by atom for an antiferromagnet."


@cache
def _free_shell(symbol: str) -> Shell:
    """The atom's valence d or f orbital, from the atomic natural orbitals (ANO-RCC) that come with PySCF."""
    series = _SERIES_OF[symbol]
    rows = next(np.array(rows) for l, *rows in library.load("ano", symbol) if l == series.l)
    return Shell(series.l, tuple(rows[:, 0]), tuple(rows[:, series.n - series.l]))


def _is_compact(series: _Series) -> bool:
    """3d and f shells are. A 4d or 5d shell is so wide that its ligand field is strong even where it mixes little."""
    return series.n == 3 or series.l == 3


def _shell_names(symbols: Iterable[str]) -> str:
    return " or ".join(f"{_SERIES_OF[symbol].name} shell of {symbol}" for symbol in symbols)
