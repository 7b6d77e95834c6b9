"""Magnets and spin-orbit coupling under AiiDA: how moments reach the SCF, the nodes, the reuse and the refusal."""

import numpy as np
import pytest
from aiida import orm
from ase import Atoms
from least_fit import least_fit
from model_crystals import polymer
from spin_crystals import with_spin_orbit
from workchain_jobs import calls

import aiida_gbse
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.data import MeanFieldData
from aiida_gbse.settings import Settings
from aiida_gbse.workflows.bands import BandsWorkChain
from aiida_gbse.workflows.bse import BseWorkChain
from aiida_gbse.workflows.inputs.bse import scf_parameters

SMALL = {"screening": {"kgrid": [3]}, "absorption": {"enabled": False}}
EXCITONS = {"kgrid": [4], "states": 4, "valence": 1, "conduction": 1}


def hydrogen_settings(folder, moments, **table):
    Atoms("H2", [(0, 0, 0), (2.8, 0, 0)], cell=[6.0, 0, 0], pbc=[1, 0, 0], magmoms=moments).write(folder / "h.extxyz")
    scf = {"source": "pyscf", "structure": str(folder / "h.extxyz"), "basis": "gth-szv", "kgrid": [2], "cutoff": 600}
    return Settings(protocol="fast", mean_field=scf | table, screening={"model": "none"})


def stored(mean_field, folder):
    save_mean_field(mean_field, folder / "model.h5")
    return MeanFieldData.from_file(folder / "model.h5")


def test_the_job_is_told_the_moments_of_the_structure_file_and_no_other_element(code, tmp_path):
    def told(moments, **table):
        builder = BseWorkChain.get_builder_from_settings(code, hydrogen_settings(tmp_path, moments, **table))
        return scf_parameters(builder.scf.parameters, builder.structure).get_dict()

    assert told([1, -1])["magnetic_moments"] == [1, -1] and told([1, 1])["magnetic_moments"] == [1, 1]
    assert told([1, -1], magnetic_moments=[0, 1])["magnetic_moments"] == [0, 1]
    assert told([1, -1], magnetic_moments={"Cr": 3}, hubbard_u={"Cr": 2}) == told([1, -1])
    assert told([1, -1], magnetic_moments=[0, 0]) == told(None) == told(None, magnetic_moments={"Cr": 3})
    assert told(None, magnetic_moments={"h": 1, "Cr": 3})["magnetic_moments"] == {"H": 1}


@pytest.mark.slow
def test_an_antiferromagnet_goes_from_its_structure_to_its_bands(run_quickly, code, tmp_path):
    node = run_quickly(BandsWorkChain.get_builder_from_settings(code, hydrogen_settings(tmp_path, [-1, 1])))
    assert node.is_finished_ok, node.exit_message
    found, bands = node.outputs.mean_field.base.attributes.all, node.outputs.bands
    assert found["magnetic_moment"] == 0 and found["atomic_moments"] == pytest.approx([-1, 1], abs=0.2)
    assert orm.find_bandgap(bands) == (True, pytest.approx(found["indirect_gap_ev"], abs=2e-3))
    assert (bands.get_array("occupations").sum(axis=1) == 2).all() and not bands.get_array("spin")[:, :2].sum(1).any()
    curves = {name: values for name, values, _ in node.outputs.dos.get_y()}
    assert 2 * curves["dos_up"].sum() == pytest.approx(curves["dos"].sum())


def test_the_coupling_changes_only_the_kernel_and_gives_one_list_of_excitons(run_quickly, code, tmp_path):
    mean_field, small = stored(with_spin_orbit(polymer(), 1e-6), tmp_path), SMALL | {"fitting": least_fit(tmp_path)}
    scalar, spinor = (
        BseWorkChain.get_builder_from_protocol(
            code, None, "fast", small | {"excitons": EXCITONS | {"spin_orbit": coupling}}, mean_field=mean_field
        )
        for coupling in (False, True)
    )
    stages = ["integrals", "screening", "kernel", "solve"]
    assert [name for name in stages if scalar[name].parameters != spinor[name].parameters] == ["kernel"]
    node = run_quickly(spinor)
    assert (node.exit_status, calls(node)) == (0, stages), node.exit_message
    excitons, result = node.outputs.excitons, aiida_gbse.load(node)
    assert (excitons.singlet_ev, len(excitons.get_oscillator_strengths()), result.spin_orbit) == ([], 4, True)
    # So weak a coupling leaves the lowest pair its triplet and its singlet.
    singlets = sum(level["degeneracy"] * level["spin_character"]["singlet"] for level in result.levels["exciton"])
    assert np.ptp(excitons.exciton_ev[:3]) < 1e-3 and singlets == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("workflow", [BseWorkChain, BandsWorkChain])
def test_the_coupling_is_refused_before_any_job_without_its_terms(workflow, run_quickly, code, tmp_path):
    asked = {"excitons": {"spin_orbit": True}}
    structure = orm.StructureData(ase=Atoms("S", cell=[2.6, 9, 9], pbc=[1, 0, 0]))
    for start, message in (
        ({"overrides": asked, "mean_field": stored(polymer(), tmp_path)}, "has none"),
        ({"overrides": asked | {"mean_field": {"pseudo": "gth-pbe0"}}, "structure": structure}, "gth-pbe0 of S"),
    ):
        node = run_quickly(workflow.get_builder_from_protocol(code, protocol="fast", **start))
        assert (node.exit_status, calls(node)) == (405, []) and message in node.exit_message
