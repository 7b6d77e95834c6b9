import numpy as np
import pytest
from aiida import orm, plugins
from as_a_user import TINY_BSE
from ase import Atoms
from model_crystals import polymer
from spin_crystals import magnetic_chain, with_spin_orbit

from aiida_gbse.aiida_support.builders import input_problem, inputs_of
from aiida_gbse.analysis.plots.convergence import convergence_picture
from aiida_gbse.analysis.query.node_subject import from_node
from aiida_gbse.analysis.subject import full_record
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.cli.plugin.converge_results import show_convergence
from aiida_gbse.convergence.parameter_series import ParameterSeries, Point
from aiida_gbse.convergence.plan import Planner, Step
from aiida_gbse.data import MeanFieldData
from aiida_gbse.errors import SettingsError
from aiida_gbse.lattice.cell import Cell
from aiida_gbse.settings import ConvergenceSettings
from aiida_gbse.workflows.inputs.converge import RunInputs, scope_of, with_basis
from aiida_gbse.workflows.jobs.stage_jobs import stage_input

pytestmark = pytest.mark.usefixtures("code")


def builder_for(code, chain, convergence, **tables):
    overrides = {"label": "converged hBN", **TINY_BSE, "convergence": convergence, **tables}
    converge = plugins.WorkflowFactory("gbse.converge")
    return converge.get_builder_from_protocol(code, None, "fast", overrides, mean_field=chain.outputs.mean_field)


def computed(node):
    """Every job below, as what it is and what it was given."""
    jobs = [job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)]
    return [(job.inputs.stage["name"], job.base.caching.compute_hash()) for job in jobs]


@pytest.mark.slow
def test_grid_and_bands_converge_with_no_stage_computed_twice(run, code, chain):
    excitons = {**TINY_BSE["excitons"], "valence": 1}
    node = run(builder_for(code, chain, {"parameters": ["kgrid", "bands"], "tolerance": 0.08}, excitons=excitons))
    assert node.is_finished_ok, node.exit_message
    summary, history = node.outputs.summary.get_dict(), node.outputs.history.get_list()
    assert summary["converged"] and set(summary["errors_ev"]) == {"kgrid", "bands", "fitting", "numerics"}
    assert [run["kgrid"] for run in history[:3]] == [[6, 6], [9, 9], [12, 12]]
    assert {(run["fitting"], run["omega"], *run["screening_kgrid"]) for run in history} == {("small", None, 3, 3)}

    [best] = [run for run in history if run["best"]]
    assert orm.load_node(best["uuid"]).outputs.excitons.uuid == node.outputs.excitons.uuid
    assert len(summary["singlet_ev"]) == 2
    assert summary["singlet_ev"][0] == pytest.approx(best["singlet_ev"][0] + sum(summary["corrections_ev"].values()))
    assert summary["corrections_ev"]["bands"] < 0

    jobs = computed(node)
    assert len(set(jobs)) == len(jobs) and [name for name, _ in jobs].count("integrals") == 1
    sources = {link.node.uuid for link in node.outputs.summary.creator.base.links.get_incoming(orm.Data).all()}
    assert {orm.load_node(run["uuid"]).outputs.excitons.uuid for run in history} < sources


@pytest.mark.slow
def test_each_basis_has_its_own_scf_and_stages(run_quickly, code):
    hydrogen = Atoms("H2", [(0, 0, 0), (0.8, 0, 0)], cell=[3.2, 0, 0], pbc=(True, False, False))
    overrides = {
        "mean_field": {"basis": "gth-szv", "kgrid": [2], "cutoff": 300},
        "screening": {"kgrid": [2]},
        "excitons": {"kgrid": [4], "states": 2},
        "absorption": {"enabled": False},
        "convergence": {"parameters": ["basis"], "max_runs": 2},
    }
    converge = plugins.WorkflowFactory("gbse.converge")
    node = run_quickly(converge.get_builder_from_protocol(code, orm.StructureData(ase=hydrogen), "fast", overrides))
    summary, (named, mended) = node.outputs.summary.get_dict(), node.outputs.history.get_list()
    assert node.exit_status == 500 and summary["errors_ev"]["basis"] is None
    assert (named["orbitals"], named["basis_tolerance_ev"], mended["basis_tolerance_ev"]) == (2, None, 0.1)
    assert mended["basis_error_ev"] < 0.1 < named["basis_error_ev"]
    assert summary["direct_gap_ev"] == mended["direct_gap_ev"] != named["direct_gap_ev"]
    for key in ("singlet_ev", "binding_energy_ev"):
        assert np.min(summary[key]) == pytest.approx(np.min(mended[key]))
    assert "basis" in summary["error_covers"] and "kgrid" in summary["error_omits"]

    jobs = sorted((job for job in node.called_descendants if isinstance(job, orm.CalcJobNode)), key=lambda job: job.pk)
    first, second = (job.inputs.parameters.get_dict() for job in jobs if job.inputs.stage["name"] == "scf")
    assert second == first | {"basis_tolerance": 0.1}
    [best] = [run for run in (named, mended) if run["best"]]
    assert orm.load_node(best["uuid"]).inputs.mean_field.uuid == node.outputs.mean_field.uuid
    picture = convergence_picture(from_node(node))
    assert [text.split()[0] for text in picture.columns["basis"]] == ["2", str(mended["orbitals"])]


