"""Bloch orbitals and Bloch states at points in space.

    φ_Mk(r) = Σ_R e^{ik·R} φ_M(r − R)          ψ_nk(r) = Σ_M c_Mnk φ_Mk(r)

Both start from the values of the orbital images near the points, and differ in the order of the sums. `bloch_orbitals`
sums over R first, which is cheapest when all orbitals are wanted. `OrbitalValues` keeps the images' values and applies
c e^{ik·R} to them in one real matrix product, which is cheapest for a few bands at many k.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from aiida_gbse.bands.bloch import Bands
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.gaussians.fourier import harmonics_of_degree
from aiida_gbse.lattice.cell import bloch_phases, fractional, lattice_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext, chunked

# A Gaussian is left out where it has fallen to e^−this.
_DECAY = 26.0
FIT_DECAY = 18.0
"""The same, for a density fit. A nearly dependent basis magnifies what is left out by up to a thousand."""
_NUMBERS_AT_A_TIME = 2**21


def _shell_images(basis: Basis, points_ix: np.ndarray, decay: float) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each shell: its orbitals, the cells [R, d] of its images near the points, and φ_m(r_i − R) as [m, R, i].

    A Gaussian's image is left out if it is below e^−decay at all the points. The shells of an atom share their
    Gaussians and their harmonics, which makes this several times quicker than libcint.
    """
    lattice_dx, middle_x = basis.crystal.lattice_dx, points_ix.mean(axis=0)
    spread = np.linalg.norm(points_ix - middle_x, axis=1).max()
    for atom in np.unique(basis.atom_s):
        own_s, centre_x = np.flatnonzero(basis.atom_s == atom), basis.crystal.positions_ax[atom]
        reach = np.sqrt(decay / basis.smallest_exponent_s[own_s].min())
        cells_Rd = lattice_points(lattice_dx, spread + reach, middle_x - centre_x)
        apart_xRi = (points_ix - centre_x).T[:, None] - (cells_Rd @ lattice_dx).T[:, :, None]
        square_Ri = np.einsum("xRi,xRi->Ri", apart_xRi, apart_xRi)
        nearest_R = square_Ri.min(axis=1)
        order = np.argsort(nearest_R, kind="stable")[: np.count_nonzero(nearest_R < reach**2)]
        cells_Rd, apart_xRi, square_Ri, nearest_R = (
            cells_Rd[order],
            apart_xRi[:, order],
            square_Ri[order],
            nearest_R[order],
        )
        exponents = {alpha for s in own_s for alpha in basis.shells[s].exponents}
        # The bound keeps exp from underflowing, which is slow.
        gaussian = {
            a: np.exp(np.maximum(-a * square_Ri[: np.searchsorted(nearest_R, decay / a)], -200)) for a in exponents
        }
        harmonics: dict[int, np.ndarray] = {}
        for s in own_s:
            shell, count = basis.shells[s], len(gaussian[basis.smallest_exponent_s[s]])
            if not count:
                continue
            radial_Ri = np.zeros((count, len(points_ix)))
            for alpha, coefficient in zip(shell.exponents, shell.radial_coefficients, strict=True):
                radial_Ri[: len(gaussian[alpha])] += coefficient * gaussian[alpha]
            if shell.l not in harmonics:
                most = len(gaussian[basis.smallest_exponent_s[own_s[basis.l_s[own_s] == shell.l]].min()])
                harmonics[shell.l] = harmonics_of_degree(shell.l, apart_xRi[:, :most])
            yield slice(*basis.offset_s[s : s + 2]), cells_Rd[:count], harmonics[shell.l][:, :count] * radial_Ri


def _summed(
    size: int, points: int, k_kd: np.ndarray, shells: Iterable[tuple[slice, np.ndarray, np.ndarray]]
) -> np.ndarray:
    """φ_Mk(r_i) as [k, i, M], from `_shell_images`."""
    phi_kMi = np.zeros((len(k_kd), size, points), complex)
    for orbitals, cells_Rd, phi_mRi in shells:
        angle_kR = 2 * np.pi * k_kd @ cells_Rd.T
        parts_kmi = (np.concatenate([np.cos(angle_kR), np.sin(angle_kR)]) @ phi_mRi).swapaxes(0, 1)
        phi_kMi.real[:, orbitals], phi_kMi.imag[:, orbitals] = parts_kmi[: len(k_kd)], parts_kmi[len(k_kd) :]
    return phi_kMi.swapaxes(1, 2)


