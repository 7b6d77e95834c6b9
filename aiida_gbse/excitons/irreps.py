"""The irreducible representation of each exciton at zero momentum.

An operation g takes the bands at k to those at gk, by the matrices U = ⟨m, gk| g |n, k⟩, and the amplitudes to

    (gA)[gk] = U_v*(k) A[k] U_cᵀ(k).

The electron and the hole have the same k, so the phases of a fractional translation cancel, and so does the sign of a
spinor. An exciton therefore has an ordinary irrep of the point group, in a non-symmorphic crystal and with spin-orbit
coupling too. Its share in one is (d/|G|) Σ_g χ*(g) ⟨A|gA⟩. A closed shell's triplet has that of its spatial part.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from aiida_gbse.bands.bloch import Bands, times_overlap
from aiida_gbse.bands.turning import proper_part, turned
from aiida_gbse.excitons.degeneracy import group_levels
from aiida_gbse.excitons.wavefunctions import Wavefunctions, WindowBands
from aiida_gbse.symmetry.point_group import PointGroup
from aiida_gbse.symmetry.space_group import Operation, space_group

# How far a level's count of states in an irrep may be from a whole number.
_WHOLE = 0.15
_SAME_POINT = 1e-7


def crystal_operations(window: WindowBands) -> list[Operation]:
    """Return the unitary operations of the crystal. With spin-orbit coupling they also keep a magnet's moments."""
    mean_field = window.mean_field
    operations = space_group(mean_field.basis)
    if mean_field.description.get("symmetry") == "broken":
        return operations[:1]
    if mean_field.is_magnet and window.spin_axis:
        axis_x = np.array(window.spin_axis) / np.linalg.norm(window.spin_axis)
        return [g for g in operations if axis_x @ proper_part(g) @ axis_x > 1 - 1e-8]
    return operations


def symmetry_figures(
    waves: Wavefunctions, energies_ev: Mapping[str, np.ndarray], summary: Mapping[str, Any]
) -> dict[str, Any]:
    """Return `point_group`; `irreps`, with a name or None for each state of each channel; and for each name its
    `irrep_dimensions` and `allowed_polarizations`. `energies_ev` has the channels' energies. At a finite momentum
    nothing has a name."""
    window, names = waves.bands, {channel: [None] * len(energy_s) for channel, energy_s in energies_ev.items()}
    images = point_images(window, summary)
    rotation_gxx, lattice_dx = np.array([g.rotation_xx for g in images]), window.mean_field.crystal.lattice_dx
    if not images or (group := PointGroup.of(rotation_gxx, lattice_dx)) is None:
        return {"point_group": None, "irreps": names, "irrep_dimensions": {}, "allowed_polarizations": {}}
    # With time reversal, the two of a complex pair are one level.
    irreps = sorted({name.rstrip("+-") if window.energies.has_time_reversal else name for name in group.characters})
    mean_gs = _expectations(window, images, waves.all_skvc)
    share_si = (mean_gs.T @ np.transpose([group.projector(name) for name in irreps])).real
    by_channel = np.split(share_si, np.cumsum([*map(len, names.values())])[:-1])
    found = {
        channel: [name for level in group_levels(energy_s) for name in _named(own_si[level], irreps)]
        for (channel, energy_s), own_si in zip(energies_ev.items(), by_channel, strict=True)
    }
    allowed = {name: group.polarizations(name) for name in irreps}
    sizes = {name: group.dimension(name) for name in irreps}
    return {"point_group": group.name, "irreps": found, "irrep_dimensions": sizes, "allowed_polarizations": allowed}


def point_images(window: WindowBands, summary: Mapping[str, Any]) -> dict[Operation, np.ndarray]:
    """Return the number [k] of each point's image, for the operations that keep the points and any environment.

    At a finite momentum there are none.
    """
    is_lopsided = "environment" in summary and not summary["environment"]["sides_are_alike"]
    k_kd = window.valence.k_kd
    tree, found = cKDTree((k_kd + _SAME_POINT) % 1 % 1, boxsize=1), {}
    for operation in [] if window.momentum_d.any() else crystal_operations(window):
        apart_k, image_k = tree.query((k_kd @ operation.on_k_dd + _SAME_POINT) % 1)
        if apart_k.max() < _SAME_POINT and not (is_lopsided and operation.turns_over):
            found[operation] = image_k
    return found


def band_rotations(
    window: WindowBands, images: dict[Operation, np.ndarray], some_k: np.ndarray | slice = slice(None)
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each operation's U_v[k, m, n] and U_c[k, m, n], at some of the points."""
    mean_field, v = window.mean_field, window.valence.c_kMn.shape[2]
    c_kMn = np.concatenate([window.valence.c_kMn, window.conduction.c_kMn], axis=2)
    both = Bands(window.valence.k_kd, np.zeros((len(c_kMn), 0)), c_kMn, window.valence.components)
    bra_knM = times_overlap(mean_field, both).conj().swapaxes(1, 2)
    for operation, image_k in images.items():
        u_knn = bra_knM[image_k[some_k]] @ turned(both[some_k], operation, mean_field.basis, window.spin_axis).c_kMn
        yield u_knn[:, :v, :v], u_knn[:, v:, v:]


def _expectations(window: WindowBands, images: dict[Operation, np.ndarray], amplitude_skvc: np.ndarray) -> np.ndarray:
    """Return ⟨A|gA⟩ / ⟨A|A⟩ as [g, state]. It is zero for a state without amplitudes."""
    a_kvcs, found = np.ascontiguousarray(np.moveaxis(amplitude_skvc, 0, -1), np.complex64), []
    for image_k, rotations in zip(images.values(), band_rotations(window, images), strict=True):
        u_kvv, u_kcc = (u_knn.astype(np.complex64) for u_knn in rotations)
        moved_kvcs = (u_kvv.conj() @ a_kvcs.reshape(*a_kvcs.shape[:2], -1)).reshape(a_kvcs.shape)
        found.append((a_kvcs[image_k].conj() * (u_kcc[:, None] @ moved_kvcs)).sum(axis=(0, 1, 2), dtype=complex))
    return np.array(found) / found[0].real.clip(1e-30)


def _named(share_si: np.ndarray, irreps: list[str]) -> list[str | None]:
    """Return a name for each state of one level. Its states may be mixed at will, so only their sum must be whole."""
    count_i = np.rint(total_i := share_si.sum(axis=0)).astype(int)
    if abs(total_i - count_i).max() > _WHOLE or count_i.sum() != len(share_si):
        return [None] * len(share_si)
    left, names = Counter(dict(zip(irreps, count_i.tolist(), strict=True))), list[str | None]()
    for share_i in share_si:
        names.append(name := max(+left, key=lambda one: share_i[irreps.index(one)]))
        left[name] -= 1
    return names
