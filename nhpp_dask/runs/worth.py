"""What --value adds to a run: each observation's total, each group's, and each group's by hour."""

import numpy as np
import pyarrow as pa

from nhpp_dask.model.arrays import Array
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.reduction.takings import Takings, hour_starts
from nhpp_dask.runs.run import Run, own_name


def add_values(run: Run, data: Reduced, takings: Takings, member_of: Array) -> None:
    """`member_of` is each observation's group, or −1."""
    names, tally = run.model.mixture.names, data.account.tally
    totals, by_hour = takings.by_group(np.where(member_of < 0, len(names), member_of), len(names) + 1)
    for group, total in zip(run.summary["groups"], totals, strict=False):
        group["value"] = float(total)
    run.summary["value"] = {
        "column": data.account.reading.value or "",
        "total": round(float(totals.sum()), 10),
        "blank_rows": tally.blank_values,
        "unreadable_rows": tally.unreadable_values,
    }
    column = own_name("value", data.account.reading.key_columns)
    run.tables["assignments"] = run.tables["assignments"].append_column(column, pa.array(takings.totals[data.order]))

    if data.domain.timed and data.domain.axis.periodic:
        starts = hour_starts(data.domain)
        component = pa.array(names).take(np.repeat(np.arange(len(names)), len(starts)))
        columns = {"component": component, "t": np.tile(starts, len(names)), "value": by_hour[:-1].ravel()}
        run.attach("values", pa.table(columns))
