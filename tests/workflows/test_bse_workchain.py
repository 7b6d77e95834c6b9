import io
from itertools import pairwise

import numpy as np
import pytest
from aiida import engine, orm, plugins
from aiida.manage.caching import enable_caching
from aiida.tools.visualization import Graph
from as_a_user import TINY_BSE, write_settings
from ase.build import bulk
from workchain_jobs import computed, jobs_of

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.data import BasisSetData, ExcitonData
from aiida_gbse.errors import SettingsError
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.meanfield.inputs.basis_sets import format_basis
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.settings import ScfInput, load_settings
from aiida_gbse.units import HARTREE_EV
from aiida_gbse.workflows import BseWorkChain

pytestmark = pytest.mark.usefixtures("code")

SHELLS = {"N": (Shell(0, (1 / 3,)), Shell(2, (2.0, 0.7), (0.1, 0.9))), "B": (Shell(1, (0.25,)),)}


def test_the_graph_links_structure_scf_stages_and_result(chain, jobs, structure):
    out = chain.outputs
    path = [structure, jobs["scf"], out.mean_field, jobs["integrals"], out.integrals, jobs["screening"], out.screening]
    path += [jobs["kernel"], out.kernel, jobs["solve"], out.excitons]
    graph = Graph()
    graph.recurse_descendants(chain, include_process_inputs=True)
    edges = {(source, target) for source, target, _ in graph.edges}
    assert {(a.pk, b.pk) for a, b in pairwise(path)} <= edges
    assert (out.integrals.pk, jobs["kernel"].pk) in edges
    assert chain.label == "tiny hBN"


def test_every_job_and_node_has_its_entry_point(chain, jobs):
    names = {name: job.process_type.removeprefix("aiida.calculations:gbse.") for name, job in jobs.items()}
    assert names == {name: "pyscf" if name == "scf" else name for name in jobs}
    assert chain.outputs.excitons.node_type.startswith("data.gbse.excitons.")
    assert isinstance(chain.outputs.mean_field, plugins.DataFactory("gbse.mean_field"))
    assert isinstance(chain.outputs.kernel, plugins.DataFactory("gbse.artifact"))


def test_the_result_can_be_queried_and_holds_the_spectrum(chain):
    excitons = chain.outputs.excitons

    def found(filters):
        return orm.QueryBuilder().append(ExcitonData, filters={"id": excitons.pk, **filters}).count()

    assert found({"attributes.formula": "BN", "attributes.first_singlet_ev": {"<": excitons.direct_gap_ev}})
    assert not found({"attributes.binding_energy_ev": {">": excitons.binding_energy_ev + 0.1}})
    assert len(excitons.get_oscillator_strengths()) == len(excitons.singlet_ev) == len(excitons.triplet_ev) == 4
    spectrum = excitons.get_spectrum()
    peak = abs(spectrum["energy_ev"] - excitons.singlet_ev[0]).argmin()
    assert spectrum["absorbance"][peak, 0] > 0.01 > spectrum["independent_absorbance"][peak, 0]


def test_large_files_stay_on_the_computer(chain, jobs):
    for name in ("integrals", "screening", "kernel"):
        assert not chain.outputs[name].base.repository.list_object_names()
        assert f"{name}.h5" not in jobs[name].outputs.retrieved.list_object_names()
        assert f"{name}.h5" in jobs[name].outputs.remote_folder.listdir()


def test_with_the_cache_the_same_mean_field_from_a_file_and_more_states_rerun_only_solve(run, chain, code):
    with chain.outputs.mean_field.as_path() as path:
        file = orm.SinglefileData(path, filename='my "mean" field é.h5')
    overrides = {**TINY_BSE, "excitons": {**TINY_BSE["excitons"], "states": 6}}
    with enable_caching():
        again = run(BseWorkChain.get_builder_from_protocol(code, None, "fast", overrides, mean_field=file))
    assert again.is_finished_ok, again.exit_message
    assert again.outputs.mean_field.creator.inputs.file.pk == file.pk
    assert computed(again) == ["read", "solve"]
    assert again.outputs.excitons.singlet_ev[:4] == pytest.approx(chain.outputs.excitons.singlet_ev, abs=1e-4)


