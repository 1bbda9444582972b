"""Orthogonalisation, shifts, complex points and compression, against known answers."""

import numpy as np
import pytest
from petsc4py import PETSc

from fracdolfinx._linear.complex_solver import ComplexSolver
from fracdolfinx._linear.inner_product import InnerProduct, Spectrum
from fracdolfinx._linear.operator import Matrix, Operator
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._linear.shifted import ShiftedSolvers
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._reduction.bases import growth, interpolation
from fracdolfinx._reduction.bases.basis import Basis
from fracdolfinx._reduction.bases.compression import compress
from fracdolfinx._reduction.bases.shifts import Shifts
from fracdolfinx._reduction.small.handover import EffectRows
from fracdolfinx._reduction.small.weighted_solves import solve_weighted
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span
from fracdolfinx.memory import Caputo

SIZE = 300
MASSES, RATES = np.linspace(1, 5, SIZE), np.geomspace(1, 1e4, SIZE)


class Diagonal:
    """C = diag(MASSES) and K = diag(MASSES · RATES), on all ranks."""

    def __init__(self, comm):
        matrices = []
        for diagonal in (MASSES, MASSES * RATES):
            matrix = PETSc.Mat().createAIJ(SIZE, nnz=1, comm=comm)
            self.own = slice(*matrix.getOwnershipRange())
            matrix.setDiagonal(PETSc.Vec().createWithArray(diagonal[self.own].copy(), comm=comm))
            matrix.assemble()
            matrices.append(matrix)
        unknowns = Unknowns(comm, matrices[0], np.zeros(0, dtype=np.int32), 2)
        checked = [Matrix.checked(unknowns, matrix, "") for matrix in matrices]
        self.operator = Operator(unknowns, checked)
        self.norm = InnerProduct(unknowns, checked[:1])
        nothing = np.zeros((0, unknowns.local_size))
        self.basis = Basis(self.operator, self.norm, nothing, nothing)


@pytest.fixture
def diagonal(comm):
    return Diagonal(comm)


@pytest.mark.parallel
def test_nearly_dependent_vectors_become_orthonormal_and_keep_their_coordinates(diagonal):
    basis, vectors = diagonal.basis, 1 / (np.linspace(1, 3, 9)[:, None] + RATES[diagonal.own])
    for vector in vectors:
        coordinates = basis.add(vector.copy())
        assert coordinates @ basis.columns == pytest.approx(vector, abs=1e-13)
    projection = basis.projection()
    assert projection.gram == pytest.approx(np.eye(basis.size), abs=1e-5)
    columns = np.hstack(diagonal.norm.unknowns.comm.allgather(basis.columns))
    assert projection.stiffness == pytest.approx(columns * MASSES * RATES @ columns.T, abs=1e-9)


@pytest.mark.parallel
def test_what_is_in_the_span_or_negligible_adds_no_column(diagonal):
    basis, ones, rates = diagonal.basis, np.ones(SIZE)[diagonal.own], RATES[diagonal.own]
    assert basis.add(2 * ones) == pytest.approx([2 * MASSES.sum() ** 0.5])
    basis.add(-1e200 * ones)
    basis.add(0 * ones)
    basis.add(ones + 1e-12 * rates, negligible=1e-6)
    assert basis.size == 1
    basis.add(ones + 1e-12 * rates)
    assert basis.size == 2


def shifts(lags, **options):
    options = {"symmetric": True, "may_be_singular": False} | options
    laws = [(1.0, StorageLaw(Caputo(0.5)))]
    return Shifts(Spectrum(largest=1e24, typical=1e6), laws, lags, **options)


def test_shifts_span_the_lags_whatever_the_smallest_cell():
    chosen = shifts(Span(4e-10, 8))
    assert chosen.values == pytest.approx([1])
    chosen.follow(np.array([0.5]), may_lower=True)
    assert chosen.values == pytest.approx(np.geomspace(1, 1e5, 4))


def test_no_shift_is_wasted_below_the_slowest_mode():
    chosen = shifts(Span(4e-10, 8))
    chosen.follow(np.array([3e3, 1e5]), may_lower=True)
    assert chosen.values == pytest.approx([1, 1e5])


def test_a_singular_k_raises_the_lowest_shift_until_a_slower_mode_shows():
    chosen = shifts(Span(1, 8e12), may_be_singular=True)
    assert chosen.values == pytest.approx([0.1])
    assert chosen.follow(np.array([1e-11, 3e-3]), may_lower=True)
    assert chosen.values[0] == pytest.approx(1e-3)


def test_shifts_move_past_a_growing_mode():
    chosen = shifts(Span(1, 8))
    assert chosen.follow(np.array([-50.0, 4]), may_lower=False)
    assert min(chosen.values) > 50


def test_first_points_cover_the_band_and_later_ones_halve_its_gaps():
    band, taken = (0.1, 1e3), []
    while (point := interpolation.unvisited(np.array(taken), band)) is not None:
        taken.append(point)
    assert np.exp(taken) == pytest.approx([0.1, 10, 1e3])
    assert np.exp(interpolation.candidates(np.array(taken), band)) == pytest.approx(
        [1, 100, (2e7) ** 0.5]
    )


def test_a_check_drops_six_columns_or_a_share_but_never_a_lift():
    assert [growth.check_size(size, 1) for size in (4, 21, 201)] == [1, 15, 175]


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"pc_type": "mg"}, {"pc_type": "jacobi"}])
def test_complex_solves(diagonal, options):
    weights, right = np.array([3 + 200j, 1]), np.exp(1j * np.arange(SIZE))[diagonal.own]
    solver = ComplexSolver(
        ShiftedSolvers(diagonal.operator, UserOptions(options)), diagonal.norm, np.ones(2)
    )
    expected = right / (MASSES * (weights[0] + RATES))[diagonal.own]
    assert solver.solve(weights, right, 1e-12) == pytest.approx(expected, abs=1e-11)
    solver.release()


def test_weighted_solves_at_many_nodes_equal_those_at_each():
    random, size = np.random.default_rng(0), 80
    stiffness = np.diag(RATES[::3][:size]) + 5 * (np.eye(size, k=1) - np.eye(size, k=-1))
    matrices = np.array([np.diag(random.random(size)), np.diag(random.random(size)), stiffness])
    s = 1 + 0.4j * np.arange(500)
    weights, right = np.column_stack([s, s**0.5, s**0]), np.outer(1 / s, random.random(size))
    expected = np.linalg.solve(np.tensordot(weights, matrices, 1), right[..., None])[..., 0]
    assert solve_weighted(matrices, weights, right) == pytest.approx(expected, rel=0, abs=1e-14)


@pytest.mark.parallel
def test_compression_finds_the_rank_and_reports_its_loss(diagonal):
    random, norm = np.random.default_rng(0), diagonal.norm
    whole = np.linalg.qr(random.normal(size=(SIZE, 6)))[0].T / MASSES**0.5
    rows = random.choice([-1, 1], (40, 6)) * 10.0 ** -np.arange(0, 12, 2)
    bases, parts = np.split(whole[:, diagonal.own], 2), np.split(rows, 2, axis=1)
    effects = EffectRows(parts, rows @ norm.sketches(whole[:, diagonal.own]))
    vectors, carriers = compress(effects, bases, norm, allowed=1e-5)
    assert len(vectors) == 3
    kept = sum(part @ matrix for part, matrix in zip(parts, carriers.maps, strict=True)) @ vectors
    lost = max(map(norm.length, rows @ whole[:, diagonal.own] - kept))
    assert lost < 1e-5
    assert effects.lost_by(carriers) == pytest.approx(lost, rel=0.2)
