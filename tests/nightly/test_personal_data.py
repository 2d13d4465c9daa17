"""Ids that are e-mail addresses."""

import io
import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.nightly.nights import date
from tests.nightly.shops import deliver, is_held, night, shut, status, trade

pytestmark = pytest.mark.usefixtures("scratch")
DOMAIN = "@example.org"
ERASED = f"person-2{DOMAIN}"


def addressed(events):
    return events.assign(shop="person-" + events.shop.astype(str) + DOMAIN)


def files_naming(text, folder="out"):
    """Tables are compressed, so their values are searched as well as their bytes."""
    found = set()
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        content = path.read_bytes()
        if path.suffix == ".parquet":
            content += str(pq.read_table(path).to_pydict()).encode()
        if path.suffix == ".arrow":
            content += _arrow_values(content)
        if text.encode() in content or text in str(path):
            found.add(str(path.relative_to(folder)))
    return found


def _arrow_values(content):
    table = pa.ipc.open_file(io.BytesIO(content)).read_all()
    return str(table.to_pydict()).encode()


@pytest.mark.parametrize("options", [{}, {"event_id": "receipt", "profiles": True}, {"per": "day", "roster": "r.csv"}])
def test_after_the_recipe_no_byte_names_the_person(options):
    options |= {"no_report": False}
    roster = addressed(pd.DataFrame({"shop": range(9), "town": "Leeds"}))
    roster.to_csv("r.csv", index=False)
    for day in range(14):
        deliver(day, addressed(trade(day)))
    night(14, **options)
    deliver(14, addressed(shut(14, 2)[::4]))
    night(15, **options)
    deliver(14, addressed(shut(14, 2)))
    night(15, **options)
    assert {name.split("/")[0] for name in files_naming(ERASED)} == {"runs", "held", "state", "status.json"}

    for path in Path("events").iterdir():
        pd.read_parquet(path).query("shop != @ERASED").to_parquet(path, index=False)
    roster.query("shop != @ERASED").to_csv("r.csv", index=False)
    before = night(15, keep=1, **options).assignments
    deliver(15, addressed(shut(15, 2)))
    after = night(16, keep=1, **options).assignments
    assert files_naming(ERASED) == set()
    assert files_naming(f"person-3{DOMAIN}")
    assert after.groupby("shop").cluster.first().equals(before.groupby("shop").cluster.first())


@pytest.mark.parametrize("held_day", [14, 15, 16, 19])
def test_the_recipe_holds_whatever_date_was_held(held_day):
    for day in range(14):
        deliver(day, addressed(trade(day)))
    night(14)
    deliver(held_day - 1, addressed(shut(held_day - 1, 2)[::4]))
    assert is_held(night(held_day))
    assert f"held/{date(held_day)}/assignments.csv" in files_naming(ERASED)

    Path(f"events/{held_day - 1}.parquet").unlink()
    for day in range(15):
        deliver(day, addressed(shut(day, 2)))
    for day in (14, 15):
        assert not is_held(night(day, keep=1))
    assert files_naming(ERASED) == set()
    assert files_naming(f"person-3{DOMAIN}")


def test_a_larger_keep_leaves_the_held_runs_of_later_dates():
    for day in range(14):
        deliver(day)
    night(14)
    assert is_held(night(16))
    night(14, keep=2)
    assert Path(f"out/held/{date(16)}/summary.json").exists()
    assert status()["as_of"] == str(date(16))


def test_with_no_ids_only_the_tables_and_the_summary_name_anyone():
    for day in range(14):
        deliver(day, addressed(trade(day)))
    night(14, no_ids=True)
    deliver(14, addressed(shut(14, 2)))
    run = night(15, no_ids=True, no_report=False)
    assert run.incidents.shop.tolist() == [ERASED]
    assert status()["message"].startswith("1 new incident.")
    assert not {"status.json", f"runs/{date(15)}/report.html"} & files_naming(DOMAIN)
    assert DOMAIN not in run._repr_html_()
    assert json.loads(Path(run.folder, "summary.json").read_text())["groups"][0]["typical"]
