"""The Kohn-Sham Hamiltonian at one k in a complete basis, which owes nothing to the Gaussians of the SCF.

The basis is the plane waves up to the orbitals' limit, and the spheres' hardest functions b less their waves up to that
limit: u = b − Σ_G |G⟩⟨G|b⟩. The u stand for the very many further waves that a hard pseudopotential would need. They
are orthogonal to the plane waves, and are combined so that they are orthonormal and the kinetic energy is diagonal.

A vector [g] holds the coefficients c of the waves, then those y of the combined u. With h = X y, its smooth part is
c − Σ h ⟨G|b⟩, and its hard part Σ h b.
"""

import numpy as np
from scipy.linalg import block_diag

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves, States, hard_parts
from aiida_gbse.meanfield.scf.potential import LocalOperator
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.meanfield.scf.spheres.sphere import Functions, Sphere, radial_transform, radial_values
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves, expanded, overlaps

# The least norm² of a combination of the u that is kept. The errors of H are magnified by its inverse.
_LEAST_NORM = 3e-4


class PlaneWaveHamiltonian:
    """Acts on vectors [n, g] in single precision. `kinetic_g` is its diagonal kinetic energy, in hartree."""

    def __init__(self, waves: PlaneWaves, projectors: Projectors) -> None:
        self.waves, spherical = waves, waves.spherical()
        model, kinetic_G = waves.model, (spherical.q_Gx**2).sum(axis=1) / 2
        self._start_a = np.cumsum([0, *(len(sphere.hardest) for sphere in model.sphere_a)])
        self._hard_hG = np.empty((self._start_a[-1], len(kinetic_G)), np.complex64)
        self._atoms = []
        for sphere, atoms in waves.by_element():
            smooth_jG, hard_jG = (spherical.table(f, sphere.grid, np.float32) for f in (sphere.smooth, sphere.hardest))
            for a, phase_G in atoms:
                self._hard_hG[self._own(a)] = (-1j) ** sphere.hardest.l_j[:, None] * hard_jG * phase_G.conj()
                self._atoms.append((a, sphere, smooth_jG, phase_G.astype(np.complex64)))
        self._atoms.sort(key=lambda atom: atom[0])

        self._overlap_hh = np.eye(len(self._hard_hG)) - gram(self._hard_hG, self._hard_hG)
        kinetic_hh = block_diag(*map(_kinetic, model.sphere_a)) - gram(self._hard_hG, self._hard_hG, kinetic_G)
        size_y, x_hy = np.linalg.eigh(self._overlap_hh)
        x_hy = x_hy[:, size_y > _LEAST_NORM] / np.sqrt(size_y[size_y > _LEAST_NORM])
        kinetic_y, turn_yy = np.linalg.eigh(x_hy.conj().T @ kinetic_hh @ x_hy)
        self._x_hy, self.kinetic_g = x_hy @ turn_yy, np.append(kinetic_G, kinetic_y).astype(np.float32)

        self._coupling_pp = projectors.coupling_pp
        self._projector_pG = projectors.on_waves(spherical.q_Gx).astype(np.complex64)
        self._projector_pG /= np.sqrt(model.grid.volume)
        self._projector_ph = self._projectors_above_limit(projectors, spherical)

    @property
    def bytes(self) -> int:
        """About how much memory it holds."""
        tables = {id(table_jG): table_jG.nbytes for _, _, table_jG, _ in self._atoms}
        vectors = len(self._hard_hG) + len(self._projector_pG) + len(self._atoms) + 4
        return sum(tables.values()) + 8 * vectors * len(self.kinetic_g) + 48 * len(self._hard_hG) ** 2

    def apply(self, potential: LocalOperator, x_ng: np.ndarray) -> np.ndarray:
        """H x with this local potential, in hartree."""
        c_nG, h_nh, smooth_nG = self._parts(x_ng)
        out_nG, out_nh = self.waves.applied([potential.grid_i], smooth_nG)[0], np.zeros_like(h_nh)
        for a, sphere, table_jG, phase_G in self._atoms:
            acted_nj = self._in_sphere(a, smooth_nG, h_nh) @ potential.sphere_ajj[a]
            out_nG += expanded(table_jG, sphere.smooth.l_j, phase_G, acted_nj[:, : len(table_jG)])
            out_nh[:, self._own(a)] = acted_nj[:, len(table_jG) :] @ sphere.hardest_hj.T
        out_nh -= (out_nG.conj() @ self._hard_hG.T).conj()
        acted_np = ((c_nG.conj() @ self._projector_pG.T).conj() + h_nh @ self._projector_ph.T) @ self._coupling_pp
        out_nG += acted_np.astype(np.complex64) @ self._projector_pG
        out_ny = (out_nh + acted_np @ self._projector_ph.conj()) @ self._x_hy.conj()
        return np.hstack([out_nG, out_ny.astype(np.complex64)]) + self.kinetic_g * x_ng

    def states(self, x_ng: np.ndarray) -> States:
        """The vectors as the density needs them."""
        _, h_nh, smooth_nG = self._parts(x_ng)
        return States(smooth_nG, [self._in_sphere(a, smooth_nG, h_nh) for a in range(len(self._atoms))])

    def embedded(self, basis: Basis, c_Mn: np.ndarray | None = None) -> np.ndarray:
        """The vectors [M, g] of a basis's Bloch sums, or those [n, g] of their combinations `c_Mn`."""
        waves = self.waves.spherical(int(basis.l_s.max()))
        parts = zip(hard_parts(self.waves.model, basis), self.waves.model.sphere_a, strict=True)
        h_Mh = np.hstack([hard_Mj @ sphere.nearest_hardest_jh for hard_Mj, sphere in parts])
        y_My = h_Mh @ (self._overlap_hh @ self._x_hy).conj()
        x_Mg = np.hstack([self.waves.transforms(basis, waves, np.complex64), y_My.astype(np.complex64)])
        return x_Mg if c_Mn is None else c_Mn.T.astype(np.complex64) @ x_Mg

    def _parts(self, x_ng: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """c, h and the smooth part."""
        c_nG, y_ny = np.split(x_ng, [self._hard_hG.shape[1]], axis=1)
        h_nh = y_ny @ self._x_hy.T
        return c_nG, h_nh, c_nG - h_nh.astype(np.complex64) @ self._hard_hG

    def _in_sphere(self, atom: int, smooth_nG: np.ndarray, h_nh: np.ndarray) -> np.ndarray:
        """The coefficients [n, j] of all the functions of one sphere."""
        _, sphere, table_jG, phase_G = self._atoms[atom]
        hard_nj = h_nh[:, self._own(atom)] @ sphere.hardest_hj
        return np.hstack([overlaps(table_jG, sphere.smooth.l_j, phase_G, smooth_nG), hard_nj])

    def _own(self, atom: int) -> slice:
        return slice(*self._start_a[atom : atom + 2])

    def _projectors_above_limit(self, projectors: Projectors, spherical: SphericalWaves) -> np.ndarray:
        """⟨p | u⟩ as [p, h]. Only a projector's hard part has waves above the limit, and that stays in its sphere."""
        gaussians, model = projectors.gaussians, self.waves.model
        whole_ph, hard_pG = np.zeros((gaussians.size, len(self._hard_hG))), np.empty_like(self._projector_pG)
        phase_aG = {a: phase_G for a, _, _, phase_G in self._atoms}
        for s, (a, shell) in enumerate(zip(gaussians.atom_s, gaussians.shells, strict=True)):
            sphere, rows, l = model.sphere_a[a], slice(*gaussians.offset_s[s : s + 2]), shell.l
            r_r, q_q = sphere.grid.r_r, sphere.smoothing_l[l].q_q
            f_r = radial_values(shell, r_r) * projectors.factor_in_space(s, r_r**2)
            f_q = radial_transform(shell, q_q) * projectors.factor_in_waves(s, q_q**2)
            hard_nr = sphere.smoothing_l[l].hard_part(f_r[None], f_q[None])
            whole_ph[rows, self._own(a)] = sphere.hardest.coefficients(l, hard_nr[0], sphere.grid).T
            table_mG = spherical.table(Functions([hard_nr[:0]] * l + [hard_nr]), sphere.grid, np.float32)
            hard_pG[rows] = (-1j) ** l * table_mG * phase_aG[a].conj()
        return whole_ph - gram(hard_pG, self._hard_hG)


def gram(left_ng: np.ndarray, right_mg: np.ndarray, weight_g: np.ndarray | None = None) -> np.ndarray:
    """Σ_g left* weight right as [n, m], summed in double precision with no whole copy of either."""
    total_nm = np.zeros((len(left_ng), len(right_mg)), complex)
    for some in (slice(start, start + 2048) for start in range(0, left_ng.shape[1], 2048)):
        weighted_ng = left_ng[:, some].conj().astype(complex) * (1 if weight_g is None else weight_g[some])
        total_nm += weighted_ng @ right_mg[:, some].astype(complex).T
    return total_nm


def _kinetic(sphere: Sphere) -> np.ndarray:
    """−∇²/2 between a sphere's hardest functions."""
    by_l = enumerate(sphere.hardest.radial_lnr)
    return block_diag(*(np.kron(sphere.grid.laplacian(l, f_nr) / 2, np.eye(2 * l + 1)) for l, f_nr in by_l))