def hydrogen_builder(code, convergence, quasiparticles, **mean_field):
    hydrogen = Atoms("H2", [(0, 0, 0), (0.8, 0, 0)], cell=[3.2, 0, 0], pbc=(True, False, False))
    overrides = {
        "mean_field": {"kgrid": [2], "cutoff": 300, **mean_field},
        "quasiparticles": quasiparticles,
        "screening": {"kgrid": [2]},
        "excitons": {"kgrid": [4], "states": 2},
        "absorption": {"enabled": False},
        "convergence": convergence,
    }
    converge = plugins.WorkflowFactory("gbse.converge")
    return converge.get_builder_from_protocol(code, orm.StructureData(ase=hydrogen), "fast", overrides)


@pytest.mark.slow
def test_each_grid_of_the_self_energy_is_computed_once(run_quickly, code, monkeypatch):
    # The search itself would make three runs along each axis.
    steps = iter([Step("quasiparticles", Point(quasiparticles=1)), Step("kgrid", Point(kgrid=1))])
    monkeypatch.setattr(Planner, "next_step", lambda _: next(steps, None))
    table = {"parameters": ["kgrid", "quasiparticles"], "max_runs": 3}
    node = run_quickly(hydrogen_builder(code, table, {"kgrid": [4]}, basis="gth-szv"))
    assert node.exit_status == 500 and "max_runs" in node.exit_message
    summary, history = node.outputs.summary.get_dict(), node.outputs.history.get_list()
    assert [(*run["quasiparticle_kgrid"], run["basis_level"]) for run in history] == [(4, 0), (6, 0), (4, 0)]
    names = [name for name, _ in computed(node)]
    assert [names.count(name) for name in ("scf", "quasiparticles", "integrals", "screening")] == [1, 2, 1, 2]

    first, finer, _ = (run["direct_gap_ev"] for run in history)
    assert summary["direct_gap_ev"] == pytest.approx(finer) and abs(finer - first) > 1e-4
    assert summary["optical_gap_ev"] == pytest.approx(summary["direct_gap_ev"] - summary["binding_energy_ev"])
    assert summary["direct_gap_error_ev"] is summary["optical_gap_error_ev"] is None
    assert {"quasiparticles", "quasiparticle_interpolation"} < set(summary["error_covers"])
    assert {"quasiparticle_basis", "quasiparticle_fitting", "gw_approximation", "phonons"} < set(summary["error_omits"])
    assert any("basis_level was not varied" in warning for warning in summary["warnings"])
    assert convergence_picture(from_node(node)).columns["quasiparticles"] == ["4", "6", "4"]


def model_builder(code, folder, mean_field, convergence, **excitons):
    save_mean_field(mean_field, folder / "model.h5")
    overrides = {
        "screening": {"kgrid": [3]},
        "excitons": {"kgrid": [6], "states": 4, **excitons},
        "absorption": {"enabled": False},
        "convergence": convergence,
    }
    converge, node = plugins.WorkflowFactory("gbse.converge"), MeanFieldData.from_file(folder / "model.h5")
    return converge.get_builder_from_protocol(code, None, "fast", overrides, mean_field=node)


