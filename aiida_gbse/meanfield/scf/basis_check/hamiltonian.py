"""The Kohn-Sham Hamiltonian at one k in a complete basis, which owes nothing to the Gaussians of the SCF.

The basis is the plane waves up to the orbitals' limit, and the spheres' hardest functions b less their waves up to that
limit: u = b − Σ_G |G⟩⟨G|b⟩. The u stand for the very many further waves that a hard pseudopotential would need. They
are orthogonal to the plane waves, and are combined so that they are orthonormal and the kinetic energy is diagonal.

A vector [g] holds the coefficients c of the waves, then those y of the combined u. With h = X y, its smooth part is
c − Σ h ⟨G|b⟩, and its hard part Σ h b. Where k = −k, every vector must be a real function: y is real, and c_−q = c_q*.
"""

import numpy as np
from scipy.linalg import block_diag

from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.meanfield.scf.copies import Copies
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves, States, combinations, hard_parts, paired, products
from aiida_gbse.meanfield.scf.potential import LocalOperator
from aiida_gbse.meanfield.scf.pseudopotential import Projectors
from aiida_gbse.meanfield.scf.spheres.sphere import Functions, Sphere, radial_transform, radial_values
from aiida_gbse.meanfield.scf.spheres.waves import SphericalWaves

# The least norm² of a combination of the u that is kept. The errors of H are magnified by its inverse.
_LEAST_NORM = 3e-4


