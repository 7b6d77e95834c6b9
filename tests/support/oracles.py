"""The plain formulas, short and slow. They share only the bands and the two-centre matrices with the engine."""

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.pbc import gto as pbc

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.lattice.cell import bloch_phases, bloch_sum, lattice_points
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.units import HARTREE_EV


def _atoms_and_shells(basis, cells):
    crystal = basis.crystal
    shells = {
        symbol: [[s.l, *zip(s.exponents, s.coefficients, strict=True)] for s in basis.shells_of(atom)]
        for atom, symbol in enumerate(crystal.symbols)
    }
    places = (cells @ crystal.lattice_dx)[:, None] + crystal.positions_ax
    atoms = [pair for cell in places for pair in zip(crystal.symbols, cell, strict=True)]
    return {"atom": atoms, "basis": shells, "unit": "bohr", "spin": None, "verbose": 0}


def molecule(basis, cells=None):
    return gto.M(**_atoms_and_shells(basis, np.zeros((1, basis.crystal.dimension)) if cells is None else cells))


def periodic_cell(basis):
    keywords = _atoms_and_shells(basis, np.zeros((1, 3)))
    return pbc.M(**{**keywords, "spin": 0}, a=basis.crystal.lattice_dx, precision=1e-10)


class PairByPair:
    """Every three-centre integral within a radius, in one dense array."""

    def __init__(self, orbitals, auxiliary, omega=None, radius=16.0):
        self.cells = lattice_points(orbitals.crystal.lattice_dx, radius)
        images, home = molecule(orbitals, self.cells), molecule(auxiliary)
        both = images + home
        with both.with_range_coulomb(-(omega or 0)):
            ranges = (0, images.nbas, 0, images.nbas, images.nbas, both.nbas)
            self.t_Pab = np.ascontiguousarray(both.intor("int3c2e" if omega else "int3c1e", shls_slice=ranges).T)

    def _on_images(self, k, c_Mn):
        return np.kron(bloch_phases(k, self.cells)[:, None], c_Mn)

    def left(self, k, c_Mm):
        c_am = self._on_images(k, c_Mm)
        return self.t_Pab @ c_am.real - 1j * (self.t_Pab @ c_am.imag)

    def projections(self, left_Pbm, k, c_Mn):
        """L[P, m, n]."""
        return left_Pbm.swapaxes(1, 2) @ self._on_images(k, c_Mn)


def _levels(left_kn, right_km, valence, direct, exchange, full, spins=(2, 0)):
    """From D and X between all pairs (n at k, m at k + Q) of the window. The full BSE keeps those that cross the gap
    either way, as a matrix that is not Hermitian: no use is made of time reversal. i|E| is given as −|E|."""
    occupied = np.arange(left_kn.shape[1]) < valence
    sign = np.tile((1 * occupied[:, None] - occupied).ravel(), len(left_kn))
    kept = np.flatnonzero(sign != 0 if full else sign > 0)
    gaps, found = (right_km[:, None] - left_kn[:, :, None]).ravel(), []
    for spin in spins:
        kernel = spin * exchange.reshape(len(sign), -1) - direct.reshape(len(sign), -1)
        matrix = (np.diag(gaps) + sign[:, None] * kernel)[np.ix_(kept, kept)]
        found.append(positive_half(matrix) if full else np.linalg.eigvalsh(matrix) * HARTREE_EV)
    return found


def positive_half(matrix):
    """In eV, one of each pair ±E of a full BSE."""
    square = np.sort((np.linalg.eigvals(matrix) ** 2).real)[::2]
    return np.copysign(abs(square) ** 0.5, square) * HARTREE_EV


