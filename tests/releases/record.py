"""What the paper's model and the classifiers give for a fixed set of jobs, and the names that the package offers."""

import contextlib
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nhpp_dask
from nhpp_dask import cli

HERE = Path(__file__).parent
EVENTS = HERE / "events.parquet"  # 30 simulated stores of 3 kinds, for 14 days
LABELS = HERE / "labels.csv"
READING = f"{EVENTS} --id store --time ts --no-report"
NIGHTLY = f"nightly {READING} --by shape -k 3 --last 7d --max-moved 1 --out nightly --as-of"
VARIED = f"{HERE}/varied.parquet --id store --time ts --no-report --basis 24"  # 60 of 3 kinds, with own patterns
DRIVERS = f"{HERE}/drivers.parquet --id driver --lon lon --lat lat --no-report --space-basis 8"  # 24 of 3 kinds
TIMED = f"{DRIVERS} --time ts --period day --basis 6"
# 24 of 2 kinds, with three channels. On the last of 16 days one store is silent, and one stops at 11:00.
MARKED = f"{HERE}/marked.parquet --id store --time ts --mark channel --no-report --basis 16"
NIGHTS = "--by shape -k 3 --last 4d --max-moved 1"
JOBS = {
    "by_shape": f"cluster {READING} --period day --by shape -k 3 --labels {LABELS}",
    "by_rate": f"cluster {READING} --period day -k 2 --init random --restarts 3 --seed 5 --exact",
    "week": f"cluster {READING} --period week --basis 100 --by shape -k 3 --event-id basket",
    "season": f"cluster {READING} --period none --basis 12 -k 2 --count items --start 2025-01-07 --min-events 60",
    "days": f"cluster {READING} --per day --by shape -k 3 --basis 24 --end 2025-01-08 --resolution 1min",
    "zones": f"cluster {READING} --period day -k 1 --source-timezone UTC --timezone Asia/Tokyo",
    "train": f"train {READING} --period day --by shape --labels {LABELS} --components 2 --calibrate",
    "cv": f"cv {READING} --period day --labels {LABELS} --repeats 2 --prior empirical",
    "predict": f"predict {EVENTS} --no-report --model train --start 2025-01-13",
    "nightly/runs/2025-01-15": f"{NIGHTLY} 2025-01-15",
    "nightly/runs/2025-01-16": f"{NIGHTLY} 2025-01-16",
    "smooth": f"cluster {VARIED} --period day -k 3 --smooth auto --resolution 1min",
    "auto_train": f"train {VARIED} --period day --labels {HERE}/varied.csv --auto",
    "auto_cv": f"cv {VARIED} --period day --by shape --labels {HERE}/varied.csv --auto --folds 2 --repeats 1",
    "auto_predict": f"predict {HERE}/varied.parquet --no-report --model auto_train --start 2025-01-13 --exact",
    "place_fine": f"cluster {DRIVERS} -k 2 --space-basis 20 --refine 1 --smooth 0 --exact",
    "place_and_time": f"cluster {TIMED} --by shape -k 3 --resolution 1min",
    "place_train": f"train {TIMED} --labels {HERE}/drivers.csv --auto --refine 1",
    **{
        f"{name}/runs/{date}": f"nightly {events} {NIGHTS} --out {name} --as-of {date}"
        for name, events in [("nightly_place", TIMED)]
        for date in ("2025-01-10", "2025-01-11")
    },
    "marks": f"cluster {MARKED} --period day --by shape -k 2 --profiles",
    "marks_train": f"train {MARKED} --period day --by shape --labels {HERE}/marked.csv --auto --components 1",
    **{
        f"alerts/runs/{date}": f"nightly {MARKED} --by shape -k 2 --last 14d --profiles --out alerts --as-of {date}"
        for date in ("2025-01-21", "2025-01-22")
    },
}
SAVED = {  # the models that are kept in the pins, and their events
    "auto_by_rate": "varied",
    "auto_segments": "blends",
    "auto_train": "varied",
    "place_auto": "drivers",
    "marks_auto": "marked",
    "marks_mix": "cases",
    "marks_train": "marked",
}
COMMANDS = ("demo", "simulate", "cluster", "train", "cv", "predict", "nightly", "report", "inspect")
# These tell of the machine, or are sentences, which a release may word better.
VARYING = {
    "seconds",
    "versions",
    "warnings",
    "reason",
    "description",
    "format_version",
    "bytes_read",
    "state_bytes_read",
}
PATHS = {"events", "out", "labels", "model"}


def _steady(value, inside=""):
    if isinstance(value, dict):
        dropped = VARYING | (PATHS if inside == "settings" else set())
        return {key: _steady(item, key) for key, item in value.items() if key not in dropped}
    return [_steady(item) for item in value] if isinstance(value, list) else value


