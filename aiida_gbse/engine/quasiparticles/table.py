"""Another code's quasiparticle energies, as corrections to our mean field.

A table that counts its bands or its k points wrongly would still give a plausible spectrum. It is therefore held to
what the mean field knows: its energies, its degeneracies and its symmetry. Energies are in eV until they are returned.
"""

from pathlib import Path

import numpy as np

from aiida_gbse.bands.bloch import DROPPED_ENERGY
from aiida_gbse.bands.energies import BandEnergies
from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.engine.quasiparticles.table_cell import cell_text, own_k_points
from aiida_gbse.engine.quasiparticles.table_text import SCALAR_REMEDY, TableText, parse_table, require_band_edges
from aiida_gbse.errors import SettingsError
from aiida_gbse.units import HARTREE_EV

# Each is what is allowed at a band edge, in eV, and for each eV away from it. Functionals differ in their band widths.
_MEAN_FIELDS_DIFFER = (0.3, 0.2)
_CORRECTIONS_DIFFER = (2.0, 0.3)
_GAPS_DIFFER_EV = 0.2
_DEGENERATE_EV, _PARTNERS_DIFFER_EV = 1e-3, 0.1
_REPEATED_EV = 2e-3
# GW changes the width of valence bands by some tenths. The wrong kind of column doubles it, or takes it away.
_WIDE_EV, _MOST_STRETCH = 1.0, 0.7


