"""Quasiparticles with no AiiDA: from Python, in a folder, and stage by stage."""

import json
import shutil
import tomllib
from contextlib import nullcontext
from dataclasses import replace

import pytest
import tomli_w
from as_a_user import attempt, succeed, the_refusal
from energy_tables import FROM_FILE, FROM_TABLE, chain_folder, write_table
from model_crystals import polymer
from recordings import written

import aiida_gbse
from aiida_gbse.api.inputs import run_inputs
from aiida_gbse.bands.mean_field_file import save_mean_field
from aiida_gbse.cli import gbse
from aiida_gbse.errors import FormatError, MissingFileError, SettingsError
from aiida_gbse.hashed_form import hashed_form
from aiida_gbse.meanfield.crystal_files.deck import parse_deck
from aiida_gbse.pipeline import run as pipeline
from aiida_gbse.pipeline.bands import check_before_jobs
from aiida_gbse.pipeline.fit_choice import recorded_settings
from aiida_gbse.pipeline.preflight import estimate_run
from aiida_gbse.pipeline.quasiparticle_sources import refuse_crystal_deck
from aiida_gbse.runtime.hdf5 import read_header
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Settings, load_settings, validate

pytestmark = pytest.mark.filterwarnings("ignore::aiida_gbse.GbseWarning")

