"""Reduced observations as the driver sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from nhpp_dask.errors import InputError
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.gaps import Gaps
from nhpp_dask.events.ids import TEXT, Coded, key_table
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.reader import Events
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.tally import Tally
from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.bases.basis import EXACT
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.bases.heaping import find_heaping
from nhpp_dask.model.block import Block, Blocks, LocalBlocks, join
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.accumulator import Sums
from nhpp_dask.reduction.activity import Activity
from nhpp_dask.reduction.shard import block_sums
from nhpp_dask.reduction.takings import Takings
from nhpp_dask.settings.reading import Reading

SEARCHED_FOR_HEAPS = 8192  # observations, at the most
HOUR_LENGTHS = (1, 60, 3600)  # plain numbers may count hours, minutes or seconds


@dataclass(frozen=True)
class Account:
    """How the observations were read."""

    reading: Reading
    start: float
    end: float
    window_stated: bool
    tally: Tally = field(default_factory=Tally)
    rows_used: int = 0
    observations_left_out: dict[str, int] = field(default_factory=dict)
    single_moment: int = 0
    resolution: Resolution = EXACT  # as stated, or else as seen in the times
    source: dict[str, Any] = field(default_factory=dict)  # see Source.record
    gaps: Gaps = field(default_factory=Gaps)
    unseen: list[tuple[float, float]] = field(default_factory=list)  # see Exposures.unseen
    step: float = 0  # over which each event was spread, in clock ticks
    activity: Activity | None = None  # for nightly
    notices: list[Notice] = field(default_factory=list)
    roster: Roster | None = None

    @property
    def warnings(self) -> list[str]:
        return [notice.message for notice in self.notices]


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """Observations reduced to their sufficient basis evaluations: the `X` that estimators take.

    `len(X)`, `X[rows]` and `X.ids` go by id order, which is also the order of every result. The fields are internal,
    and go by block order.
    """

    domain: Domain
    blocks: Blocks
    keys: pa.Array
    events: Array
    account: Account
    given_order: Array | None = None
    second_pass: Callable[[Array], tuple[pa.Array, Array]] | None = None
    takings: Takings | None = None  # with --value, in a job

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"<{len(self):,} reduced observations with {int(self.events.sum()):,} events>"

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def ids(self) -> Any:
        """A pandas frame of the id columns, with a row for each observation."""
        return self.id_table.take(self.order).to_pandas()

    def __getitem__(self, rows: Any) -> "Reduced":
        chosen = np.atleast_1d(self.order[rows[0] if isinstance(rows, tuple) else rows])
        rising = np.argsort(chosen, kind="stable")
        kept = chosen[rising]
        blocks = LocalBlocks(self.blocks.take(kept), self.blocks.threads)
        keys, events = self.keys.take(kept), self.events[kept]
        return replace(self, blocks=blocks, keys=keys, events=events, given_order=np.argsort(rising))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "Reduced observations are not an array. Give them whole, as in X or X[rows], to NHPPMixture or "
            "NHPPClassifier, whose `transform` makes features for other models."
        )

    def anonymous(self, blocks: LocalBlocks) -> "Reduced":
        """Other observations in place of these, with no ids, and with only as much of the account as a fit needs."""
        own = self.account
        account = Account(own.reading, own.start, own.end, own.window_stated, resolution=own.resolution)
        return Reduced(self.domain, blocks, pa.array([], TEXT), blocks.block.events, account)

    def on(self, domain: Domain) -> "Reduced":
        """The same observations on another basis with the same ends."""
        if (domain.axis, domain.place) == (self.domain.axis, self.domain.place):
            return self
        blocks = self.blocks.changed(Block.carried_over, domain.basis.taking_over(self.domain.basis))
        return replace(self, domain=replace(self.domain, axis=domain.axis), blocks=blocks, second_pass=None)

    def as_seen_by(self, domain: Domain) -> "Reduced":
        """On another basis with the same ends, without the events of the marks that its domain lacks."""
        data = self.on(domain)
        if domain.marks == self.domain.marks:
            return data
        same = np.equal.outer(*(np.array(own, str) for own in (self.domain.marks, domain.marks)))
        matrix = kron([sparse.csr_array(same.astype(float)), sparse.eye_array(domain.unmarked.basis.fine_size)])
        return replace(data, domain=domain, blocks=data.blocks.changed(Block.carried_over, matrix), second_pass=None)

    def seen_on(self, domain: Domain) -> "Reduced":
        """As a `View` has them."""
        blocks = self.blocks.changed(Block.carried_over, domain.taking_over(self.domain))
        return replace(self, domain=domain, blocks=blocks, second_pass=None)

    @cached_property
    def unmarked(self) -> "Reduced":
        """With all the marks together."""
        if self.domain.basis.marks == 1:
            return self
        blocks = self.blocks.changed(Block.unmarked, self.domain.basis.marks)
        return replace(self, domain=self.domain.unmarked, blocks=blocks, given_order=self.order, second_pass=None)

    @property
    def bins(self) -> Bins:
        """For residuals."""
        return self.domain.basis.bins(self.account.resolution)

    @cached_property
    def heaping(self) -> Resolution | None:
        """In time alone. In space the cells of time are too wide to show any."""
        domain = self.domain.unmarked
        if domain.basis.axes != (domain.axis,):
            return None
        block = self.blocks.take(np.arange(0, len(self), -(-len(self) // SEARCHED_FOR_HEAPS)))
        sums = block.total(np.ones((len(block), 1))).reshape(-1, domain.axis.fine_size).sum(axis=0, keepdims=True)
        hours, phase = (1,) if domain.calendar else HOUR_LENGTHS, float(domain.to_basis(np.zeros(1))[0])
        return find_heaping(domain.axis, sums[0], hours, phase, domain.basis.burstiness(sums))

    @cached_property
    def id_table(self) -> pa.Table:
        reading = self.account.reading
        text = set(self.account.tally.text_columns)
        return key_table(self.keys, reading.key_columns or ["observation"], reading.per, text)

    @cached_property
    def order(self) -> Array:
        """The index in the blocks of each observation, taken in id order."""
        if self.given_order is not None:
            return self.given_order
        if self.id_table.schema.types == [pa.int64()]:
            return np.argsort(self.id_table[0].to_numpy())  # several times faster than Arrow's sort
        table = self.id_table.rename_columns([str(index) for index in range(self.id_table.num_columns)])
        return pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy().astype(np.int64)

    def indices(self, keys: pa.Array) -> Array:
        """Where each observation stands in `keys`, or −1."""
        return pc.index_in(self.keys, keys).fill_null(-1).to_numpy()

    def log_rates(self, coefficients: Array) -> Array:
        """Each observation's exact Σ ln λ(t_i) under each row of coefficients, from another pass over the events."""
        assert self.second_pass
        keys, sums = self.second_pass(coefficients)
        return np.r_[sums, np.zeros((1, sums.shape[1]))][self.indices(keys)]  # the last row is for those with no events


