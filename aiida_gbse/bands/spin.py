"""What the spin means for a sum over bands: the occupation of a band, and the channels of an exciton.

In a closed shell both spins share each orbital. A sum over occupied spin orbitals is therefore `SPIN_DEGENERACY` times
the sum over bands, in the density, in the polarizability and in the absorption.

An electron-hole pair has four spin states. The direct term −D keeps each particle's spin, so it acts alike on all four.
The exchange X annihilates the pair, which needs both in one spin orbital, so it acts on the one state (↑↑ + ↓↓)/√2, and
with twice its strength. Hence H = Δ − D + 2X for the singlet, and Δ − D for the three triplets (García-Blázquez and
Palacios, arXiv:2410.19945, Sec. II B).

A band of a magnet, or a spinor band, holds one electron. The excitons then have one channel, with H = Δ − D + X.
"""

SPIN_DEGENERACY = 2
"""The electrons in a filled band, per cell."""
EXCHANGE_WEIGHT = {"singlet": SPIN_DEGENERACY, "triplet": 0}
"""The multiple of X in each channel's Hamiltonian."""
CHANNELS = tuple(EXCHANGE_WEIGHT)
"""The names of a closed shell's spin channels. Light excites the first."""

MIXED = "exciton"
"""The name of the one channel of a magnet, or of spinors."""

SPINS = ("up", "down")
"""The names of a magnet's spins, in their order."""


def fills_whole_bands(electrons: int) -> bool:
    """Return whether this many electrons per cell can form a closed shell."""
    return electrons % SPIN_DEGENERACY == 0


def occupied_bands(electrons: int) -> int:
    """Return the number of bands that this many electrons per cell fill."""
    return electrons // SPIN_DEGENERACY


def exchange_weights(occupation: int) -> dict[str, int]:
    """Return the spin channels of bands that hold so many electrons, each with its multiple of X."""
    return EXCHANGE_WEIGHT if occupation == SPIN_DEGENERACY else {MIXED: occupation}
