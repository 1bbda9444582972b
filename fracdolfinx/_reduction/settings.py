"""Which linear solvers to try for a pencil, best first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fracdolfinx._reduction.options import Options
from fracdolfinx._reduction.pencil import Pencil

# Unknowns up to which a factorisation beats multigrid, by dimension and symmetry.
_DIRECT_UP_TO = {(2, True): 20_000, (2, False): 100_000, (3, True): 4_000, (3, False): 10_000}
# Unknowns up to which it still fits in memory, as a last resort.
_RESCUE_UP_TO = {2: 3_000_000, 3: 400_000}

COARSEST = 2000  # unknowns of a shared hierarchy's last level, which is factorised
_SMALL = 5000  # below this, MUMPS's overhead and messages cost more than the solve

# These two do not pivot, so MUMPS stands behind them.
_REDUNDANT_LU = {
    "ksp_type": "preonly",
    "pc_type": "redundant",
    "redundant_pc_type": "lu",
    "redundant_pc_factor_zeropivot": 1e-300,
}
_NATIVE_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 1e-300}
_MUMPS = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # room for pivoting
}


def multigrid(dimension: int, *, symmetric: bool, ranks: int = 1) -> Options:
    """BoomerAMG with one Gauss-Seidel sweep down and its mirror image up."""
    # Where ranks meet in flat cells, only the l1 kind is sure to converge.
    sweep = "SOR/Jacobi" if ranks == 1 else "l1-Gauss-Seidel"
    amg: dict[str, Any] = {
        "relax_type_down": sweep,
        "relax_type_up": f"backward-{sweep}",
        "no_CF": True,
        "max_row_sum": 1.0,  # or a large pole ends the coarsening early, and CG breaks down
        "strong_threshold": 0.4,  # above 1/4, to leave out the corners of stretched cells
    }
    if dimension == 3:
        amg |= {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
        amg |= {"agg_nl": 1, "agg_num_paths": 2}
    return {
        "ksp_type": "cg" if symmetric else "gmres",
        "ksp_max_it": 100,
        "pc_type": "hypre",
        **{f"pc_hypre_boomeramg_{key}": value for key, value in amg.items()},
    }


def coarsening(dimension: int) -> Options:
    """BoomerAMG's levels as PETSc matrices, with no work spent on solvers for them."""
    amg = {
        **{k: v for k, v in multigrid(dimension, symmetric=True).items() if k.startswith("pc_")},
        "pc_hypre_boomeramg_max_coarse_size": COARSEST,
        "pc_hypre_boomeramg_relax_type_coarse": "SOR/Jacobi",
    }
    return {
        "pc_type": "hmg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "none",
        "mg_coarse_pc_type": "none",
        **{f"hmg_inner_{key}": value for key, value in amg.items()},
    }


def shared_multigrid(sizes: Sequence[int], *, symmetric: bool, ranks: int) -> list[Options]:
    """Cycles on given levels, of rising ``sizes``.

    Where C outweighs K, coarsening ends on a large level, or never starts. Smoothing is then
    enough for that level.
    """
    common = {
        "ksp_type": "cg" if symmetric else "gmres",
        "ksp_max_it": 100,
        "pc_type": "mg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        **({"mg_coarse_pc_type": "sor"} if sizes[0] > COARSEST else {}),
        "mg_coarse_pc_factor_zeropivot": 1e-300,
        "mg_coarse_redundant_pc_factor_zeropivot": 1e-300,
    }
    # In parallel, sweeps are faster, but they diverge where ranks meet in flat cells.
    cycles = [_sweeping_cycle(len(sizes))] if ranks > 1 else []
    cycles.append(_incomplete_cycle(symmetric=symmetric, overlaps=ranks > 1))
    return [{**common, **cycle} for cycle in cycles]


def factorisation(dimension: int, *, symmetric: bool) -> Options:
    ordering = (
        {"mat_mumps_icntl_7": 0} if dimension < 3 else {}
    )  # AMD: METIS costs more than it saves
    return {**_MUMPS, "pc_type": "cholesky" if symmetric else "lu", **ordering}


def prefers_direct(pencil: Pencil) -> bool:
    return pencil.dimension < 2 or pencil.size <= _DIRECT_UP_TO[pencil.dimension, pencil.symmetric]


def for_shifted(pencil: Pencil, user: Options) -> list[Options]:
    """With options from the user there is one candidate, so that its failure is an error."""
    if "pc_type" in user:
        is_direct = user["pc_type"] in ("lu", "cholesky")
        chosen = {"ksp_type": "preonly" if is_direct else "cg" if pencil.symmetric else "gmres"}
        return [{**chosen, **(_MUMPS if is_direct else {}), **user}]
    direct = factorisation(pencil.dimension, symmetric=pencil.symmetric)
    candidates: list[Options]
    if not prefers_direct(pencil):
        own = multigrid(pencil.dimension, symmetric=pencil.symmetric, ranks=pencil.comm.size)
        has_rescue = not user and pencil.size <= _RESCUE_UP_TO[pencil.dimension]
        candidates = [own, direct] if has_rescue else [{**own, "ksp_max_it": 5000}]
    elif user:
        candidates = [direct]
    elif pencil.comm.size > 1 and pencil.size < _SMALL:
        candidates = [_REDUNDANT_LU, direct]
    elif pencil.comm.size == 1 and (pencil.dimension == 1 or pencil.size < _SMALL):
        candidates = [_NATIVE_LU, direct]
    else:
        candidates = [direct]
    return [{**candidates[0], **user}] if user else candidates


def for_capacity(pencil: Pencil) -> list[Options]:
    """A mass matrix needs only scaling; a c with gradients in it needs more."""
    symmetric = pencil.symmetric_capacity
    scaled = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 400, "pc_type": "jacobi"}
    return [scaled, factorisation(pencil.dimension, symmetric=symmetric)]


def _incomplete_cycle(*, symmetric: bool, overlaps: bool) -> Options:
    """One incomplete factorisation on the way up: the most digits for each pass through memory.

    The cycle is not symmetric, so its CG is the flexible kind.
    """
    block = "mg_levels_sub" if overlaps else "mg_levels"
    return {
        **({"ksp_type": "fcg", "ksp_fcg_mmax": 1} if symmetric else {}),
        "pc_mg_type": "kaskade",
        **({"mg_levels_pc_type": "asm"} if overlaps else {}),
        f"{block}_pc_type": "icc" if symmetric else "ilu",
        f"{block}_pc_factor_zeropivot": 1e-300,
    }


def _sweeping_cycle(levels: int) -> Options:
    """Gauss-Seidel down, and its mirror image up."""
    return {
        "pc_mg_distinct_smoothup": True,
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_local_forward": levels > 1,
        "mg_levels_up_ksp_type": "richardson",
        "mg_levels_up_ksp_max_it": 1,
        "mg_levels_up_pc_type": "sor",
        "mg_levels_up_pc_sor_local_backward": True,
    }
