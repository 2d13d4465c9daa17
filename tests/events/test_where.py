import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pyarrow.csv
import pytest

from nhpp_dask import InputError
from tests.helpers import DAILY, left_out, reduced, summary, table, write
from tests.nightly.nights import NIGHTLY, date, published, stores, write_days

TABLE = pa.table(
    {
        "store": ["a", "b", "c", "d"],
        "ts": [dt.datetime(2024, 1, day, 6 * day - 3) for day in (1, 2, 3, 4)],
        "sale kind": ["sale", "refund", None, "St Ives, it's"],
        "amount": pa.array([Decimal("1.50"), Decimal("-2"), Decimal("10"), None], pa.decimal128(5, 2)),
        "weight": pa.array([0.1, 0.2, 0.3, None], pa.float32()),
        "till": ["007", "7", "70", "7"],
        "test": [False, True, False, None],
        "day": [20240101, 20240102, 20240103, None],
    }
)


@pytest.fixture(scope="module", params=["parquet", "csv", "json"])
def events(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "events"
    if request.param == "csv":
        pyarrow.csv.write_csv(TABLE, path)
    elif request.param == "json":
        TABLE.to_pandas().to_json(path, orient="records", lines=True, date_format="iso", double_precision=3)
    return write(path, TABLE) if request.param == "parquet" else path


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("sale kind = sale", "a"),
        ("sale_kind != refund", "acd"),
        ("\"sale kind\" IN (sale, 'St Ives, it''s')", "ad"),
        ("sale_kind not in refund,null", "ad"),
        ("sale_kind = ''", "c"),
        ("sale_kind >= s", "a"),
        ("amount>0", "ac"),
        ("amount < 9", "ab"),
        ("amount == 1.5", "a"),
        ("amount in [10.0, -2]", "bc"),
        ("weight <= 0.2", "ab"),
        ("till = 7", "bd"),
        ("till = 007", "a"),
        ("test <> True", "acd"),
        ("test = 0", "ac"),
        ("ts >= 2024-01-03", "cd"),
        ("ts < 09:01", "ab"),
        ("day > 2024-01-01", "bc"),
        (["amount > 0", "till != 70"], "a"),
        ("store != __import__('os')", "abcd"),
    ],
)
def test_every_format_selects_the_same_rows(events, where, kept):
    data = reduced(events, where=where)
    assert ("".join(data.ids.store), left_out(data).get("where", 0)) == (kept, 4 - len(kept))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("amount", "write a column"),
        ("amount > 0 and till = 7", "repeat --where"),
        ("amount => 0", "one condition"),
        ("store = 'a", "close the quote"),
        ("store in ('a, b)", "close every quote"),
        ("price > 0", "no column 'price'"),
        ("store > 0", "row 1: the value 'a' cannot be compared"),
        ("amount > ten", "cannot be compared"),
        ("store = z", "none of the 4 rows"),
    ],
)
def test_mistakes_are_named(where, message):
    with pytest.raises(InputError, match=message):
        reduced(TABLE, where=where)


def test_a_condition_that_does_nothing_is_pointed_out():
    assert "left no row out" in reduced(TABLE, where="sale_kind != exchange").account.warnings[0]


def test_rows_that_are_left_out_need_not_be_readable(tmp_path):
    write(tmp_path / "kind=test" / "a.parquet", store=["a"], ts=["never"])
    write(tmp_path / "kind=live" / "a.parquet", store=["a"], ts=["2024-01-01 10:00"])
    assert left_out(reduced(tmp_path, where="kind = live")) == {"where": 1}


def test_the_model_and_the_nightly_state_remember_it(cli):
    write_days("events", range(9), stores(0, 1))
    cli(f"cluster events {DAILY} -k 2 --out run --where", "store != k0-0")
    cli("predict events --model run --no-report --out same")
    cli("predict events --model run --no-report --out all --where", "")
    assert [summary(name)["observations"] for name in ("run", "same", "all")] == [15, 15, 16]
    reasons = []
    for day, store in ((7, "k0-0"), (8, "k0-0"), (9, "k0-1")):
        cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(day)} --out out --where", f"store != {store}")
        found = summary(published())
        reasons.append(found["nightly"]["state"]["rebuilt_because"])
        assert found["rows_read"] == found["rows_used"] + sum(found["rows_left_out"].values())
        assert store not in table(published()).store.tolist()
    assert reasons[1:] == [None, "settings have changed: where"]
