"""The solver's linear algebra on a tensor product, whose Hessian has too wide a band to factorise.

Conjugate gradients need only products with the Hessian. A `Csr` holds A as CSR, and each axis's stride in the flat
coefficients. Only the first axis can be a circle, so a second difference that runs off the end wraps to the start.
"""

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import Array

Csr = tuple[Array, Array, Array, Array]
U = np.uint64
MOST_STEPS = 400
ACCURACY = 1e-3  # of the squared residual, against that at the start; Newton's next step mends the rest


@kernel
def times(csr: Csr, v: Array, out: Array) -> None:
    """out = A v."""
    firsts, columns, values, _ = csr
    for i in range(len(out)):
        total = 0.0
        for at in range(firsts[i], firsts[i + 1]):
            total += values[U(at)] * v[U(columns[U(at)])]
        out[i] = total


@kernel
def _add_back(csr: Csr, rows: Array, power: int, out: Array) -> None:
    """out += Aᵀ rows, with A's entries squared if `power` is 2."""
    firsts, columns, values, _ = csr
    for i in range(len(rows)):
        for at in range(firsts[i], firsts[i + 1]):
            out[U(columns[U(at)])] += rows[i] * values[U(at)] * (values[U(at)] if power == 2 else 1.0)


@kernel
def _add_penalty(strides: Array, omega: Array, v: Array, wide: Array, bends: Array, out: Array) -> None:
    """out += Ω v. `wide` and `bends` are room for a vector and two of the longest strides."""
    n, margin = len(v), len(wide) - len(v)
    for j in range(n):
        wide[j] = v[j]
    for j in range(margin):
        wide[U(n + j)] = v[j]
    for a in range(len(omega)):
        s, weight = strides[a], omega[a]
        one, two, own = wide[s:], wide[2 * s :], bends[2 * s :]
        for j in range(n):
            own[j] = weight[j] * (wide[j] - 2.0 * one[j] + two[j])
        for j in range(2 * s):
            bends[j] = bends[U(n + j)]
        before = bends[s:]
        for j in range(n):
            out[j] += own[j] - 2.0 * before[j] + bends[j]


@kernel
def direction(csr: Csr, pull: Array, curve: Array, m: Array, omega: Array, c: Array, x: Array) -> None:
    """Solve (Aᵀ diag(curve) A + Ω) x = Aᵀ pull − m − Ω c, scaled by the diagonal."""
    n, strides, plain = len(c), csr[3], len(csr[1]) == len(c)  # with no refinement A is I
    wide, bends, rows = np.empty(n + 2 * strides[0]), np.empty(n + 2 * strides[0]), np.empty(len(pull))
    r, p, z, hp, scale = np.empty(n), np.empty(n), np.empty(n), np.zeros(n), np.zeros(n)
    _add_penalty(strides, omega, c, wide, bends, hp)
    for j in range(n):
        r[j], x[j], p[j] = -m[j] - hp[j], 0.0, 0.0
    _add_back(csr, pull, 1, r)
    _add_back(csr, curve, 2, scale)
    for j in range(n):
        for a in range(len(omega)):
            scale[j] += omega[a, j] + 4.0 * omega[a, j - strides[a]] + omega[a, j - 2 * strides[a]]
        scale[j] = 1.0 / scale[j]
    first, last = 0.0, np.inf
    for step in range(MOST_STEPS):
        for j in range(n):
            z[j] = r[j] * scale[j]
        size = np.dot(r, z)
        first = first if step else size
        if size <= (ACCURACY if plain else ACCURACY**2) * first:
            return
        keep, last = size / last, size
        for j in range(n):
            p[j] = z[j] + keep * p[j]
        if plain:
            for j in range(n):
                hp[j] = curve[j] * p[j]
        else:
            times(csr, p, rows)
            for i in range(len(rows)):
                rows[i] *= curve[i]
            hp[:] = 0.0
            _add_back(csr, rows, 1, hp)
        _add_penalty(strides, omega, p, wide, bends, hp)
        length = size / np.dot(p, hp)
        for j in range(n):
            x[j] += length * p[j]
            r[j] -= length * hp[j]
