"""Dense rows of sums, for the observations that have many events."""

import numpy as np

from nhpp_dask.compiled import frozen
from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction import kernels
from nhpp_dask.reduction.id_table import grown
from nhpp_dask.reduction.kernels import GROUP
from nhpp_dask.reduction.tensor_sums import TensorSums


class DenseRows:
    """`slot` gives each observation's row of `sums`, or −1. Events wait in buffers until `finish`."""

    def __init__(self, width: int, dtype: type, grid: TensorSums | None = None) -> None:
        self.width, self.used, self.grid = width, 0, grid
        self.slot = np.zeros(0, dtype=np.int32)
        self.sums: Array = np.zeros((0, width), dtype=dtype)
        # An odd number of cache lines long, so that the buffers' write positions do not contend for the same sets.
        self._buffers = np.zeros((0, 0 if grid else 64 * min(width, 1024) + 16), dtype=np.uint32)
        self._fill = np.zeros(0, dtype=np.int64)
        self._known = 0

    @property
    def nbytes(self) -> int:
        return self.used * (self.width * 8 + self._buffers.shape[1] * 4 // GROUP)

    def know(self, observations: int) -> None:
        self.slot, self._known = grown(self.slot, observations, -1), observations

    def admit(self, owners: Array) -> None:
        """Give these observations a row, unless they have one."""
        new = owners[self.slot[owners] < 0]
        if not len(new):
            return
        new = np.unique(new)
        self.slot[new] = np.arange(self.used, self.used + len(new))
        self.used += len(new)
        if self.used > len(self.sums):  # make room for twice the known observations at once, within reason
            self.sums = grown(self.sums, max(self.used, min(2 * self._known, 2**25 // self.width)))
            groups = -(-len(self.sums) // GROUP)
            self._buffers, self._fill = grown(self._buffers, groups), grown(self._fill, groups)

    def add_rows(self, owners: Array, rows: Array) -> None:
        self.admit(owners)
        for slot, sums in zip(self.slot[owners].tolist(), rows, strict=True):
            self.sums[slot] += sums

    def add_events(self, codes: Array, slots: Array, ticks: Array, counts: Array | None) -> None:
        """Add each event to the row `slots[code]`, unless that is −1."""
        if not self.used:
            return
        if self.grid:
            self.grid.add(slots[codes], ticks, counts, self.sums[: self.used])
            return
        ticks, flat = frozen(ticks), self.sums.ravel()
        if counts is None and len(slots) > GROUP:
            kernels.scatter(codes, ticks, slots, self._buffers.ravel(), self._fill, flat, self.width, kernels.WEIGHTS)
        else:
            counts = frozen(np.zeros(0, np.int64) if counts is None else counts)
            kernels.scatter_directly(codes, ticks, slots, counts, flat, self.width, kernels.WEIGHTS)

    def finish(self) -> tuple[Array, Array]:
        """The owner of each row, and the rows."""
        buffers, size, flat = self._buffers.ravel(), self._buffers.shape[1], self.sums.ravel()
        for group in np.flatnonzero(self._fill):
            kernels.drain(buffers, size, group, self._fill[group], flat, self.width, kernels.WEIGHTS)
            self._fill[group] = 0
        holders = np.flatnonzero(self.slot >= 0)
        owners = np.zeros(self.used, dtype=np.int32)
        owners[self.slot[holders]] = holders
        return owners, self.sums[: self.used]
