import pytest
from aiida import orm, plugins
from ase.build import bulk
from recordings import MODEL_BASIS, Recording, scf_text, silicon, written
from test_crystal_workchain import SILICON_DIRECT_GAP_EV, from_files
from workchain_jobs import calls

from aiida_gbse.data import BasisSetData
from aiida_gbse.errors import BasisError, SettingsError, StructureError
from aiida_gbse.meanfield.crystal_files.deck import parse_deck
from aiida_gbse.workflows import BseWorkChain

pytestmark = pytest.mark.usefixtures("code")

pytest.importorskip("aiida_crystal_dft", reason="needs the crystal-dft extra: make test-crystal-dft")

THEIRS = {"plugin": "aiida-crystal-dft"}
HELIUM = "2 2\n0 0 2 2.0 1.0\n 6.123456789 0.25\n 1.25 0.75\n0 1 1 0.0 1.0\n 0.5 1.0 1.0\n"


def upload(name, folder, *texts):
    for number, text in enumerate(texts):
        written(folder / f"{number}.basis", text)
    plugins.DataFactory("crystal_dft.basis_family").upload(name, str(folder))
    return name


@pytest.fixture(scope="module")
def helium(code, tmp_path_factory):
    return upload("helium", tmp_path_factory.mktemp("helium"), HELIUM)


@pytest.fixture(scope="module")
def silicon_family(shared, code, tmp_path_factory):
    return upload("silicon", tmp_path_factory.mktemp("silicon"), silicon(shared).basis.removesuffix("99 0\n"))


def builder_for(code, atoms, codes=None, tables=(), **mean_field):
    codes = codes or {"crystal_code": code, "properties_code": code}
    overrides = {"mean_field": mean_field, **dict(tables)}
    return BseWorkChain.get_builder_from_protocol(code, orm.StructureData(ase=atoms), "fast", overrides, **codes)


def their_job(chain):
    return chain.base.links.get_outgoing(link_label_filter="crystal_dft").one().node


def test_the_whole_chain_through_its_job(shared, silicon_family, run, code, stand_in):
    recording = silicon(shared)
    tables = {"screening": {"kgrid": [2, 2, 2]}, "excitons": {"kgrid": [2, 2, 2], "valence": 3, "conduction": 3}}
    keys = {"basis_family": silicon_family, "matrices": "gred", **THEIRS}
    chain = run(builder_for(code, recording.atoms, stand_in(recording), tables, **keys))
    assert chain.is_finished_ok, chain.exit_message
    assert calls(chain) == ["crystal_dft", "properties", "read", "integrals", "screening", "kernel", "solve"]
    assert their_job(chain).process_type == "aiida.calculations:crystal_dft.serial"
    assert chain.outputs.excitons.direct_gap_ev == pytest.approx(SILICON_DIRECT_GAP_EV, abs=2e-3)
    assert chain.outputs.excitons.binding_energy_ev > 0
    assert not any("standard primitive cell" in warning for warning in chain.outputs.excitons.warnings)


def test_its_parallel_job_of_a_conventional_cell_and_then_from_that_job(
    shared, silicon_family, run_to_mean_field, code, stand_in, tmp_path
):
    codes = stand_in(silicon(shared), "parallel")
    keys = {"basis_family": silicon_family, "matrices": "gred", **THEIRS}
    chain = run_to_mean_field(builder_for(code, bulk("Si", a=5.43071, cubic=True), codes, **keys))
    assert their_job(chain).process_type == "aiida.calculations:crystal_dft.parallel"
    assert any("standard primitive cell" in warning for warning in chain.outputs.mean_field.warnings)

    del codes["crystal_code"]
    again = run_to_mean_field(from_files(code, codes, tmp_path, calculation=their_job(chain).pk, matrices="gred"))
    assert calls(again) == ["properties", "read"]
    assert again.outputs.mean_field.identity == chain.outputs.mean_field.identity


@pytest.mark.parametrize(
    ("functional", "text", "words"),
    [
        ("svwn", scf_text(3, state="CONDUCTING"), "conducting"),
        ("blyp", scf_text(3, ending="TOO MANY CYCLES"), "TOO MANY CYCLES"),
        ("hse06", scf_text(3, kind="RESTRICTED OPEN"), "ROHF"),
    ],
    ids=["conducting", "not converged", "open shell"],
)
def test_its_deck_has_our_settings_and_its_output_our_verdict(
    functional, text, words, helium, run, code, stand_in, tmp_path
):
    codes = stand_in(Recording(written(tmp_path / "scf.out", text)))
    keys = {"functional": functional, "kgrid": [5, 5, 5], "tolerances": [7, 8, 9, 10, 21], "max_cycles": 33}
    chain = run(builder_for(code, bulk("He", "fcc", 4.0), codes, basis_family=helium, **keys, **THEIRS))
    assert chain.exit_status == BseWorkChain.exit_codes.ERROR_CRYSTAL_FAILED.status
    assert words in chain.exit_message
    deck = parse_deck(their_job(chain).base.repository.get_object_content("INPUT"))
    assert [deck.functional.lower(), list(deck.kgrid), list(deck.tolerances), deck.max_cycles] == list(keys.values())


def test_it_takes_no_magnet(helium, code):
    with pytest.raises(SettingsError, match="cannot be given magnetic moments"):
        builder_for(code, bulk("He", "fcc", 4.0), basis_family=helium, magnetic_moments={"He": 2}, **THEIRS)


def test_our_job_takes_a_family_with_every_digit(helium, code, tmp_path):
    builder = builder_for(code, bulk("He", "fcc", 4.0), basis_family=helium)
    assert builder.crystal.basis.get_content() == BasisSetData.from_text(HELIUM).get_content()
    with_core = MODEL_BASIS.partition("204")[0]
    builder = builder_for(code, bulk("He", "fcc", 4.0), basis_family=upload("with core", tmp_path, with_core))
    assert builder.crystal.basis.get_content() == BasisSetData.from_text(with_core).get_content()


def test_its_job_takes_a_family_that_crystal_holds(code):
    builder = builder_for(code, bulk("Si"), basis_family="POB-TZVP", **THEIRS)
    assert builder.crystal_dft["basis_family"].content == "BASISSET\nPOB-TZVP\n"


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"basis_family": "absent"}, BasisError, "no basis family `absent`"),
        ({"basis_family": "helium"}, BasisError, "no functions for Si"),
        ({"basis_family": "STO-3G"}, BasisError, "only names"),
        ({"basis_family": "STO-3G", "functional": "lda", **THEIRS}, SettingsError, "cannot write the functional"),
        ({"basis_family": "STO-3G", "kgrid": [4, 4, 2], **THEIRS}, SettingsError, "three equal numbers"),
    ],
)
def test_what_it_would_get_wrong_is_refused(keys, error, words, helium, code):
    with pytest.raises(error, match=words):
        builder_for(code, bulk("Si"), **keys)


def test_a_sheet_is_refused(code, structure):
    with pytest.raises(StructureError, match="only bulk"):
        builder_for(code, structure.get_ase(), basis_family="STO-3G", **THEIRS)
