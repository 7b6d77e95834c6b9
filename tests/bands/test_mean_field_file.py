import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from model_crystals import Pipeline, polymer, tables, with_made_up_terms
from spin_crystals import magnetic_chain

from aiida_gbse.bands.mean_field import SpinOrbitTerms
from aiida_gbse.bands.mean_field_file import load_mean_field, save_mean_field
from aiida_gbse.engine.integrals.interface import load_integrals
from aiida_gbse.excitons.result import load_result
from aiida_gbse.meanfield.sources import read_mean_field_file
from aiida_gbse.runtime import hdf5

RELEASED = Path(__file__).parents[1] / "stored/samples/1"
TERMS = ("exchange_correlation_RMN", "fock_exchange_RMN", "spin_orbit")


@pytest.fixture(scope="module")
def whole():
    return replace(with_made_up_terms(polymer()), description={"basis_error_ev": 0.02, "added": ["s", "p"]})


def test_a_mean_field_comes_back_with_every_term(whole, tmp_path):
    header = save_mean_field(whole, path := tmp_path / "mean_field.h5")
    loaded = read_mean_field_file(path)
    for name in ("overlap_RMN", "fock_RMN", *TERMS[:2]):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(whole, name))
    np.testing.assert_equal(vars(loaded.spin_orbit), vars(whole.spin_orbit))
    assert (loaded.electrons, loaded.description) == (8, whole.description)
    assert header.summary.items() >= whole.description.items()
    assert save_mean_field(loaded, tmp_path / "copy.h5").identity == header.identity
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2 and json.loads(file["details"][()])["electrons"] == [8]
        for name in "fock", "exchange_correlation", "fock_exchange":
            assert file[f"{name}_hartree"].shape == (1, *file["overlap"].shape)


def test_pseudopotentials_without_spin_orbit_projectors_are_told_from_unknown_ones(whole, tmp_path):
    none = SpinOrbitTerms(np.zeros((1, 1), int), np.zeros((1, 0, whole.basis.size)), np.zeros((3, 0, 0)))
    save_mean_field(replace(whole, spin_orbit=none), tmp_path / "light.h5")
    assert load_mean_field(tmp_path / "light.h5").spin_orbit.projection_RjM.shape == (1, 0, whole.basis.size)


def test_each_term_is_in_the_identity(whole, tmp_path):
    bare, part_RMN = whole.without_separate_terms(), whole.fock_exchange_RMN
    stronger = replace(whole.spin_orbit, coupling_xjj=2 * whole.spin_orbit.coupling_xjj)
    changes = [{}, *({name: part_RMN} for name in TERMS[:2]), {TERMS[0]: 2 * part_RMN}]
    changes += [{"spin_orbit": terms} for terms in (whole.spin_orbit, stronger)]
    identities = {save_mean_field(replace(bare, **change), tmp_path / "one.h5").identity for change in changes}
    assert len(identities) == len(changes)


def test_a_file_of_version_1_and_its_copies_open_and_keep_their_identity(tmp_path):
    with h5py.File(RELEASED / "mean_field.h5") as file:
        assert file.attrs["format_version"] == 1
        fock_RMN = file["fock_hartree"][()]
    released = load_mean_field(RELEASED / "mean_field.h5")
    from_excitons = load_result(RELEASED / "excitons.h5")[0].wavefunctions.bands.mean_field
    for mean_field in released, load_integrals(RELEASED / "integrals.h5").mean_field, from_excitons:
        np.testing.assert_array_equal(mean_field.fock_RMN, fock_RMN)
        assert mean_field.electrons == 2 and all(getattr(mean_field, name) is None for name in TERMS)
        identity = save_mean_field(mean_field, tmp_path / "again.h5").identity
        assert identity == hdf5.read_header(RELEASED / "mean_field.h5").identity


def test_only_the_integrals_copy_a_separate_term_and_that_is_the_spin_orbit_operator(whole, tmp_path, monkeypatch):
    pipeline = Pipeline(whole, tmp_path)
    monkeypatch.setattr("aiida_gbse.bands.mean_field_file._with_separate_terms", lambda *_: pytest.fail("Read."))
    pipeline(**tables([4], valence=1, states=1))
    holders = []
    for path in tmp_path.glob("*.h5"):
        with h5py.File(path) as file:
            file.visit((names := []).append)
        holders += [path.name for name in names if name.endswith(("_correlation_hartree", "fock_exchange_hartree"))]
        holders += [path.name for name in names if name.endswith("spin_orbit")]
    assert sorted(holders) == ["0.h5", *["mean_field.h5"] * 3]


def test_a_term_of_other_cells_or_another_basis_is_not_stored(whole, tmp_path):
    fewer = replace(whole.spin_orbit, projection_RjM=whole.spin_orbit.projection_RjM[:, :, 1:])
    for name, change in (
        ("fock_exchange_hartree", {"fock_exchange_RMN": whole.fock_exchange_RMN[2:]}),
        ("spin_orbit/projection", {"spin_orbit": fewer}),
    ):
        with pytest.raises(ValueError, match=f"{name} has the shape"):
            save_mean_field(replace(whole, **change), tmp_path / "stale.h5")
    assert not list(tmp_path.iterdir())


def test_a_magnet_comes_back_with_both_spins_and_its_labels(tmp_path):
    plain = magnetic_chain()
    basis = replace(plain.basis, crystal=replace(plain.crystal, moments=(0.0, 0.0, 1.0)))
    magnet = with_made_up_terms(replace(plain, basis=basis))
    magnet = replace(magnet, exchange_correlation_RMN=0.3 * magnet.fock_RMN)
    header = save_mean_field(magnet, path := tmp_path / "magnet.h5")
    loaded = load_mean_field(path)
    assert (header.summary["magnetic_moment"], loaded.crystal.moments) == (1.0, (0.0, 0.0, 1.0))
    assert [spin.occupied for spin in loaded.spins] == [5, 4]
    for name in "fock_RMN", "exchange_correlation_RMN", "fock_exchange_RMN":
        np.testing.assert_array_equal(getattr(loaded.spins[1], name), getattr(magnet, name)[1])
