"""The series of orbital bases, which the built-in SCF mends to ever tighter tolerances.

What a tolerance gives is known only after its SCF. So the series grows by one basis at a time, and each tolerance is
chosen from the error that the basis before it really has.

G0W0 needs high empty states too, which the automatic basis gains by levels. The functions of a level also mend the
bands, and those that mend them are also empty states, so two series would correct the same error twice. The levels are
therefore the first three steps of this one.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

FIRST_TOLERANCE_EV = 0.1
"""That of the first automatic basis, and of the protocol `fast`."""
LAST_LEVEL = 2
# The plane waves' own bands are converged to a third of this.
_LEAST_TOLERANCE_EV = 0.001
# In Bohr magnetons. A basis moves an atom's moment by less than this, and another magnetic state by more.
_OTHER_MOMENT = 0.5


class OrbitalBasis(TypedDict):
    """One basis of the series. `uuid` is its mean field's, and `level` is left out if it is 0.

    `tolerance_ev` is None where the SCF was told none: for a basis that the user named, or if only the level is varied.
    Only a magnet has `moments`: the cell's, and then each atom's.
    """

    tolerance_ev: float | None
    error_ev: float | None
    orbitals: int
    added: list[str]
    uuid: str
    core_hours: float
    level: NotRequired[int]
    moments: NotRequired[list[float]]


def described(mean_field: Mapping[str, Any], tolerance_ev: float | None, uuid: str, core_hours: float) -> OrbitalBasis:
    """The entry for a mean field with this summary, whose SCF took `core_hours`."""
    basis = OrbitalBasis(
        tolerance_ev=tolerance_ev,
        error_ev=mean_field.get("basis_error_ev"),
        orbitals=mean_field["orbitals"],
        added=list(mean_field.get("basis_added") or ()),
        uuid=uuid,
        core_hours=core_hours,
    )
    if level := mean_field.get("basis_level"):
        basis["level"] = level
    if mean_field.get("magnetic_moment") is not None:
        basis["moments"] = [mean_field["magnetic_moment"], *mean_field.get("atomic_moments", ())]
    return basis


def next_tolerance(last: OrbitalBasis) -> float:
    """The tolerance of the basis after `last`, in eV.

    The SCF aims at half of a tolerance. Half of `last`'s error is an aim that `last` does not meet, so the SCF gives
    the same basis again only if it can do no better.
    """
    halved = FIRST_TOLERANCE_EV if last["tolerance_ev"] is None else last["tolerance_ev"] / 2
    return max(_LEAST_TOLERANCE_EV, float(f"{min(halved, _error(last)):.2g}"))


def is_a_step(last: OrbitalBasis, new: OrbitalBasis) -> bool:
    """Whether `new` is another basis than `last`, and a better one. Only then do its energies tell anything."""
    return (new["orbitals"], new["added"]) != (last["orbitals"], last["added"]) and _error(new) < _error(last)


def has_same_moments(first: OrbitalBasis, new: OrbitalBasis) -> bool:
    """Whether the two SCFs have found the same magnetic state, without which their energies cannot be compared."""
    ours, theirs = (basis.get("moments", []) for basis in (first, new))
    return len(ours) == len(theirs) and all(abs(a - b) < _OTHER_MOMENT for a, b in zip(ours, theirs, strict=True))


def _error(basis: OrbitalBasis) -> float:
    return float("inf") if basis["error_ev"] is None else basis["error_ev"]
