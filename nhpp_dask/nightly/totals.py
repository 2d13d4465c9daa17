"""How the nightly state's events get into the blocks, and whether each block's total is stored for the next night."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from nhpp_dask.engine.executor import Executor
from nhpp_dask.nightly.event_list import BlockEvents, EventList
from nhpp_dask.nightly.partial_file import store
from nhpp_dask.nightly.stored import Stored
from nhpp_dask.reduction.accumulator import Addend, Sums, merged
from nhpp_dask.reduction.partial import Partial
from nhpp_dask.reduction.passes import OPENING_BYTES, PassOutcome

STORED_SUM = 4  # bytes, about
STORED_EVENT = 8


class _Total(NamedTuple):
    partials: list[Partial]
    stored: Stored


@dataclass
class Keeper:
    """See `Keeping`. `lists` are those in pieces whose events are in none of the partials."""

    folder: str
    target: Sums
    lists: list[EventList]
    recent: int  # the first day whose hours are wanted
    keeps_totals: bool
    stored: list[Any] = field(default_factory=list)  # handles to the totals' files

    def of_blocks(self, bits: int) -> list[list[Addend]]:
        def of(block: int, shared: bool) -> BlockEvents:
            pieces = [piece for own in self.lists if (own.bits < bits) == shared for piece in own.of_block(block, bits)]
            return BlockEvents(self.folder, pieces, block, bits, shared, self.recent)

        return [[of(block, False), of(block, True)] for block in range(1 << bits)]

    def regrouped(self, executor: Executor, groups: list[Any], addends: list[list[Addend]]) -> list[Any] | None:
        if not self.keeps_totals:
            return None
        both = executor.map(partial(_keep_total, self.folder, self.target), groups, addends)
        self.stored = executor.pick(both, "stored")
        return executor.pick(both, "partials")


def _keep_total(folder: str, target: Sums, partials: list[Partial], addends: list[Addend]) -> _Total:
    """Observations whose rows have all been taken away end here."""
    total = merged(target, partials, addends).finish()
    return _Total([total], store(folder, replace(total, hours={})))


def cost_of_reading(files: list[Stored]) -> int:
    return sum(file.size + OPENING_BYTES for file in files)


def totals_pay(outcome: PassOutcome, width: int, parts: list[Stored]) -> bool:
    """Whether reading and writing the totals would cost a night less than reading all the files' parts."""
    size = min(STORED_SUM * width * outcome.observations, STORED_EVENT * outcome.rows)
    return 2 * size < cost_of_reading(parts)
