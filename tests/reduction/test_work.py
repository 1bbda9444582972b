"""The vectors and multigrid cycles that the benchmark's cases take. Counted, never timed."""

import pytest

import fracdolfinx as fd
from benchmarks.work import SPAN, Work

SLACK = 1.1  # the counts differ by a few between builds of BLAS and hypre
SLACK_OF_TERMS = 1.3  # one other choice of a complex point changes all later ones


@pytest.mark.parametrize(
    ("case", "unknowns", "order", "tol", "vectors", "iterations"),
    [
        ("square", 2500, 0.8, 1e-8, 33, 33),
        ("square", 40_000, 0.3, 1e-8, 13, 52),
        ("square", 40_000, 0.8, 1e-4, 23, 50),
        ("square", 40_000, 0.8, 1e-8, 35, 117),
        ("square", 40_000, 1, 1e-8, 64, 192),
        ("cube", 27_000, 0.8, 1e-6, 27, 88),
        ("contrast", 25_000, 0.8, 1e-8, 58, 206),
        ("advection", 10_000, 0.8, 1e-8, 49, 49),
        ("advection", 110_000, 0.8, 1e-8, 73, 200),
    ],
)
def test_no_more_work_than_recorded(cycles, case, unknowns, order, tol, vectors, iterations):
    work = Work(case, unknowns)
    problem = fd.FractionalProblem(work.c, work.k, u0=work.u0, bcs=[work.bc], order=order)
    with problem.solve(SPAN, tol=tol) as solution:
        assert solution.basis_size <= SLACK * vectors
    assert 0 < sum(cycles()) <= SLACK * iterations


@pytest.mark.parametrize(
    ("terms", "vectors", "iterations"),
    [
        ("two orders", 52, 375),
        ("exchange in a lens", 54, 413),
        ("viscous", 36, 426),
    ],
)
def test_no_more_work_than_recorded_for_several_terms(cycles, terms, vectors, iterations):
    with Work("square", 10_000, terms).problem().solve(SPAN, tol=1e-8) as solution:
        assert solution.basis_size <= SLACK_OF_TERMS * vectors
    assert 0 < sum(cycles()) <= SLACK_OF_TERMS * iterations
