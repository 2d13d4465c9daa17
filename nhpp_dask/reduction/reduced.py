"""Reduced observations as the driver sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
from scipy import sparse

from nhpp_dask.engine.blocks import as_kept
from nhpp_dask.engine.executor import machine_memory
from nhpp_dask.engine.kept import Kept
from nhpp_dask.errors import InputError
from nhpp_dask.events.exposure import Exposures
from nhpp_dask.events.gaps import Gaps
from nhpp_dask.events.ids import TEXT, Coded, IdColumns, id_order
from nhpp_dask.events.plan import Plan
from nhpp_dask.events.reader import Events
from nhpp_dask.events.side.roster import Roster
from nhpp_dask.events.tally import Tally
from nhpp_dask.events.volumes import Volumes
from nhpp_dask.model.arrays import Array, kron
from nhpp_dask.model.bases.basis import EXACT
from nhpp_dask.model.bases.bins import Bins, Resolution
from nhpp_dask.model.bases.heaping import find_heaping
from nhpp_dask.model.block import Block, Blocks, LocalBlocks, join
from nhpp_dask.model.domain import Domain
from nhpp_dask.notices import Notice
from nhpp_dask.reduction.accumulator import Sums
from nhpp_dask.reduction.activity import Activity
from nhpp_dask.reduction.diary import Weeks
from nhpp_dask.reduction.exact import as_log_rates
from nhpp_dask.reduction.lookup import look_up
from nhpp_dask.reduction.shard import block_sums
from nhpp_dask.settings.reading import Reading

DRIVER_BYTES_EACH = 400  # for an observation, in the work that has a row on the driver for each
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
    weeks: Weeks | None = None  # for profiles
    notices: list[Notice] = field(default_factory=list)
    roster: Roster | None = None

    @property
    def warnings(self) -> list[str]:
        return [notice.message for notice in self.notices]


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """Observations reduced to their sufficient basis evaluations: the `X` that estimators take.

    `len(X)`, `X[rows]` and `X.ids` go by id order, which is also the order of every result. The fields are internal,
    and go by block order. None has an entry on the driver for each observation, unless the blocks are there.
    """

    domain: Domain
    blocks: Blocks
    block_keys: Kept[pa.Array]
    id_columns: IdColumns
    volumes: Volumes
    account: Account
    given_order: Array | None = None
    second_pass: Callable[[Array], Kept[pa.Table]] | None = None
    takings: Kept[sparse.csr_array] | None = None  # with --value, in a job
    hours: Kept[sparse.csr_array] | None = None  # each observation's exact events by hour, with --holdout
    client: Callable[[], Any] | None = None  # a weak reference to the one that a Python caller reduced it with

    @classmethod
    def here(
        cls,
        domain: Domain,
        blocks: LocalBlocks,
        keys: pa.Array,
        id_columns: IdColumns,
        account: Account,
        given_order: Array | None = None,
    ) -> "Reduced":
        """Return observations that are all in this process."""
        volumes = Volumes.of(blocks.block.events)
        return cls(domain, blocks, as_kept(blocks).split(keys), id_columns, volumes, account, given_order)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reduced.here, (self.domain, self.blocks, self.keys, self.id_columns, self.account, self.given_order)

    def __len__(self) -> int:
        return len(self.blocks)

    def __repr__(self) -> str:
        return f"<{len(self):,} reduced observations with {int(self.volumes.total):,} events>"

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
        blocks = LocalBlocks(self.blocks.take(chosen[rising]), self.blocks.threads)
        keys = self.keys.take(chosen[rising])
        return Reduced.here(self.domain, blocks, keys, self.id_columns, self.account, np.argsort(rising))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "Reduced observations are not an array. Give them whole, as in X or X[rows], to NHPPMixture or "
            "NHPPClassifier, whose `transform` makes features for other models."
        )

    def anonymous(self, blocks: LocalBlocks) -> "Reduced":
        """Other observations in place of these, with no ids, and with only as much of the account as a fit needs."""
        own = self.account
        account = Account(own.reading, own.start, own.end, own.window_stated, resolution=own.resolution)
        return Reduced.here(self.domain, blocks, pa.array([], TEXT), self.id_columns, account)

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
        return replace(self, domain=self.domain.unmarked, blocks=blocks, second_pass=None)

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

    @property
    def kept_blocks(self) -> Kept[Block]:
        return as_kept(self.blocks)

    def rows_with(self, least_events: float, ranks: Array) -> Array:
        """Return the rows of the observations that have these rising ranks among those with so many events."""
        if self.volumes.at_least(least_events).count == len(self):
            return ranks
        kept = self.kept_blocks
        places = kept.resized(_count_with, least_events).places(ranks)
        return np.concatenate(kept.derive(_rows_with, least_events, places, kept.firsts).fetch())

    def log_rates(self, coefficients: Array) -> Kept[Array]:
        """Return each observation's exact Σ ln λ(t_i) under each row of coefficients, from another pass."""
        assert self.second_pass
        return look_up(self.block_keys, self.second_pass(coefficients)).rows.derive(as_log_rates)

    # What follows has a row on the driver for each observation. It is for classifiers, estimators and --per.

    @cached_property
    def keys(self) -> pa.Array:
        self._check_driver_has_room()
        return pa.concat_arrays(list(self.block_keys))

    @cached_property
    def events(self) -> Array:
        self._check_driver_has_room()
        return np.concatenate(list(self.kept_blocks.derive(_events)))

    @cached_property
    def id_table(self) -> pa.Table:
        return self.id_columns.table(self.keys)

    @cached_property
    def order(self) -> Array:
        """The index in the blocks of each observation, taken in id order."""
        return id_order(self.id_table) if self.given_order is None else self.given_order

    def _check_driver_has_room(self) -> None:
        if isinstance(self.blocks, LocalBlocks) or DRIVER_BYTES_EACH * len(self) <= machine_memory():
            return
        raise InputError(
            f"This needs a row on the driver for each of the {len(self):,} observations, and it has no memory for "
            "that. Fit on a part of them, chosen with --where or --roster, and place the rest with predict."
        )


def _events(block: Block, _: None) -> Array:
    return block.events


def _count_with(block: Block, least_events: float) -> int:
    return int(np.count_nonzero(block.events >= least_events))


def _rows_with(block: Block, least_events: float, ranks: Array, first: int) -> Array:
    return first + np.flatnonzero(block.events >= least_events)[ranks]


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
    return Reduced.here(domain, LocalBlocks(join(blocks)), keys, IdColumns.of([]), account, np.arange(n))
