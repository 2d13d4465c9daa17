from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import write
from tests.nightly.shops import trade

READING = "--id shop --time ts --period day --by shape --basis 12"


@pytest.fixture
def people(cli):
    """One of them has rows that are warned of, and each has a name of their own in the roster."""
    events = pd.concat(map(trade, range(4)), ignore_index=True)
    events = pd.concat([events, *[events[events.shop == 1]] * 2], ignore_index=True)
    places = np.random.default_rng(0).random((len(events), 2)) + events[["shop"]].to_numpy() % 3
    events = events.assign(shop="secret-" + events.shop.astype(str), x=places[:, 0], y=places[:, 1])
    for shop, own in events.groupby("shop"):
        write(f"events/{shop}.parquet", own.reset_index(drop=True))
    known = pd.DataFrame({"shop": sorted(set(events.shop)), "label": list("abc") * 3})
    known.to_csv("labels.csv", index=False)
    known[["shop"]].assign(name=known.shop + " Street").to_csv("roster.csv", index=False)


@pytest.mark.usefixtures("people")
@pytest.mark.parametrize(
    "line",
    [
        "cluster -k 3 --roster roster.csv",
        "cluster -k 3 --x x --y y --space-basis 4",
        "cv --labels labels.csv --folds 2 --repeats 1",
    ],
)
def test_the_page_names_nobody_and_still_draws(cli, opened, line):
    command, flags = line.split(" ", 1)
    cli(f"{command} events {flags} {READING} --out run --no-ids")
    assert "secret" not in Path("run/report.html").read_text()
    assert opened(drawn="#group-0").locator("#search").count() == 0
    cli("report run")
    assert "secret" not in Path("run/report.html").read_text()


@pytest.mark.usefixtures("people")
def test_a_page_can_be_made_again_without_ids(cli):
    cli(f"cluster events -k 3 {READING} --out run")
    assert "secret" in Path("run/report.html").read_text()
    cli("report run --no-ids")
    assert "secret" not in Path("run/report.html").read_text()