def test_a_failed_job_ends_the_chain_with_its_message(run, code):
    file = orm.SinglefileData(io.BytesIO(b" CRYSTAL\n TYPE OF CALCULATION :  RESTRICTED OPEN SHELL\n"), "mno.outp")
    failed = run(BseWorkChain.get_builder_from_protocol(code, mean_field=file))
    [(_, job)] = jobs_of(failed)
    assert job.exit_status == job.process_class.exit_codes.ERROR_SPIN_POLARISED.status
    assert failed.exit_status == BseWorkChain.exit_codes.ERROR_READ_FAILED.status
    assert "mno.outp is of a restricted open shell" in failed.exit_message


def test_a_chain_from_a_mean_field_node_takes_a_fitting_basis_by_name(run, chain, code):
    overrides = {"fitting": {"basis": "no such basis"}}
    builder = BseWorkChain.get_builder_from_protocol(code, overrides=overrides, mean_field=chain.outputs.mean_field)
    failed = run(builder)
    assert computed(failed) == ["integrals"]
    assert failed.exit_status == BseWorkChain.exit_codes.ERROR_INTEGRALS_FAILED.status
    assert "no such basis" in failed.exit_message
    assert not list(failed.outputs)


def test_each_override_reaches_its_job(code, structure):
    overrides = {
        "mean_field": {"functional": "lda"},
        "fitting": {"metric": "attenuated", "omega": 0.3},
        "excitons": {"gap": 7.0, "valence": 3, "states": 9},
    }
    options = {"withmpi": True, "resources": {"num_machines": 4, "num_mpiprocs_per_machine": 2}}
    builder = BseWorkChain.get_builder_from_protocol(code, structure, "stringent", overrides, options)
    assert builder.scf.parameters["functional"] == "lda"
    assert builder.integrals.parameters.get_dict() == {"omega": 0.3, "size": "large"}
    assert builder.screening.parameters["gap"] == 7.0
    assert builder.kernel.parameters["valence"] == 3
    assert builder.solve.parameters["states"] == 9
    assert builder.kernel.metadata.options.withmpi
    assert builder.scf.metadata.options.resources["num_machines"] == 1


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"excitons": {"stats": 3}}, "excitons.states"),
        ({"excitons": {"states": 0}}, "excitons.states"),
        ({"mean_field": {"structure": "other.cif"}}, "mean_field.structure"),
        ({"convergence": {"tolerance": 0.1}}, "convergence"),
        ({"protocol": "fast"}, "protocol"),
    ],
)
def test_no_override_is_dropped(code, structure, overrides, words):
    with pytest.raises(SettingsError, match=words):
        BseWorkChain.get_builder_from_protocol(code, structure, overrides=overrides)


def test_a_chain_needs_exactly_one_mean_field(chain, code, structure):
    builder = BseWorkChain.get_builder_from_protocol(code, structure)
    builder.mean_field = chain.outputs.mean_field
    with pytest.raises(ValueError, match="exactly one"):
        engine.run(builder)


def test_basis_files_become_nodes_with_every_digit(code, tmp_path):
    (tmp_path / "shells.basis").write_text(format_basis(SHELLS))
    named = {"basis": "shells.basis"}
    settings = load_settings(write_settings(tmp_path, mean_field=named, fitting=named))
    builder = BseWorkChain.get_builder_from_settings(code, settings)
    assert builder.scf.parameters["basis"] is None
    assert builder.scf.basis.get_shells() == builder.integrals.auxiliary_basis.get_shells() == SHELLS
    assert builder.scf.basis.elements == ["B", "N"]
    same = BasisSetData.from_shells(dict(reversed(SHELLS.items())))
    assert builder.scf.basis.store().base.caching.get_hash() == same.store().base.caching.get_hash()


@pytest.mark.slow
def test_a_hybrid_functional_reaches_the_scf_job(run_to_mean_field, code):
    scf = {"functional": "pbe0", "basis": "gth-szv", "pseudo": "gth-pbe", "kgrid": [2, 2, 2], "cutoff": 900}
    silicon = orm.StructureData(ase=bulk("Si"))
    chain = run_to_mean_field(BseWorkChain.get_builder_from_protocol(code, silicon, "fast", {"mean_field": scf}))
    at_gamma_n = solve_bands(run_scf(bulk("Si"), ScfInput(**scf)), np.zeros((1, 3))).energy_kn[0] * HARTREE_EV
    gap_ev = chain.outputs.mean_field.base.attributes.get("direct_gap_ev")
    assert gap_ev == pytest.approx(at_gamma_n[4] - at_gamma_n[3], abs=0.01)
