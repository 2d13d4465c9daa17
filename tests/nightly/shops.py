"""Nine simulated shops of three kinds, small enough for a night to take a moment. Tests run in a scratch folder."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from nhpp_dask import HeldBack, run_job
from tests.helpers import write
from tests.nightly.nights import date

SHOPS = 9
OPTIONS = {"id": "shop", "time": "ts", "by": "shape", "k": 3, "basis": 12, "last": "14d", "no_report": True}


def trade(day):
    """About 90 events a shop, from 07:00 to 21:00."""
    rng = np.random.default_rng(day)
    shop = np.repeat(np.arange(SHOPS), rng.poisson(90, SHOPS))
    rush = rng.normal(9 + 5 * (shop % 3), 1).clip(7, 21)
    hour = np.where(rng.random(len(shop)) < 0.5, rush, rng.uniform(7, 21, len(shop)))
    ts = pd.Timestamp(date(day)) + pd.to_timedelta(hour, "h").floor("s")
    return pd.DataFrame({"shop": shop, "ts": ts, "receipt": day * 10**4 + np.arange(len(shop))})


def shut(day, shop, from_hour=0):
    events = trade(day)
    return events[(events.shop != shop) | (events.ts.dt.hour < from_hour)]


def deliver(day, events=None, name=""):
    write(f"events/{day:02d}{name}.parquet", (trade(day) if events is None else events).reset_index(drop=True))


def deliver_until(end, start=0):
    for day in range(start, end):
        deliver(day)


def night(day, out="out", **options):
    """The run on the morning of that day, whether it is published or held. None if it was held with nothing to show."""
    try:
        return run_job("nightly", "events", as_of=date(day), out=out, **OPTIONS | options)
    except HeldBack as held:
        return held.run


def is_held(run):
    return run is None or run.summary["nightly"]["held_back"]


def previous(run):
    return run.summary["nightly"]["previous"]


def codes(run):
    return [notice["code"] for notice in run.summary["notices"]]


def status(out="out"):
    return json.loads(Path(out, "status.json").read_text())


def point_at(name, out="out"):
    Path(out, "latest.json").write_text(json.dumps({"run": name}))


def assert_same_night(one, other):
    for table in ("alerts", "incidents", "changes"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table))
    pd.testing.assert_frame_equal(one.assignments, other.assignments, rtol=1e-6)
    for key in ("gates", "held_back", "daily_events", "steady", "sizes", "incidents"):
        assert one.summary["nightly"][key] == other.summary["nightly"][key]