def reduce_arrays(observations: Sequence[Array], domain: Domain, start: float, end: float, stated: bool) -> Reduced:
    """Arrays of plain numbers, or in space of points, all within the domain, by the same kernels as files."""
    n, basis = len(observations), domain.basis
    keys = pa.array(np.arange(n)).cast(TEXT)
    events = np.array([len(times) for times in observations])
    exposure = basis.exposures(domain.axis.exposure(np.array([start]), np.array([end])))
    blocks = []
    for first in range(0, n, 8192):
        some = slice(first, first + 8192)
        accumulator = Sums(domain).accumulator()
        codes = np.repeat(np.arange(len(events[some]), dtype=np.int32), events[some])
        times, spots = np.concatenate(observations[some]), None
        if domain.place:
            times, spots = times[:, -1] * domain.timed, domain.place.spots(times[:, 0], times[:, 1])
        accumulator.add_events(Events(Coded(codes, keys[some]), times, None, None, spots=spots))
        sums, _ = block_sums(accumulator.finish(keep_empty=True), np.arange(len(events[some])), basis, 0)
        blocks.append(Block(sums, events[some].astype(float), exposure, 0 * events[some]))
    unseen = Exposures(domain, Plan(Reading(), False), start, end).unseen() if domain.timed else []
    account = Account(Reading(), start, end, stated, unseen=unseen)
    return Reduced(domain, LocalBlocks(join(blocks)), keys, events.astype(float), account, np.arange(n))
