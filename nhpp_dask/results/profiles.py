"""profiles.parquet and the best hours: each observation's own typical events in each hour of the day or week."""

from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.profiles.blend import Profiler
from nhpp_dask.analysis.profiles.holdout import best_hours
from nhpp_dask.analysis.profiles.learning import learn_blend
from nhpp_dask.analysis.profiles.slots import Slots
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.block import Block
from nhpp_dask.results.members import as_lists
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.section import Columns, Section
from nhpp_dask.settings.values import allowed_hours

BYTES_AN_HOUR = 10


@dataclass(frozen=True)
class _Task:
    """`is_allowed` is None if no best hour is wanted."""

    profiler: Profiler
    wants_rates: bool
    is_allowed: Array | None


def check_has_hours(flag: str, period: float | None, in_space: bool) -> None:
    """Raise InputError unless a period of so many hours is a day or a week, with no positions."""
    if period not in (24, 168) or in_space:
        raise InputError(
            f"{flag} is about the hours of a day or a week, so it needs --period day or week, and no positions."
        )


def with_blend(placement: Placement, weights: Array | None = None) -> Placement:
    """Return the placement with a model that can make profiles. It learns the weights, unless they are given."""
    if placement.model.blend or placement.data.domain.place:
        return placement
    totals = [own.sum(axis=0) for own in np.split(placement.totals.sums_and_exposures, 2)]
    blend = learn_blend(placement.data, placement.model.mixture, np.array(totals), weights)
    return replace(placement, model=replace(placement.model, blend=blend))


def profiler_of(placement: Placement) -> Profiler:
    assert placement.model.blend
    return Profiler.of(placement.model.blend, Slots.of(placement.data), placement.model.mixture)


def hour_mask(best_hour: str, hours: int) -> Array:
    """Return whether --best-hour allows each hour of the period."""
    return np.isin(np.arange(hours) % 24, allowed_hours(best_hour))


def profiles_section(placement: Placement, wants_rates: bool, best_hour: str | None) -> Section:
    profiler = profiler_of(placement)
    task = _Task(profiler, wants_rates, hour_mask(best_hour, len(profiler.slots)) if best_hour else None)
    columns = placement.data.kept_blocks.derive(_profile_columns, task)
    return Section(columns=[columns], row_bytes=BYTES_AN_HOUR * len(profiler.slots) if wants_rates else 0)


def _profile_columns(block: Block, task: _Task) -> Columns:
    rates, hours, best_shares = [], [], []
    for piece in block.pieces():
        shares = task.profiler.shares(piece)
        if task.wants_rates:
            rates.append(task.profiler.rates(piece, shares))
        if task.is_allowed is not None:
            hours.append(best_hours(shares, task.is_allowed))
            best_shares.append(shares[np.arange(len(piece)), hours[-1]])

    columns: Columns = {}
    if hours:
        best_hour = np.concatenate(hours).astype(np.int16)
        columns["assignments"] = {"best_hour": best_hour, "best_share": np.concatenate(best_shares)}
    if rates:
        t = np.tile(np.arange(len(task.profiler.slots), dtype=np.int16), (len(block), 1))
        columns["profiles"] = {"t": as_lists(t), "rate": as_lists(np.concatenate(rates))}
    return columns
