"""Which linear solvers to try for an operator, best first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import Options, UserOptions
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._machine import memory_of

# Unknowns up to which a factorisation beats multigrid on the benchmark's square, cube and
# advection, by dimension and symmetry.
_DIRECT_UP_TO = {(2, True): 20_000, (2, False): 100_000, (3, True): 4_000, (3, False): 10_000}
# The same for systems, high degrees and discontinuous elements, on which plain multigrid gains
# little: see the benchmark's section "choice".
_DIRECT_IF_UNSUITED_UP_TO = {2: 500_000, 3: 60_000}
# The same at a complex point, where a factorisation costs four times as much and serves one solve.
_COMPLEX_DIRECT_UP_TO = {2: 3000, 3: 1000}
# Unknowns from which ILU, where it converges quickly, beats LU on the benchmark's site.
_INCOMPLETE_FROM = {2: 3000, 3: 1000}
# Unknowns from which it also does in 3D where u jumps. On the model prudic, each shift's factors
# take 17 s and 1.4 GB at this size, and 290 s and 14 GB at three times as much.
_DEAR_IN_3D = 100_000
# Unknowns up to which a factorisation still fits in about 10 GB, as a last resort.
_RESCUE_UP_TO = {1: 100_000_000, 2: 3_000_000, 3: 400_000}
_BYTES_OF_FACTORS_IN_3D = 40_000  # for each unknown; twice what layers of degree 2 take
# With these options alone, users ask for the solver's own multigrid, whatever the size.
_OWN_MULTIGRID = {"pc_type": "mg"}

COARSEST = 2000  # unknowns of a shared hierarchy's last level, which is factorised
_SMALL = 5000  # below this, MUMPS's overhead and messages cost more than the solve

_ROOM_FOR_SADDLE_POINTS = 1000  # per cent; zeros on the diagonal delay many pivots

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


def has(package: str) -> bool:
    """Whether this PETSc was built with a package."""
    return bool(PETSc.Sys.hasExternalPackage(package))


def multigrid(dimension: int, *, symmetric: bool, ranks: int = 1) -> Options:
    """BoomerAMG with one Gauss-Seidel sweep down and its mirror image up; or PETSc's own GAMG."""
    krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 100}
    if not has("hypre"):
        return {**krylov, "pc_type": "gamg"}
    # Where ranks meet in flat cells, only the l1 kind is sure to converge.
    sweep = "SOR/Jacobi" if ranks == 1 else "l1-Gauss-Seidel"
    amg: dict[str, Any] = {
        "relax_type_down": sweep,
        "relax_type_up": f"backward-{sweep}",
        "no_CF": True,
        "max_row_sum": 1.0,  # or a large shift ends the coarsening early, and CG breaks down
        "strong_threshold": 0.4,  # above 1/4, to leave out the corners of stretched cells
    }
    if dimension == 3:
        amg |= {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
        amg |= {"agg_nl": 1, "agg_num_paths": 2}
    return {
        **krylov,
        "pc_type": "hypre",
        **{f"pc_hypre_boomeramg_{key}": value for key, value in amg.items()},
    }


def coarsening(dimension: int, coarsest: int) -> Options:
    """BoomerAMG's levels as PETSc matrices, with no work spent on solvers for them."""
    amg = {
        **{k: v for k, v in multigrid(dimension, symmetric=True).items() if k.startswith("pc_")},
        "pc_hypre_boomeramg_max_coarse_size": coarsest,
        "pc_hypre_boomeramg_relax_type_coarse": "SOR/Jacobi",
    }
    return {
        "pc_type": "hmg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "none",
        "mg_coarse_pc_type": "none",
        **{f"hmg_inner_{key}": value for key, value in amg.items()},
    }


def shared_multigrid(sizes: Sequence[int], *, symmetric: bool, ranks: int) -> Options:
    """A cycle on given levels, of rising ``sizes``.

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
    return {**common, **_incomplete_cycle(symmetric=symmetric, overlaps=ranks > 1)}


def factorisation(dimension: int, *, symmetric: bool) -> Options:
    """MUMPS. Below 3D it orders by AMD, since METIS costs more there than it saves."""
    if not has("mumps"):
        return _REDUNDANT_LU
    ordering = {"mat_mumps_icntl_7": 0} if dimension < 3 else {}
    return {**_MUMPS, "pc_type": "cholesky" if symmetric else "lu", **ordering}


def factorisations(operator: Operator, *, symmetric: bool) -> list[Options]:
    """The fastest factorisation for this size, with MUMPS behind it."""
    unknowns = operator.unknowns
    mumps = factorisation(unknowns.dimension, symmetric=symmetric)
    if operator.constraints is not None:
        if not has("mumps"):
            raise ImportError(
                "a singular C needs a factorisation that pivots, but this PETSc has no MUMPS; "
                "install conda-forge's petsc, configure yours with --download-mumps, or name "
                "another solver in petsc_options"
            )
        return [mumps, {**mumps, "mat_mumps_icntl_14": _ROOM_FOR_SADDLE_POINTS}]
    is_small = unknowns.size < _SMALL
    if unknowns.comm.size > 1:
        return [_REDUNDANT_LU, mumps] if is_small else [mumps]
    return [_NATIVE_LU, mumps] if is_small or unknowns.dimension == 1 else [mumps]


def prefers_direct(operator: Operator) -> bool:
    """Whether a factorisation is faster than multigrid for real shifts."""
    size, dimension = operator.unknowns.size, operator.unknowns.dimension
    if dimension < 2 or operator.constraints is not None:
        return True
    if not operator.unknowns.suits_multigrid:
        if not operator.symmetric and dimension == 3:
            # On a site with breaks multigrid stalls, so all that fits is factorised.
            return size * _BYTES_OF_FACTORS_IN_3D <= memory_of(operator.unknowns.comm)
        return size <= _DIRECT_IF_UNSUITED_UP_TO[dimension]
    return size <= _DIRECT_UP_TO[dimension, operator.symmetric]


def suits_incomplete(operator: Operator) -> bool:
    """Whether it is one of plain advection, on which ILU may converge quickly."""
    return _is_advection(operator) and operator.unknowns.suits_multigrid


def may_skip_coarse_levels(operator: Operator, *, takes_points: bool) -> bool:
    """Whether :func:`incomplete` is worth a trial for real weights.

    Where u jumps, factors serve a few shifts better. But in 3D they are dear if the mesh is large,
    or if each complex point needs its own.
    """
    unknowns = operator.unknowns
    has_dear_factors = unknowns.dimension == 3 and (takes_points or unknowns.size > _DEAR_IN_3D)
    is_suited = _is_advection(operator) and (unknowns.suits_multigrid or has_dear_factors)
    return is_suited and unknowns.size > _INCOMPLETE_FROM[unknowns.dimension]


def _is_advection(operator: Operator) -> bool:
    is_plain = operator.constraints is None and operator.power == 1
    return is_plain and operator.unknowns.dimension > 1 and not operator.symmetric


def incomplete(ranks: int, iterations: int, dimension: int = 2) -> Options:
    """GMRES with ILU. Advection, and the storage over a short stage, leave it little to do.

    In 3D the alternatives cost more, so it has longer. There the order of Cuthill and McKee also
    cuts its iterations to a sixth, on the flat cells of degree 2 that a MODFLOW model gives.
    """
    factor: dict[str, Any] = {"pc_type": "ilu", "pc_factor_zeropivot": 1e-300}
    if dimension == 3:
        factor, iterations = factor | {"pc_factor_mat_ordering_type": "rcm"}, 2 * iterations
    blocks = {"pc_type": "asm", **{f"sub_{key}": value for key, value in factor.items()}}
    return {"ksp_type": "gmres", "ksp_max_it": iterations, **(blocks if ranks > 1 else factor)}


def prefers_complex_direct(operator: Operator) -> bool:
    """Whether a factorisation is faster than multigrid for one solve at a complex point."""
    size, dimension = operator.unknowns.size, operator.unknowns.dimension
    if dimension < 2 or operator.constraints is not None:
        return True
    return size <= _COMPLEX_DIRECT_UP_TO[dimension]


def counting_pivots(dimension: int) -> Options:
    """A symmetric factorisation whose negative pivots can be counted."""
    if not has("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_zeropivot": 1e-300}
    counting = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}  # all pivots, and null ones
    return {**factorisation(dimension, symmetric=True), **counting}


def may_factorise(size: int, dimension: int) -> bool:
    """Whether the factors of so many unknowns fit in memory."""
    return size <= _RESCUE_UP_TO[max(dimension, 1)]


def asks_for_own_multigrid(user: UserOptions) -> bool:
    return user.linear == _OWN_MULTIGRID and user.setup_ksp is None


def coarsest(size: int) -> int:
    """Unknowns of the last level. A small mesh still gets about two coarse levels."""
    return COARSEST if size > COARSEST else max(size // 20, 10)


def for_user(operator: Operator, user: Options) -> Options:
    """The user's options, completed. There is no other candidate, so a failure is an error."""
    unknowns, symmetric = operator.unknowns, operator.symmetric
    if "pc_type" in user:
        is_direct = user["pc_type"] in ("lu", "cholesky")
        is_definite = symmetric and operator.constraints is None
        chosen = {"ksp_type": "preonly" if is_direct else "cg" if is_definite else "gmres"}
        return {**chosen, **(_MUMPS if is_direct and has("mumps") else {}), **user}
    if prefers_direct(operator):
        return {**factorisation(unknowns.dimension, symmetric=symmetric), **user}
    return {**last_resorts(operator, may_rescue=False)[0], **user}


def for_user_at_complex_points(operator: Operator, user: Options) -> Options:
    """The user's factorisation, for a matrix that is never symmetric."""
    chosen = for_user(operator, user)
    if chosen["pc_type"] == "cholesky":
        package = {"pc_factor_mat_solver_type": "mumps"} if has("mumps") else {}
        return {**chosen, "pc_type": "lu", **package}
    return chosen


def last_resorts(operator: Operator, *, may_rescue: bool) -> list[Options]:
    """BoomerAMG's own cycle, and then a factorisation; or else that cycle for much longer."""
    unknowns, symmetric = operator.unknowns, operator.symmetric
    own = multigrid(unknowns.dimension, symmetric=symmetric, ranks=unknowns.comm.size)
    if may_rescue and may_factorise(unknowns.size, unknowns.dimension):
        return [own, factorisation(unknowns.dimension, symmetric=symmetric)]
    return [{**own, "ksp_max_it": 5000}]


def for_capacity(unknowns: Unknowns, *, symmetric: bool) -> list[Options]:
    """A mass matrix needs only scaling; a c with gradients in it needs more."""
    size, dimension, ranks = unknowns.size, unknowns.dimension, unknowns.comm.size
    scaled = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 400, "pc_type": "jacobi"}
    if may_factorise(size, dimension):
        return [scaled, factorisation(dimension, symmetric=symmetric)]
    return [scaled, {**multigrid(dimension, symmetric=symmetric, ranks=ranks), "ksp_max_it": 1000}]


def for_limit(operator: Operator) -> list[Options]:
    """For T as s grows without bound, with scaled rows: like C, unless a g is bounded."""
    if operator.constraints is not None:
        return factorisations(operator, symmetric=False)
    return for_capacity(operator.unknowns, symmetric=False)


def _incomplete_cycle(*, symmetric: bool, overlaps: bool) -> Options:
    """One incomplete factorisation on the way up: the most digits for each pass through memory.

    The cycle is not symmetric, so its CG is the flexible kind. Where ranks meet, the factors
    overlap by one layer; without that, the benchmark's flat cells take five times the cycles.
    """
    block = "mg_levels_sub" if overlaps else "mg_levels"
    return {
        **({"ksp_type": "fcg", "ksp_fcg_mmax": 1} if symmetric else {}),
        "pc_mg_type": "kaskade",
        **({"mg_levels_pc_type": "asm"} if overlaps else {}),
        f"{block}_pc_type": "icc" if symmetric else "ilu",
        f"{block}_pc_factor_zeropivot": 1e-300,
    }
