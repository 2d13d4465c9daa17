import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError, run_job
from nhpp_dask.report.attributes import attribute_spread
from nhpp_dask.results.bands import band_order
from tests.comparing.shops import OPTIONS, shops

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
INCOMES = ["Under 15K", "15-24K", "25-34K", "35-49K", "50-74K", "75-99K", "100-124K", "250K+"]
SHOPS = 1200


@pytest.fixture(scope="module")
def events():
    return shops(SHOPS, 6)


def described(events, **columns):
    attributes = pd.DataFrame({"shop": range(SHOPS), **columns})
    run = run_job("cluster", events, period="day", attributes=attributes, **OPTIONS)
    return run, {column["name"]: column for column in attribute_spread(run._run)}


@pytest.mark.parametrize(
    "bands",
    [
        INCOMES,
        ["19-24", "25-34", "45-54", "65+"],
        ["1", "2", "3", "5+", "Unknown"],
        ["< $9,999", "$10,000 - $49,999", "$50,000 to $99,999", "$1M or more"],
        ["Under 250", "250-499", "500-1K", "1K-2K", "5K+"],
        ["under 18", "18–30 years", "over 30"],
    ],
)
def test_bands_keep_their_order(bands):
    assert np.argsort(band_order(bands[::-1])).tolist() == list(range(len(bands)))[::-1]


@pytest.mark.parametrize(
    "values",
    [["3-6 months", "6-12 months", "1-2 years", "2-5 years"], ["Zone 1", "Zone 2", "Zone 3"], ["1-5", "3-8", "9-12"]],
)
def test_an_order_that_is_not_certain_is_not_given(values):
    assert band_order(values) is None


def test_names_are_not_taken_for_bands():
    assert band_order(["North", "South", "7-Eleven", "24h"]) is None


def test_a_trend_that_no_single_band_shows_is_found_and_recounts(events):
    rng = np.random.default_rng(0)
    band = np.minimum(rng.integers(0, 8, SHOPS) + (np.arange(SHOPS) % 2) * (rng.random(SHOPS) < 0.6), 7)
    income = pd.Series(INCOMES)[band].to_numpy()
    run, found = described(events, income=income, shuffled=rng.permutation(income))
    assert [row["value"] for row in found["income"]["rows"]] == INCOMES
    trend = found["income"]["trend"]
    inside, above = run.assignments.cluster == trend["place"], band >= INCOMES.index(trend["from"])
    assert (trend["above"], trend["below"]) == pytest.approx((inside[above].mean(), inside[~above].mean()))
    assert found["shuffled"]["says"] == []
    assert "A smaller one is not ruled out" in run.report()


def test_blanks_are_neither_a_category_nor_part_of_the_rest(events):
    number = np.arange(SHOPS)
    region = np.where(number % 4 == 0, None, np.where(number % 8 == 2, "N/A", np.where(number % 3, "north", "south")))
    _, found = described(events, region=region)
    assert {row["value"] for row in found["region"]["rows"]} == {"north", "south"}
    assert (found["region"]["known"], found["region"]["says"]) == (SHOPS * 5 // 8, [])


def test_attributes_leave_nobody_out(events, tmp_path):
    some = pd.DataFrame({"shop": [3, 1, 3, 99_999], "town": ["=Hull", "York", "=Hull", "Ely"]})
    run = run_job("cluster", events, period="day", attributes=some, out=tmp_path, **OPTIONS)
    sheet = pd.read_csv(tmp_path / "assignments.csv")
    assert len(sheet) == SHOPS
    assert sheet.set_index("shop").town.dropna().to_dict() == {1: "York", 3: "'=Hull"}
    assert any("1,198 of the 1,200 ids" in warning for warning in run.summary["warnings"])
    with pytest.raises(InputError, match="lists '3' twice"):
        run_job("cluster", events, period="day", attributes=some.assign(town=list("abcd")), **OPTIONS)


def test_a_classifiers_groups_are_the_true_classes_here_too(events):
    """The labels are dealt at random, so that many are found wrongly. Some shops have none."""
    labels = pd.DataFrame({"shop": range(1000), "label": np.random.default_rng(0).choice(["a", "b"], 1000)})
    options = {key: value for key, value in OPTIONS.items() if key not in ("k", "restarts")}
    run = run_job("train", events, period="day", labels=labels, attributes=labels, **options)
    (column,) = attribute_spread(run._run)
    sizes = run.groups["size"].tolist()
    assert sorted(row["counts"] for row in column["rows"]) == [[0, sizes[1]], [sizes[0], 0]]
