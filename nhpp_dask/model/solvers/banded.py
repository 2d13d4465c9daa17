"""The solver's linear algebra on one axis, where the Hessian is a narrow band.

In a `Band`, row i of A has `values[i]` from column `first[i]` on. Columns run three past the end, and `order` wraps
them round and gives each its row in the Hessian.
"""

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import Array

Band = tuple[Array, Array, Array]


def band_order(n: int, cyclic: bool) -> Array:
    """Each column's row in the Hessian. A circle is folded flat (0, n−1, 1, n−2, ...), which leaves a plain band."""
    j = np.arange(n + 3) % n
    return np.where(2 * j < n, 2 * j, 2 * (n - j) - 1) if cyclic else j


@kernel
def times(rows: Band, c: Array, out: Array) -> None:
    """out = A c."""
    first, values, _ = rows
    wide = np.empty(len(c) + 3)
    for j in range(len(wide)):
        wide[j] = c[j if j < len(c) else j - len(c)]
    for i in range(len(out)):
        j, v = first[i], values[i]
        out[i] = v[0] * wide[j] + v[1] * wide[j + 1] + v[2] * wide[j + 2] + v[3] * wide[j + 3]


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
def direction(rows: Band, pulls: Array, curves: Array, m: Array, omega: Array, c: Array, out: Array) -> None:
    """Solve (Aᵀ diag(curves) A + Ω) out = Aᵀ pulls − m − Ω c."""
    (first, values, order), n = rows, len(c)
    local, gradient = np.empty((n + 3, 4)), np.empty(n + 3)
    band, x = np.empty((n, 4 if order[1] == 1 else 7)), np.empty(n)
    for j in range(n + 3):
        gradient[j] = local[j, 0] = local[j, 1] = local[j, 2] = local[j, 3] = 0.0
    for j in range(len(omega)):
        for gap in range(min(4, n + 3 - j)):
            local[j, gap] = omega[j, gap]
            gradient[j] -= omega[j, gap] * c[(j + gap) % n]
            gradient[j + gap] -= omega[j, gap] * c[j % n] if gap else 0.0
    for i in range(len(pulls)):
        j, pull, curve = first[i], pulls[i], curves[i]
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
        x[order[j]] = -m[j]
        for gap in range(band.shape[1]):
            band[j, gap] = 0.0
    for j in range(n + 3):
        x[order[j]] += gradient[j]
        for gap in range(min(4, n + 3 - j)):
            if local[j, gap] != 0.0:
                band[max(order[j], order[j + gap]), abs(order[j] - order[j + gap])] += local[j, gap]
    _cholesky_solve(band, x)
    for j in range(n):
        out[j] = x[order[j]]
