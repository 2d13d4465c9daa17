"""The one convex solver: maximise Σ_i w_i ln (Ac)_i − m·c − ½ cᵀΩc over c, for positive weights w.

A row of A is either the basis at an event or a row of the refinement P. The logarithm keeps d = Ac positive, so a
small weight on P's rows is the interior-point barrier for λ(t) ≥ 0. The penalty Ω is optional, and has
the same band as AᵀA.

The optimum has Aᵀy = m + Ωc and y_i d_i = w_i. Newton's method on that pair (the primal-dual form) solves

    (Aᵀ diag(y/d) A + Ω) Δc = Aᵀ(w/d) − m − Ωc,        Δy = w/d − y − (y/d) Δd,

and stops short of the boundary in d and in y. Unlike Newton on c alone it is not slowed by weights ten orders of
magnitude apart. After a full step y is dual feasible and the duality gap is about Σ (Δy Δd)² / 2w, which is the test
for convergence. A cold start adds μ to every weight and drives μ to zero.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.basis import Array, Rows

WARM_STEPS = 12
COLD_STEPS = 300


@kernel
def _cholesky_solve(band: Array, x: Array) -> None:
    """Solve in place. `band[i, j]` is the entry j places left of the diagonal in row i."""
    n, width = band.shape
    for i in range(n):
        reach = min(i, width - 1)
        pivot = band[i, 0]
        for j in range(reach, 0, -1):
            entry = band[i, j]
            for p in range(j + 1, reach + 1):
                entry -= band[i, p] * band[i - j, p - j]
            entry *= band[i - j, 0]
            band[i, j] = entry
            pivot -= entry * entry
            x[i] -= entry * x[i - j]
        band[i, 0] = 1.0 / np.sqrt(max(pivot, 1e-15 * band[i, 0]))
        x[i] *= band[i, 0]
    for i in range(n - 1, -1, -1):
        x[i] *= band[i, 0]
        for j in range(1, min(i, width - 1) + 1):
            x[i - j] -= band[i, j] * x[i]


@kernel
def _newton(
    first: Array, values: Array, place: Array, w: Array, m: Array, omega: Array, c: Array, mu: float, steps: int
) -> bool:
    """Improve c in place; true once it is optimal. Row i of A has `values[i]` from column `first[i]` on."""
    rows, n = len(w), len(c)
    d, y, dd, dy = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    # Columns run three past the end, and `place` wraps them round.
    local, gradient, wide = np.empty((n + 3, 4)), np.empty(n + 3), np.empty(n + 3)
    band, x = np.empty((n, 4 if place[1] == 1 else 7)), np.empty(n)
    total, least = 0.0, np.inf
    for j in range(n + 3):
        wide[j] = c[j % n]
    for i in range(rows):
        j, v = first[i], values[i]
        d[i] = v[0] * wide[j] + v[1] * wide[j + 1] + v[2] * wide[j + 2] + v[3] * wide[j + 3]
        if not d[i] > 0:
            return False
        y[i] = (w[i] + mu) / d[i]
        total += w[i]
        least = min(least, w[i])
    for _ in range(steps):
        for j in range(n + 3):
            gradient[j] = local[j, 0] = local[j, 1] = local[j, 2] = local[j, 3] = 0.0
        for j in range(len(omega)):
            for gap in range(min(4, n + 3 - j)):
                local[j, gap] = omega[j, gap]
                gradient[j] -= omega[j, gap] * c[(j + gap) % n]
                gradient[j + gap] -= omega[j, gap] * c[j % n] if gap else 0.0
        for i in range(rows):
            dd[i] = 1.0 / d[i]
            dy[i] = (w[i] + mu) * dd[i]
        for i in range(rows):
            j, pull, curve = first[i], dy[i], y[i] * dd[i]
            v0, v1, v2, v3 = values[i, 0], values[i, 1], values[i, 2], values[i, 3]
            gradient[j] += pull * v0
            gradient[j + 1] += pull * v1
            gradient[j + 2] += pull * v2
            gradient[j + 3] += pull * v3
            local[j, 0] += curve * v0 * v0
            local[j, 1] += curve * v0 * v1
            local[j, 2] += curve * v0 * v2
            local[j, 3] += curve * v0 * v3
            local[j + 1, 0] += curve * v1 * v1
            local[j + 1, 1] += curve * v1 * v2
            local[j + 1, 2] += curve * v1 * v3
            local[j + 2, 0] += curve * v2 * v2
            local[j + 2, 1] += curve * v2 * v3
            local[j + 3, 0] += curve * v3 * v3
        for j in range(n):
            x[place[j]] = -m[j]
            for gap in range(band.shape[1]):
                band[j, gap] = 0.0
        for j in range(n + 3):
            x[place[j]] += gradient[j]
            for gap in range(min(4, n + 3 - j)):
                if local[j, gap] != 0.0:
                    band[max(place[j], place[j + gap]), abs(place[j] - place[j + gap])] += local[j, gap]
        _cholesky_solve(band, x)
        for j in range(n + 3):
            wide[j] = x[place[j]]
        primal, dual, error = 0.99, 0.99, 0.0
        for i in range(rows):
            j, v = first[i], values[i]
            move = v[0] * wide[j] + v[1] * wide[j + 1] + v[2] * wide[j + 2] + v[3] * wide[j + 3]
            relative = move * dd[i]
            dy[i] -= y[i] * (1.0 + relative)
            dd[i] = move
            primal = max(primal, -relative)
            if -dy[i] > dual * y[i]:
                dual = -dy[i] / y[i]
            error += (move * dy[i]) ** 2 / w[i]
        if not np.isfinite(error):
            return False
        primal, dual = 0.99 / primal, 0.99 / dual
        for j in range(n):
            c[j] += primal * wide[j]
        for i in range(rows):
            d[i] += primal * dd[i]
            y[i] += dual * dy[i]
        if mu == 0.0 and primal == 1.0 and dual == 1.0 and error < 1e-9 + 1e-16 * total:
            return True
        if min(primal, dual) > 0.5:
            mu = mu * (0.02 if min(primal, dual) > 0.9 else 0.1) if mu > least else 0.0
    return False


@kernel
def _solve_each(
    first: Array, values: Array, place: Array, weights: Array, exposures: Array, penalties: Array, out: Array
) -> None:
    for q in range(len(out)):
        w, m, c = weights[q], exposures[q], out[q]
        mu, steps = 0.0, np.int64(WARM_STEPS)  # typed, or Numba compiles _newton twice
        for _ in range(2):
            if _newton(first, values, place, w, m, penalties[q], c, mu, steps) or mu > 0:
                break
            events, exposure = 0.0, 0.0
            for weight in w:
                events += weight
            for part in m:
                exposure += part
            for j in range(len(c)):
                c[j] = 2 * events / exposure
            mu, steps = events / len(w), np.int64(COLD_STEPS)


def _band_order(n: int, cyclic: bool) -> Array:
    """Each column's place in the Hessian. A circle is folded flat (0, n−1, 1, n−2, ...), which leaves a plain band."""
    j = np.arange(n + 3) % n
    return np.where(2 * j < n, 2 * j, 2 * (n - j) - 1) if cyclic else j


def solve(
    rows: Rows,
    weights: Array,
    exposures: Array,
    start: Array | None = None,
    threads: int = 1,
    penalties: Array | None = None,
) -> Array:
    """The optimal c, of shape (k, width), for k problems that share A.

    `weights` has shape (k, rows) and `exposures` (k, width). A `start` near the optimum saves most of the steps.
    `penalties` has shape (k, width + 3, 4), with Ω's entry for columns j and j + gap at [j, gap]. On a circle the
    columns past the end wrap round.
    """
    out = np.zeros(exposures.shape) if start is None else np.array(start, dtype=float, order="C")
    first = np.ascontiguousarray(rows.columns[:, 0], dtype=np.int32)
    place = _band_order(rows.width, cyclic=bool(first.max() > rows.width - 4))
    weights, exposures = np.ascontiguousarray(weights), np.ascontiguousarray(exposures)
    bands = np.zeros((len(out), 0, 4)) if penalties is None else np.ascontiguousarray(penalties)

    def work(part: slice) -> None:
        _solve_each(first, rows.values, place, weights[part], exposures[part], bands[part], out[part])

    if threads == 1 or len(out) < 16:
        work(slice(None))
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, [slice(q, q + 8) for q in range(0, len(out), 8)]))
    return out
