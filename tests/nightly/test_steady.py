import json
from pathlib import Path

import pandas as pd

from tests.helpers import summary, table
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days


def test_a_steady_cluster_moves_on_lasting_evidence_only(cli):
    def night(day, flags="-k 3"):
        cli(f"nightly events {NIGHTLY} --last 1d --max-moved 1 --as-of {date(day)} --out out {flags}")
        return table(published()).set_index("store"), summary(published())["nightly"]["steady"]

    usual = stores(0, 1, 4)
    for day, moved in enumerate([{}, {"k0-1": 4}, {}, {"k0-2": 4}, {"k0-2": 4}, {"k0-2": 4}]):
        write_days("events", [day], usual | moved, events=600)
    first = night(1)[0].cluster
    found, totals = night(2)
    assert found.cluster["k0-1"] == first["k4-0"] and found.steady_cluster.equals(first.rename("steady_cluster"))
    assert (totals["moved"], totals["borderline"], len(table(published(), "changes"))) == (0, 1, 1)
    sheet = pd.read_csv(published() / "assignments.csv")
    assert list(sheet)[:5] == ["store", "steady_cluster", "group_name", "description", "cluster"]
    assert sheet.groupby("steady_cluster").description.nunique().max() == 1
    assert night(3)[1]["borderline"] == 0
    for flags in ("-k 3", "-k 3", "-k 3 --rebuild"):  # the same date again is no further evidence
        assert night(4, flags)[0].steady_cluster["k0-2"] == first["k0-2"]
    found, totals = night(5)
    assert found.steady_cluster["k0-2"] == first["k4-0"] and (totals["moved"], totals["borderline"]) == (1, 0)
    Path("out/latest.json").write_text(json.dumps({"run": f"runs/{date(3)}"}))
    assert night(6)[0].steady_cluster["k0-2"] == first["k0-2"]
    found, _ = night(6, "-k 2")
    assert set(found.steady_cluster) == set(found.cluster)
