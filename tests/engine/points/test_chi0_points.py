"""The sums that make χ between points, against the plain formula; and the choice of their k grids."""

import numpy as np
import pytest
from model_crystals import by_points, tables, tight_binding

from aiida_gbse.bands.bloch import solve_bands
from aiida_gbse.bands.matrix_elements import MatrixElements
from aiida_gbse.bands.polarizability import independent_polarizability
from aiida_gbse.bands.real_space import bloch_orbitals
from aiida_gbse.engine.integrals.interface import load_integrals
from aiida_gbse.engine.integrals.points.fit import PointFit
from aiida_gbse.engine.screening import imaginary_time
from aiida_gbse.engine.screening.chi0_points import PointPolarizability
from aiida_gbse.engine.screening.dyson import screened_interaction
from aiida_gbse.engine.screening.grids import ScreeningGrids
from aiida_gbse.lattice.kgrid import KGrid
from aiida_gbse.runtime.parallel import ParallelContext
from aiida_gbse.settings import Sampling
from aiida_gbse.symmetry.space_group import identity


def plain_chi(integrals, fit, grid, scissor):
    mean_field, elements = integrals.mean_field, integrals.matrix_elements
    valence = solve_bands(mean_field, grid.k_kd).window(slice(mean_field.occupied))
    conduction = solve_bands(mean_field, grid.k_kd + fit.q_d).window(slice(mean_field.occupied, None))
    left, right = (
        bloch_orbitals(mean_field.basis, b.k_kd, integrals.points.points_ux) @ b.c_kMn for b in (valence, conduction)
    )
    rho = elements.between(elements.plane_waves(fit.waves_Gx), valence, conduction)
    projections = np.concatenate([left.conj()[..., None] * right[:, :, None], rho], axis=1)
    b = fit.coefficients(np.moveaxis(projections, 1, 3).reshape(-1, projections.shape[1]))
    delta = conduction.energy_kn[:, None] + scissor - valence.energy_kn[:, :, None]
    return -4 / len(grid) * (b.T / delta.ravel()) @ b.conj()


@pytest.mark.parametrize("in_time", [False, True])
def test_chi_is_the_plain_sum_over_all_transitions(bulk_pipeline, monkeypatch, in_time):
    """In zinc blende, which needs time reversal. The q are on the grid, on a line of symmetry, and anywhere."""
    integrals = load_integrals(bulk_pipeline(**by_points(tables([3, 3, 1], [2, 2, 2], 3, 4), "medium")).integrals)
    monkeypatch.setattr(imaginary_time, "pays", lambda *_: in_time)
    grid, q_qd = (
        KGrid((3, 3, 3)),
        [[0, 0, 0], [1 / 3, 2 / 3, 0], [1 / 6, 1 / 6, 0], [0.5, 1 / 6, 2 / 3], [0.07, 0.1, 0.02]],
    )
    fits = [PointFit(integrals, np.array(q_d, float)) for q_d in q_qd]
    sums = PointPolarizability(integrals, grid, 0.05, integrals.points.operations, ParallelContext(2, 4e9))
    for fit, chi in zip(fits, sums.at(fits), strict=True):
        expected = plain_chi(integrals, fit, grid, 0.05)
        np.testing.assert_allclose(
            chi[: fit.size, : fit.size], expected, atol=(2e-4 if in_time else 1e-5) * abs(expected).max()
        )


