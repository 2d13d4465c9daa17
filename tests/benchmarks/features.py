"""The CPU time of every command and feature, through each interface, over that of a plain `cluster -k 4`.

NHPP_BENCH_FEATURES may hold a regular expression for the rows that are wanted.
"""

import json
import os
import re
import shutil
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks import loyalty
from tests.benchmarks.measure import cpu_seconds
from tests.helpers import COMMAND

HEADER = ("Feature", "Command line", "`run_job`", "Estimator")
USUAL = 20_000  # customers
WANTED = os.environ.get("NHPP_BENCH_FEATURES", "")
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


def _seconds(feature, interface, out):
    shutil.rmtree(out)
    os.mkdir(out)
    if feature.earlier:
        cpu_seconds(_arguments("command", *feature.earlier))
    return cpu_seconds(_arguments(interface, feature.command, feature.settings))


def _rows(customers):
    """The machine's speed drifts, so the plain run is timed again before each feature, and the last three count."""
    with tempfile.TemporaryDirectory() as out:
        every = _features(loyalty.Log.of(customers), out)
        plain = [_seconds(every[0], "command", out) for _ in range(2)]
        for feature in (one for one in every if re.search(WANTED, one.name)):
            plain.append(_seconds(every[0], "command", out))
            interfaces = ("command", "run_job", "estimator")[: 3 if feature.has_estimator else 2]
            ratios = [_seconds(feature, interface, out) / statistics.median(plain[-3:]) for interface in interfaces]
            yield feature.name, *(f"{ratio:.2f}×" for ratio in ratios), *[""] * (3 - len(ratios))
        yield f"The plain run of {customers:,} customers", f"{statistics.median(plain):.1f} s", "", ""


def features():
    yield from _rows(USUAL)


def features_tenfold():
    yield from _rows(10 * USUAL)
