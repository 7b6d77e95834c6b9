"""A point group's irreducible representations, with Mulliken's names (J. Chem. Phys. 23, 1997 (1955)).

No table is needed. A generic sum of the class sums acts on the regular representation as a number on each irrep's
block, so its eigenspaces give the projectors, and their first columns the characters. The names follow from those:

    A, B, E, T    one dimension and even or odd under the principal operation; two; three
    1, 2          even or odd under a twofold axis across the principal one, or else under a mirror along it
    g, u, ', ''   even or odd under the inversion, or else under the mirror across the principal axis

docs/reference/levels.md says which axis or mirror is taken where there is a choice.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

_ALIKE = 1e-3


@dataclass(frozen=True, eq=False)
class PointGroup:
    """Its Schoenflies `name`, its operations [g, x, x], and the characters [g] of each irrep by its name.

    A complex pair ends in + and -, for the one that turns as a power of x + iy does, and of x − iy.
    """

    name: str
    rotation_gxx: np.ndarray
    characters: dict[str, np.ndarray]

    @classmethod
    def of(cls, rotation_gxx: np.ndarray, lattice_dx: np.ndarray) -> Self | None:
        """Return the group of these operations, or None if they are none. The identity is first; repeats are kept."""
        same_gg = abs(rotation_gxx[:, None] - rotation_gxx).max(axis=(2, 3)) < _ALIKE
        first_h, distinct_g = np.unique(same_gg.argmax(axis=1), return_inverse=True)
        if (character_ih := _characters(rotation_gxx[first_h])) is None:
            return None
        axes = _Axes(rotation_gxx[first_h], lattice_dx)
        return cls(
            axes.schoenflies(), rotation_gxx, {axes.mulliken(chi_h): chi_h[distinct_g] for chi_h in character_ih}
        )

    def projector(self, name: str) -> np.ndarray:
        """Return the coefficients [g] of the operations in the projector on one irrep, or on both of a complex pair."""
        return np.sum([chi_g[0] * chi_g.conj() for chi_g in self._members(name)], axis=0) / len(self.rotation_gxx)

    def dimension(self, name: str) -> int:
        """Return that of one irrep, or of both of a complex pair."""
        return sum(round(chi_g[0].real) for chi_g in self._members(name))

    def _members(self, name: str) -> list[np.ndarray]:
        return [self.characters[key] for key in (name, f"{name}+", f"{name}-") if key in self.characters]

    def polarizations(self, name: str) -> list[str]:
        """Return the axes along which light can excite a state of this irrep from the ground state."""
        share_x = np.einsum("g,gxx->x", self.projector(name), self.rotation_gxx).real
        return [axis for axis, share in zip("xyz", share_x, strict=True) if share > _ALIKE**2]


def _products(rotation_gxx: np.ndarray) -> np.ndarray | None:
    """Return the number [g, h] of each product gh, or None unless the operations are distinct and a group."""
    order, flat_gi = len(rotation_gxx), rotation_gxx.reshape(-1, 9)
    likeness_ggg = (rotation_gxx[:, None] @ rotation_gxx).reshape(order, order, 9) @ flat_gi.T
    return likeness_ggg.argmax(axis=2) if ((likeness_ggg > 3 - _ALIKE).sum(axis=2) == 1).all() else None


def real_irreps(rotation_gxx: np.ndarray) -> list[np.ndarray]:
    """Return the orthogonal matrices [g, p, q] of each real irrep, or none if `_products` has none.

    A generic symmetric sum of the multiplications from the right commutes with those from the left, which act on each
    of its eigenspaces as an irrep. A complex pair is one irrep of two dimensions.
    """
    if (product_gg := _products(rotation_gxx)) is None:
        return []
    order, found = len(product_gg), dict[bytes, np.ndarray]()
    generic_gg = np.zeros((order, order))
    generic_gg[product_gg, np.arange(order)[:, None]] = np.random.default_rng(0).normal(size=order)
    value_n, vector_gn = np.linalg.eigh(generic_gg + generic_gg.T)
    for own_gp in np.hsplit(vector_gn, 1 + np.flatnonzero(np.diff(value_n) > 1e-8)):
        rho_gpq = own_gp[product_gg].swapaxes(1, 2) @ own_gp
        found.setdefault(np.rint(1e4 * np.trace(rho_gpq, axis1=1, axis2=2)).astype(int).tobytes(), rho_gpq)
    return [found[character] for character in sorted(found)]


def _characters(rotation_gxx: np.ndarray) -> np.ndarray | None:
    """Return χ[irrep, g] of distinct operations, or None if they are not closed under multiplication."""
    if (product_gg := _products(rotation_gxx)) is None:
        return None
    order = len(product_gg)
    class_g = product_gg[product_gg, product_gg.argmin(axis=1)[:, None]].min(axis=0)
    generic_gg = np.zeros((order, order), complex)
    generic_gg[product_gg, np.arange(order)] = (np.random.default_rng(0).normal(size=(order, 2)) @ [1, 1j])[
        class_g, None
    ]
    value_n, vector_gn = np.linalg.eigh(generic_gg + generic_gg.conj().T)
    spaces = np.hsplit(vector_gn, 1 + np.flatnonzero(np.diff(value_n) > 1e-8))
    return np.array([order * (own_gn @ own_gn[0].conj()).conj() / np.sqrt(own_gn.shape[1]) for own_gn in spaces])


class _Axes:
    """The operations by which a group's irreps are named. Each is an index, or None if the group lacks it."""

    def __init__(self, rotation_gxx: np.ndarray, lattice_dx: np.ndarray) -> None:
        self._rotation_gxx, self._is_proper_g = rotation_gxx, np.linalg.det(rotation_gxx) > 0
        # An improper operation is the inversion after a rotation, and has that rotation's axis.
        turn_gx = Rotation.from_matrix(np.where(self._is_proper_g, 1, -1)[:, None, None] * rotation_gxx).as_rotvec()
        angle_g = np.linalg.norm(turn_gx, axis=1)
        axis_gx = turn_gx / angle_g.clip(_ALIKE)[:, None]
        fold_g = np.where(angle_g > _ALIKE, np.rint(2 * np.pi / angle_g.clip(_ALIKE)), 1).astype(int)
        self._fold, self._inversion = int(fold_g[self._is_proper_g].max()), self._find(-np.eye(3))
        self._is_cubic = (self._is_proper_g & (abs(angle_g - 2 * np.pi / 3) < _ALIKE)).sum() == 8
        fold = 3 if self._is_cubic else self._fold
        # In S4, D2d and their like the principal operation is a rotation with a reflection.
        is_alternating = not self._is_cubic and self._inversion is None and fold % 2 == 0 and fold_g.max() > fold
        self._order = int(fold_g.max()) if is_alternating else fold
        candidates_g = fold_g == (2 if fold == 1 and fold_g.max() > 1 else self._order)
        candidates_g &= self._is_proper_g | (is_alternating or fold == 1)
        preferred_x = np.ones(3) if self._is_cubic else np.array([1e-4, 1e-2, 1])
        axis_x = axis_gx[np.where(candidates_g, abs(axis_gx @ preferred_x), -1).argmax()]
        axis_x = np.copysign(1, axis_x @ preferred_x) * axis_x
        turn_xx, mirror_xx = Rotation.from_rotvec(2 * np.pi / self._order * axis_x).as_matrix(), np.eye(3)
        mirror_xx -= 2 * np.outer(axis_x, axis_x)
        self._principal = self._find(mirror_xx @ turn_xx if is_alternating else turn_xx)
        self._horizontal = self._find(mirror_xx) if fold_g.max() > 1 else None

        is_across_g = (fold_g == 2) & (abs(axis_gx @ axis_x) < _ALIKE)
        self._is_dihedral = bool((is_across_g & self._is_proper_g).any())
        chosen_g = fold_g == 4 if self._is_cubic else is_across_g & (self._is_proper_g == self._is_dihedral)
        reference_x = np.eye(3)[(abs(axis_x).argmax() + 1) % 3]
        if self._order > 2 and len(lattice_dx) > 1:
            reference_x = next(a_x for a_x in lattice_dx if np.linalg.norm(np.cross(a_x, axis_x)) > _ALIKE)
        # A mirror's axis is its normal, so the mirror that holds the reference has the axis farthest from it.
        nearness_g = abs(axis_gx @ reference_x) * np.where(self._is_proper_g, 1, -1)
        self._secondary = int(np.where(chosen_g, nearness_g, -np.inf).argmax()) if chosen_g.any() else None
        if self._is_cubic and self._secondary is not None and self._inversion is not None:
            self._secondary = int((chosen_g & self._is_proper_g).argmax())
        self._twofold_zyx = None
        if self._is_dihedral and self._order == 2:
            twofold_n = np.flatnonzero(self._is_proper_g & (fold_g == 2))
            self._twofold_zyx = twofold_n[linear_sum_assignment(-abs(axis_gx[twofold_n].T[::-1]))[1]]

    def _find(self, wanted_xx: np.ndarray) -> int | None:
        apart_g = abs(self._rotation_gxx - wanted_xx).max(axis=(1, 2))
        return int(apart_g.argmin()) if apart_g.min() < 10 * _ALIKE else None

    def schoenflies(self) -> str:
        n, is_proper, has_inversion = self._fold, self._is_proper_g.all(), self._inversion is not None
        if self._is_cubic:
            return ("O" if n == 4 else "T") + ("h" if has_inversion else "" if is_proper else "d")
        if n == 1:
            return "C1" if is_proper else "Ci" if has_inversion else "Cs"
        if is_proper or self._horizontal is not None:
            return f"{'D' if self._is_dihedral else 'C'}{n}{'' if is_proper else 'h'}"
        return f"D{n}d" if self._is_dihedral else f"S{2 * n}" if self._secondary is None else f"C{n}v"

    def mulliken(self, chi_g: np.ndarray) -> str:
        size, turned, hand = round(chi_g[0].real), chi_g[self._principal], ""
        number = "" if self._secondary is None else "1" if chi_g[self._secondary].real > 0 else "2"
        if self._twofold_zyx is not None:
            is_even_n = chi_g[self._twofold_zyx].real > 0
            stem = "A" if is_even_n.all() else f"B{1 + is_even_n.argmax()}"
        elif size == 3:
            stem = f"T{number}"
        elif size == 1 and abs(turned.imag) < _ALIKE:
            stem = f"{'A' if turned.real > 0 else 'B'}{number}"
        else:
            m = round(np.arccos(np.clip(turned.real / size, -1, 1)) * self._order / (2 * np.pi))
            stem, hand = f"E{m if self._order > 4 else ''}", "" if size == 2 else "+" if turned.imag < 0 else "-"
        if self._inversion is not None:
            stem += "g" if chi_g[self._inversion].real > 0 else "u"
        elif self._horizontal is not None and not self._is_cubic:
            stem += "'" if chi_g[self._horizontal].real > 0 else "''"
        return stem + hand
