"""--value, against recounts in whole cents."""

from decimal import Decimal

import dask.config
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, load_run, reduce_events, run_job
from nhpp_dask.events.amounts import in_units, read_amounts
from nhpp_dask.nightly import event_list
from tests.comparing.shops import OPTIONS, START, shops
from tests.helpers import summary, table, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAILY = OPTIONS | {"period": "day"}


@pytest.fixture(scope="module")
def sales():
    events = shops(12, 100)
    cents = (events.luck * 9000).astype(int) - 500
    return events.assign(cents=cents, paid=cents / 100, channel=np.where(cents % 2, "web", "till"))


def assert_recounted(run, sales, hours=24):
    group = run.assignments.set_index("shop").cluster[sales.shop].to_numpy()
    assert run.assignments.value.tolist() == (sales.groupby("shop").cents.sum() / 100).tolist()
    assert run.groups.value.tolist() == (sales.groupby(group).cents.sum() / 100).tolist()
    hour = (sales.ts - START) // pd.Timedelta(hours=1) % hours
    found = run.values.set_index(["component", "t"]).value
    expected = sales.groupby([group, hour]).cents.sum() / 100
    assert found[found != 0].to_dict() == expected[expected != 0].to_dict()


@pytest.mark.parametrize("options", [{}, {"period": "week"}, {"mark": "channel"}, {"auto": True}], ids=str)
def test_takings_equal_a_recount_and_change_no_cluster(sales, options):
    run = run_job("cluster", sales, value="paid", **DAILY | options)
    assert_recounted(run, sales, 168 if options.get("period") else 24)
    plain = run_job("cluster", sales, **DAILY | options)
    pd.testing.assert_frame_equal(run.assignments.drop(columns="value"), plain.assignments)
    assert plain.values is None
    assert list(plain.groups) == ["cluster", "name", "description", "size", "events"]


def test_sums_are_the_same_in_any_order_and_on_a_cluster(sales, cluster, tmp_path):
    thirds = sales.assign(paid=sales.cents / 3e3)
    for number, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(len(sales)), 7)):
        write(tmp_path / f"{number}.parquet", thirds.iloc[rows].reset_index(drop=True))
    here = run_job("cluster", thirds, value="paid", **DAILY)
    with Client(cluster.address, set_as_default=False) as client, dask.config.set({"nhpp.block-bytes": 2**12}):
        there = run_job("cluster", tmp_path, value="paid", client=client, **DAILY)
    assert there.assignments.value.equals(here.assignments.value)
    assert there.values.equals(here.values)
    assert here.summary["value"]["total"] == pytest.approx(sales.cents.sum() / 3e3, abs=1e-5)


@given(st.lists(st.decimals(-(10**9), 10**9, places=4), min_size=1, max_size=20))
def test_decimals_add_up_as_decimals_do(numbers):
    amounts = read_amounts(pa.array(numbers, pa.decimal128(16, 4))).amounts
    total = in_units(amounts.cents.sum(), 0 if amounts.crumbs is None else amounts.crumbs.sum())
    assert abs(Decimal(float(total)) - sum(numbers)) < Decimal("0.00001")


@pytest.mark.parametrize(
    "spelt",
    [
        ["$1,234.50", "($4.50)", "-$0.25", "", "$1,000"],
        ["1.234,50 €", "4,50- €", "-0,25 €", "n/a", "1.000,00 €"],
        [1234.5, -4.5, -0.25, None, 1000],
    ],
)
def test_money_is_read_as_it_is_written_and_blanks_are_counted(cli, spelt):
    pd.DataFrame({"shop": 1, "ts": START, "paid": spelt}).to_csv("sales.csv", index=False)
    said = cli("cluster sales.csv --id shop --time ts --period day -k 1 --value paid --out run")
    assert summary("run")["value"] == {"column": "paid", "total": 2229.75, "blank_rows": 1, "unreadable_rows": 0}
    assert "blank in 1 row" in said.err
    assert said.out.splitlines()[3].split()[2:6] == ["5", "2,229.75", "100%", "445.95"]


def test_an_unreadable_amount_is_refused_or_adds_nothing(sales):
    sales = sales.assign(paid=sales.paid.astype(str).mask(sales.index == 7, "free"))
    with pytest.raises(InputError, match="row 8: the value 'free' is not an amount"):
        run_job("cluster", sales, value="paid", **DAILY)
    run = run_job("cluster", sales, value="paid", bad_rows="skip", **DAILY)
    assert run.summary["events"] == len(sales)
    assert_recounted(run, sales.drop(7))
    with pytest.raises(InputError, match="run_job"):
        reduce_events(sales, id="shop", time="ts", value="paid")