SCF = {"source": "pyscf", "structure": "h2.extxyz"}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder of the inputs, and the result of table.toml in its folder `run`."""
    file = chain_folder(tmp_path_factory.mktemp("quasiparticles"))
    return file.parent, aiida_gbse.run(file, file.parent / "run")


def test_a_run_and_its_bands_share_the_corrections_and_have_both_gaps(done):
    folder, result = done
    written_at = (folder / "run/quasiparticles.h5").stat().st_mtime_ns
    bands = aiida_gbse.bands(folder / "table.toml", folder / "run")
    assert (folder / "run/quasiparticles.h5").stat().st_mtime_ns == written_at
    for one in result, bands:
        assert one.direct_gap_ev - one.mean_field_direct_gap_ev == pytest.approx(2, abs=1e-3)
        assert (one.quasiparticle_method, one.quasiparticle_kgrid, one.valence_edge_ev) == ("file", None, None)
        assert one.settings["quasiparticles"] == {"method": "file", "path": str(folder / "gw.csv")}
        assert "quasiparticles" in one.timings_s and "from a file" in repr(one)
    assert (bands.bands.energy_ev - bands.bands.mean_field_energy_ev)[0] == pytest.approx([0, 2], abs=1e-3)


def test_an_edited_table_is_read_again_and_a_file_left_over_is_no_parent(done, tmp_path):
    shutil.copytree(done[0], folder := tmp_path / "copy")
    write_table(folder / "gw.csv", 3.0)
    succeed("gbse", "quasiparticles", "table.toml", "run/mean_field.h5", "-o", "run/quasiparticles.h5", cwd=folder)
    edited_ev = read_header(folder / "run/quasiparticles.h5").summary["direct_gap_ev"]
    plain = aiida_gbse.run(folder / "table.toml", folder / "run", quasiparticles=None)
    assert (plain.quasiparticle_method, edited_ev - plain.direct_gap_ev) == (None, pytest.approx(3, abs=1e-3))


def test_the_single_steps_give_the_files_of_the_run(done):
    folder, result = done
    succeed("gbse", "quasiparticles", "table.toml", "mean_field.h5", "-o", "qp.h5", cwd=folder)
    facts = json.loads(succeed("gbse", "inspect", "qp.h5", "--json", cwd=folder).stdout)
    assert (facts["kind"], facts["direct_gap_ev"]) == ("quasiparticles", pytest.approx(result.direct_gap_ev))
    parents = ["table.toml", "run/integrals.h5", "run/screening.h5", "-o", "run/kernel.h5"]
    assert "is up to date" in succeed("gbse", "kernel", *parents, "--quasiparticles", "qp.h5", cwd=folder).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("band-structure table.toml mean_field.h5 -o out.h5", "give its file as --quasiparticles"),
        ("quasiparticles table.toml mean_field.h5 -o gw.csv", "it is an input (quasiparticles.path)"),
        ("quasiparticles g0w0.json mean_field.h5 --table gw.csv -o gw.csv", "it is an input (--table)"),
        ("quasiparticles g0w0.json mean_field.h5 --table gw.csv -o out.h5", "go together"),
        ("quasiparticles level.toml mean_field.h5 -o out.h5", "basis_level = 2, but the basis of mean_field.h5 is at"),
        ("mean-field table.toml --basis-level 1 -o out.h5", "--basis-level needs"),
    ],
)
def test_a_step_refuses_what_would_be_lost_or_ignored(tmp_path, line, message):
    chain_folder(tmp_path)
    written(tmp_path / "g0w0.json", "{}")
    written(tmp_path / "level.toml", tomli_w.dumps({"mean_field": SCF, "quasiparticles": {"basis_level": 2}}))
    assert message in the_refusal(attempt("gbse", *line.split(), cwd=tmp_path))


def test_a_run_does_not_write_over_its_table_nor_start_without_it(tmp_path):
    file = chain_folder(tmp_path)
    asked = {"path": write_table(tmp_path / "spectrum.csv")}
    with pytest.raises(SettingsError, match=r"it is an input \(quasiparticles.path\)"):
        aiida_gbse.run(file, tmp_path, quasiparticles=asked)
    with pytest.raises(MissingFileError, match=r"quasiparticles\.path .* relative to the settings file"):
        load_settings(written(file, FROM_TABLE.replace("gw.csv", "absent.csv")))


@pytest.mark.parametrize("compute", [aiida_gbse.run, aiida_gbse.bands])
def test_a_malformed_table_costs_no_scf(tmp_path, compute):
    chain_folder(tmp_path)
    asked = {"method": "file", "path": written(tmp_path / "gw.csv", "0 v1 -0.5")}
    with pytest.raises(FormatError, match="line 1: no header"):
        compute(tmp_path / "h2.extxyz", tmp_path / "run", quasiparticles=asked)
    assert not (tmp_path / "run").exists()


def test_the_empty_table_survives_every_round_trip(tmp_path):
    chain_folder(tmp_path)
    settings = load_settings(written(tmp_path / "empty.toml", FROM_FILE + "[quasiparticles]"))
    dumps = [settings.model_dump(mode="json", **{f"exclude_{what}": True}) for what in ("defaults", "unset")]
    tables = [*dumps, recorded_settings(settings, "gaussians"), hashed_form(settings)]
    again = [Settings(**table) for table in tables] + [Settings(**tomllib.loads(tomli_w.dumps(dumps[0])))]
    sources = (settings, {}), (dumps[0], {}), (tmp_path / "mean_field.h5", {"quasiparticles": {}})
    again += [run_inputs(source, keywords, tmp_path).settings for source, keywords in sources]
    assert {one.quasiparticles_input() for one in again} == {settings.quasiparticles_input()} != {None}


def test_a_keyword_replaces_the_source_s_way_of_correcting_the_gap(tmp_path):
    file = chain_folder(tmp_path)
    with_gap = run_inputs(file, {"excitons": {"gap": 9.0}}, tmp_path).settings
    assert (with_gap.quasiparticles, with_gap.excitons.gap) == (None, 9.0)
    assert run_inputs(with_gap, {"quasiparticles": {}}, tmp_path).settings.excitons.gap is None
    assert run_inputs(file, {"quasiparticles": {"method": "evgw0"}}, tmp_path).settings.quasiparticles.path is None
    with pytest.raises(SettingsError, match="both set the gap"):
        run_inputs(file, {"quasiparticles": {}, "excitons": {"gap": 9.0}}, tmp_path)


def test_the_level_of_the_basis_enters_a_folder_s_record_only_where_it_changes_the_scf(tmp_path, monkeypatch):
    monkeypatch.chdir(chain_folder(tmp_path).parent)

    def record(source=SCF, **tables):
        return pipeline._mean_field_inputs(Settings(mean_field=source, **tables))

    assert (
        record() == record(quasiparticles={"basis_level": 0}) == record(quasiparticles={"method": "file", "path": "x"})
    )
    assert len({record(), record(quasiparticles={}), record(quasiparticles={"basis_level": 2})}) == 3
    for source in SCF | {"basis": "gth-szv"}, {"source": "file", "path": "x"}:
        assert record(source) == record(source, quasiparticles={})
        with pytest.raises(SettingsError, match=r"`quasiparticles\.basis_level` extends .* has no effect with mean_f"):
            validate(Settings, {"mean_field": source, "quasiparticles": {"basis_level": 1}})


@pytest.mark.parametrize(("flags", "level"), [([], 2), (["--basis-level", "1"], 1), (None, 2)])
def test_the_level_reaches_the_scf_of_the_single_step_and_of_a_folder(tmp_path, monkeypatch, flags, level):
    """The SCF is left as soon as it has its input."""

    def refuse(atoms, scf, parallel):
        raise SettingsError(f"level {scf.basis_level}")

    monkeypatch.setattr("aiida_gbse.meanfield.scf.run.run_scf", refuse)
    monkeypatch.setattr(gbse, "session", lambda *_: nullcontext(ParallelContext.start()))
    file = written(chain_folder(tmp_path), tomli_w.dumps({"mean_field": SCF, "quasiparticles": {"basis_level": 2}}))
    with pytest.raises(SettingsError, match=f"level {level}"):
        if flags is None:
            aiida_gbse.bands(file, tmp_path / "run")
        else:
            gbse.main(["mean-field", str(file), *flags, "-o", str(tmp_path / "out.h5")])


def deck(hamiltonian="", basis="6 1\n0 0 1 2 1\n0.5 1\n99 0\nEND\n"):
    end = "" if basis.startswith("BASISSET") else "END\n"
    return f"title\nPOLYMER\n1\n3.0\n1\n6 0 0 0\n{end}{basis}{hamiltonian}SHRINK\n4 4\nEND\n"


def test_g0w0_on_crystal_s_dft_is_refused_before_it_runs_and_a_table_is_not(tmp_path):
    chain_folder(tmp_path)
    save_mean_field(replace(polymer(), description={"source": "CRYSTAL", "functional": "PBE"}), tmp_path / "dft.h5")
    written(tmp_path / "dft.d12", deck("DFT\nB3LYP\nEND\n"))
    for source in (
        {"source": "crystal", "structure": str(tmp_path / "h2.extxyz"), "basis": "sto-3g"},
        {"source": "crystal", "deck": str(tmp_path / "dft.d12")},
        {"source": "file", "path": str(tmp_path / "dft.h5")},
    ):
        for check in check_before_jobs, lambda settings: estimate_run(settings, ParallelContext.start()):
            with pytest.raises(SettingsError, match=r'exchange-correlation potential.*method = "file"'):
                check(Settings(mean_field=source, quasiparticles={}))
    source = {"source": "crystal", "structure": str(tmp_path / "h2.extxyz"), "basis": "sto-3g"}
    check_before_jobs(Settings(mean_field=source, quasiparticles={"method": "file", "path": str(tmp_path / "gw.csv")}))
    check_before_jobs(Settings(mean_field=source | {"functional": "hf"}, quasiparticles={}))


def test_crystal_s_hartree_fock_needs_pseudopotentials():
    for text in deck(), deck(basis="BASISSET\nPOB-TZVP\n"):
        with pytest.raises(SettingsError, match=r'all the electrons of C\. .*method = "file"'):
            refuse_crystal_deck(parse_deck(text))
    refuse_crystal_deck(
        parse_deck(deck(basis="206 1\nBARTHE\n0 0 1 2 1\n0.5 1\n99 0\nEND\n").replace("\n6 ", "\n206 "))
    )
