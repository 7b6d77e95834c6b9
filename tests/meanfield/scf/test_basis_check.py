"""The check of a basis against plane waves, and the automatic basis."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.errors import OutOfMemoryError, ScfConvergenceError
from aiida_gbse.gaussians.basis import Shell
from aiida_gbse.lattice.cell import FLOATING, bloch_sum
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.meanfield.scf.basis_check.candidates import extended
from aiida_gbse.meanfield.scf.basis_check.check import rim_of_valley
from aiida_gbse.meanfield.scf.basis_check.eigensolver import lowest_states, random_vectors
from aiida_gbse.meanfield.scf.basis_check.hamiltonian import PlaneWaveHamiltonian
from aiida_gbse.meanfield.scf.basis_check.plane_wave_scf import PlaneWaveKPoints
from aiida_gbse.meanfield.scf.cost import ScfCost
from aiida_gbse.meanfield.scf.cycles import ScfKPoints
from aiida_gbse.meanfield.scf.gth import choose_species
from aiida_gbse.meanfield.scf.plan import ScfPlan
from aiida_gbse.meanfield.scf.plane_waves import PlaneWaves
from aiida_gbse.meanfield.scf.run import run_scf
from aiida_gbse.remarks import Remarks
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import ScfInput
from aiida_gbse.symmetry.irreducible_k import irreducible_wedge
from aiida_gbse.symmetry.space_group import space_group
from aiida_gbse.units import HARTREE_EV

ARGON, GAMMA = bulk("Ar", "fcc", 5.26), np.zeros((1, 3))
SMALL = {"kgrid": (2, 2, 2), "cutoff": 900}
HBN = graphene("BN", a=2.504)


def gap_at_gamma_ev(mean_field):
    energy_n = solve_bands(mean_field, GAMMA[:, : mean_field.crystal.dimension]).energy_kn[0] * HARTREE_EV
    return energy_n[mean_field.occupied] - energy_n[mean_field.occupied - 1]


def gram(left_ng, right_mg):
    return left_ng.conj().astype(complex) @ right_mg.T


def after_one_cycle(atoms, **settings):
    system = ScfPlan.of(atoms, ScfInput(**settings)).system
    model, k_points = system.model, ScfKPoints(system, KGrid((1, 1, 1)), ParallelContext(1, 1e9), 1e8)
    density_s = k_points.solve(model.potential(model.atomic_density(), system.functional)).density_s
    potential = model.potential(density_s, system.functional).whole_z[0]
    return (
        system,
        potential,
        PlaneWaveHamiltonian(PlaneWaves(system.model, np.array([0.1, 0.2, 0.3])), system.projectors),
    )


def test_gaussians_have_their_own_matrices_in_plane_waves():
    """There the overlap, the kinetic energy and the projectors are analytic. Zinc's d shell is mostly in its sphere."""
    system, potential, hamiltonian = after_one_cycle(bulk("ZnO", "zincblende", 4.62), protocol="fast")
    k_kd, x_Mg = hamiltonian.waves.k_d[None], hamiltonian.embedded(system.basis)
    assert gram(x_Mg, x_Mg) == pytest.approx(system.overlap(k_kd)[0], abs=2e-5)
    expected_MN = (
        system.kinetic_and_projectors(k_kd)[0] + system.local(k_kd, [potential], ParallelContext(1, 1e9))[0, 0]
    )
    assert gram(x_Mg, hamiltonian.apply(potential, x_Mg)) == pytest.approx(expected_MN, abs=3e-4)


def test_random_vectors_alone_find_the_lowest_states():
    _, potential, hamiltonian = after_one_cycle(bulk("Si"), basis="gth-szv", cutoff=500)
    whole_gg = hamiltonian.apply(potential, np.eye(len(hamiltonian.kinetic_g), dtype=np.complex64))
    assert whole_gg == pytest.approx(whole_gg.conj().T, abs=1e-3)
    found_n = lowest_states(hamiltonian, potential, random_vectors(hamiltonian, 8), np.full(8, 1e-7))[0]
    assert found_n == pytest.approx(np.linalg.eigvalsh(whole_gg)[:8], abs=2e-5)


