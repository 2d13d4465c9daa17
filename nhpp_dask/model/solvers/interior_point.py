"""The one convex solver: maximise Σ_i w_i ln (Ac)_i − m·c − ½ cᵀΩc over c, for positive weights w.

A row of A is either the basis at an event or a row of the refinement P. The logarithm keeps d = Ac positive, so a
small weight on P's rows is the interior-point barrier for λ(t) ≥ 0. The penalty Ω is optional, and has
the same band as AᵀA.

The optimum has Aᵀy = m + Ωc and y_i d_i = w_i. Newton's method on that pair (the primal-dual form) solves

    (Aᵀ diag(y/d) A + Ω) Δc = Aᵀ(w/d) − m − Ωc,        Δy = w/d − y − (y/d) Δd,

and stops short of the boundary in d and in y. Unlike Newton on c alone it is not slowed by weights ten orders of
magnitude apart. After a full step y is dual feasible and the duality gap is about Σ (Δy Δd)² / 2w, which is the test
for convergence. A cold start adds μ to every weight and drives μ to zero. The linear system is solved by
`banded` on one axis, and by `conjugate_gradients` or `factored` on a tensor product.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhpp_dask.compiled import kernel
from nhpp_dask.errors import RunError
from nhpp_dask.model.arrays import Array, SparseRows, strides
from nhpp_dask.model.solvers import banded, conjugate_gradients, factored
from nhpp_dask.model.solvers.banded import Band
from nhpp_dask.model.solvers.conjugate_gradients import Csr
from nhpp_dask.model.solvers.factored import Factors

WARM_STEPS = 12
COLD_STEPS = 300


class System(NamedTuple):
    """A in one of three forms, and the effort that suits it."""

    band: Band | None = None
    csr: Csr | None = None
    factors: Factors | None = None
    warm_steps: int = 3 * WARM_STEPS
    gap: float = 1e-6
    at_once: int = 1  # problems for each task of a thread
    copies: int = 1  # of A along the diagonal, each of which is a problem by itself

    @classmethod
    def banded(cls, rows: SparseRows) -> "System":
        first = np.ascontiguousarray(rows.columns[:, 0], dtype=np.int32)
        order = banded.band_order(rows.width, cyclic=bool(first.max() > rows.width - 4))
        return cls((first, rows.values, order), warm_steps=WARM_STEPS, gap=1e-9, at_once=8)

    @classmethod
    def iterative(cls, matrix: sparse.csr_array, shape: Sequence[int]) -> "System":
        return cls(csr=(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data, strides(shape)))

    @classmethod
    def factored(cls, refinements: list[Array]) -> "System":
        return cls(factors=factored.factors_of(refinements))


@kernel
def _times(band: Band | None, csr: Csr | None, factors: Factors | None, v: Array, out: Array) -> None:
    """Two of the three forms of A are None, and Numba compiles only the other's branch."""
    if band is not None:
        banded.times(band, v, out)
    if csr is not None:
        conjugate_gradients.times(csr, v, out)
    if factors is not None:
        factored.times(factors, v, out)


@kernel
def _newton(
    band: Band | None, csr: Csr | None, factors: Factors | None,
    w: Array, m: Array, omega: Array, c: Array, mu: float, steps: int, gap: float,
) -> bool:  # fmt: skip
    """Improve c in place; true once the duality gap is under `gap`."""
    rows, n = len(w), len(c)
    d, y, dd, dy, curve, x = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows), np.empty(n)
    total, least = 0.0, np.inf
    _times(band, csr, factors, c, d)
    for i in range(rows):
        if not d[i] > 0:
            return False
        y[i] = (w[i] + mu) / d[i]
        total += w[i]
        least = min(least, w[i])
    for _ in range(steps):
        for i in range(rows):
            inverse = 1.0 / d[i]
            dy[i], curve[i] = (w[i] + mu) * inverse, y[i] * inverse
        if band is not None:
            banded.direction(band, dy, curve, m, omega, c, x)
        if csr is not None:
            conjugate_gradients.direction(csr, dy, curve, m, omega, c, x)
        if factors is not None:
            factored.direction(factors, dy, curve, m, omega, c, x)
        _times(band, csr, factors, x, dd)
        primal, dual, error = 0.99, 0.99, 0.0
        for i in range(rows):
            relative = dd[i] * (1.0 / d[i])
            dy[i] -= y[i] * (1.0 + relative)
            primal = max(primal, -relative)
            if -dy[i] > dual * y[i]:
                dual = -dy[i] / y[i]
            error += (dd[i] * dy[i]) ** 2 / w[i]
        if not np.isfinite(error):
            return False
        primal, dual = 0.99 / primal, 0.99 / dual
        for j in range(n):
            c[j] += primal * x[j]
        for i in range(rows):
            d[i] += primal * dd[i]
            y[i] += dual * dy[i]
        if mu == 0.0 and primal == 1.0 and dual == 1.0 and error < gap + 1e-16 * total:
            return True
        if min(primal, dual) > 0.5:
            mu = mu * (0.02 if min(primal, dual) > 0.9 else 0.1) if mu > least else 0.0
    return False


@kernel
def _solve_each(
    band: Band | None, csr: Csr | None, factors: Factors | None,
    weights: Array, exposures: Array, penalties: Array, warm: int, gap: float, out: Array,
) -> bool:  # fmt: skip
    """From the start in `out`, or failing that from a flat rate. False as soon as that fails too."""
    for q in range(len(out)):
        w, m, c = weights[q], exposures[q], out[q]
        mu, steps = 0.0, warm
        while not _newton(band, csr, factors, w, m, penalties[q], c, mu, steps, gap):
            if steps > warm:
                return False
            c[:] = 2 * w.sum() / m.sum()
            mu, steps = w.mean(), warm + COLD_STEPS  # not a constant, or Numba compiles _newton twice
    return True


def solve(
    system: System,
    weights: Array,
    exposures: Array,
    start: Array | None = None,
    threads: int = 1,
    penalties: Array | None = None,
) -> Array:
    """The optimal c, of shape (k, width), for k problems that share A.

    `weights` has shape (k, rows) and `exposures` (k, width). A `start` near the optimum saves most of the steps.
    For a band `penalties` has shape (k, width + 3, 4), with Ω's entry for columns j and j + gap at [j, gap]. On a
    circle the columns past the end wrap round. Otherwise they are the weights of a `ProductPenalty`.
    """
    out = np.zeros(exposures.shape) if start is None else np.array(start, dtype=float, order="C")
    (*forms, warm, gap, each, copies), shape = system, out.shape
    weights, exposures, out = (
        np.ascontiguousarray(rows).reshape(len(rows) * copies, rows.shape[1] // copies)
        for rows in (weights, exposures, out)
    )
    bands = np.zeros((len(out), 0, 4)) if penalties is None else np.ascontiguousarray(penalties)

    def work(part: slice) -> None:
        if not _solve_each(*forms, weights[part], exposures[part], bands[part], warm, gap, out[part]):
            raise RunError("The solver found no optimum for a rate. Try a smaller --basis, or another --smooth.")

    if threads == 1 or len(out) < 2 * each:
        work(slice(None))
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, [slice(q, q + each) for q in range(0, len(out), each)]))
    return out.reshape(shape)
