"""The CPU time of every command and feature, through each interface, over that of a plain `cluster -k 4`.

NHPP_BENCH_FEATURES may hold a regular expression for the rows that are wanted.
"""

import json
import os
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tests.benchmarks import loyalty
from tests.benchmarks.measure import cpu_seconds
from tests.helpers import COMMAND

HEADER = ("Feature", "Command line", "`run_job`", "Estimator")
USUAL = 20_000  # customers
WANTED = os.environ.get("NHPP_BENCH_FEATURES", "")
INTERFACES = ("command", "run_job", "estimator")
FEATURES_BETWEEN_PLAIN_RUNS = 6
FROM_PYTHON = Path(__file__).with_name("from_python.py")


class Feature(NamedTuple):
    """`earlier` is the command and the settings of a run that it starts from, which is not timed."""

    name: str
    command: str
    settings: dict
    has_estimator: bool = False
    earlier: tuple | None = None


def _features(data, out):
    read = {"subject": data.events, "id": "customer", "time": "ts", "out": f"{out}/run"}
    plain = read | {"k": 4}
    fitted = ("cluster", plain | {"out": f"{out}/earlier"})
    night = plain | {"last": "49d", "as_of": "2025-03-03"}
    periods = {"before": "2025-01-06/2025-02-03", "after": "2025-02-03/2025-03-03"}
    return [
        Feature("`cluster -k 4`", "cluster", plain, True),
        Feature("k chosen", "cluster", read, True),
        Feature("`-k 50`", "cluster", plain | {"k": 50}, True),
        Feature("`--period week`", "cluster", plain | {"period": "week"}, True),
        Feature("`--per day`, of shops", "cluster", plain | {"id": "shop", "per": "day"}, True),
        Feature("`--lon` and `--lat`", "cluster", plain | {"lon": "lon", "lat": "lat", "time": None}, True),
        Feature("`--mark` of 3 values", "cluster", plain | {"mark": "channel"}, True),
        Feature("`--event-id`", "cluster", plain | {"event_id": "receipt"}, True),
        Feature("`--value`", "cluster", plain | {"value": "amount"}),
        Feature("`--attributes`, 100 columns", "cluster", plain | {"attributes": data.attributes}),
        Feature("`--profiles` and `--best-hour`", "cluster", plain | {"profiles": True, "best_hour": "any"}),
        Feature("`--holdout`", "cluster", plain | {"holdout": "14d"}),
        Feature("`--exact`", "cluster", plain | {"exact": True}),
        Feature("A CSV", "cluster", plain | {"subject": data.csv}, True),
        Feature("10,000 tiny files", "cluster", plain | {"subject": data.tiny_files}, True),
        Feature("`train`, 4 classes", "train", read | {"labels": data.labels(4)}, True),
        Feature("`train`, 40 classes", "train", read | {"labels": data.labels(40)}, True),
        Feature("`cv`, 2,000 labelled", "cv", read | {"labels": data.labels(4, 2000)}),
        Feature("`predict`", "predict", read | {"model": f"{out}/earlier"}, earlier=fitted),
        Feature("`compare`, a tenth changed", "compare", plain | periods),
        Feature("`nightly`, the first night", "nightly", night),
        Feature("`nightly`, the next", "nightly", night, earlier=("nightly", night | {"as_of": "2025-03-02"})),
        Feature("`report`", "report", {"subject": f"{out}/earlier"}, earlier=fitted),
        Feature("`inspect`", "inspect", {"subject": data.events}),
        Feature("`simulate`", "simulate", {"subject": "retail", "out": f"{out}/run", **data.sizes}),
    ]


def _arguments(interface, command, settings):
    settings = {name: value for name, value in settings.items() if value is not None}
    if interface != "command":
        return [sys.executable, FROM_PYTHON, interface, command, json.dumps(settings)]
    subject = settings.pop("subject")
    return [*COMMAND, command, subject, *(_flag(name, value) for name, value in settings.items())]


def _flag(name, value):
    if name == "k":
        return f"-k{value}"
    flag = "--" + name.replace("_", "-")
    return flag if value is True else f"{flag}={value}"


def _seconds(job):
    """Of a feature, which is given by its number, through one interface."""
    data, number, interface = job
    with tempfile.TemporaryDirectory() as out:
        feature = _features(data, out)[number]
        if feature.earlier:
            cpu_seconds(_arguments("command", *feature.earlier))
        return cpu_seconds(_arguments(interface, feature.command, feature.settings))


def _rows(customers):
    """Two jobs run at a time. The machine's speed drifts, so the plain run is timed again among the others."""
    data = loyalty.Log.of(customers)
    wanted = [(number, one) for number, one in enumerate(_features(data, "")) if re.search(WANTED, one.name)]
    jobs = []
    for place, (number, feature) in enumerate(wanted):
        if place % FEATURES_BETWEEN_PLAIN_RUNS == 0:
            jobs += [(data, 0, interface) for interface in INTERFACES]
        if number:
            jobs += [(data, number, interface) for interface in INTERFACES[: 3 if feature.has_estimator else 2]]
    with ProcessPoolExecutor(2) as pool:
        timed = pd.DataFrame([job[1:] for job in jobs], columns=["number", "interface"])
        timed["seconds"] = list(pool.map(_seconds, jobs))
    seconds = timed.groupby(["number", "interface"]).seconds.median()
    plain = seconds[0, "command"]
    for number, feature in wanted:
        ratios = seconds[number] / plain
        yield feature.name, *(f"{ratios[own]:.2f}×" if own in ratios else "" for own in INTERFACES)
    yield f"The plain run of {customers:,} customers", f"{plain:.1f} s", "", ""


def features():
    yield from _rows(USUAL)


def features_tenfold():
    yield from _rows(10 * USUAL)