@pytest.mark.parametrize(("mass", "rise_ev"), [(0.1, 0.8), (0.4, 0.8), (5, None)])
def test_the_rim_of_a_parabolic_valley_is_near_the_gap(mass, rise_ev):
    model = ScfPlan.of(HBN, ScfInput(protocol="fast")).system.model
    crystal, operations = model.nuclei, list(model.grid.operations)
    k_kd = irreducible_wedge(KGrid((6, 6)), operations)[0]

    def band(k_kd):
        return ((k_kd @ crystal.reciprocal_dx) ** 2).sum(axis=-1) / (2 * mass)

    rim_d = rim_of_valley(crystal, operations, k_kd, band(k_kd))
    expected = rise_ev / HARTREE_EV if rise_ev else np.sort(band(k_kd))[1]  # a flat band: the grid's next point
    assert band(rim_d) == pytest.approx(expected)


@pytest.fixture(scope="module")
def argon_gap_ev():
    """In a large even-tempered basis, which takes nothing from the plane waves."""
    ladders = {0: np.geomspace(0.05, 6, 9), 1: np.geomspace(0.1, 6, 8), 2: (0.2, 0.5, 1.2)}
    shells = [Shell(l, (float(exponent),)) for l, exponents in ladders.items() for exponent in exponents]
    mean_field = run_scf(ARGON, ScfInput(pseudo="gth-pbe", **SMALL), basis={"Ar": shells})
    assert mean_field.description["basis_error_ev"] < 0.01
    return gap_at_gamma_ev(mean_field)


@pytest.mark.xdist_group("argon")
def test_a_named_basis_is_kept_and_its_error_is_that_against_a_large_one(argon_gap_ev):
    mean_field = run_scf(ARGON, ScfInput(basis="DZVP-MOLOPT-SR-GTH", **SMALL))
    error_ev = mean_field.description["basis_error_ev"]
    assert error_ev == pytest.approx(gap_at_gamma_ev(mean_field) - argon_gap_ev, abs=0.02) and error_ev > 0.2
    assert mean_field.basis.size == 13 and mean_field.description["basis_added"] == []
    assert f"off by up to {error_ev:.2f} eV" in mean_field.warnings[-1] and "Ar was named" in mean_field.warnings[-1]
    # The error grows a little on the way up from Γ, so the worst state is on the valley's rim.
    assert "conduction band 1 at k = (0, 0, 0.19" in mean_field.warnings[-1]


@pytest.mark.xdist_group("argon")
@pytest.mark.parametrize(("protocol", "tolerance"), [("fast", 0.1), ("stringent", 0.015)])
def test_the_automatic_basis_meets_the_protocol(argon_gap_ev, protocol, tolerance):
    mean_field = run_scf(ARGON, ScfInput(protocol=protocol, **SMALL))
    assert abs(gap_at_gamma_ev(mean_field) - argon_gap_ev) < tolerance
    assert mean_field.description["basis_error_ev"] < tolerance and not Remarks.of(mean_field.warnings).warnings
    assert json.loads(json.dumps(mean_field.description)) == mean_field.description


@pytest.mark.slow
def test_cycles_that_stall_start_again_with_a_higher_cutoff_unless_it_was_set(argon_gap_ev, monkeypatch):
    settings, solve = ScfInput(protocol="fast", kgrid=(2, 2, 2), max_cycles=12), PlaneWaveKPoints.solve
    first, random = ScfPlan.of(ARGON, settings).system.model.grid.cutoff, np.random.default_rng(0)

    def noisy(self, *given, **named):
        solution = solve(self, *given, **named)
        noise = 0.02 * (self.model.grid.cutoff < 1.1 * first) * random.choice([-1, 1], len(solution.density_s))
        return replace(solution, density_s=solution.density_s * (1 + noise))

    monkeypatch.setattr(PlaneWaveKPoints, "solve", noisy)
    found = run_scf(ARGON, settings)
    assert f"raised to {found.description['scf_cutoff']}" in Remarks.of(found.warnings).notes[0]
    assert gap_at_gamma_ev(found) == pytest.approx(argon_gap_ev, abs=0.1)
    with pytest.raises(ScfConvergenceError, match=r"mean_field\.cutoff"):
        run_scf(ARGON, settings.model_copy(update={"cutoff": first * HARTREE_EV}))