def read_table(path: Path, mean_field: MeanField, spin: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's distinct fractional k[k, d] in [0, 1), sorted, and its corrections [k, n] in hartree.

    n counts all the mean field's bands from the bottom, and what the table does not give is NaN. Rows of bands that the
    mean field lacks are left out. Quasiparticle energies have a zero of their own, so their highest valence state gets
    no correction. Raises FormatError for a malformed table, and SettingsError for one that does not suit.

    For a magnet, `mean_field` is its `spin` "up" or "down". Quasiparticle energies then keep their zero, which is what
    aligns the two spins.
    """
    table, energies = parse_table(path, is_magnet=spin is not None), BandEnergies(mean_field)
    if spin is not None:
        _require_gap_between_spins(table)
        table = table.rows(table.spin_r == spin)
        require_band_edges(table, f"Add it for spin {spin}.", mean_field.occupied > 0)
    k_rd = own_k_points(table, energies) % 1
    first_k, k_r = np.unique(k_rd.round(6) % 1, axis=0, return_index=True, return_inverse=True)[1:]
    k_kd, k_r = k_rd[first_k], k_r.ravel()
    energy_sn, star_k = energies.by_star(k_kd)

    n_r, size = mean_field.occupied + table.band_r, mean_field.basis.size
    own_r = energy_sn[star_k[k_r], n_r.clip(0, size - 1)]
    kept_r = (n_r >= 0) & (n_r < size) & (own_r < DROPPED_ENERGY)
    table, k_r, n_r, own_r = table.rows(kept_r), k_r[kept_r], n_r[kept_r], HARTREE_EV * own_r[kept_r]

    # For each row, the row of the band edge on its side of the gap.
    is_valence_r = table.band_r < 0
    bottom = np.where(is_valence_r, np.inf, own_r).argmin()
    top = np.where(is_valence_r, own_r, -np.inf).argmax() if is_valence_r.any() else bottom
    edge_r = np.where(is_valence_r, top, bottom)
    correction_r = table.energy_r
    if not table.has_corrections:
        their_zero, own_zero = (table.energy_r[top], own_r[top]) if spin is None else (0.0, 0.0)
        correction_r = (table.energy_r - their_zero) - (own_r - own_zero)

    causes = _likely_causes(table, mean_field)
    _require_one_value(table, k_r * size + n_r)
    if spin is None:
        _refuse_kramers_pairs(table, k_kd[k_r], own_r)
    _require_same_mean_field(table, own_r, edge_r, (top, bottom), causes)
    _require_symmetry(table, correction_r, own_r, star_k[k_r], causes)
    _require_plausible(table, correction_r, own_r, edge_r, causes)
    correction_kn = np.full((len(k_kd), size), np.nan)
    correction_kn[k_r, n_r] = correction_r / HARTREE_EV
    return k_kd, correction_kn


def by_level(mean_field: MeanField, k_kd: np.ndarray, correction_kn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's corrections at one point of each star, where all states of a level have their mean.

    The interpolation needs whole levels to keep the symmetry, and a point's twins would hide its error.
    """
    energy_sn, star_k = BandEnergies(mean_field).by_star(k_kd)
    mean_sn = np.full(energy_sn.shape, np.nan)
    for star, energy_n in enumerate(energy_sn):
        level_n = np.cumsum(np.diff(energy_n, prepend=energy_n[0]) * HARTREE_EV > _DEGENERATE_EV)
        own_kn = correction_kn[star_k == star]
        total_l, count_l = (
            np.bincount(level_n, x_kn.sum(axis=0)) for x_kn in (np.nan_to_num(own_kn), ~np.isnan(own_kn))
        )
        mean_sn[star] = (total_l / np.where(count_l, count_l, np.nan))[level_n]
    return k_kd[np.unique(star_k, return_index=True)[1]], mean_sn


def _likely_causes(table: TableText, mean_field: MeanField) -> str:
    """The remedy that ends every message about a table that contradicts the mean field."""
    cell = (
        ""
        if table.lattice_jx is not None
        else (
            f" Check that k is in fractions of the reciprocal vectors of the cell that is run, "
            f"{cell_text(mean_field.crystal)}, or give the other code's cell as a1, a2 and a3."
        )
    )
    spins = " which spin is up," if mean_field.occupation == 1 else ""
    return f"Check the bands' numbers,{spins} and that the other code had no spin-orbit coupling.{cell}"


def _require_gap_between_spins(table: TableText) -> None:
    """Each spin is read on its own, which would not show that the two have different zeros."""
    lowest = int(np.where(table.band_r < 0, np.inf, table.energy_r).argmin())
    if not table.has_corrections and table.energy_r[lowest] <= table.energy_r[table.band_r < 0].max():
        raise SettingsError(
            f"{table.place(lowest)}: the state would not lie above the valence bands of both spins. Check the bands' "
            "numbers, and that the column holds energies from one zero."
        )


def _refuse_kramers_pairs(table: TableText, k_rd: np.ndarray, own_r: np.ndarray) -> None:
    """Spinors come in pairs wherever k ≡ −k: v1 with v2, c1 with c2, and so on. Scalar bands are not all paired."""
    theirs_r = table.mean_field_r if table.has_corrections else table.energy_r
    if theirs_r is None:
        return
    pairs: dict[tuple[int, ...], dict[int, int]] = {}
    for row in np.flatnonzero(abs(2 * k_rd - np.rint(2 * k_rd)).max(axis=1) < 1e-6):
        band = table.band_r[row]
        pairs.setdefault((*np.rint(2 * k_rd[row]) % 2, band // 2), {})[band % 2] = int(row)
    row_p2 = np.array([[*pair.values()] for pair in pairs.values() if len(pair) == 2], int).reshape(-1, 2)
    apart_p = np.ptp(own_r[row_p2], axis=1)
    if (np.ptp(theirs_r[row_p2], axis=1) < _REPEATED_EV).all() and (apart_p > _MEAN_FIELDS_DIFFER[0]).any():
        one, other = row_p2[apart_p.argmax()]
        raise SettingsError(
            f"{table.place(other)}: the state has the energy of line {table.line_r[one]}, but in this mean field they "
            f"are {apart_p.max():.2f} eV apart. The bands come in pairs, as spinor bands do. {SCALAR_REMEDY}"
        )


def _require_one_value(table: TableText, state_r: np.ndarray) -> None:
    first_s, s_r = np.unique(state_r, return_index=True, return_inverse=True)[1:]
    if len(wrong := np.flatnonzero(abs(table.energy_r - table.energy_r[first_s[s_r]]) > _REPEATED_EV)):
        raise SettingsError(
            f"{table.place(wrong[0])}: line {table.line_r[first_s[s_r[wrong[0]]]]} has another energy for this band "
            "and k point. Keep one spin, and one iteration."
        )


def _first_beyond(
    difference_r: np.ndarray, own_r: np.ndarray, edge_r: np.ndarray, allowed: tuple[float, float]
) -> int | None:
    """The row nearest to the gap whose difference strays from that of its band edge by more than is allowed."""
    distance_r = abs(own_r - own_r[edge_r])
    is_beyond_r = abs(difference_r - difference_r[edge_r]) > allowed[0] + allowed[1] * distance_r
    return int(np.where(is_beyond_r, distance_r, np.inf).argmin()) if is_beyond_r.any() else None


def _require_same_mean_field(
    table: TableText, own_r: np.ndarray, edge_r: np.ndarray, edges: tuple[np.intp, np.intp], causes: str
) -> None:
    """Compare the other code's bands with ours, each from its edge. Only corrections need the gap to agree too."""
    if (theirs_r := table.mean_field_r) is None:
        return
    if (row := _first_beyond(theirs_r - own_r, own_r, edge_r, _MEAN_FIELDS_DIFFER)) is not None:
        edge = edge_r[row]
        raise SettingsError(
            f"{table.place(row)}: mean_field_ev lies {theirs_r[row] - theirs_r[edge]:+.2f} eV from that of line "
            f"{table.line_r[edge]}, but this mean field has {own_r[row] - own_r[edge]:+.2f} eV, so it is another "
            f"state. {causes} Leave out high empty bands, which differ between bases."
        )
    top, bottom = edges
    theirs, own = theirs_r[bottom] - theirs_r[top], own_r[bottom] - own_r[top]
    if table.has_corrections and abs(theirs - own) > _GAPS_DIFFER_EV:
        raise SettingsError(
            f"{table.path}, lines {table.line_r[top]} and {table.line_r[bottom]}: the corrections are to a gap of "
            f"{theirs:.2f} eV, but this mean field has {own:.2f} eV there. If the functionals differ, give "
            f"quasiparticle_ev in place of correction_ev. {causes}"
        )


def _require_symmetry(
    table: TableText, correction_r: np.ndarray, own_r: np.ndarray, star_r: np.ndarray, causes: str
) -> None:
    """States of one star and one energy must have one correction."""
    order = np.lexsort((own_r, star_r))
    starts = np.flatnonzero((np.diff(star_r[order]) != 0) | (np.diff(own_r[order]) > _DEGENERATE_EV)) + 1
    for rows in np.split(order, starts):
        if (spread := np.ptp(correction_r[rows])) > _PARTNERS_DIFFER_EV:
            one, other = sorted(rows[[correction_r[rows].argmin(), correction_r[rows].argmax()]])
            raise SettingsError(
                f"{table.place(other)}: in this mean field the state is degenerate with that of line "
                f"{table.line_r[one]}, but their energies differ by {spread:.2f} eV. {causes}"
            )


def _require_plausible(
    table: TableText, correction_r: np.ndarray, own_r: np.ndarray, edge_r: np.ndarray, causes: str
) -> None:
    """Energies that were taken for corrections, or the reverse, vary as much as the bands do, or close the gap."""
    meant, other = ("corrections", "energies") if table.has_corrections else ("energies", "corrections")
    remedy = f"Check that the column holds {meant} in eV, and not {other}. {causes}"
    if (row := _first_beyond(correction_r, own_r, edge_r, _CORRECTIONS_DIFFER)) is not None:
        edge = edge_r[row]
        raise SettingsError(
            f"{table.place(row)}: the state would move by {correction_r[row] - correction_r[edge]:+.2f} eV against the "
            f"band edge of line {table.line_r[edge]}, which is too much for a quasiparticle correction. {remedy}"
        )
    corrected_r, is_valence_r = own_r + correction_r, table.band_r < 0
    if not is_valence_r.any():
        return
    if np.ptp(own_r[is_valence_r]) > _WIDE_EV:
        stretch = np.polyfit(own_r[is_valence_r], corrected_r[is_valence_r], 1)[0]
        if abs(stretch - 1) > _MOST_STRETCH:
            raise SettingsError(f"{table.path} would make the valence bands {stretch:.1f} times as wide. {remedy}")
    lowest = int(np.where(is_valence_r, np.inf, corrected_r).argmin())
    if corrected_r[lowest] <= corrected_r[is_valence_r].max():
        raise SettingsError(f"{table.place(lowest)}: the state would not lie above the valence bands. {remedy}")
