"""What a run's summary says of the run as a whole, and of the reading."""

import platform
from functools import cache
from importlib.metadata import version

import numpy as np

from nhpp_dask import __version__
from nhpp_dask.events.clock.units import iso_dates
from nhpp_dask.events.tally import REASONS
from nhpp_dask.events.window import describe_moment
from nhpp_dask.model.domain import WEEKDAYS
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.placing import Placement
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Group, Input, Summary
from nhpp_dask.secrets import redact


def account_section(placement: Placement, groups: list[Group]) -> Section:
    data, model = placement.data, placement.model
    summary: Summary = {
        "observations": len(data),
        "events": int(data.volumes.total),
        "k": len(groups),
        "log_likelihood": placement.totals.log_likelihood,
        "converged": True,
        "warnings": [],
        "notices": [],
        "groups": groups,
        **_input(data),
        "versions": dict(_versions()),
    }
    if data.domain.marks:
        summary["marks"] = list(data.domain.marks)
    if model.chosen or model.mixture.smooth:
        summary["chosen"] = model.chosen or {"smooth": model.mixture.smooth}
    return Section(summary, data.account.notices)


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("dask", "distributed", "numba", "numpy", "pyarrow")}
    return {"nhpp_dask": __version__, "python": platform.python_version(), **libraries}


def _input(data: Reduced) -> Input:
    account, tally = data.account, data.account.tally
    edges = {name: describe_moment(getattr(account, name), data.domain.calendar) for name in ("start", "end")}
    return {
        "window": {**(edges if account.reading.time else dict.fromkeys(edges)), "timezone": account.reading.timezone},
        **({"box": list(data.domain.place.box)} if data.domain.place else {}),
        "empty_days": iso_dates(np.array(account.gaps.days)),
        "shut_weekdays": [WEEKDAYS[day] for day in account.gaps.shut],
        "rows_read": tally.rows,
        "rows_used": account.rows_used,
        "rows_left_out": {reason: tally.left_out[reason] for reason in REASONS},
        "observations_left_out": account.observations_left_out,
        "files": {
            "read": tally.files,
            "empty": tally.empty_files,
            "skipped": tally.files_skipped,
            "uncommitted": account.source.get("uncommitted", 0),
        },
        "snapshots": [
            {key: redact(value) if isinstance(value, str) else value for key, value in table.items()}
            for table in account.source.get("snapshots", ())
        ],
        "row_groups_skipped": tally.row_groups_skipped,
        "bytes_read": tally.bytes_read,
    }
