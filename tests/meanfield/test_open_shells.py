"""The warning of a hidden magnet, on model ions whose levels are set by hand and on real mean fields."""

import numpy as np
import pytest
from ase import Atoms

from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.errors import MetalError, ScfConvergenceError
from aiida_gbse.gaussians.basis import Basis, Shell
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.meanfield import open_shells
from aiida_gbse.meanfield.open_shells import magnetic_hint, spin_signs, with_closed_shell_checked
from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.settings import ScfInput
from aiida_gbse.units import HARTREE_EV


def ion(symbol, filled, gap_ev, mixing=0.0, l=2):
    """An isolated shell with `filled` orbitals below a gap.

    A share `mixing` of each empty orbital is in a deep, filled level of a ligand, which is too far away to overlap.
    """
    size = 2 * l + 1
    own = next(shell for shell in choose_species(symbol, "fast", "PBE", None, None).shells if shell.l == l)
    crystal = Cell(np.array([[40.0, 0, 0]]), (symbol, "Cl"), np.array([[0.0, 0, 0], [20, 0, 0]]))
    cosine_m = np.sqrt(np.where(np.arange(size) < filled, 1, 1 - mixing))
    cosine_mm, sine_mm = np.diag(cosine_m), np.diag(np.sqrt(1 - cosine_m**2))
    c_Mn = np.block([[cosine_mm, -sine_mm], [sine_mm, cosine_mm]])
    energy_n = np.array([0] * filled + [gap_ev] * (size - filled) + [-8] * size) / HARTREE_EV
    basis = Basis.on_atoms(crystal, [[own], [Shell(l, (1.0,))]])
    matrices = (np.eye(2 * size)[None], (c_Mn * energy_n @ c_Mn.T)[None])
    return MeanField(basis, np.zeros((1, 1), int), *matrices, 2 * (size + filled))


def test_the_signs_are_those_of_the_model():
    # Two flips cost 2 × 1.5 eV and leave a moment of 2 × (1 + 0.7).
    signs = spin_signs(ion("Fe", 3, 1.5, 0.3))["Fe"]
    assert (signs.gain, signs.contrast) == pytest.approx((0.9 * 3.4**2 / 4 / 3, 0.7), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "shell"),
    [
        (("Fe", 3, 1.0, 0.45), "3d shell of Fe"),
        (("Ni", 4, 4.0, 0.2), "3d shell of Ni"),  # Fock exchange has opened the gap, but the ion is nearly free.
        (("Ru", 3, 0.3, 0.4), "4d shell of Ru"),
        (("Fe", 3, 3.0, 0.5), None),  # A strong field: low spin.
        (("Pt", 3, 2.5, 0.3), None),
        (("Ti", 0, 0.0, 0.2), None),
    ],
)
def test_a_weak_ligand_field_gives_a_warning(model, shell):
    warnings = with_closed_shell_checked(ion(*model)).warnings
    assert ["probably magnetic" in text and shell in text for text in warnings] == ([True] if shell else [])


def test_a_metal_with_an_open_shell_is_called_a_likely_magnet():
    with pytest.raises(MetalError, match="probably magnetic if the 3d shell of Ni"):
        with_closed_shell_checked(ion("Ni", 4, 0.0))
    assert "4f shell of Eu" in magnetic_hint(["Eu", "O"])
    assert not any(map(magnetic_hint, (["Cu"], ["Nb", "Se"], ["Mg", "B"])))


def test_the_built_in_scf_gives_both_signs(monkeypatch):
    # Transition metals are slow to compute, so hydrogen stands in for one.
    monkeypatch.setitem(open_shells._SERIES_OF, "H", open_shells._SERIES_OF["Fe"])
    monkeypatch.setattr(open_shells, "spin_signs", lambda _: {"H": open_shells.SpinSigns(1.0, 0.0)})
    atoms = Atoms("H2He", [(0, 0, 0), (0.75, 0, 0), (2.4, 0, 0)], cell=[4, 0, 0], pbc=(True, False, False))
    settings = ScfInput(basis="gth-szv", kgrid=[1], cutoff=700)
    assert any("probably magnetic" in warning for warning in run_scf(atoms, settings).warnings)
    with pytest.raises(ScfConvergenceError, match="probably magnetic"):
        run_scf(atoms, settings.model_copy(update={"max_cycles": 1}))


def test_crystals_molybdenum_disulfide_is_no_magnet(shared):
    mean_field = read_mean_field_file(shared / "crystal/matrices/MoS2_HSE06_c23.outp")
    assert 0.02 < spin_signs(mean_field)["Mo"].gain < 0.2 and "magnetic" not in " ".join(mean_field.warnings)
