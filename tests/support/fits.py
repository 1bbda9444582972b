"""Small problems and synthetic data to fit."""

import functools

import numpy as np
import ufl
from dolfinx import fem
from scipy import special

import fracdolfinx as fd
from benchmarks import fitting as benchmark

TIMES = np.geomspace(0.3, 30, 25)


def noise(size=0.005, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(TIMES))


def said(fit, words):
    return any(words in note for note in fit.notes)


def one_mode():
    """The problem, and its Constants of capacity and D, both at 1."""
    problem, capacity, D = _one_mode()
    capacity.value = D.value = 1.0
    return problem, capacity, D


@functools.cache
def _one_mode():
    """Custom forms, whose solution is cos(πx) E_γ(−D π² t^γ / capacity)."""
    mesh = fd.meshes.interval(1.0, 40).mesh
    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    capacity, D = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    c, k = capacity * u * v * ufl.dx, D * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return fd.FractionalProblem(c, k, u0=lambda x: np.cos(np.pi * x[0]), order=0.5), capacity, D


def half_order(t, D, scale=1.0, background=0.0):
    return scale * special.erfcx(D * np.pi**2 * np.sqrt(t)) + background


def fit_mode(values, times=TIMES, bounds=(1e-3, 10), start=0.1, at=(0.0,), **options):
    problem, _, D = one_mode()
    D.value = start
    options = {"tol": 1e-6, "vary": {"D": (D, *bounds)}} | options
    return fd.fitting.fit(problem, times, values, at=at, **options)


_slab = functools.cache(benchmark.slab)


def slab(diffusion=1.0):
    """The problem of the benchmark's `slab_curve`, and its Constant of diffusion."""
    problem, D = _slab()
    D.value = diffusion
    return problem, D