def displaced_levels(
    integrals, shape, screening_shape, valence, conduction, scissor, alpha, shifts, momentum=0.0, hole=0.0, full=False
):
    """Singlets and triplets in eV from the paper's equations, one pair (k, k′) at a time. The holes are at k + `hole`.
    At q = 0 the coupling has the regular part of W."""
    mean_field, grid, coarse = integrals.mean_field, KGrid(shape), KGrid(screening_shape)
    plain, top = PairByPair(mean_field.basis, integrals.auxiliary), mean_field.occupied
    coarse_bands = solve_bands(mean_field, coarse.k_kd)
    coarse_left = [plain.left(k, c[:, :top]) for k, c in zip(coarse.k_kd, coarse_bands.c_kMn, strict=True)]

    def interactions(q):
        """The bare and the screened one, between projections."""
        fit = np.linalg.inv(integrals.metric.at(q) + alpha * np.eye(integrals.auxiliary.size))
        bare, shifted, chi = fit @ integrals.coulomb.at(q) @ fit, solve_bands(mean_field, coarse.k_kd + q), 0
        for k, left in enumerate(coarse_left):
            l_Pt = plain.projections(left, shifted.k_kd[k], shifted.c_kMn[k, :, top:]).reshape(len(fit), -1)
            gaps = shifted.energy_kn[k, top:] + scissor - coarse_bands.energy_kn[k, :top, None]
            chi = chi - 4 / len(coarse) * (l_Pt / gaps.ravel()) @ l_Pt.conj().T
        return bare, np.linalg.solve(np.eye(len(fit)) - bare @ chi, bare)

    window, count, bands = slice(top - valence, top + conduction), len(grid), valence + conduction
    sides = [solve_bands(mean_field, grid.k_kd + hole + np.array(by)).window(window) for by in (0, momentum)]
    lefts = [[plain.left(k, c) for k, c in zip(side.k_kd, side.c_kMn, strict=True)] for side in sides]

    def block(k, other, w, shift=0):
        first, second = (
            plain.projections(left[k], side.k_kd[other] + shift, side.c_kMn[other])
            for left, side in zip(lefts, sides, strict=True)
        )
        return np.einsum("Pvw,PQ,Qcd->vcwd", first.conj(), w, second, optimize=True) / count

    def exchange_at(q, shift):
        right = sides[1]
        l_Pt = np.hstack(
            [
                plain.projections(left, right.k_kd[k] + shift, right.c_kMn[k]).reshape(-1, bands**2)
                for k, left in enumerate(lefts[0])
            ]
        )
        return l_Pt.conj().T @ interactions(q)[0] @ l_Pt / count

    direct, empty = np.zeros((count, bands, bands) * 2, complex), np.arange(bands) >= valence
    for q in range(count):
        w = interactions(grid.k_kd[q])[1]
        for k in range(count):
            direct[k, :, :, grid.plus(k, q)] = block(k, grid.plus(k, q), w)
    alike = (empty[:, None] == empty)[:, None, :, None]
    direct[range(count), :, :, range(count)] *= ~alike
    for shift in np.array(shifts):
        w = interactions(shift)[1]
        for k in range(count):
            once = alike * block(k, k, w, shift) / len(shifts)
            direct[k, :, :, k] += once + once.transpose(2, 3, 0, 1).conj()
    if np.any(momentum):
        exchange = exchange_at(np.array(momentum), 0)
    else:
        exchange = sum(exchange_at(shift, shift) for shift in np.array(shifts)) / len(shifts)
    return _levels(*(side.energy_kn + scissor * empty for side in sides), valence, direct, exchange, full)


class PlaneWaves:
    """The RPA and the BSE of a bulk crystal with pair densities on an FFT grid, and no fitting at all."""

    def __init__(self, mean_field, screening_shape, mesh=18, cutoff=6.5):
        self.mean_field, self.crystal, self.mesh = mean_field, mean_field.crystal, mesh
        self.cell, self.coarse = periodic_cell(mean_field.basis), KGrid(screening_shape)
        self.fractional = KGrid((mesh,) * 3).k_kd
        self.cutoff, self._periodic_parts, self._inverses = cutoff, {}, {}

    def states(self, k):
        """Energies, and u[n, r] = e^{−ik·r} ψ."""
        folded = np.round(k % 1, 9) % 1
        if (key := tuple(folded)) not in self._periodic_parts:
            bands = solve_bands(self.mean_field, folded[None])
            points = self.fractional @ self.crystal.lattice_dx
            ao = self.cell.pbc_eval_gto("GTOval", points, kpt=folded @ self.crystal.reciprocal_dx)
            self._periodic_parts[key] = bands.energy_kn[0], (ao @ bands.c_kMn[0]).T
        energy, psi = self._periodic_parts[key]
        return energy, psi * np.exp(-2j * np.pi * self.fractional @ k)

    def waves(self, q):
        return lattice_points(self.crystal.reciprocal_dx, self.cutoff, -q @ self.crystal.reciprocal_dx)

    def product(self, left, right):
        return left[:, None].conj() * right

    def densities(self, k, q, left, right, waves):
        """ρ[G, m, n] = ⟨m k | e^{−i(q+G)·r} | n k+q⟩."""
        product = self.product(self.states(k)[1][left], self.states(k + q)[1][right])
        spectrum = np.fft.fftn(product.reshape(*product.shape[:2], *(self.mesh,) * 3), axes=(2, 3, 4))
        return np.moveaxis(spectrum[(..., *waves.T)], 2, 0) * self.crystal.volume / self.mesh**3

    def bare(self, q, waves):
        square = (((q + waves) @ self.crystal.reciprocal_dx) ** 2).sum(axis=1)
        return 4 * np.pi / (self.crystal.volume * np.where(square > 0, square, np.inf))

    def inverse_dielectric(self, q):
        """The symmetrised matrix, with the shortest q + G first."""
        top, waves = self.mean_field.occupied, self.waves(q)
        epsilon = np.eye(len(waves), dtype=complex)
        for k in self.coarse.k_kd:
            rho = self.densities(k, q, slice(top), slice(top, None), waves).reshape(len(waves), -1)
            rho *= np.sqrt(self.bare(q, waves))[:, None]
            gaps = self.states(k + q)[0][top:] - self.states(k)[0][:top, None]
            epsilon += 2 * self.mean_field.occupation / len(self.coarse) * (rho / gaps.ravel()) @ rho.conj().T
        return np.linalg.inv(epsilon)

    def levels(
        self, shape, valence, conduction, correction, momentum=(0, 0, 0), hole=0.0, full=False, top=None, spins=(2, 0)
    ):
        """Singlets and triplets in eV. `correction` is the series (n, δ) that stands for the singular term, and the
        holes are at k + `hole`."""
        grid, top, momentum = KGrid(shape), top or self.mean_field.occupied, np.array(momentum, float)
        window, count, holes = slice(top - valence, top + conduction), len(grid), grid.k_kd + hole
        direct = np.zeros((count, valence + conduction, valence + conduction) * 2, complex)
        for number, q in enumerate(grid.k_kd):
            waves = self.waves(q)
            root = np.sqrt(self.bare(q, waves))
            if (key := tuple(q)) not in self._inverses:
                self._inverses[key] = self.inverse_dielectric(q)
            w = root[:, None] * self._inverses[key] * root
            for n, delta in zip(*correction, strict=True):
                w += np.diag(delta * (abs(q + waves - n / shape).max(axis=1) < 1e-9))
            for k, here in enumerate(holes):
                first, second = (self.densities(here + by, q, window, window, waves) for by in (0, momentum))
                block = np.einsum("Gvw,GH,Hcd->vcwd", first.conj(), w, second, optimize=True)
                direct[k, :, :, grid.plus(k, number)] = block / count
        waves = self.waves(momentum)
        rho = np.stack([self.densities(k, momentum, window, window, waves) for k in holes], 1).reshape(len(waves), -1)
        exchange = (rho.conj().T * self.bare(momentum, waves)) @ rho / count
        energies = (np.array([self.states(k + by)[0][window] for k in holes]) for by in (0, momentum))
        return _levels(*energies, valence, direct, exchange, full, spins)


