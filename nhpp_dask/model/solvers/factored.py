"""The solver's linear algebra on a small tensor product that is finely refined.

There the barrier makes the Hessian too ill-conditioned for gradients, but it is small enough to factorise. It is built
one axis at a time, from the products of each two of that axis's functions.
"""

import math

import numpy as np

from nhpp_dask.compiled import kernel
from nhpp_dask.model.arrays import Array, strides

Factors = tuple[tuple[Array, ...], tuple[Array, ...], tuple[Array, ...], Array, Array]


def factors_of(refinements: list[Array]) -> Factors:
    """Each axis's P, its transpose and its products; where the Hessian's entries come out; and the axes' strides."""
    matrices = [np.ones((1, 1))] * (3 - len(refinements)) + refinements  # the kernels are compiled for three
    products = tuple((P[:, :, None] * P[:, None]).reshape(len(P), -1) for P in matrices)
    shape = [P.shape[1] for P in matrices]
    order = np.arange(math.prod(shape) ** 2).reshape(np.repeat(shape, 2)).transpose(0, 2, 4, 1, 3, 5)
    transposes = tuple(P.T.copy() for P in matrices)
    return tuple(matrices), transposes, products, order.ravel(), strides(shape[-len(refinements) :])


@kernel
def _contracted(values: Array, matrices: tuple[Array, ...]) -> Array:
    """A flat array with each axis in turn multiplied by its matrix."""
    for matrix in matrices:
        values = np.dot(values.reshape(len(matrix), -1).T, matrix).ravel()
    return values


@kernel
def times(factors: Factors, v: Array, out: Array) -> None:
    """out = A v."""
    product = _contracted(v, factors[1])
    for i in range(len(out)):
        out[i] = product[i]


@kernel
def direction(factors: Factors, pull: Array, curve: Array, m: Array, omega: Array, c: Array, x: Array) -> None:
    """Solve (Aᵀ diag(curve) A + Ω) x = Aᵀ pull − m − Ω c."""
    (matrices, _, products, order, apart), n, stencil = factors, len(c), (1.0, -2.0, 1.0)
    gradient, entries, hessian = _contracted(pull, matrices), _contracted(curve, products), np.empty((n, n))
    for i in range(n):
        gradient[i] -= m[i]
        for j in range(n):
            hessian[i, j] = entries[order[i * n + j]] * (1.0 + 1e-13 * (i == j))
    for a in range(len(omega)):
        for first in range(n):
            for one in range(3):
                for other in range(3):
                    i, j = (first + one * apart[a]) % n, (first + other * apart[a]) % n
                    entry = omega[a, first] * stencil[one] * stencil[other]
                    hessian[i, j] += entry
                    gradient[i] -= entry * c[j]
    solved = np.linalg.solve(hessian, gradient)
    for j in range(n):
        x[j] = solved[j]
