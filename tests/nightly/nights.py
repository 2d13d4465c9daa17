"""A simulated chain that gets a file each day."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd

from nhpp_dask.simulate import FIRST_DAY, Chain
from tests.helpers import write

NIGHTLY = "--id store --time ts --by shape --last 7d --no-report --basis 24"


def date(day):
    return FIRST_DAY + dt.timedelta(day)


def day_of_events(day, kind_of, events=60):
    """`kind_of` maps each store that is open to its kind. One store in three is small enough to stay sparse."""
    chain = Chain(800, events, kinds=8, noise=0, volume_spread=0)
    store, hours = chain.draw(stream=day)
    parts = []
    for number, (name, kind) in enumerate(kind_of.items()):
        own = hours[store == np.flatnonzero(chain.kind == kind)[number]][:: 1 if number % 3 else 6]
        parts.append(
            pd.DataFrame({"store": name, "ts": pd.Timestamp(date(day)) + pd.to_timedelta(own, "h").floor("s")})
        )
    return pd.concat(parts, ignore_index=True).assign(basket=lambda frame: day * 10**6 + frame.index // 2)


def write_days(folder, days, kind_of, **options):
    for day in days:
        write(Path(folder) / f"day-{day:03d}.parquet", day_of_events(day, kind_of, **options))


def stores(*kinds, each=8):
    return {f"k{kind}-{number}": kind for kind in kinds for number in range(each)}


def published(out="out"):
    return Path(out) / json.loads((Path(out) / "latest.json").read_text())["run"]
