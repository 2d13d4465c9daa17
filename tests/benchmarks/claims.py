"""Negative controls on real logs: how often random labels give a trait, or a classifier that beats guessing."""

import os
import warnings

import numpy as np
import pandas as pd

from nhpp_dask import run_job

HEADER = ("Log", "Runs", "With a trait or a volume", "Better than guessing")
RUNS = 40


def logs(data):
    trips = pd.read_parquet(f"{data}/hubway/trips_2016.parquet").rename(columns={"station": "obs", "starttime": "ts"})
    autumn = trips[trips.ts.between("2016-11-04", "2016-12-02")]
    yield "Hubway, 189 stations by day", autumn, {"time": "ts", "period": "day"}
    yield (
        "Hubway, 16 stations by week",
        autumn[autumn.obs.isin(autumn.obs.unique()[:16])],
        {"time": "ts", "period": "week"},
    )
    yield "Hubway, 30 stations' days", autumn[autumn.obs.isin(autumn.obs.unique()[:30])], {"time": "ts", "per": "day"}
    yield (
        "Thefts, by rate",
        pd.read_parquet(f"{data}/thefts/events.parquet"),
        {"time": "ts", "period": "day", "by": "rate"},
    )
    shots = pd.read_parquet(f"{data}/labelled/nba/events.parquet")
    yield (
        "NBA, 60 players by place",
        shots[shots.obs.isin(shots.obs.unique()[:60])],
        {"x": "x", "y": "y", "space_basis": 8, "smooth": 1},
    )


def random_labels():
    warnings.simplefilter("ignore", UserWarning)
    data = os.environ.get("NHPP_DATA")
    for name, events, options in logs(data) if data else ():
        ids, claims, better = events.obs.unique(), 0, 0
        for seed in range(RUNS):
            labels = pd.DataFrame(
                {"obs": ids, "label": np.random.default_rng(seed).permutation(len(ids)) % (2 + seed % 2)}
            )
            if "per" in options:
                labels = labels.merge(pd.DataFrame({"day": events.ts.dt.date.unique()}), how="cross")
            summary = run_job(
                "cv", events, id="obs", labels=labels, **{"by": "shape", "auto": False, **options}
            ).summary
            claims += any(group["traits"] or "volume" in group for group in summary["groups"])
            better += summary["better_than_guessing"]
        yield name, RUNS, claims, better
