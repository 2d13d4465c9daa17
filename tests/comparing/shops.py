"""Simulated shops over 16 weeks. Each week has weather, which all share, and each shop has moods of its own."""

import numpy as np
import pandas as pd

from nhpp_dask import run_job

START = pd.Timestamp("2025-01-06")
HALFWAY = START + pd.Timedelta(weeks=8)
PERIODS = {"before": "2025-01-06/2025-03-03", "after": "2025-03-03/2025-04-28"}
OPTIONS = {"id": "shop", "time": "ts", "by": "shape", "basis": 24, "k": 2, "no_report": True}


def shops(count=40, each=300, seed=0, moods=0.15):
    """Even shops are busy in the morning, and odd ones in the evening. `each` has so many events a week."""
    rng = np.random.default_rng(seed)
    hours = np.arange(24)
    peaks = np.where(np.arange(count) % 2, 18, 9)[:, None, None]
    rates = ((hours >= 6) & (hours < 22)) + 3 * np.exp(-0.5 * ((hours - peaks) / 1.5) ** 2)
    weather = rng.lognormal(0, 0.1, (16, 1)) * np.exp(rng.normal(0, 0.1, (16, 1)) * np.sin(hours / 4))
    rates = rates / rates.sum(axis=2, keepdims=True) * weather * rng.lognormal(0, moods, (count, 16, 24))
    counts = rng.poisson(each * rates)
    shop, week, hour = np.unravel_index(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape)
    seconds = ((7 * week + rng.integers(0, 7, len(shop))) * 24 + hour) * 3600 + rng.integers(0, 3600, len(shop))
    return pd.DataFrame({"shop": shop, "ts": START + pd.to_timedelta(seconds, "s"), "luck": rng.random(len(shop))})


def later(events, rows, hours):
    """With those of the `rows` that are in the second period moved within their day."""
    day = events.ts.dt.floor("D")
    moved = day + (events.ts - day + pd.Timedelta(hours=hours)) % pd.Timedelta(days=1)
    return events.assign(ts=events.ts.mask(rows & (events.ts >= HALFWAY), moved))


def compared(events, **options):
    given = OPTIONS | PERIODS | options
    if "model" in options:
        given = {key: value for key, value in given.items() if key not in ("by", "basis", "k")}
    return run_job("compare", events, **given)


def changed(run):
    return run.comparison.query("changed").shop.tolist()
