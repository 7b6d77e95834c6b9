"""The spin channels of a result, and the spin of a level in words."""

from collections.abc import Mapping
from typing import Any

from aiida_gbse.bands.spin import CHANNELS, MIXED

# A level is named after the part that makes up this share of it.
_CLEAR = 0.9


def channels_of(record: Mapping[str, Any]) -> tuple[str, ...]:
    """Return `ExcitonResult.channels` from a summary, a record or a node's attributes. Light excites the first."""
    return (MIXED,) if record.get("exciton_ev") and not record.get("singlet_ev") else CHANNELS


def spin_word(shares: Mapping[str, float]) -> str:
    """Return the narrowest name that fits a level with the shares of `excitons.spin_character`."""
    parts = {
        "spin flip": shares["flip"],
        "up": shares["up"],
        "down": shares["down"],
        "singlet": shares["singlet"],
        "triplet": 1 - shares["singlet"],
        "like spins": 1 - shares["flip"],
    }
    return next((word for word, share in parts.items() if share >= _CLEAR), "mixed")
