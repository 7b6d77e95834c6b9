"""The BSE and the band structure with quasiparticle corrections, against a scissor and against stretched bands."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from model_crystals import Pipeline, polymer, tables
from spin_crystals import magnetic_chain, with_spin_orbit

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.corrections import Corrections
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.engine.band_structure.file import BandCurves
from aiida_gbse.engine.quasiparticles.stage import TableStage
from aiida_gbse.engine.registry import STAGES
from aiida_gbse.engine.stages import update_stage_file
from aiida_gbse.errors import AccuracyError, ParentError, SettingsError
from aiida_gbse.excitons.result import load_result
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import BandStructureInput, QuasiparticleInput, Settings
from aiida_gbse.units import HARTREE_EV

PARALLEL = ParallelContext(1, 4e9)


def corrected(mean_field, source, output, scissor_ev, stretch=0.0):
    """The file of corrections that are a scissor plus a share of each energy."""
    k_kd = KGrid((9,) * mean_field.crystal.dimension).k_kd

    def of_spin(spin):
        is_empty_n = np.arange(spin.basis.size) >= spin.occupied
        return Corrections(
            spin, k_kd, stretch * solve_bands(spin, k_kd).energy_kn + is_empty_n * scissor_ev / HARTREE_EV
        )

    stage = TableStage(mean_field, [of_spin(spin) for spin in mean_field.spins])
    update_stage_file(
        "quasiparticles", QuasiparticleInput(method="file"), {"mean_field": source}, output, PARALLEL, lambda: stage
    )
    return output


def excitons(run, settings, quasiparticles, folder):
    parents = {"quasiparticles": quasiparticles, "integrals": run.integrals, "screening": run.screening}
    STAGES["kernel"].run(Settings(**settings).kernel_input(), parents, folder / "k.h5", PARALLEL)
    STAGES["solve"].run(Settings(**settings).solve_input(), {"kernel": folder / "k.h5"}, folder / "e.h5", PARALLEL)
    return load_result(folder / "e.h5")


@pytest.mark.parametrize(
    "more", [{}, {"momentum": [0.1, 0.05], "tamm_dancoff": False}], ids=["optical", "off the grid"]
)
def test_constant_corrections_are_a_scissor_with_the_mean_fields_screening(sheet_pipeline, tmp_path, more):
    settings = tables([3, 3], [2, 2], 3, 1, states=6, **more)
    shifted = sheet_pipeline(
        **settings
        | {"excitons": settings["excitons"] | {"scissor": 4.0}, "screening": {"kgrid": [2, 2], "scissor": False}}
    )
    file = corrected(sheet_pipeline.mean_field, sheet_pipeline.path, tmp_path / "q.h5", 4.0)
    result, header = excitons(sheet_pipeline(**tables([3, 3], [2, 2], 3, 1, states=6)), settings, file, tmp_path)
    np.testing.assert_allclose(result.singlet_ev, shifted.result.singlet_ev, atol=2e-3)
    for key in (
        "direct_gap_ev",
        "indirect_gap_ev",
        "continuum_edge_ev",
        "binding_energy_ev",
        "spectrum_complete_below_ev",
    ):
        assert header.summary[key] == pytest.approx(shifted.summary[key], abs=2e-3)
    assert header.summary["direct_gap_ev"] - header.summary["mean_field_direct_gap_ev"] == pytest.approx(4, abs=1e-3)
    assert header.summary["scissor_ev"] == 0 and result.wavefunctions.bands.corrections is not None


def test_stretched_bands_give_stretched_transitions_and_lighter_masses(sheet_pipeline, tmp_path):
    mean_field, settings = sheet_pipeline.mean_field, tables([3, 3], [2, 2], 3, 1, states=6)
    file, plain = corrected(mean_field, sheet_pipeline.path, tmp_path / "q.h5", 0.0, 0.2), sheet_pipeline(**settings)
    excitons(plain, settings, file, tmp_path)
    with h5py.File(tmp_path / "k.h5") as new, h5py.File(plain.kernel) as old:
        np.testing.assert_allclose(
            new["transition_energy_hartree"], 1.2 * old["transition_energy_hartree"][()], rtol=2e-4
        )
        assert np.linalg.norm(new["position_bohr"]) == pytest.approx(np.linalg.norm(old["position_bohr"]), rel=1e-6)

    save_mean_field(chain := polymer(), source := tmp_path / "chain.h5")
    parents = {"mean_field": source, "quasiparticles": corrected(chain, source, tmp_path / "c.h5", 0.0, 0.2)}
    before = (
        STAGES["band_structure"].run(BandStructureInput(), {"mean_field": source}, tmp_path / "b.h5", PARALLEL).summary
    )
    after = STAGES["band_structure"].run(BandStructureInput(), parents, tmp_path / "b.h5", PARALLEL).summary
    assert after["indirect_gap_ev"] == pytest.approx(1.2 * before["indirect_gap_ev"], abs=2e-3)
    assert after["mean_field_indirect_gap_ev"] == before["indirect_gap_ev"]
    masses = [summary["effective_masses"]["electron"]["principal"][0] for summary in (before, after)]
    assert masses[1] == pytest.approx(masses[0] / 1.2, rel=0.01)
    with h5py.File(tmp_path / "b.h5") as bands:
        curves = BandCurves.read(bands)
    np.testing.assert_allclose(curves.energy_pn, 1.2 * curves.mean_field_pn, atol=0.02)


def test_corrections_of_another_mean_field_with_a_scissor_or_that_close_the_gap_are_refused(sheet_pipeline, tmp_path):
    mean_field, settings = sheet_pipeline.mean_field, tables([3, 3], [2, 2], 3, 1, states=6)
    save_mean_field(other := replace(mean_field, fock_RMN=1.01 * mean_field.fock_RMN), tmp_path / "other.h5")
    file = corrected(other, tmp_path / "other.h5", tmp_path / "q.h5", 1.0)
    with pytest.raises(ParentError, match="another mean field"):
        excitons(sheet_pipeline(**settings), settings, file, tmp_path)
    with pytest.raises(SettingsError, match="both set the gap"):
        parents = {"mean_field": tmp_path / "other.h5", "quasiparticles": file}
        STAGES["band_structure"].run(BandStructureInput(scissor=1.0), parents, tmp_path / "b.h5", PARALLEL)
    with pytest.raises(AccuracyError, match="leave a gap of less than"):
        corrected(mean_field, sheet_pipeline.path, tmp_path / "closed.h5", -30.0)


@pytest.mark.parametrize("spin_orbit", [False, True])
def test_a_magnets_constant_corrections_are_a_scissor_in_its_excitons_and_its_bands(tmp_path, spin_orbit):
    """The coupling is weak, as it acts after corrections but before a scissor."""
    chain, settings = (
        Pipeline(with_spin_orbit(magnetic_chain(), 0.003), tmp_path),
        tables([6], None, 2, 2, spin_orbit=spin_orbit),
    )
    with_scissor = settings | {"excitons": settings["excitons"] | {"scissor": 2.0}}
    file, shifted = corrected(chain.mean_field, chain.path, tmp_path / "q.h5", 2.0), chain(**with_scissor)
    result, header = excitons(chain(**settings), settings, file, tmp_path)
    np.testing.assert_allclose(result.exciton_ev, shifted.result.exciton_ev, atol=1e-3)
    np.testing.assert_allclose(
        result.oscillator_strength.sum(axis=0), shifted.result.oscillator_strength.sum(axis=0), rtol=0.01, atol=1e-6
    )
    curves = []
    for name, given, parents in ("shifted", with_scissor, {}), ("corrected", settings, {"quasiparticles": file}):
        asked, output = Settings(**given).band_structure_input(), tmp_path / f"{name}.h5"
        summary = STAGES["band_structure"].run(asked, {"mean_field": chain.path, **parents}, output, PARALLEL).summary
        for key in "direct_gap_ev", "indirect_gap_ev", "spin_orbit_shift_ev" if spin_orbit else "direct_gap_by_spin_ev":
            assert summary[key] == pytest.approx(header.summary[key], abs=1e-3)
        with h5py.File(output) as opened:
            curves.append(BandCurves.read(opened))
        in_gap = np.searchsorted(curves[-1].limit_e, 1.0)
        assert summary["occupied_bands"] == 9 == pytest.approx(curves[-1].states_below_e[in_gap])
    np.testing.assert_allclose(curves[0].energy_pn, curves[1].energy_pn, atol=2e-3)
    assert curves[0].spin_pn[:, :9].sum(axis=1) == pytest.approx(1, abs=1e-3)
