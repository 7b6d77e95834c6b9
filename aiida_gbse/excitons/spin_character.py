"""How an exciton is shared among the four spin states of an electron and a hole.

With the components ψ_s of the bands, an exciton has the four spatial parts

    Ψ_ss′(r_e, r_h) = Σ_kvc A_kvc ψ_cs(r_e) ψ*_vs′(r_h),

in which an electron has gone from the spin s′ to s. Their squared norms sum to one. The singlet part is
(Ψ↑↑ + Ψ↓↓)/√2: it alone feels the exchange, and absorbs light. The rest is triplet.
"""

import numpy as np

from aiida_gbse.bands.bloch import Bands, k_at_a_time
from aiida_gbse.excitons.wavefunctions import WindowBands
from aiida_gbse.lattice.cell import bloch_sum
from aiida_gbse.runtime.parallel import chunked


def spin_character(window: WindowBands, amplitude_nkvc: np.ndarray) -> dict[str, np.ndarray]:
    """Return the shares [state] of the `singlet` part; and of `up` to up, `down` to down and `flip`, which sum to one.

    The amplitudes need not be normalised. A state whose amplitudes are zero has no shares.
    """
    hole_ksvtw, electron_ksctd = (_overlaps(window, bands) for bands in (window.valence, window.conduction))

    def product(left: tuple[int, int], right: tuple[int, int]) -> np.ndarray:
        """Re ⟨Ψ_left | Ψ_right⟩ of each state."""
        hole_kvw, electron_kcd = hole_ksvtw[:, left[1], :, right[1]].conj(), electron_ksctd[:, left[0], :, right[0]]
        moved_nkvc = hole_kvw @ amplitude_nkvc @ electron_kcd.swapaxes(1, 2)
        return (amplitude_nkvc.conj() * moved_nkvc).real.sum(axis=(1, 2, 3))

    up_n, down_n = product((0, 0), (0, 0)), product((1, 1), (1, 1))
    flip_n = product((0, 1), (0, 1)) + product((1, 0), (1, 0))
    parts = {"singlet": (up_n + down_n) / 2 + product((0, 0), (1, 1)), "up": up_n, "down": down_n, "flip": flip_n}
    return {name: (part_n / (up_n + down_n + flip_n).clip(1e-30)).clip(0, 1) for name, part_n in parts.items()}


def _overlaps(window: WindowBands, bands: Bands) -> np.ndarray:
    """⟨ψ_ms | ψ_nt⟩ between the components of the bands, as [k, s, m, t, n]."""
    mean_field, flat, found = window.mean_field, bands.flat(), []
    for k in chunked(np.arange(len(flat.k_kd)), k_at_a_time(mean_field.basis.size)):
        overlap_kMN = bloch_sum(flat.k_kd[k], mean_field.cells_Rd, mean_field.overlap_RMN)
        found.append(flat.c_kMn[k].conj().swapaxes(1, 2) @ overlap_kMN @ flat.c_kMn[k])
    count = bands.c_kMn.shape[2]
    return np.concatenate(found).reshape(-1, count, 2, count, 2).transpose(0, 2, 1, 4, 3)
