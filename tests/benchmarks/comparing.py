"""`compare` on real trips whose weeks are dealt at random, so that nothing has changed but what is planted."""

import warnings

import numpy as np
import pandas as pd

from nhpp_dask import run_job
from tests.benchmarks import real_sets
from tests.benchmarks.nights import trips

HEADER = (
    "Weeks",
    "Planted",
    "Others named for their pattern",
    "For their volume",
    "Runs with a common shift",
    "Planted stations named",
)
FADING = ("Visits before", "Faded households named", "Other households named")
START = pd.Timestamp("2016-05-02")
WEEK = pd.Timedelta(weeks=1)
RUNS = 20
PLANTED = 0.1  # of the stations


def dealt(events, weeks, rng):
    """The first 24 weeks in a random order, of which twice so many `weeks` are kept."""
    week = (events.ts - START) // WEEK
    events, week = events[week.between(0, 23)], week[week.between(0, 23)].to_numpy()
    place = rng.permutation(24)[week]
    return events.assign(ts=events.ts + (place - week) * WEEK)[place < 2 * weeks]


def moved(events, stations, since, rng, share=0.3):
    chosen = events.station.isin(stations) & (events.ts >= since) & (rng.random(len(events)) < share)
    return events.assign(ts=events.ts.mask(chosen, events.ts + pd.Timedelta(hours=2)))


def compared(events, weeks, **options):
    before, after = (f"{(START + n * WEEK).date()}/{(START + (n + weeks) * WEEK).date()}" for n in (0, weeks))
    options = {"id": "station", "time": "ts", "k": 1, "no_report": True} | options
    with warnings.catch_warnings(action="ignore"):
        return run_job("compare", events[["station", "ts"]], before=before, after=after, **options)


def trial(events, weeks, planted, runs=RUNS, **options):
    """Changes are planted in stations that had trips in every week. All the others count, open or not."""
    named, in_volume, found, shifts = [], [], [], 0
    week = (events.ts - START) // WEEK
    weeks_open = week[week.between(0, 23)].groupby(events.station).nunique()
    stations = weeks_open.index[weeks_open == 24]
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        victims = rng.choice(stations, round(planted * len(stations)), replace=False)
        run = compared(moved(dealt(events, weeks, rng), victims, START + weeks * WEEK, rng), weeks, **options)
        table = run.comparison.set_index("station")
        changed = table.q_value <= 0.05
        named += changed.drop(victims).tolist()
        in_volume += table.volume_changed.drop(victims).tolist()
        found += changed[victims].tolist()
        shifts += bool(run.summary["comparison"]["traits"])
    power = f"{np.mean(found):.0%} of {len(found):,}" if found else ""
    return f"{np.mean(named):.2%} of {len(named):,}", f"{np.mean(in_volume):.2%}", f"{shifts} of {runs}", power


def dealt_weeks():
    if (events := trips()) is None:
        return
    for weeks, planted in ((12, 0), (12, PLANTED), (8, 0), (4, 0), (4, PLANTED), (2, 0)):
        yield f"{weeks} against {weeks}", f"{planted:.0%}", *trial(events, weeks, planted)


def faded_households():
    """Eight weeks against eight, dealt at random. A tenth of the households lose nine visits in ten."""
    events = real_sets.groceries().rename(columns={"household": "station", "t": "ts"})
    events["ts"] += START - pd.Timestamp("2017-01-02")
    tables = []
    for seed in range(RUNS // 2):
        rng = np.random.default_rng(seed)
        own = dealt(events, 8, rng)
        victims = own.station.drop_duplicates().sample(frac=PLANTED, random_state=seed)
        is_lost = own.station.isin(victims) & (own.ts >= START + 8 * WEEK) & (rng.random(len(own)) < 0.9)
        table = compared(own[~is_lost], 8).comparison
        tables.append(table.assign(faded=table.station.isin(victims)))
    table = pd.concat(tables)
    for least in (0, 8, 12, 16, 24):
        faded, others = (table.query(f"events_before >= {least} and faded == {own}") for own in (True, False))
        named = (f"{own.volume_changed.mean():.1%} of {len(own):,}" for own in (faded, others))
        yield f"{least} or more" if least else "Any", *named
