import csv
import io
import json

import pytest
from aiida import orm
from aiida.common.links import LinkType
from click.testing import CliRunner
from stored_results import energies, excitons, process

from aiida_gbse.analysis.query import Material, Study, find_results, load, trace
from aiida_gbse.cli.aiida_gbse import main
from aiida_gbse.cli.plugin.query_tables import print_study
from aiida_gbse.errors import GbseError
from aiida_gbse.workflows.jobs.core_hours import core_hours, jobs_called

pytestmark = pytest.mark.usefixtures("code")

GROUP = "results to query"


def run(label, caller=None, **attributes):
    """As in a real chain, the WorkChain that restarts the last job returns the excitons too."""
    output = excitons(**attributes)
    chain = process("bse", caller, label, excitons=output)
    process("restart", chain, excitons=output)
    return chain


def convergence(label, status, formula, binding):
    summary = orm.Dict({"converged": status == 0, "error_ev": 0.007, **energies(3.0, binding)})
    chain = process("converge", None, label, status, summary=summary.store())
    best = [run(label, chain, formula=formula, gap=3.0, binding=x) for x in (0.9, 0.8)][-1].outputs.excitons
    best.base.links.add_incoming(chain, LinkType.RETURN, "excitons")
    return chain


@pytest.fixture(scope="module")
def stored(code):
    chains = [
        run("hBN"),
        run("bulk BN", formula="B2N2", dimension=3, functional="HSE06", gap=6.5, binding=0.7),
        run("=1+1", formula="BrNa", dimension=3, gap=7.5, binding=0.5),
        run("007", formula="Si2", functional=None, gap=3.4, binding=0.1, momentum=[0.5, 0.0]),
        convergence("MoS2", 0, "MoS2", 0.55),
        convergence("WS2", 500, "S2W", 0.6),
        process("bse", None, "a metal", 401),
    ]
    orm.Group(GROUP).store().add_nodes(chains)
    run("outside the group")
    return {chain.label: chain for chain in chains}


def command(*arguments):
    # Before click 8.2, which the oldest aiida-core does not allow, standard error is mixed into the output.
    apart = {"mix_stderr": False} if hasattr(CliRunner(), "mix_stderr") else {}
    return CliRunner(**apart).invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("filters", "labels"),
    [
        ({}, ["hBN", "bulk BN", "=1+1", "007", "MoS2", "WS2"]),
        ({"formula": "NB"}, ["hBN", "bulk BN"]),
        ({"formula": "W2S4"}, ["WS2"]),
        ({"formula": "MoS"}, []),
        ({"elements": ["B", "N"]}, ["hBN", "bulk BN"]),
        ({"elements": ["s"]}, ["MoS2", "WS2"]),
        ({"dimension": 3}, ["bulk BN", "=1+1"]),
        ({"functional": "hse06"}, ["bulk BN"]),
        ({"functional": "hse%"}, []),
        ({"gap_ev": (None, 6)}, ["hBN", "007", "MoS2", "WS2"]),
        ({"binding_energy_ev": (0.52, 0.85), "dimension": 2}, ["MoS2", "WS2"]),
        ({"binding_energy_ev": (0.75, 0.95)}, []),
        ({"binding_energy_ev": (0.75, 0.85), "inner": True}, ["MoS2", "WS2"]),
        ({"convergence": "converged"}, ["MoS2"]),
        ({"convergence": "not converged"}, ["WS2"]),
        ({"convergence": "not checked", "gap_ev": (None, 4)}, ["007"]),
    ],
)
def test_filters(stored, filters, labels):
    assert [result.label for result in find_results(group=GROUP, **filters)] == labels


@pytest.mark.parametrize(
    "filters",
    [
        *({"formula": "mos2"}, {"formula": "Xx2"}, {"elements": ["sulfur"]}, {"gap_ev": (3, 1)}, {"group": "absent"}),
        *({"optical_gap_ev": (3, 1)}, {"quasiparticles": "gw"}, {"sort": "kgrid"}),
    ],
)
def test_a_filter_that_cannot_match_is_refused(filters):
    with pytest.raises(GbseError):
        find_results(**filters)


def test_a_convergence_has_its_extrapolated_energies_by_any_identifier(stored):
    chain = stored["MoS2"]
    result = load(chain.pk)
    assert (result.binding_energy_ev, result.first_singlet_ev, result.error_ev) == (0.55, 2.45, 0.007)
    assert (result.optical_gap_ev, load(result.excitons_pk).optical_gap_ev) == (2.45, 2.2)
    assert result == load("MoS2") == load(chain.uuid) == load(chain.uuid[:13]) == load(chain)
    assert (load(result.excitons_pk).binding_energy_ev, load(result.excitons_pk).convergence) == (0.8, "not checked")