def bloch_orbitals(basis: Basis, k_kd: np.ndarray, points_ix: np.ndarray, decay: float = _DECAY) -> np.ndarray:
    """φ_Mk(r_i) as [k, i, M], in bohr^−3/2, for fractional k. Points that lie close together cost least."""
    return _summed(basis.size, len(points_ix), k_kd, _shell_images(basis, points_ix, decay))


class BlochOrbitals:
    """Evaluates all Bloch orbitals at fixed points, at any k. It keeps the values of each shell's images."""

    def __init__(self, basis: Basis, points_ix: np.ndarray) -> None:
        self._size, self._points = basis.size, len(points_ix)
        self._shells = list(_shell_images(basis, points_ix, FIT_DECAY))

    def states(self, bands: Bands, dtype: type = complex) -> np.ndarray:
        """The values ψ[k, i, n] of the states, in bohr^−3/2. They are summed in double precision."""
        psi_kin: np.ndarray = np.empty((len(bands.k_kd), self._points, bands.c_kMn.shape[2]), dtype)
        for some in chunked(np.arange(len(psi_kin)), _NUMBERS_AT_A_TIME / (self._points * self._size)):
            psi_kin[some] = _summed(self._size, self._points, bands.k_kd[some], self._shells) @ bands.c_kMn[some]
        return psi_kin


class OrbitalValues:
    """Evaluates Bloch states at fixed points.

    Prescreening drops the images that are below `smallest` at all of them.
    """

    def __init__(self, basis: Basis, points_ix: np.ndarray, smallest: float = 1e-8) -> None:
        crystal = basis.crystal
        # Moving each point into one cell bounds the number of images; ψ(r + R) = e^{ik·R} ψ(r) moves it back.
        middle_x = crystal.positions_ax.mean(axis=0)
        self._moved_id = np.rint(fractional(crystal, points_ix - middle_x))
        points_ix = points_ix - self._moved_id @ crystal.lattice_dx
        values, orbitals = [np.empty((0, len(points_ix)))], [np.empty(0, int)]
        cells = [np.empty((0, crystal.dimension), int)]
        for own, cells_Rd, phi_mRi in _shell_images(basis, points_ix, 1 - np.log(smallest)):
            m_b, cell_b = np.nonzero(abs(phi_mRi).max(axis=2) > smallest)
            values.append(phi_mRi[m_b, cell_b])
            orbitals.append(own.start + m_b)
            cells.append(cells_Rd[cell_b])
        self._phi_ib, self._orbital_b = np.concatenate(values).T, np.concatenate(orbitals)
        self._cells_Rd, self._cell_b = np.unique(np.concatenate(cells), axis=0, return_inverse=True)

    def of(self, bands: Bands) -> np.ndarray:
        """The values ψ[k, n, i] of the states, in bohr^−3/2. For spinors, i runs over (component, point)."""
        if bands.components > 1:
            return self.of(bands.flat()).reshape(len(bands.k_kd), bands.c_kMn.shape[2], -1)
        count, _, per_k = bands.c_kMn.shape
        psi_kni = np.empty((count, per_k, len(self._phi_ib)), complex)
        for chunk in chunked(np.arange(count), 256 / per_k):
            k_kd = bands.k_kd[chunk]
            c_bkn = np.ascontiguousarray(bands.c_kMn[chunk].swapaxes(0, 1))[self._orbital_b]
            c_bkn *= np.ascontiguousarray(bloch_phases(k_kd, self._cells_Rd).T)[self._cell_b.ravel(), :, None]
            psi_ikn = (
                (self._phi_ib @ c_bkn.reshape(len(c_bkn), -1).view(float)).view(complex).reshape(-1, len(chunk), per_k)
            )
            psi_kni[chunk] = psi_ikn.transpose(1, 2, 0) * bloch_phases(k_kd, self._moved_id)[:, None]
        return psi_kni

    def at(self, bands: Bands, k_k: np.ndarray, parallel: ParallelContext) -> np.ndarray:
        """ψ[k, n, i] at the k points numbered `k_k`, on every rank, in the single precision that the solver uses."""
        chunks = chunked(k_k, 512, parallel.workers)
        return np.concatenate(parallel.map_everywhere(lambda k: self.of(bands[k]).astype(np.complex64), chunks))

    def on_grid(self, grid: KGrid, bands: Bands, parallel: ParallelContext) -> np.ndarray:
        """ψ[k, n, i] on the whole grid, computed on half of it if the bands are scalar, with ψ(−k) = ψ(k)*."""
        if bands.components > 1:
            return self.at(bands, np.arange(len(grid)), parallel)
        return grid.unfold(self.at(bands, grid.half, parallel))
