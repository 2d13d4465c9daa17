"""profiles.parquet: each observation's own typical events in each hour of the day or week."""

import numpy as np

from nhpp_dask.analysis.diagnostics.own_rates import Drawing, own_rates
from nhpp_dask.errors import InputError
from nhpp_dask.model.arrays import TINY, Array
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.results.members import as_lists
from nhpp_dask.results.placing import Placed, Placement
from nhpp_dask.results.section import Columns, Section

MOST_ROWS = 25_000_000
POINTS_AN_HOUR = 4


def check_profiles(period: float | None, in_space: bool, observations: int = 0) -> None:
    """`period` is in hours."""
    if period not in (24, 168) or in_space:
        raise InputError(
            "--profiles gives the hours of a day or a week, so it needs --period day or week, and no positions."
        )
    if observations * period > MOST_ROWS:
        raise InputError(
            f"--profiles would have {observations * period:,.0f} rows for {observations:,} observations, and "
            "the limit is "
            f"{MOST_ROWS:,}. Leave it out, and run predict --profiles on a part of them, chosen with --where "
            "or --roster."
        )


def profiles_section(placement: Placement) -> Section:
    data, hours = placement.data.unmarked, round(placement.data.domain.axis.length)
    t = (np.arange(hours * POINTS_AN_HOUR) + 0.5) / POINTS_AN_HOUR
    bins = data.domain.basis.bins(data.heaping or data.account.resolution)
    drawing = Drawing(placement.model.mixture.unmarked.components, bins, t)
    return Section(columns=[data.kept_blocks.derive(_profile_columns, drawing, placement.placed)])


def _profile_columns(block: Block, drawing: Drawing, placed: Placed) -> Columns:
    rates = _hourly(block, drawing, placed.component)
    hours = np.broadcast_to(np.arange(rates.shape[1], dtype=np.int16), rates.shape)
    return {"profiles": {"t": as_lists(hours), "rate": as_lists(rates)}}


def _hourly(block: Block, drawing: Drawing, component: Array) -> Array:
    """Scaled so that, over the hours in which an observation was watched, they add up to its events."""
    (axis,), parts = drawing.bins.axes, []
    counting = axis.counting(np.arange(axis.length + 1))
    for piece, own in zip(block.pieces(), row_pieces(component), strict=True):
        rates = own_rates(piece, drawing, own).reshape(len(piece), -1, POINTS_AN_HOUR).mean(axis=2)
        expected = (rates * np.maximum(piece.exposures @ counting, 0)[piece.exposure_row]).sum(axis=1)
        parts.append(rates * (piece.events / np.maximum(expected, TINY))[:, None])
    return np.concatenate(parts)