def test_a_class_is_summed_in_time_once_for_all_its_batches(bulk_pipeline, monkeypatch):
    integrals = load_integrals(bulk_pipeline(**by_points(tables([3, 3, 1], [2, 2, 2], 3, 4), "medium")).integrals)
    compute, calls = imaginary_time.TransitionSums.compute, []
    monkeypatch.setattr(imaginary_time, "pays", lambda *_: True)
    monkeypatch.setattr(imaginary_time.TransitionSums, "compute", lambda *given: calls.append(1) or compute(*given))
    grid = KGrid((3, 3, 3))
    sums = PointPolarizability(integrals, grid, 0.0, integrals.points.operations, ParallelContext(1, 4e9))
    for q_d in [1 / 6, 0, 0], [1 / 2, 1 / 3, 0], [1 / 3, 0, 0]:
        expected = plain_chi(integrals, fit := PointFit(integrals, np.array(q_d)), grid, 0.0)
        np.testing.assert_allclose(sums.at([fit])[0], expected, atol=2e-4 * abs(expected).max())
    assert len(calls) == 2


def test_dysons_equation_in_single_precision_is_that_in_double(bulk_pipeline):
    integrals = load_integrals(bulk_pipeline(**by_points(tables([3, 3, 1], [2, 2, 2], 3, 4), "medium")).integrals)
    fit = PointFit(integrals, np.array([0.02, 0.01, 0]))
    coulomb, chi, charges = fit.coulomb(), plain_chi(integrals, fit, KGrid((2, 2, 2)), 0.0), fit.unit_charges()
    found, plain = (
        charges.conj().T @ w @ charges
        for w in (screened_interaction(fit, chi, None)[0], np.linalg.solve(np.eye(fit.size) - coulomb @ chi, coulomb))
    )
    np.testing.assert_allclose(found, plain, rtol=1e-4)


def test_operations_that_are_no_group_are_not_used(bulk_pipeline):
    integrals = load_integrals(bulk_pipeline(**by_points(tables([3, 3, 1], [2, 2, 2], 3, 4), "medium")).integrals)
    grid, fit = KGrid((3, 3, 3)), PointFit(integrals, np.zeros(3))
    (chi,) = PointPolarizability(integrals, grid, 0.0, integrals.points.operations[:7], ParallelContext(1, 4e9)).at(
        [fit]
    )
    expected = plain_chi(integrals, fit, grid, 0.0)
    np.testing.assert_allclose(chi[: fit.size, : fit.size], expected, atol=2e-4 * abs(expected).max())


@pytest.mark.parametrize("octaves", [2, 7, 13])
def test_the_quadrature_gives_the_denominator(octaves):
    time, weight = imaginary_time.quadrature(octaves)
    x = np.geomspace(1, 2**octaves, 3001)
    assert abs((np.exp(-np.outer(x, time)) @ weight - 1 / x) * x**0.5).max() < 6e-5


def dimerised(gap):
    hoppings = {((0,), 0, 1): -0.1 - gap / 4, ((1,), 1, 0): -0.1 + gap / 4}
    return MatrixElements.compute(tight_binding([[9.0, 0, 0]], [[0, 0, 0], [4.5, 0, 0]], [0, 0], hoppings))


@pytest.mark.parametrize(("gap", "is_narrow"), [(0.01, True), (0.2, False)])
def test_a_narrow_valley_gets_denser_grids_unless_the_user_chose_one(gap, is_narrow):
    elements, more = dimerised(gap), (0.0, [identity(1)], ParallelContext(1, 1e9))
    first, excitons = (
        KGrid.for_crystal(Sampling(protocol="fast"), elements.mean_field.crystal, "screening.kgrid"),
        KGrid((44,)),
    )

    def error(grid):
        return abs(
            independent_polarizability(elements, grid, *more)
            / independent_polarizability(elements, KGrid((2000,)), *more)
            - 1
        )

    grids = ScreeningGrids.of(Sampling(protocol="fast"), excitons, True, elements, *more)
    assert error(grids.head) < 0.02
    assert (error(first) > 0.5) == is_narrow == (grids.head != first)
    assert grids.body == (excitons if is_narrow else first)
    for sampling, refines in (Sampling(kgrid=first.shape), True), (Sampling(protocol="fast"), False):
        kept = ScreeningGrids.of(sampling, excitons, refines, elements, *more)
        assert kept.head == kept.body == first
        assert (kept.error > 0.15) == is_narrow
