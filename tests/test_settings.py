import re

import pytest

from aiida_gbse.errors import MissingFileError, SettingsError
from aiida_gbse.settings import Settings, load_settings, validate

PYSCF = '[mean_field]\nsource = "pyscf"\nstructure = "a.cif"\n'


def load(folder, text, encoding="utf-8"):
    (folder / "a.cif").touch()
    (folder / "run.toml").write_text(text, encoding=encoding)
    return load_settings(folder / "run.toml")


def test_a_protocol_fills_in_only_what_is_left_out():
    fast = validate(Settings, {"protocol": "fast", "excitons": {"window": 3.0}})
    assert (fast.excitons.window, fast.fitting.size) == (3.0, "small")
    assert fast.screening_input().screening_grid.protocol == "fast"
    assert Settings(screening={"spacing": 0.3}).screening_input().screening_grid.spacing == 0.3


def test_a_stage_is_told_only_what_it_depends_on():
    plain, more_states = Settings(), validate(Settings, {"excitons": {"states": 40}})
    for select in (Settings.integrals_input, Settings.screening_input, Settings.kernel_input):
        assert select(plain) == select(more_states)
    assert plain.solve_input() != more_states.solve_input()


def test_paths_are_relative_to_the_file_and_a_name_stays_a_name(tmp_path):
    source = load(tmp_path, f'{PYSCF}basis = "6-31G*"\n', encoding="utf-8-sig").mean_field
    assert (source.structure, source.basis) == (str((tmp_path / "a.cif").resolve()), "6-31G*")


@pytest.mark.parametrize(
    "line", ['deck = "b.d12"', 'wavefunction = "fort.9"', 'structure = "a.cif"\nbasis = "b.basis"']
)
def test_a_missing_file_is_named(line, tmp_path):
    with pytest.raises(MissingFileError, match=re.escape(line.split('"')[-2])):
        load(tmp_path, f'[mean_field]\nsource = "crystal"\n{line}\n')


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('label = "x"', r"\[mean_field\] table is missing"),
        (f"{PYSCF}[excitons\n", "not valid TOML"),
        (f"{PYSCF}[excitons]\nvalense = 2", "did you mean `excitons.valence`"),
        (f"{PYSCF}[screening]\nbroadening = 0.1", "did you mean `absorption.broadening`"),
        (f"{PYSCF}[excitons]\nkgrid = [6, 0]", "excitons.kgrid"),
        (f"{PYSCF}[excitons]\nscissor = nan", "excitons.scissor"),
        (f"{PYSCF}[excitons]\nscissor = 1.0\ngap = 7.0", "not both"),
        (f"{PYSCF}[excitons]\ndisplacements = [[0.1, 0.0]]", "no effect unless"),
        (f"{PYSCF}[dispersion]\npath = [0.1, 0.0]", r"dispersion.path: give names[^;]*$"),
        (f"{PYSCF}[dispersion]\npoint = 9", "did you mean `dispersion.points`"),
        (f"{PYSCF}[fitting]\nomega = 0.4", "no effect with the overlap metric"),
    ],
)
def test_a_mistake_is_named(text, words, tmp_path):
    with pytest.raises(SettingsError, match=words):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("source", "keys", "words"),
    [
        ("file", {}, "needs `path`"),
        ("file", {"path": "a", "functional": "pbe"}, "`functional` has no effect"),
        ("pyscf", {"structure": "a", "deck": "b"}, "`deck` has no effect"),
        ("crystal", {}, "`deck` or `structure`"),
        ("crystal", {"structure": "a"}, "need a `basis`"),
        ("crystal", {"structure": "a", "basis": "b", "basis_family": "c"}, "not both"),
        ("crystal", {"structure": "a", "basis": "b", "cutoff": 500}, "`cutoff` has no effect"),
        ("crystal", {"structure": "a", "basis": "b", "tolerances": [8, 8]}, "tolerances"),
        ("crystal", {"structure": "a", "basis": "b", "plugin": "aiida-crystal-dft"}, "give `basis_family`"),
        ("crystal", {"deck": "a", "kgrid": [3, 3]}, "`kgrid` has no effect .* `deck`"),
        ("crystal", {"deck": "a", "wavefunction": "b"}, "`deck` has no effect"),
        ("crystal", {"calculation": 7, "structure": "a"}, "`structure` has no effect"),
    ],
)
def test_no_key_of_the_mean_field_is_ignored(source, keys, words):
    with pytest.raises(SettingsError, match=words):
        validate(Settings, {"mean_field": {"source": source, **keys}})


def test_crystal_is_told_every_key_of_its_scf():
    keys = {
        "basis": "b",
        "dimension": 2,
        "keep_cell": True,
        "functional": "hse06",
        "kgrid": (4, 4),
        "tolerances": (9,) * 5,
        "max_cycles": 7,
        "mixing": 0.2,
        "overlap_cutoff": 1e-5,
        "magnetic_moments": (5, -5),
    }
    settings = validate(Settings, {"protocol": "fast", "mean_field": {"source": "crystal", "structure": "a", **keys}})
    assert settings.crystal_input().model_dump() == {"protocol": "fast", **keys}
