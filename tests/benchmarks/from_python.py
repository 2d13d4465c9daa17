"""One job through Python, in a process of its own: python from_python.py run_job|estimator COMMAND SETTINGS_AS_JSON"""

import json
import sys
import warnings

READING = ("id", "time", "period", "per", "lon", "lat", "mark", "event_id")


def by_run_job(command, settings):
    from nhpp_dask import run_job

    run_job(command, settings.pop("subject"), **settings)


def by_estimator(command, settings):
    import pandas as pd

    from nhpp_dask import NHPPClassifier, NHPPMixture, reduce_events

    X = reduce_events(settings["subject"], **{name: settings[name] for name in READING if name in settings})
    if command == "cluster":
        NHPPMixture(settings.get("k")).fit(X)
    else:
        labels = pd.read_csv(settings["labels"]).set_index("customer").label
        NHPPClassifier().fit(X, labels[X.ids.customer].to_numpy())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    interface, command, settings = sys.argv[1:]
    {"run_job": by_run_job, "estimator": by_estimator}[interface](command, json.loads(settings))
