"""Variation among a group's members: each has a pattern of its own, and by rate a volume of its own.

An observation's N events are counted in B bins, and r is its signed deviance residuals against a component's shape.
Under the Poisson model r is about N(0, I). Here

    r ~ N(0, I + N s Σ),

where Σ is the component's covariance of shapes, and s is one of a few `SCALES`, which gives heavy tails. In Σ's
eigenvectors the likelihood is a product, and the update of Σ is a sum of outer products that adds up over blocks.

What the events say within a bin is weighed by w = 1 / (1 + N φ), φ being a typical eigenvalue, and so is the
observation in the M-step of the rate: beyond 1/φ events it tells little more about its group. With Σ = 0 and φ = 0 all
of this is the Poisson model by shape. By rate, ln N has Student's t distribution around the component's own level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.basis import Basis
from nhpp_dask.model.bases.bins import Bins

SCALES = 8.0 ** (np.arange(-3, 5) / 2)
VOLUME_DOF = 5.0
TO_SMOOTH = 1.0  # observations for each bin, with which Σ is a quarter a smooth kernel; that fades fast with more
TO_COMMON = 0.25  # observations' worth for each bin, by which a component's Σ is drawn toward its family's at least
STEP = 0.6  # of Fisher scoring's; whole steps can swing to and fro for ever
Form = Literal["patterned", "even"]

# The columns of a component's row of parameters, and of its row of moments. Both end with B and then B × B entries:
# Σ's eigenvalues and eigenvectors, and in those axes the information and the score.
PHI, LEVEL, LEVEL_VARIANCE = 0, 1, 2
EVENTS, PULL, PULLED, PULLED_SQUARES, PRECISION, NOISE = range(6)
CHANCES = slice(6, 6 + len(SCALES))


@dataclass(frozen=True)
class Variation:
    """How members vary. `edges` are the bins', as shares of the length.

    An "even" Σ is a multiple of I. It ignores which ways members differ, and so cuts a continuum into compact segments.
    `within` is false where times are rounded to whole bins, so that nothing is known inside one.
    """

    bins: Bins
    form: Form = "patterned"

    @property
    def width(self) -> int:
        return CHANCES.stop + len(self.bins) + len(self.bins) ** 2

    def tail(self, rows: Array) -> tuple[Array, Array]:
        """Views of the rows' last columns, of shape (K, B) and (K, B, B)."""
        cut = CHANCES.stop + len(self.bins)
        return rows[:, CHANCES.stop : cut], rows[:, cut:].reshape(-1, len(self.bins), len(self.bins))

    def vague(self, components: int, phi: Array | float) -> Array:
        """Rows of parameters to start from."""
        rows = np.zeros((components, self.width))
        rows[:, PHI], rows[:, LEVEL_VARIANCE], rows[:, CHANCES] = phi, 1e4, _PRIOR_CHANCES
        variances, axes = self.tail(rows)
        variances[:], axes[:] = rows[:, PHI, None], np.eye(len(self.bins))
        return rows

    def updated(self, basis: Basis, coefficients: Array, rows: Array, moments: Array, firsts: Array) -> Array:
        """The M-step. The families that share a common Σ and the scales' chances begin at the components `firsts`.

        Σ takes a step of Fisher scoring. EM's own step would take hundreds of rounds to bring an eigenvalue to 0.
        """
        family = np.searchsorted(firsts, np.arange(len(rows)), side="right") - 1
        members = moments[:, CHANCES].sum(axis=1)

        def pooled(values: Array) -> Array:
            return np.add.reduceat(values, firsts, axis=0)[family]

        new, together = rows.copy(), pooled(members) + 1e-9
        new[:, CHANCES] = (pooled(moments[:, CHANCES]) + 4 * _PRIOR_CHANCES) / (together + 4)[:, None]
        new[:, LEVEL], new[:, LEVEL_VARIANCE] = _levels(rows, moments, members, pooled)
        (variances, axes), (information, score) = self.tail(rows), self.tail(moments)
        information = np.sqrt(information[:, :, None] * information[:, None, :]) + 1e-12
        own = (
            axes @ (variances[:, None] * np.eye(len(self.bins)) + STEP * score / information) @ axes.transpose(0, 2, 1)
        )
        size = np.maximum(pooled(np.einsum("kbb->k", own) * members) / together, 1e-3 * rows[:, PHI] * len(self.bins))
        new_variances, new_axes = self.tail(new)
        if self.form == "even":
            new_variances[:] = (size / len(self.bins))[:, None]
            return new
        # Members' patterns multiply the rate, so what components have in common is Σ over the roots of their shapes.
        roots, count = self._roots(basis, coefficients), members[:, None, None]
        common = pooled(own * count) / (pooled(roots * count) + 1e-12) * roots
        smooth = roots * (0.8 * np.exp(-0.5 * (self.bins.distances / 1.5) ** 2) + 0.2 * np.eye(len(self.bins)))
        smooth *= (size / np.einsum("kbb->k", smooth))[:, None, None]
        common += (smooth - common) / (1 + together / (TO_SMOOTH * len(self.bins)))[:, None, None] ** 2
        # As James and Stein would: a component keeps as much of its own Σ as stands out from chance.
        apart = ((axes.transpose(0, 2, 1) @ (own - common) @ axes) ** 2 * information).sum(axis=(1, 2))
        kept = np.clip(
            1 - STEP * len(self.bins) * (len(self.bins) + 1) / (apart + 1e-12),
            0,
            members / (members + TO_COMMON * len(self.bins)),
        )
        kept[np.diff(firsts, append=len(rows))[family] == 1] = 0
        values, new_axes[:] = np.linalg.eigh(common + kept[:, None, None] * (own - common))
        new_variances[:] = np.maximum(values, 0)
        return new

    def _roots(self, basis: Basis, coefficients: Array) -> Array:
        """√(p_a p_b) for each component's shares p, kept away from 0 because members also open at other hours."""
        shares = (basis.refined(coefficients) * basis.fine_integrals) @ self.bins.matrix
        roots = np.sqrt(shares / shares.sum(axis=1, keepdims=True) + 0.05 / len(self.bins))
        return roots[:, :, None] * roots[:, None, :]


_PRIOR_CHANCES = np.exp(-0.5 * np.log(SCALES) ** 2) / np.exp(-0.5 * np.log(SCALES) ** 2).sum()


def _levels(rows: Array, moments: Array, members: Array, pooled: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The centre and the variance of ln(N / ∫λ). The variance borrows four members' worth from the family's."""
    centre = np.where(moments[:, PULL] > 0, moments[:, PULLED] / np.maximum(moments[:, PULL], 1e-300), rows[:, LEVEL])
    squares = moments[:, PULLED_SQUARES] - centre * moments[:, PULLED]
    own = np.maximum((squares - moments[:, NOISE]) / np.maximum(moments[:, PRECISION], 1e-300), 0)
    usual = (pooled(own * members) + 0.01) / (pooled(members) + 1)
    return centre, (own * members + 4 * usual) / (members + 4) + 1e-6