@pytest.mark.slow
def test_a_magnet_is_converged_in_one_window_for_both_spins(run_quickly, code, tmp_path, capsys):
    node = run_quickly(model_builder(code, tmp_path, magnetic_chain(), {"parameters": ["bands"], "max_runs": 1}))
    summary, [run] = node.outputs.summary.get_dict(), node.outputs.history.get_list()
    automatic, repeated = (
        node.base.links.get_outgoing(link_label_filter=label).one().node.outputs.excitons.base.attributes.all
        for label in ("run_01", "run_02")
    )
    assert automatic["window_by_spin"] == {"up": [1, 1], "down": [3, 1]}
    assert repeated["window_by_spin"] == {"up": [3, 1], "down": [3, 1]} and run["exciton_ev"] == repeated["exciton_ev"]
    assert [name for name, _ in computed(node)].count("screening") == 1

    # On the run's own grid, the correction leads to the survey's value with all bands.
    survey, count = summary["band_survey"], len(summary["exciton_ev"])
    assert survey["kgrid"] == run["kgrid"] and summary["singlet_ev"] == summary["triplet_ev"] == []
    assert summary["exciton_ev"] == pytest.approx(survey["all_bands"]["exciton_ev"][:count], abs=2e-3)
    assert summary["binding_energy_ev"] == pytest.approx(repeated["continuum_edge_ev"] - summary["optical_gap_ev"])
    assert summary["optical_gap_error_ev"] == summary["error_ev"] > summary["errors_ev"]["bands"] > 0

    subject = from_node(node)
    assert convergence_picture(subject).columns["first_bright_ev"][0] == run["optical_gap_ev"]
    show_convergence(full_record(subject) | {"files": {}}, False)
    assert f"Exciton {summary['exciton_ev'][0]:.4f} ± " in capsys.readouterr().out


def test_the_survey_and_the_scope_are_told_of_the_coupling(code, tmp_path):
    table = {"parameters": ["bands"]}
    bse = inputs_of(model_builder(code, tmp_path, with_spin_orbit(polymer()), table, spin_orbit=True))["bse"]
    stages = [stage_input(bse, name) for name in ("integrals", "screening")]
    runs = RunInputs(
        bse, ConvergenceSettings(**table), ParameterSeries.of(polymer().crystal, ["bands"], *stages, False)
    )
    survey = runs.of_survey({"valence": 1, "conduction": 1})["parameters"]
    assert survey["spin_orbit"] == bse["kernel"]["parameters"]["spin_orbit"] is not None
    assert "spin_orbit_screening" in scope_of(bse).omitted(["bands"])


def test_the_level_and_the_fit_of_a_point_reach_their_stages(code):
    def inputs(**mean_field):
        return inputs_of(hydrogen_builder(code, {}, {"basis_level": 2}, **mean_field))["bse"]

    bse, named, of_another_element = inputs(), inputs(basis={"H": "gth-szv"}), inputs(basis={"N": "gth-szv"})
    parameters = scope_of(bse).parameters(None)
    assert [scope_of(one).raises_level(parameters) for one in (bse, named, of_another_element)] == [True, False, True]
    scfs = [with_basis(bse, *asked)["scf"]["parameters"] for asked in ((0.1, 0), (0.02, 1), (None, None))]
    assert [(scf.get("basis_tolerance"), scf.get("basis_level")) for scf in scfs] == [
        (None, None),
        (0.02, 1),
        (None, 2),
    ]

    stages = [stage_input(bse, name) for name in ("integrals", "screening", "quasiparticles")]
    chain = Cell(np.array([[6.0, 0, 0]]), ("He",), np.zeros((1, 3)))
    series = ParameterSeries.of(chain, parameters, *stages[:2], False, stages[2])
    runs = RunInputs(bse, ConvergenceSettings(parameters=parameters), series)
    assert runs.quasiparticles_at(Point(kgrid=1, screening=1, bands=1)) == runs.quasiparticles_at(Point())
    assert runs.of_run(Point(fitting=2), {}, False)["quasiparticles"]["parameters"]["size"] == "large"


def test_a_parameter_that_cannot_be_varied_is_refused_by_name(code, chain):
    with pytest.raises(SettingsError, match='"quasiparticles", but this run computes none'):
        builder_for(code, chain, {"parameters": ["quasiparticles"]})
    with pytest.raises(SettingsError, match='"basis", which needs the built-in SCF'):
        builder_for(code, chain, {"parameters": ["basis"]})
    with pytest.raises(SettingsError, match='"metric", but a fit by points has none'):
        builder_for(code, chain, {"parameters": ["metric"]}, fitting={"method": "points"})
    builder = builder_for(code, chain, {"parameters": ["metric"]})
    assert builder.bse.integrals.parameters.get("method", "gaussians") == "gaussians" and not input_problem(builder)
    builder.convergence = orm.Dict({"parameters": ["basis"]})
    assert "built-in SCF" in input_problem(builder)


def test_a_first_run_that_fails_gives_its_message(run_quickly, code, chain):
    node = run_quickly(builder_for(code, chain, {"parameters": ["screening"]}, excitons={"kgrid": [3, 3, 3]}))
    assert node.exit_status == 402 and "excitons.kgrid" in node.exit_message
    assert "summary" not in node.outputs


def test_a_misspelt_key_is_refused_before_anything_runs(code, chain):
    with pytest.raises(SettingsError, match=r"convergence\.tolerance"):
        builder_for(code, chain, {"tolerence": 0.1})