def test_what_is_no_result_is_refused_by_name(stored, code):
    for identifier, words in (("a metal", "has no result"), (code.pk, "InstalledCode"), ("9" * 30, "No result has")):
        with pytest.raises(GbseError, match=words):
            load(identifier)


def test_list_exports_what_it_shows(stored):
    records = json.loads(command("list", "--group", GROUP, "--json").stdout)["results"]
    table = io.StringIO(command("list", "--group", GROUP, "--csv").stdout)
    rows = list(csv.DictReader(table, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["binding_energy_ev"] for row in rows] == [record["binding_energy_ev"] for record in records]
    assert [record["label"] for record in records[2:4]] == ["=1+1", "007"]
    assert [row["label"] for row in rows[2:4]] == ["'=1+1", "'007"]
    lines = command("list", "--group", GROUP, "--gap", ":3.5", "--binding-energy", "0:0.58").stdout.splitlines()
    assert lines[1].endswith("not checked, Q = [0.5, 0.0]")
    assert lines[2].split()[-4:] == ["2.450", "0.550", "0.007", "converged"]
    assert "not a range" in command("list", "--gap", "3").stderr


def test_the_error_of_the_basis_is_in_lists_and_in_a_studys_table(capsys):
    basis = {"basis_error_ev": 0.0234, "basis_added": ["floating s", "d on N"]}
    mended, plain = load(run("mended", **basis)), load(run("plain"))
    assert (mended.basis_error_ev, plain.basis_error_ev, plain.basis_added) == (0.0234, None, [])
    study = Study(0, "", "two", False, [Material(one.label, "done", result=one) for one in (mended, plain)])
    print_study(study, "text")
    text = capsys.readouterr().out
    assert "0.023+" in text and "Added to the basis of mended: floating s; d on N" in text
    print_study(study, "csv")
    for table in capsys.readouterr().out, command("show", mended.pk, "--csv").stdout:
        row = next(csv.DictReader(io.StringIO(table)))
        assert {key: json.loads(row[key]) for key in basis} == basis


@pytest.fixture(scope="module")
def corrected(code):
    """The label of a group with each kind of correction to the gap."""
    before = {"mean_field_direct_gap_ev": 4.7, "mean_field_indirect_gap_ev": 4.6}
    edges = {"valence_edge_ev": -7.4, "conduction_edge_ev": -0.6, "band_edge_error_ev": 0.2}
    errors = {"expected_error_ev": 0.4, "expected_gap_error_ev": 0.3, "expected_binding_error_ev": 0.1}
    chains = [
        run("computed", gap=7.2, indirect_gap_ev=6.8, quasiparticle_method="g0w0", **before, **edges, **errors),
        run("dark", gap=7.4, quasiparticle_method="evgw0", optical_gap_ev=None, **before),
        run("shifted", gap=7.0, scissor_ev=3.0),
        run("bare", gap=4.5),
    ]
    orm.Group("corrected gaps").store().add_nodes(chains)
    return "corrected gaps"


@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ("--quasiparticles G0W0", "computed"),
        ("--quasiparticles none", "shifted bare"),
        ("--optical-gap 3:", "computed shifted"),
        ("--mean-field-gap :4.6", "shifted bare"),
        ("--indirect-gap 6:6.9", "computed"),
        ("--sort mean-field-gap", "shifted bare computed dark"),
        ("--sort optical-gap", "bare shifted computed dark"),
        ("--sort optical-gap --reverse", "computed shifted bare dark"),
        ("--reverse", "bare shifted dark computed"),
    ],
)
def test_results_are_found_and_sorted_by_their_gaps(corrected, flags, labels):
    found = json.loads(command("list", "--group", corrected, "--json", *flags.split()).stdout)["results"]
    assert [result["label"] for result in found] == labels.split()


def test_a_single_runs_expected_error_is_listed(corrected):
    found = json.loads(command("list", "--group", corrected, "--json").stdout)["results"]
    assert {one["label"]: one["expected_error_ev"] for one in found if one["expected_error_ev"]} == {"computed": 0.4}


