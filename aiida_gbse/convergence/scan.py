"""The energies along one parameter, and what a run on it lacks of their limit. The equations are `error_bars`'s."""

from dataclasses import dataclass, replace

import numpy as np

GAPS = ("edge_ev", "direct_gap_ev", "indirect_gap_ev")
"""The keys of a run that the index g runs over. The first is where the excitons' continuum begins."""
# The transfer error of a quasiparticle gap, on which the excitons' grid and bands have no effect. It allows for the
# self-energy's grid, basis and fit changing each other's corrections. It is a margin, not derived.
_TRANSFER_ERROR_OF_GAP = 0.25

Limit = tuple[np.ndarray, np.ndarray]
"""A limit and its error."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The energies along one parameter, and their limit.

    :param error_l: δ of (3). It is infinite while the scan is too short to have a limit.
    :param transfer_error_l: t of (3).
    :param corrected: if false, c of (2) is not applied, and the whole of it is added to the error.
    :param gaps: for a parameter that moves them, the scan that has the GAPS in place of levels.
    :param is_gap_apart: whether δ and t are those of the binding energies alone, to which the edge's error is added.
    :param order_error_il: what is added to ε where the levels may have been mistaken for others.
    """

    energy_il: np.ndarray
    limit_l: np.ndarray
    error_l: np.ndarray
    transfer_error_l: np.ndarray
    corrected: bool = True
    gaps: "Scan | None" = None
    is_gap_apart: bool = False
    order_error_il: np.ndarray | None = None

    @classmethod
    def unknown(cls, energy_il: np.ndarray, gap_ig: np.ndarray | None = None) -> "Scan":
        """A scan that is too short to have a limit."""
        last_l, gaps = energy_il[-1], None if gap_ig is None else cls.unknown(gap_ig)
        return cls(energy_il, last_l, np.full_like(last_l, np.inf), np.zeros_like(last_l), gaps=gaps)

    @classmethod
    def of_self_energy(
        cls, energy_il: np.ndarray, gap_ig: np.ndarray, of_gaps: Limit, of_binding: Limit, transfer_error_l: np.ndarray
    ) -> "Scan":
        """The scan of a parameter of the quasiparticle stage, from the limits of the gaps and the binding energies."""
        gaps = cls(gap_ig, *of_gaps, np.full(len(GAPS), _TRANSFER_ERROR_OF_GAP))
        limit_l = gaps.limit_l[0] - of_binding[0]
        return cls(energy_il, limit_l, of_binding[1], transfer_error_l, gaps=gaps, is_gap_apart=True)

    def widened(self, factor: float) -> "Scan":
        """The same scan, with δ and t multiplied."""
        gaps = self.gaps and self.gaps.widened(factor)
        return replace(self, error_l=factor * self.error_l, transfer_error_l=factor * self.transfer_error_l, gaps=gaps)

    def correction(self, index: int) -> np.ndarray:
        """c of (2) for each level."""
        return self.corrected * (self.limit_l - self.energy_il[index])

    def edge_correction(self, index: int) -> float:
        """What the continuum's edge lacks of its limit."""
        return 0.0 if self.gaps is None else float(self.gaps.correction(index)[0])

    def error(self, index: int) -> float:
        """ε of (3) for the worst level."""
        of_edge = self.gaps.errors(index)[0] if self.gaps and self.is_gap_apart else 0.0
        return float(self.errors(index).max() + of_edge)

    def errors(self, index: int) -> np.ndarray:
        """ε of (3) for each level, without that of an edge that is apart."""
        distance_l = self._size(self.limit_l - self.energy_il[index], self.edge_correction(index))
        of_order_l = 0.0 if self.order_error_il is None else self.order_error_il[index]
        return self.error_l + (self.transfer_error_l + (not self.corrected)) * distance_l + of_order_l

    def allowance(self, index: int) -> np.ndarray:
        """t |E_p(i) − E_0| for each level: how far that change may be off in a run that raises other parameters too."""
        change_l = self.energy_il[index] - self.energy_il[0]
        size_l = self._size(change_l, self.edge_correction(0) - self.edge_correction(index))
        of_edge = self.gaps.allowance(index)[0] if self.gaps and self.is_gap_apart else 0.0
        return self.transfer_error_l * size_l + of_edge

    def _size(self, change_l: np.ndarray, of_edge: float) -> np.ndarray:
        """The size of a change in the binding energies or, if it is larger and the gap not apart, in the energies."""
        of_binding_l = abs(change_l - of_edge)
        return of_binding_l if self.is_gap_apart else np.maximum(abs(change_l), of_binding_l)
