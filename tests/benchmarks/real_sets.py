"""Real labelled sets, from a folder that the user gives. `docs/accuracy.md` says what it must hold."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from nhpp_dask import reduce_events

HOURLY = {"resolution": 1, "period": 24}


@dataclass
class Task:
    """`events` has `obs`, `t` and perhaps `count`. `labels` is indexed by `obs`, in order."""

    name: str
    events: pd.DataFrame
    labels: pd.DataFrame
    reading: dict

    @property
    def y(self):
        return self.labels.label.to_numpy()

    @property
    def options(self):
        return {"id": "obs", "time": "t", **self.reading, **({"count": "count"} if "count" in self.events else {})}

    @cached_property
    def reduced(self):
        with warnings.catch_warnings(action="ignore"):
            return reduce_events(self.events, **self.options)

    @cached_property
    def counts(self):
        """By hour of the day or week, or in 24 equal bins."""
        t, weights = self.events.t, self.events.get("count", pd.Series(1, self.events.index))
        if t.dtype.kind == "M":
            bins = t.dt.hour + (24 * t.dt.dayofweek if self.reading["period"] == "week" else 0)
        else:
            bins = t if t.dtype.kind == "i" else pd.cut(t, 24, labels=False)
        return weights.groupby([self.events.obs, bins]).sum().unstack(fill_value=0).to_numpy(float)

    @property
    def shares(self):
        return self.counts / self.counts.sum(axis=1, keepdims=True)


def labelled(folder):
    for path in sorted(Path(folder, "labelled").glob("*/events.parquet")):
        events = pd.read_parquet(path)
        if "t" in events:
            labels = pd.read_csv(path.with_name("labels.csv"), dtype={"obs": events.obs.dtype}).set_index("obs")
            yield Task(path.parent.name, events, labels.sort_index(), HOURLY if events.t.dtype.kind == "i" else {})


def trips(folder):
    return pd.read_parquet(Path(folder, "hubway/trips_2016.parquet")).rename(
        columns={"station": "obs", "starttime": "t"}
    )


def hubway(folder):
    """The six rows of `docs/paper.md`."""
    rides = trips(folder)
    rides = rides[rides.groupby("obs").obs.transform("size") > 5000]
    casual = (rides.usertype == "Customer").groupby(rides.obs).mean()
    old = pd.read_csv(Path(folder, "hubway/stations_2011_2013.csv")).query("departures > 5000").set_index("station_id")
    hourly = pd.read_csv(Path(folder, "hubway/hourly_2011_2013.csv"))
    hourly = hourly.rename(columns={"station_id": "obs", "hour": "t", "departures": "count"})
    year = {"start": "2016-01-01", "end": "2017-01-01"}
    for name, events, share, reading in (
        ("2011-13", hourly, old.casual_share.sort_index(), HOURLY),
        ("2016 by day", rides, casual, {"period": "day", **year}),
        ("2016 by week", rides, casual, {"period": "week", **year}),
    ):
        ranked = share.sort_values(kind="stable").index
        ids = ranked[:20].union(ranked[-20:])
        events = events[events.obs.isin(ids)]
        hours = Task(name, events, None, {"period": "day"}).counts
        kind = np.where(hours[:, 6:10].sum(axis=1) > hours[:, 16:20].sum(axis=1), "morning member", "evening member")
        for classes, member in ((2, "member"), (3, kind)):
            labels = pd.DataFrame({"label": np.where(ids.isin(ranked[:20]), member, "casual")}, ids)
            yield Task(f"Hubway {name}, {classes} classes", events, labels, reading)