def _said(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        assert cli.main([*map(str, words)]) == 0
    return out.getvalue()


def runs():
    """Each job's summary and tables. The jobs are run in the working folder."""
    found = {}
    for name, line in JOBS.items():
        paper = [] if "--auto" in line or line.startswith("predict") else ["--no-auto"]
        as_it_stood = ["--empty-days", "zero"] if "--time" in line and "--empty-days" not in line else []
        _said(*line.split(), *paper, *as_it_stood, "--quiet", *([] if "--out" in line else ["--out", name]))
        found[name] = {"summary": _steady(json.loads(Path(name, "summary.json").read_text()))}
        for path in Path(name).glob("*.parquet"):
            frame = pd.read_parquet(path)
            every = {"rates": 37 * (1 + len(frame) // 5000), "member_counts": 7, "profiles": 5}.get(path.stem, 1)
            found[name][path.stem] = json.loads(frame[::every].to_json(date_format="iso", double_precision=12))
    return found


def python():
    events, y = pd.read_parquet(EVENTS), pd.read_csv(LABELS).label
    hours = (events.ts - events.ts.dt.normalize()) / pd.Timedelta("1h")
    arrays, t = [part.to_numpy() for _, part in hours.groupby(events.store)], np.arange(0.5, 24, 3)
    reduced = nhpp_dask.reduce_events(EVENTS, id="store", time="ts", period="day", n_basis=30, empty_days="zero")
    rate = nhpp_dask.fit_rate(arrays[0], (0, 24), 20, auto=False)
    found = {"rate": [*rate(t), rate.integral(), rate.log_likelihood(arrays[0])], "ids": reduced.ids.store}
    for name, X, own in (("arrays", arrays, {"window": (0, 24), "n_basis": 30}), ("reduced", reduced, {})):
        mixture = nhpp_dask.NHPPMixture(3, by="shape", auto=False, **own).fit(X)
        classifier = nhpp_dask.NHPPClassifier(calibrate=True, auto=False, **own).fit(X, y)
        for attribute in ("labels_", "weights_", "n_components_", "log_likelihood_", "converged_", "n_iter_"):
            found[f"{name} {attribute}"] = getattr(mixture, attribute)
        found[f"{name} scores"] = [mixture.bic(X), mixture.aic(X), mixture.score(X), classifier.score(X, y)]
        for kind, model in (("mixture", mixture), ("classifier", classifier)):
            model.save("model.json")
            model = nhpp_dask.load_model("model.json")
            found[f"{name} {kind} rate"] = model.rate(t)
            for method in ("predict", "predict_proba", "score_samples", "outlier_scores"):
                found[f"{name} {kind} {method}"] = getattr(model, method)(X)
    found["timestamps"] = mixture.rate(pd.to_datetime(["2025-03-01 08:30", "2025-03-02 17:00"]))
    found["durations"] = mixture.rate(pd.to_timedelta(["8h", "17h"]))
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def applied(name, saved):
    """What the model that a job of `SAVED` once wrote says of that job's events."""
    Path("saved.json").write_text(json.dumps(saved))
    model = nhpp_dask.load_model("saved.json")
    X = nhpp_dask.reduce_events(HERE / f"{SAVED[name]}.parquet", like=model)
    methods = ("predict", "predict_proba", "score_samples", "outlier_scores", "transform")
    t = [[10.0, 50.0], [9.95, 50.02]] if SAVED[name] == "drivers" else [8.0, 12.5, 17.0]
    found = {method: getattr(model, method)(X) for method in methods}
    found |= {"rate": model.rate(t), "observation_rates": model.observation_rates(X, t)}
    found |= {"sample": model.sample(2)[0][1][:20]} if hasattr(model, "sample") else {}
    return {key: value.tolist() for key, value in found.items()}


def _parameters(function):
    listed = enumerate(inspect.signature(function).parameters.values())
    return {p.name: [None if p.kind >= p.KEYWORD_ONLY else place, repr(p.default)] for place, p in listed}


def names():
    """Each command's flags, and the parameters of each public function, class and method."""
    found = {name: dict.fromkeys(re.findall(r"(?m)^  (-[-\w]+)", _said(name, "--help")), True) for name in COMMANDS}
    for name in nhpp_dask.__all__:
        item = getattr(nhpp_dask, name)
        found[name] = {} if isinstance(item, type) and issubclass(item, Exception) else _parameters(item)
        for method, function in inspect.getmembers(item, inspect.isfunction) if isinstance(item, type) else ():
            if not method.startswith("_") and function.__module__.startswith("nhpp_dask"):
                found[f"{name}.{method}"] = _parameters(function)
    return found


def record():
    with warnings.catch_warnings(action="ignore"):
        return {"runs": runs(), "python": python(), "names": names()}