class PlaneWaveHamiltonian:
    """Acts on vectors [n, g] in single precision. `kinetic_g` is its diagonal kinetic energy, in hartree."""

    def __init__(self, waves: PlaneWaves, projectors: Projectors) -> None:
        self.waves, spherical = waves, waves.spherical()
        model, kinetic_G = waves.model, (spherical.q_Gx**2).sum(axis=1) / 2
        self._smooth = waves.on_nuclei({s: one.smooth for s, one in model.spheres.items()}, spherical, np.float32)
        self._hard = waves.on_nuclei({s: one.hardest for s, one in model.spheres.items()}, spherical, np.float32)
        self.is_real, self._wave_count = waves.is_real, len(kinetic_G)

        overlap_hh = np.eye(len(self._hard)) - self._hard.gram(self._hard)
        kinetic_hh = block_diag(*map(_kinetic, model.sphere_a)) - self._hard.gram(self._hard, kinetic_G)
        if self.is_real:
            overlap_hh, kinetic_hh = overlap_hh.real.copy(), kinetic_hh.real.copy()
        size_y, x_hy = np.linalg.eigh(overlap_hh)
        x_hy = x_hy[:, size_y > _LEAST_NORM] / np.sqrt(size_y[size_y > _LEAST_NORM])
        kinetic_y, turn_yy = np.linalg.eigh(x_hy.conj().T @ kinetic_hh @ x_hy)
        self._x_hy, self.kinetic_g = x_hy @ turn_yy, np.append(kinetic_G, kinetic_y).astype(np.float32)
        self._dual_hy = (overlap_hh @ self._x_hy).conj()

        self._coupling_pp = projectors.coupling_pp
        self._projector_pG = projectors.on_waves(spherical.q_Gx).astype(np.complex64, order="C")
        self._projector_pG /= np.sqrt(model.grid.volume)
        self._projector_ph = self._projectors_above_limit(projectors, spherical)
        self._hubbard_pg = self.embedded(model.hubbard.shells) if model.hubbard else np.zeros((0, 0))

    @property
    def bytes(self) -> int:
        """About how much memory it holds."""
        vectors = len(self._projector_pG) + len(self._hubbard_pg) + 12
        return self._smooth.bytes + self._hard.bytes + 8 * vectors * len(self.kinetic_g) + 2 * self._x_hy.nbytes

    def apply(self, potential: LocalOperator, x_ng: np.ndarray) -> np.ndarray:
        """H x with this local potential, in hartree."""
        c_nG, h_nh = self.split(x_ng)
        states, out_nh = self.states(x_ng), np.zeros(h_nh.shape, complex)
        acted_nJ = np.empty((len(x_ng), len(self._smooth)), np.complex64)
        for a, sphere in enumerate(self.waves.model.sphere_a):
            acted_nj = states.sphere_anj[a] @ potential.sphere_ajj[a]
            acted_nJ[:, self._smooth.own(a)] = acted_nj[:, : len(sphere.smooth)]
            out_nh[:, self._hard.own(a)] = acted_nj[:, len(sphere.smooth) :] @ sphere.hardest_hj.T
        out_nG = self.waves.applied([potential.grid_i], states.smooth_nG, self.is_real)[0]
        out_nG += self._expanded(self._smooth, acted_nJ)
        out_nh -= self._overlaps(self._hard, out_nG)
        projected_np = products(self._projector_pG, c_nG, self.is_real).T + h_nh @ self._projector_ph.T
        acted_np = (projected_np.real if self.is_real else projected_np) @ self._coupling_pp
        out_nG += combinations(acted_np, self._projector_pG)
        out_nh += acted_np @ self._projector_ph.conj()
        out_ng = self.kinetic_g * x_ng
        out_ng[:, : self._wave_count] += out_nG
        out_ng[:, self._wave_count :] += (out_nh.real.copy() if self.is_real else out_nh) @ self._x_hy.conj()
        if len(self._hubbard_pg):
            out_ng += combinations(states.sphere_anj[-1] @ potential.sphere_ajj[-1], self._hubbard_pg)
        return out_ng

    def states(self, x_ng: np.ndarray) -> States:
        """The vectors as the density needs them."""
        c_nG, h_nh = self.split(x_ng)
        smooth_nG = c_nG - self._expanded(self._hard, h_nh)
        overlap_nJ = self._overlaps(self._smooth, smooth_nG)
        sphere_anj = [
            np.hstack([overlap_nJ[:, self._smooth.own(a)], h_nh[:, self._hard.own(a)] @ sphere.hardest_hj])
            for a, sphere in enumerate(self.waves.model.sphere_a)
        ]
        if len(self._hubbard_pg):
            sphere_anj.append(products(self._hubbard_pg, np.ascontiguousarray(x_ng), self.is_real).T)
        return States(smooth_nG, sphere_anj, self.is_real)

    def embedded(self, basis: Basis) -> np.ndarray:
        """The vectors [M, g] of a basis's Bloch sums."""
        gaussians, y_My = self.embedded_parts(basis)
        return np.hstack([gaussians.written_out(np.complex64), y_My.astype(np.complex64)])

    def embedded_parts(self, basis: Basis) -> tuple[Copies, np.ndarray]:
        """The waves of a basis's Bloch sums, and their y[M, y]."""
        parts = zip(hard_parts(self.waves.model, basis), self.waves.model.sphere_a, strict=True)
        h_Mh = np.hstack([hard_Mj @ sphere.nearest_hardest_jh for hard_Mj, sphere in parts])
        return self.waves.gaussians(basis, self.waves.spherical(int(basis.l_s.max()))), self.above_limit(h_Mh)

    def spanning(self, basis: Basis, c_Mn: np.ndarray) -> np.ndarray:
        """Vectors [m, g] that span these combinations of a basis's Bloch sums. Real ones may be more in number."""
        if self.is_real and c_Mn.imag.any():
            c_Mn, size_n, _ = np.linalg.svd(np.hstack([c_Mn.real, c_Mn.imag]), full_matrices=False)
            c_Mn = c_Mn[:, size_n > 1e-6 * size_n[0]]
        gaussians, y_My = self.embedded_parts(basis)
        return np.hstack([gaussians.expanded(c_Mn.T), (c_Mn.T @ y_My).astype(np.complex64)])

    def allowed(self, x_ng: np.ndarray) -> np.ndarray:
        """The vectors themselves, or where k = −k their real parts."""
        if not self.is_real:
            return x_ng
        c_nG, y_ny = np.split(x_ng, [self._wave_count], axis=1)
        return np.hstack([0.5 * (c_nG + self.waves.conjugate(c_nG)), y_ny.real])

    def split(self, x_ng: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c[n, G] and h[n, h]. Unlike y, h does not depend on how the u were combined."""
        c_nG, y_ny = np.split(x_ng, [self._wave_count], axis=1)
        return c_nG, (y_ny.real if self.is_real else y_ny) @ self._x_hy.T

    def above_limit(self, h_nh: np.ndarray) -> np.ndarray:
        """The y[n, y] of hard parts h."""
        return h_nh @ self._dual_hy

    def _overlaps(self, functions: Copies, c_nG: np.ndarray) -> np.ndarray:
        """`functions.overlaps`, with real functions in pairs."""
        if not self.is_real:
            return functions.overlaps(c_nG)
        overlap_nJ = functions.overlaps(paired(c_nG))
        return np.stack([overlap_nJ.real, overlap_nJ.imag], axis=1).reshape(2 * len(overlap_nJ), -1)[: len(c_nG)]

    def _expanded(self, functions: Copies, a_nJ: np.ndarray) -> np.ndarray:
        """`functions.expanded`, with real functions in pairs."""
        if not self.is_real:
            return functions.expanded(a_nJ)
        return self.waves.unpaired(functions.expanded(paired(a_nJ)))[: len(a_nJ)]

    def _projectors_above_limit(self, projectors: Projectors, spherical: SphericalWaves) -> np.ndarray:
        """⟨p | u⟩ as [p, h]. Only a projector's hard part has waves above the limit, and that stays in its sphere."""
        gaussians, model = projectors.gaussians, self.waves.model
        functions, whole_ph = {}, {}
        for symbol, sphere in model.spheres.items():
            radial_lnr = [np.empty((0, len(sphere.grid.r_r)))] * (sphere.highest_l + 1)
            rows = [np.empty((0, len(sphere.hardest)))]
            for s in np.flatnonzero(gaussians.atom_s == model.nuclei.symbols.index(symbol)).tolist():
                shell, l = gaussians.shells[s], gaussians.shells[s].l
                r_r, q_q = sphere.grid.r_r, sphere.smoothing_l[l].q_q
                f_r = radial_values(shell, r_r) * projectors.factor_in_space(s, r_r**2)
                f_q = radial_transform(shell, q_q) * projectors.factor_in_waves(s, q_q**2)
                hard_nr = sphere.smoothing_l[l].hard_part(f_r[None], f_q[None])
                rows.append(sphere.hardest.coefficients(l, hard_nr[0], sphere.grid).T)
                radial_lnr[l] = np.vstack([radial_lnr[l], hard_nr])
            functions[symbol], whole_ph[symbol] = Functions(radial_lnr), np.vstack(rows)
        below_limit_ph = self.waves.on_nuclei(functions, spherical).gram(self._hard)
        return block_diag(*(whole_ph[symbol] for symbol in model.nuclei.symbols)) - below_limit_ph


def _kinetic(sphere: Sphere) -> np.ndarray:
    """−∇²/2 between a sphere's hardest functions."""
    by_l = enumerate(sphere.hardest.radial_lnr)
    return block_diag(*(np.kron(sphere.grid.laplacian(l, f_nr) / 2, np.eye(2 * l + 1)) for l, f_nr in by_l))
