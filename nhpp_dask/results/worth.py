"""What --value adds to a run as a whole: everyone's total, and each group's by hour."""

import numpy as np
import pyarrow as pa

from nhpp_dask.reduction.takings import hour_starts, totals_and_hours
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Worth


def worth_section(placement: Placement) -> Section:
    if placement.totals.takings is None:
        return Section()
    account, domain, names = placement.data.account, placement.data.domain, placement.model.mixture.names
    totals, by_hour = totals_and_hours(placement.totals.takings)
    worth = Worth(
        column=account.reading.value or "",
        total=round(float(totals.sum()), 10),
        blank_rows=account.tally.blank_values,
        unreadable_rows=account.tally.unreadable_values,
    )
    if not (domain.timed and domain.axis.periodic):
        return Section({"value": worth})

    starts = hour_starts(domain)
    component = pa.array(names).take(np.repeat(np.arange(len(names)), len(starts)))
    columns = {"component": component, "t": np.tile(starts, len(names)), "value": by_hour[:-1].ravel()}
    return Section({"value": worth}, tables={"values": pa.table(columns)})
