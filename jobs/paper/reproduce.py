"""Repeats the experiments of Barrack and Preston (arXiv 1703.02111), and writes results.md and figures.

    python jobs/paper/reproduce.py --out out/paper [--trips FILE ...] [--hourly FILE --stations FILE]

The synthetic sets and the simulated stand-ins for the private data always run. Hubway runs on the files given.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import figures
import hubway
import numpy as np
import pandas as pd
import stand_ins
from protocol import Array, Table, compare
from sklearn.metrics import adjusted_rand_score

from nhpp_dask import NHPPClassifier, NHPPMixture, run_job

PAPER_END = 4 * np.pi
PAPER_RATES: dict[str, Callable[[Array], Array]] = {
    "lambda1": lambda t: 100 * np.sin(t / 2) ** 2,
    "lambda2": lambda t: 100 * np.sin(t) ** 2,
    "lambda3": lambda t: 20 + 20 * np.minimum(t // np.pi, 3),
    "lambda4": lambda t: 80 - 20 * np.minimum(t // np.pi, 3),
}


def paper_set(name: str) -> tuple[list[Array], list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        run_job("simulate", name, out=folder)
        events, labels = pd.read_parquet(f"{folder}/events"), pd.read_csv(f"{folder}/labels.csv")
    return [part.to_numpy() for _, part in events.groupby("observation").t], labels.label.tolist()


def synthetic(out: Path) -> Table:
    table = Table("Synthetic sets", ["Set", "Test accuracy", "Clustering (adjusted Rand index)"])
    t = np.linspace(0, PAPER_END, 600)
    panels: dict[str, figures.Panel] = {}
    for name in ("paper1", "paper2", "paper3"):
        X, y = paper_set(name)
        classes = sorted(set(y))
        classifier = NHPPClassifier(window=(0, PAPER_END), auto=False).fit(X[::2], y[::2])
        mixture = NHPPMixture(len(classes), window=(0, PAPER_END), auto=False).fit(X)
        table.add(name, classifier.score(X[1::2], y[1::2]), adjusted_rand_score(y, mixture.labels_))
        truth = [PAPER_RATES[label](t) for label in classes]
        panels[f"{name}, classes"] = dict(zip(classes, classifier.rate(t), strict=True)), truth
        panels[f"{name}, clusters"] = dict(enumerate(mixture.rate(t))), truth
    figures.rates(out / "synthetic-rates.png", t, panels, "t")
    figures.rasters(out / "synthetic-rasters.png", *paper_set("paper3"), "t")
    return table


def simulated(out: Path, repeats: int) -> Table:
    header = ["Data", "Cross-validation", "Logistic regression", "Clustering", "KMeans"]
    table = Table("Simulated stand-ins for the private data", header)
    for name, make in (("retail", stand_ins.retail), ("admissions", stand_ins.admissions)):
        study = make()
        scores = compare(study.data, study.shares, study.labels, repeats, by="rate")
        table.add(f"{name} (simulated)", scores["cv"], scores["logistic"], scores["clustering"], scores["kmeans"])
        t = np.linspace(0, study.data.reading["end"], 481)
        figures.rates(out / f"{name}-rates.png", t, figures.fitted(study.data, study.labels, t, "rate"), study.unit)
        figures.rasters(out / f"{name}-rasters.png", study.times, study.labels, study.unit)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--trips", nargs="+", help="Hubway trips, Parquet or CSV: starttime, station, usertype")
    parser.add_argument("--hourly", help="Hubway counts, CSV: station_id, hour, departures")
    parser.add_argument("--stations", help="goes with --hourly, CSV: station_id, departures, casual_share")
    parser.add_argument("--repeats", type=int, default=100, help="of the five folds (default: 100)")
    arguments = parser.parse_args()
    if bool(arguments.hourly) != bool(arguments.stations):
        parser.error("--hourly and --stations go together")
    out, repeats = arguments.out, arguments.repeats
    out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "These clusters are mostly bands")  # the paper's model is run on purpose
    studies = [hubway.from_trips(arguments.trips)] if arguments.trips else []
    studies += [hubway.from_counts(arguments.hourly, arguments.stations)] if arguments.hourly else []
    tables = [synthetic(out), simulated(out, repeats)]
    tables += [table for study in studies for table in hubway.experiments(study, out, repeats)]
    text = "\n".join(table.markdown() for table in tables)
    (out / "results.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