@pytest.mark.parametrize("blank", [False, True])
def test_the_lines_of_a_receipt_add_up_even_if_only_the_first_is_filled_in(sales, tmp_path, blank):
    lines = sales.assign(receipt=sales.index).loc[sales.index.repeat(3)].reset_index(drop=True)
    lines["cents"] += lines.index % 3
    lines["paid"] = lines.cents / 100
    written = lines.assign(shop=lines.shop.astype("Int64"))
    if blank:
        written.loc[written.index % 3 > 0, ["shop", "ts"]] = None
    write(tmp_path / "lines.parquet", written, options={"row_group_size": 1000})
    run = run_job("cluster", tmp_path, value="paid", event_id="receipt", **DAILY)
    assert run.summary["events"] == len(sales)
    assert_recounted(run, lines)


@pytest.mark.parametrize(("each", "options"), [(2000, {}), (100, {}), (100, {"event_id": "luck"})])
def test_nights_read_no_old_file_and_equal_a_recount(tmp_path, monkeypatch, each, options):
    monkeypatch.setattr(event_list, "LEAST_IN_PIECE", 16)
    events = shops(6, each).loc[lambda own: own.ts < START + pd.Timedelta(days=7)]
    sales = events.assign(cents=(events.luck * 900).astype(int) - 50).assign(paid=lambda own: own.cents / 100)
    day = (sales.ts - START).dt.days
    for number in range(7):
        write(tmp_path / f"events/{number}.parquet", sales[day == number].reset_index(drop=True))
        if number >= 4:
            night = {"as_of": (START + pd.Timedelta(days=number + 1)).date(), "last": "5d", "out": tmp_path / "out"}
            with dask.config.set({"nhpp.block-bytes": 2**11}):
                run = run_job("nightly", tmp_path / "events", value="paid", force=True, **night | DAILY | options)
            assert run.summary["nightly"]["state"]["files_read"] == (5 if number == 4 else 1)
            assert_recounted(run, sales[day.between(number - 4, number)])


def test_classes_and_predictions_have_their_values_too(sales, tmp_path):
    labels = pd.DataFrame({"shop": range(10), "label": ["early", "late"] * 5})
    options = {key: value for key, value in DAILY.items() if key != "k"}
    trained = run_job("train", sales, labels=labels, value="paid", out=tmp_path / "model", **options)
    known = sales[sales.shop < 10]
    assert trained.groups.value.tolist() == (known.groupby(known.shop % 2).cents.sum() / 100).tolist()
    assert trained.summary["value"]["total"] == pytest.approx(sales.cents.sum() / 100, abs=1e-6)
    assert "value" not in run_job("predict", sales[["shop", "ts"]], model=tmp_path / "model").assignments
    run = run_job("predict", sales, model=tmp_path / "model", value="paid", exact=True)
    assert run.groups.value.tolist() == (sales.groupby(sales.shop % 2).cents.sum() / 100).tolist()


@pytest.mark.parametrize("name", ["value", "enough_events", "description", "name"])
def test_an_id_that_is_named_like_a_column_gives_way(cli, sales, name):
    write("events.parquet", sales.rename(columns={"shop": name}))
    line = f"nightly events.parquet --id {name} --time ts --by shape -k 2 --last 14d --as-of 2025-02-03 --out out"
    for flags in ("", "--value paid"):
        cli(f"{line} {flags}")
        is_taken = name == "enough_events" or (name == "value" and flags)
        assert load_run("out").assignments[f"{name}_id" if is_taken else name].tolist() == list(range(12))
    run = load_run("out")
    assert run.assignments["value"].sum() == pytest.approx(run.groups.value.sum())
    assert table(run.folder, "groups").equals(run.groups)


def test_inspect_points_out_the_amounts(cli, sales):
    sales[["shop", "ts", "luck"]].assign(net_sales=sales.paid, discount_amount=0.5).to_csv("sales.csv", index=False)
    assert "add --value net_sales." in cli("inspect sales.csv").out


def total_of(cli, *files, flags="", code=0):
    for number, amounts in enumerate(files):
        pd.DataFrame({"shop": "a", "ts": range(len(amounts)), "paid": amounts}).to_csv(f"{number}.csv", index=False)
    names = " ".join(f"{number}.csv" for number in range(len(files)))
    said = cli(f"cluster {names} --id shop --time ts -k 1 --value paid --overwrite --out run {flags}", code=code).err
    return None if code else summary("run")["value"]["total"], said


@pytest.mark.parametrize("cut", [1, 2, 3])
def test_thousands_are_read_alike_however_the_rows_are_cut(cli, cut):
    amounts = ["1,045", "12,000", "2,000.50", "500"]
    total, said = total_of(cli, amounts[:cut], amounts[cut:])
    assert total == 15_545.5 and "two ways" not in said

    amounts = ["1.045", "12.000 €", "2.000,50", "1,250"]
    assert "Give --decimal comma" in total_of(cli, amounts[:cut], amounts[cut:], code=2)[1]
    assert total_of(cli, amounts[:cut], amounts[cut:], flags="--decimal comma")[0] == 15_046.75


def test_the_decimal_mark_is_not_guessed(cli):
    assert "'1,045' can be read two ways" in total_of(cli, ["1,045", "588"], code=2)[1]
    assert total_of(cli, ["1,045", "588"], flags="--decimal point")[0] == 1633
