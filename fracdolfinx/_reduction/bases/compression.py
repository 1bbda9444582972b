"""Find the few vectors that hold a stage's history.

The effects of a history vary smoothly with the lag, so their rows have a low numerical rank: one
without memory, and some more for each decade of a power law.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._reduction.small.handover import Carriers, EffectRows
from fracdolfinx._temporal.dense import EPS, losses_by_rank

_NOISE = 100 * EPS  # of the largest singular value: the kernels' fits are no better


def compress(
    effects: EffectRows, bases: Sequence[np.ndarray], norm: InnerProduct, allowed: float
) -> tuple[np.ndarray, Carriers]:
    """Vectors that hold each row of H = Σ_p rows_p · basis_p to a length of ``allowed``.

    With the sketch H Sᵀ = U Σ Vᵀ, they are Z = Σ⁻¹ Uᵀ H for the leading singular values, and so
    nearly orthonormal. A basis W is mapped to them by projection: W D Zᵀ (Z D Zᵀ)⁻¹.
    """
    left, singular, _ = linalg.svd(effects.sketched, full_matrices=False, lapack_driver="gesvd")
    kept = (losses_by_rank(left, singular) > allowed) & (singular > _NOISE * singular[0])
    mixtures = norm.unknowns.comm.bcast(left[:, kept].T / singular[kept, None])
    pairs = zip(effects.rows, bases, strict=True)
    vectors = sum((mixtures @ rows) @ basis for rows, basis in pairs)
    gram = norm.products(vectors, vectors)
    maps = [np.linalg.solve(gram, norm.products(basis, vectors).T).T for basis in bases]
    return vectors, Carriers(maps, norm.sketches(vectors))