def spinors(mean_field, k, axis=(0, 0, 1)):
    """Energies and c[s, M, n], from one matrix over all orbitals and spins along z. The moments are along `axis`."""
    pauli, terms = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]), mean_field.spin_orbit
    up, down, overlap = (
        bloch_sum(k[None], mean_field.cells_Rd, matrix)[0]
        for matrix in (mean_field.spins[0].fock_RMN, mean_field.spins[-1].fock_RMN, mean_field.overlap_RMN)
    )
    along, b = (
        np.tensordot(axis / np.linalg.norm(axis), pauli, 1),
        bloch_sum(k[None], terms.cells_Rd, terms.projection_RjM)[0],
    )
    fock = np.kron(np.eye(2), (up + down) / 2) + np.kron(along, (up - down) / 2)
    fock += sum(1j * np.kron(pauli[x], b.conj().T @ terms.coupling_xjj[x] @ b) for x in range(3))
    energy, c = scipy.linalg.eigh(fock, np.kron(np.eye(2), overlap))
    return energy, c.reshape(2, len(overlap), -1)


class SpinorPlaneWaves(PlaneWaves):
    """The BSE between spinors, screened by the scalar bands of both spins, with no use of symmetry or time reversal."""

    def __init__(self, mean_field, screening_shape, axis):
        super().__init__(mean_field, screening_shape)
        self.axis, self.spins = np.array(axis), [PlaneWaves(spin, screening_shape) for spin in mean_field.spins]

    def inverse_dielectric(self, q):
        each = [np.linalg.inv(spin.inverse_dielectric(q)) for spin in self.spins]
        return np.linalg.inv(sum(each) - (len(each) - 1) * np.eye(len(each[0])))

    def states(self, k):
        """Energies, and u[n, s, r]."""
        folded = np.round(k % 1, 9) % 1
        if (key := tuple(folded)) not in self._periodic_parts:
            energy, c = spinors(self.mean_field, folded, self.axis)
            points = self.fractional @ self.crystal.lattice_dx
            ao = self.cell.pbc_eval_gto("GTOval", points, kpt=folded @ self.crystal.reciprocal_dx)
            self._periodic_parts[key] = energy, (ao @ c).transpose(2, 0, 1)
        energy, psi = self._periodic_parts[key]
        return energy, psi * np.exp(-2j * np.pi * self.fractional @ k)

    def product(self, left, right):
        return np.einsum("msr,nsr->mnr", left.conj(), right)

    def excitons(self, shape, valence, conduction, correction, momentum):
        """In eV. The bands are counted as spinors."""
        return self.levels(shape, valence, conduction, correction, momentum, top=self.mean_field.electrons, spins=[1])[
            0
        ]