def test_lists_and_a_studys_table_have_the_gaps_before_and_after_the_correction(corrected, capsys):
    study = Study(
        0, "", "all", False, [Material(one.label, "done", result=one) for one in find_results(group=corrected)]
    )
    expected = {"quasiparticle_method": "g0w0", "mean_field_indirect_gap_ev": 4.6, "optical_gap_ev": 5.2}
    expected |= {"indirect_gap_ev": 6.8, "valence_edge_ev": -7.4, "band_edge_error_ev": 0.2}

    def printed(form):
        print_study(study, form)
        return capsys.readouterr().out

    row = next(csv.DictReader(io.StringIO(printed("csv")), quoting=csv.QUOTE_NONNUMERIC))
    assert row.items() >= expected.items() and json.loads(printed("json"))["materials"][0].items() >= expected.items()
    for table in printed("text"), command("list", "--group", corrected).stdout:
        for cells in "g0w0 4.700 7.200 6.800 5.200", "scissor 4.000 7.000 7.000 5.000", "none 4.500 4.500":
            assert cells in " ".join(table.split())


def test_a_real_result_is_traced_to_its_inputs_and_cost(chain, structure):
    found = trace(load(chain.pk))
    assert (found.structure.uuid, found.mean_field.uuid) == (structure.uuid, chain.outputs.mean_field.uuid)
    assert (
        list(found.settings) == [job.name for job in found.jobs] == ["scf", "integrals", "screening", "kernel", "solve"]
    )
    usage = [chain.outputs[name].base.attributes.get("job") for name in chain.outputs]
    assert found.core_hours == pytest.approx(sum(job["wall_time_s"] * job["threads"] for job in usage) / 3600)
    shown = json.loads(command("show", chain.pk, "--json").stdout)
    assert shown["geometry"]["lattice_angstrom"][0] == pytest.approx([2.504, 0, 0])
    assert shown["singlet_ev"] == chain.outputs.excitons.singlet_ev
    assert "SZV-MOLOPT-SR-GTH" in command("show", chain.pk).stdout


def test_cost_counts_failed_attempts_and_not_the_cache():
    chain = process("bse")
    for status, seconds in ((310, 1800), (0, 900), (0, 7200)):
        report = orm.FolderData()
        usage = {"wall_time_s": seconds, "ranks": 2, "threads": 2}
        report.base.repository.put_object_from_bytes(json.dumps(usage).encode(), "report.json")
        job = process("screening", process("restart", chain), status=status, retrieved=report)
    job.base.extras.set("_aiida_cached_from", chain.uuid)
    assert [job.origin for job in jobs_called(chain)] == ["run", "run", "cache"]
    assert core_hours(jobs_called(chain)) == 3.0
    # An archive's import drops the mark, and keeps the attributes that the clone took from the original.
    job.base.extras.delete("_aiida_cached_from")
    job.base.attributes.set(job.SCHEDULER_LAST_CHECK_TIME_KEY, chain.ctime.isoformat())
    assert core_hours(jobs_called(chain)) == 3.0


def test_magnets_and_spinors_are_found_listed_and_exported(code):
    def mixed(lowest, **more):
        return {"singlet_ev": [], "exciton_ev": [lowest, lowest + 0.1], "formula": "CrI3", **more}

    chains = [
        run("plain", triplet_ev=[3.5]),
        run("coupled", **mixed(1.5, spin_orbit=True, spin_orbit_shift_ev=-0.2), binding=0.5),
        run("ferro", **mixed(1.0, magnetic_moment=6.0, hubbard_u_ev={"Cr": 2.0}), binding=0.6),
        run("antiferro", **mixed(2.0, magnetic_moment=0.0, binding_energy_ev=None, optical_gap_ev=None)),
    ]
    orm.Group(group := "results with spin").store().add_nodes(chains)

    def listed(*flags):
        return [x["label"] for x in json.loads(command("list", "--group", group, "--json", *flags).stdout)["results"]]

    assert listed("--magnetic", "--sort", "moment") == ["antiferro", "ferro"]
    assert (listed("--spin-orbit"), listed("--no-magnetic", "--no-spin-orbit")) == (["coupled"], ["plain"])
    assert listed("--first-exciton", "1.2:3.6", "--sort", "first-exciton") == ["coupled", "antiferro", "plain"]
    assert listed("--binding-energy", ":1") == ["coupled", "ferro"]
    heading, _, coupled, ferro, *_ = command("list", "--group", group).stdout.splitlines()
    assert "SOC" in coupled and "6 μB, +U" in ferro and ferro[: heading.index("exciton") + 7].endswith("1.000")
    assert "exciton" not in command("list", "--group", group, "--formula", "BN").stdout
    rows = list(csv.DictReader(io.StringIO(command("list", "--group", group, "--csv").stdout)))
    assert (json.loads(rows[2]["hubbard_u_ev"]), rows[2]["first_singlet_ev"]) == ({"Cr": 2.0}, "")