@pytest.mark.slow
def test_a_sheet_gets_the_state_that_lies_in_the_vacuum():
    """hBN's lowest empty state at Γ is 5.98 eV above the filled ones in GPAW, and 10.03 in the first basis."""
    settings = ScfInput(protocol="fast", kgrid=(3, 3), cutoff=1300, basis={"N": "DZVP-MOLOPT-SR-GTH"})
    mean_field = run_scf(HBN, settings)
    basis, remarks = mean_field.basis, Remarks.of(mean_field.warnings)
    assert gap_at_gamma_ev(mean_field) == pytest.approx(5.98, abs=0.15)
    assert FLOATING in basis.crystal.symbols and len(space_group(basis)) == 12
    assert set(basis.shells_of(1)) == set(choose_species("N", "fast", "PBE", None, None).shells)
    overlap_kMN = bloch_sum(KGrid((12, 12)).k_kd, mean_field.cells_Rd, mean_field.overlap_RMN)
    assert np.linalg.eigvalsh(overlap_kMN).min() > 5e-6
    assert not remarks.warnings and "floating sites" in remarks.notes[-1]


def test_empty_states_at_the_vacuum_level_are_mended_roughly_and_warned_of():
    helium = Atoms("He", cell=[3, 3, 0], pbc=[1, 1, 0])
    mean_field = run_scf(helium, ScfInput(protocol="fast", kgrid=(1, 1), cutoff=800))
    assert "spread into the vacuum" in mean_field.warnings[0]
    # Helium binds no further electron, so its lowest empty state is at the vacuum level.
    assert solve_bands(mean_field, GAMMA[:, :2]).energy_kn[0, 1] * HARTREE_EV == pytest.approx(0, abs=0.6)


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Si"),
        bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382),
        Atoms(
            "GeS", [(0, 0, 0), (1.8, 1.04, 1.4)], cell=[[3.6, 0, 0], [1.8, 1.8 * 3**0.5, 0], [0, 0, 0]], pbc=[1, 1, 0]
        ),
        Atoms("C2H2", [(0, 0.3, 0), (1.19, -0.3, 0), (0, 1.4, 0), (1.19, -1.4, 0)], cell=[2.46, 0, 0], pbc=[1, 0, 0]),
    ],
    ids=["glides", "screw axis", "polar sheet", "chain"],
)
def test_every_candidate_keeps_the_symmetry(atoms):
    plan = ScfPlan.of(atoms, ScfInput(protocol="fast", cutoff=1500))
    floating = {one.place: one for one in plan.offered if one.symbol == FLOATING}
    assert floating
    for addition in floating.values():
        basis, (own_M, added_M) = extended(plan.system.basis, [addition])
        assert len(space_group(basis)) == len(space_group(plan.system.basis))
        assert (len(own_M), len(added_M)) == (plan.system.basis.size, addition.size)


def test_too_little_memory_is_refused_before_the_scf_and_threads_give_way_first():
    settings = ScfInput(basis="gth-szv", **SMALL)
    cost = ScfCost.expected(ScfPlan.of(bulk("Si"), settings))
    allowed, spare = cost.allowed(ParallelContext(4, cost.shared + 2.5 * cost.per_thread))
    assert allowed.threads == 2 and spare == pytest.approx(cost.per_thread / 2)
    with pytest.raises(OutOfMemoryError, match=r"The SCF needs about .* but it has 0\.1 GB"):
        run_scf(bulk("Si"), settings, parallel=ParallelContext(1, 1e8))


@pytest.mark.parametrize(
    ("named", "start"),
    [("gth-szv", "DZVP-MOLOPT-SR-GTH"), ("gth-qzv3p", "gth-qzv3p"), ("SZV-MOLOPT-SR-GTH-q2", "SZV-MOLOPT-SR-GTH-q2")],
    ids=["a small basis", "a large one", "one for another valence"],
)
def test_a_tolerance_opens_a_named_basis_to_mending_and_keeps_its_pseudopotential(named, start):
    symbol, atoms = ("Mg", bulk("MgS", "rocksalt", 5.2)) if named.endswith("q2") else ("Ar", ARGON)
    kept, mended = (
        ScfPlan.of(atoms, ScfInput(basis={symbol: named}, basis_tolerance=tolerance, **SMALL))
        for tolerance in (None, 0.02)
    )
    assert symbol not in kept.automatic and mended.automatic == set(atoms.symbols)
    assert mended.species[symbol].basis_name.startswith(start)
    assert mended.species[symbol].pseudopotential == kept.species[symbol].pseudopotential
    assert (kept.basis_tolerance_ev, mended.basis_tolerance_ev, mended.precision) == (0.03, 0.02, kept.precision)
