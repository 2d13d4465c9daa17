"""The paper's Hubway study: can the stations most used by casual riders be told from those most used by members?"""

from dataclasses import dataclass
from pathlib import Path

import figures
import numpy as np
import pandas as pd
from protocol import FOLDS, Array, Events, Table, clustering_accuracy, cv_accuracy, kmeans_accuracy, logistic_accuracy

LEAST_TRIPS = 5000
KAPPAS = (10, 15, 20, 25, 30)
HEADLINE_KAPPA = 20


@dataclass(frozen=True)
class Study:
    """Everything is indexed by station, in the order of the ids."""

    name: str
    casual_share: pd.Series
    counts: dict[str, pd.DataFrame]  # by hour of the day, and of the week if known
    events: dict[str, Events]
    hours: pd.Series | None = None  # each station's times of day, for the rasters


def from_trips(paths: list[str]) -> Study:
    columns = ["starttime", "station", "usertype"]
    read = [
        pd.read_parquet(p, columns=columns) if p.endswith(".parquet") else pd.read_csv(p, usecols=columns)
        for p in paths
    ]
    trips = pd.concat(read, ignore_index=True)
    trips["starttime"] = when = pd.to_datetime(trips.starttime)
    trips = trips.assign(
        day=when.dt.hour, week=when.dt.dayofweek * 24 + when.dt.hour, hour=when.dt.hour + when.dt.minute / 60
    )
    trips = trips[trips.groupby("station").station.transform("size") > LEAST_TRIPS]
    periods, events = ("day", "week"), trips[["station", "starttime"]].rename(columns={"station": "id"})
    window = {"start": when.min().floor("D"), "end": when.max().floor("D") + pd.Timedelta(days=1)}
    return Study(
        "trips",
        trips.usertype.isin(["Customer", "Casual"]).groupby(trips.station).mean(),
        {period: trips.groupby(["station", period]).size().unstack(fill_value=0) for period in periods},
        {period: Events(events, {"time": "starttime", "period": period, **window}) for period in periods},
        trips.groupby("station").hour.apply(np.array),
    )


def from_counts(hourly: str, stations: str) -> Study:
    listed = pd.read_csv(stations).query(f"departures > {LEAST_TRIPS}").set_index("station_id").sort_index()
    counts = pd.read_csv(hourly).loc[lambda frame: frame.station_id.isin(listed.index)]
    reading = {"time": "hour", "count": "departures", "resolution": 1, "period": 24}
    data = Events(counts.rename(columns={"station_id": "id"}), reading)
    by_hour = counts.pivot_table("departures", "station_id", "hour", "sum", fill_value=0)
    return Study("hourly", listed.casual_share, {"day": by_hour}, {"day": data})


def labelled(study: Study, kappa: int, classes: int) -> tuple[Array, Array]:
    """The places of the κ stations at each extreme, and their labels.

    With three classes, a member station is a morning one if it has more departures from 6 to 10 than from 16 to 20.
    """
    ranked = np.argsort(study.casual_share.to_numpy(), kind="stable")
    rows = np.sort(np.r_[ranked[:kappa], ranked[-kappa:]])
    hours = study.counts["day"].iloc[rows]
    morning = hours.loc[:, 6:9].sum(axis=1) > hours.loc[:, 16:19].sum(axis=1)
    member = np.where(morning, "morning member", "evening member") if classes == 3 else "member"
    return rows, np.where(np.isin(rows, ranked[:kappa]), member, "casual")


def experiments(study: Study, out: Path, repeats: int) -> list[Table]:
    title = f"Hubway {study.name}, {len(study.casual_share)} stations, kappa = {HEADLINE_KAPPA}"
    header = ["Classes", "Period", "rate", "shape"]
    classified = Table(
        f"{title}: cross-validation", [*header, "shape, 2 components", "the same, paper's start", "Logistic regression"]
    )
    clustered = Table(f"{title}: clustering", [*header, "KMeans"])
    curves: dict[str, dict[str, list[float]]] = {}
    for classes in (2, 3):
        rows, labels = labelled(study, HEADLINE_KAPPA, classes)
        for period, events in study.events.items():
            data, counts = events.only(rows), study.counts[period].to_numpy()[rows]
            shares = counts / counts.sum(axis=1, keepdims=True)
            clusters = [clustering_accuracy(data, labels, by) for by in ("rate", "shape")]
            clustered.add(classes, period, *clusters, kmeans_accuracy(shares, labels))
            if _enough(labels):
                ours = [
                    cv_accuracy(data, labels, repeats, *model) for model in (("rate", 1), ("shape", 1), ("shape", 2))
                ]
                ours.append(cv_accuracy(data, labels, repeats, "shape", 2, init="random", restarts=3))
                classified.add(classes, period, *ours, logistic_accuracy(shares, labels, repeats))
        t = np.linspace(0, 24, 481)
        panels = figures.fitted(study.events["day"].only(rows), labels, t, "shape")
        figures.rates(out / f"hubway-{study.name}-{classes}-rates.png", t, panels, "hour of the day")
        curves[f"{classes} classes"] = _against_kappa(study, classes, repeats)
    figures.against_kappa(out / f"hubway-{study.name}-kappa.png", KAPPAS, curves)
    if study.hours is not None:
        figures.rasters(out / "hubway-rasters.png", list(study.hours.iloc[rows]), labels, "hour of the day")
    return [classified, clustered]


def _enough(labels: Array) -> bool:
    return bool(np.unique(labels, return_counts=True)[1].min() >= FOLDS)


def _against_kappa(study: Study, classes: int, repeats: int) -> dict[str, list[float]]:
    curves: dict[str, list[float]] = {}
    for kappa in KAPPAS:
        possible = 2 * kappa <= len(study.casual_share)
        rows, labels = labelled(study, min(kappa, len(study.casual_share) // 2), classes)
        data = study.events["day"].only(rows)
        for by in ("rate", "shape"):
            accuracy = cv_accuracy(data, labels, repeats, by) if possible and _enough(labels) else np.nan
            curves.setdefault(f"cross-validation by {by}", []).append(accuracy)
            curves.setdefault(f"clustering by {by}", []).append(
                clustering_accuracy(data, labels, by) if possible else np.nan
            )
    return curves
