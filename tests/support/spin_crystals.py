"""The model crystals as magnets, and with spin-orbit terms. Both keep the crystal's symmetry."""

from dataclasses import replace

import numpy as np
from model_crystals import HEXAGONAL, doubled, huckel, polymer

from aiida_gbse.bands.mean_field import MeanField, SpinOrbitTerms


def with_spin_orbit(mean_field, strength=0.01):
    """With `strength` L·S, in hartree, on every p shell. The projectors are those orbitals themselves."""
    basis, unit = mean_field.basis, np.eye(3)
    p_orbitals = np.flatnonzero(np.repeat(basis.l_s, 2 * basis.l_s + 1) == 1)
    generators = -np.cross(unit[:, None], unit)  # L / i between x, y and z
    coupling = np.array([np.kron(np.eye(len(p_orbitals) // 3), strength / 2 * one) for one in generators])
    terms = SpinOrbitTerms(mean_field.cells_Rd, mean_field.overlap_RMN[:, p_orbitals], coupling)
    return replace(mean_field, spin_orbit=terms)


def as_magnet(mean_field, splitting=0.0, atom=0, moment=0):
    """With the levels of one atom lower for spin up, and higher for spin down, by `splitting` hartree each."""
    basis = mean_field.basis
    on_atom = np.repeat(basis.atom_s, 2 * basis.l_s + 1) == atom
    field = splitting * mean_field.overlap_RMN * (1.0 * on_atom[:, None] + on_atom) / 2
    spins = [
        replace(
            mean_field,
            fock_RMN=mean_field.fock_RMN - sign * field,
            electrons=(mean_field.electrons + sign * moment) // 2,
            occupation=1,
        )
        for sign in (1, -1)
    ]
    return MeanField.magnet(*spins)


def ferromagnet():
    """The sheet, with an unpaired electron on a hydrogen atom over each hollow."""
    positions = np.array([[1 / 3, 2 / 3], [2 / 3, 1 / 3], [0, 0]]) @ HEXAGONAL + [[0, 0, 0], [0, 0, 0], [0, 0, 3.5]]
    return as_magnet(huckel(HEXAGONAL, positions, "BNH"), 0.25, atom=2, moment=1)


def magnetic_chain():
    """A zigzag with no symmetry but a mirror, and an unpaired electron on a hydrogen atom beside it."""
    return as_magnet(huckel([[5.0, 0, 0]], [[0, 0, 0], [2.5, 1.6, 0], [0.4, -3.5, 0]], "BNH"), 0.25, atom=2, moment=1)


def antiferromagnet(noise=0.0):
    """Two kinds of cation on a doubled zigzag. A translation exchanges them, unless one's field is off by `noise`."""
    chain = doubled(polymer())
    labelled = replace(chain.basis, crystal=replace(chain.crystal, moments=(1.0, 0.0, -1.0, 0.0)))
    first, second = as_magnet(replace(chain, basis=labelled), 0.03 + noise), as_magnet(chain, -0.03, atom=2)
    return replace(first, fock_RMN=first.fock_RMN + second.fock_RMN - chain.fock_RMN)
