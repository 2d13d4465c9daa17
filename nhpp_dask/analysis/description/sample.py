"""The observations that the driver knows singly."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nhpp_dask.model.arrays import Array

MOST_DRAWN = 2**16  # observations. A run that has no more knows them all
SPARE = 4096  # further ones, shared out among the groups so that a small group is not missed
LEAST_SPARE = 32  # for each group


@dataclass(frozen=True)
class Sample:
    """Those that were drawn at random, and the first `spare` members of each group, in block order.

    member_of: the group that each counts in, or −1 for none.
    """

    spare: int
    keys: pa.Array
    rows: Array
    is_drawn: Array
    events: Array
    member_of: Array
    component: Array
    z_score: Array

    def __add__(self, other: "Sample") -> "Sample":
        arrays = (np.concatenate(pair) for pair in zip(self._arrays, other._arrays, strict=True))
        return Sample(self.spare, pa.concat_arrays([self.keys, other.keys]), *arrays).thinned()

    def thinned(self) -> "Sample":
        """Return it without those that were neither drawn, nor are among the first of their group."""
        if self.is_drawn.all():
            return self
        stays = self.is_drawn.copy()
        for group in np.unique(self.member_of[self.member_of >= 0]):
            stays[np.flatnonzero(self.member_of == group)[: self.spare]] = True
        return Sample(self.spare, self.keys.filter(stays), *(array[stays] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.rows, self.is_drawn, self.events, self.member_of, self.component, self.z_score


def spare_members(k: int) -> int:
    return max(SPARE // k, LEAST_SPARE)
