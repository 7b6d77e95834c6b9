"""The matrix in the blocks of its irreps, against the plain stored one."""

import numpy as np
import pytest
from model_crystals import Pipeline, bulk, doubled, largest_difference, polymer, puckered, sheet, tables
from spin_crystals import ferromagnet, with_spin_orbit

from aiida_gbse.engine.kernel.file import Kernel, load_bands
from aiida_gbse.engine.registry import stage_inputs
from aiida_gbse.engine.resources.estimate import estimate
from aiida_gbse.engine.solve import hamiltonian
from aiida_gbse.engine.solve import stage as solve
from aiida_gbse.engine.solve.adapted_basis import WindowSymmetry
from aiida_gbse.engine.solve.matvec_dense import StoredTerm
from aiida_gbse.engine.solve.matvec_symmetric import SymmetricTerm
from aiida_gbse.excitons.irreps import point_images
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Settings
from aiida_gbse.symmetry.point_group import real_irreps
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import HARTREE_EV

SHEET = tables([12, 12], [3, 3], valence=3, conduction=1, scissor=1.0)
# The crystal, its settings, the order of its group, and whether the window cuts a degenerate set.
CASES = {
    "sheet": (sheet, SHEET, 12, False),
    "cut": (bulk, tables([4, 4, 4], None, 2, 1), 24, True),
    "substrate": (sheet, tables([6, 6], [3, 3], 3, 1, scissor=3.0) | {"environment": {"below": 6.0}}, 6, False),
    "coupling": (sheet, tables([6, 6], [3, 3], 3, 1, scissor=8.0, tamm_dancoff=False), 12, False),
    "glide": (puckered, tables([4, 3], None, 2, 2), 4, False),
    "chain": (polymer, tables([8], None, 2, 1), 4, False),
    "cubic spinors": (lambda: with_spin_orbit(bulk()), tables([4, 4, 4], None, 3, 1, spin_orbit=True), 24, False),
}


def assert_blocks_give_the_matrix(run, symmetry):
    parallel = ParallelContext(2, 1e9)
    for term in Kernel.load(run.kernel).sectors[0]:
        unit = np.eye(np.prod(term.shape))
        blocks, plain = SymmetricTerm(term, symmetry, parallel).apply(unit), StoredTerm(term, parallel).apply(unit)
        assert np.linalg.norm(plain, 2) * HARTREE_EV > 0.1
        assert np.linalg.norm(blocks - plain, 2) * HARTREE_EV < 0.002
        assert abs(blocks - blocks.T).max() < 1e-5 * abs(plain).max()


@pytest.mark.parametrize("case", CASES)
def test_the_blocks_give_the_whole_matrix(case, sheet_pipeline, tmp_path):
    crystal, settings, order, is_cut = CASES[case]
    run = (sheet_pipeline if crystal is sheet else Pipeline(crystal(), tmp_path))(**settings)
    window = load_bands(run.kernel)
    symmetry = WindowSymmetry.of(window, point_images(window, run.summary))
    assert Kernel.load(run.kernel).is_symmetric
    assert (len(symmetry.image_gn), not symmetry.is_whole_n.all()) == (order, is_cut)
    assert_blocks_give_the_matrix(run, symmetry)


def test_a_group_with_complex_irreps_gives_it_too(sheet_pipeline):
    window = load_bands((run := sheet_pipeline(**SHEET)).kernel)
    images = point_images(window, run.summary)
    c3h = {g: image for g, image in images.items() if np.linalg.det(g.rotation_xx[:2, :2]) > 0}
    symmetry = WindowSymmetry.of(window, c3h)
    assert sorted(symmetry.weights) == [0.5, 0.5, 1, 1]
    assert_blocks_give_the_matrix(run, symmetry)


def test_the_irreps_multiply_as_the_operations_do():
    rotations = np.array([g.rotation_xx for g in space_group(bulk().basis)])
    product = abs((rotations[:, None] @ rotations)[:, :, None] - rotations).max(axis=(3, 4)).argmin(axis=2)
    irreps = real_irreps(rotations)
    assert sorted(len(rho[0]) for rho in irreps) == [1, 1, 2, 3, 3]
    for rho in irreps:
        np.testing.assert_allclose(rho[:, None] @ rho, rho[product], atol=1e-10)
    assert not real_irreps(rotations[:5])
    assert not real_irreps(np.array([g.rotation_xx for g in space_group(doubled(sheet()).basis)]))


def test_a_run_in_blocks_has_the_same_levels_and_spectrum(sheet_pipeline, monkeypatch):
    plain, built = sheet_pipeline(**SHEET), []
    monkeypatch.setattr(solve, "diagonalises_fully", lambda *_: False)
    monkeypatch.setattr(solve, "uses_symmetry", lambda *_: True)
    monkeypatch.setattr(hamiltonian, "SymmetricTerm", lambda *given: built.append(1) or SymmetricTerm(*given))
    blocks = sheet_pipeline(ParallelContext(2, 1.234e9), **SHEET)
    assert built and largest_difference(plain, blocks) < 5e-4
    for name, curve in plain.result.spectrum.items():
        np.testing.assert_allclose(blocks.result.spectrum[name], curve, atol=3e-3 * curve.max())


def test_what_lacks_the_whole_symmetry_has_no_blocks(sheet_pipeline, tmp_path):
    off = tables([3, 3], None, 3, 1) | {"numerics": {"symmetry": False}}
    runs = [
        sheet_pipeline(**off),
        sheet_pipeline(**tables([5, 4], None, 3, 1)),
        sheet_pipeline(**tables([3, 3], None, 3, 1, singularity="displaced")),
        sheet_pipeline(**tables([3, 3], None, 3, 1, momentum=[0.1, 0])),
        Pipeline(ferromagnet(), tmp_path)(**tables([3, 3], None, 1, 1)),
    ]
    assert not any(Kernel.load(run.kernel).is_symmetric for run in runs)


@pytest.mark.parametrize(
    ("crystal", "kgrid", "has_blocks"),
    [(sheet, [90, 90], True), (sheet, [90, 87], False), (lambda: doubled(sheet()), [90, 90], False)],
    ids=["symmetric", "uneven grid", "supercell"],
)
def test_the_estimate_asks_for_the_whole_matrix_where_there_will_be_no_blocks(crystal, kgrid, has_blocks):
    inputs = stage_inputs(Settings(**tables(kgrid, None, 3, 1)))
    found = estimate(inputs, crystal(), ParallelContext(1, 1e11))
    half_matrix_gb = 2 * found["sizes"]["transitions"] ** 2 / 1e9
    assert (found["stages"]["solve"]["memory_gb"] < half_matrix_gb) == has_blocks
