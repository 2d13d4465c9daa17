"""Text as databases and streams write it."""

import gzip
import json

import pandas as pd
import pytest

from nhpp_dask import InputError, run_job
from tests.helpers import assert_same, events_by_id, left_out, reduced

ROWS = [("7", "2024-01-08 09:00:00"), ("7", "2024-01-08 10:00:00"), ("12", "2024-01-08 11:00:00")]
CLEAN = reduced(pd.DataFrame(ROWS, columns=["store", "ts"]).astype({"store": int}))


def lines(spelling):
    return "".join(spelling.format(*row) + "\n" for row in ROWS)


@pytest.fixture
def read(tmp_path):
    def run(text, name="a.txt", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return reduced(tmp_path / name, **options)

    return run


EXPORTS = {
    "sqlcmd": f"store,ts\n-----,--\n{lines('{},{}')}\n(3 rows affected)\n\nCompletion time: 2024-01-09T10:00:00\n",
    "psql": f" store |         ts\n-------+---------------------\n{lines(' {:>5} | {}')}(3 rows)\n\n",
    "mysql": f"+-------+----+\n| store | ts |\n+-------+----+\n{lines('| {} | {} |')}+-------+----+\n3 rows in set "
    "(0.0 sec)\n",
    "markdown": f"| store | ts |\n|:------|---:|\n{lines('| {} | {} |')}",
    "sqlplus": "".join(f"\nSTORE;TS\n=====;==\n{store};{ts}\n" for store, ts in ROWS) + "\n3 rows selected.\n",
    "windows paths": "store,path,ts,folder\n" + lines("{},C:\\tills\\,{},D:\\"),
    "escaped delimiters": "note,store,ts,more\n" + lines("a\\, b,{},{},"),
    "escaped quotes": "note,store,ts\n" + lines('"5\\" nails, \\"large\\"",{},{}'),
    "escaped line ends": "store|note|ts\n" + lines("{}|one\\\ntwo|{}"),
}


@pytest.mark.parametrize("piece", [2**23, 40])
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_clean_result(read, monkeypatch, name, piece):
    monkeypatch.setattr("nhpp_dask.events.files.text_files.PIECE_BYTES", piece)
    data = read(EXPORTS[name])
    assert_same(data, CLEAN)
    assert (data.account.tally.rows, data.account.warnings) == (3, [])


def test_an_escape_is_not_part_of_an_id_and_a_null_stays_one(read):
    data = read("store,ts\nMall\\, unit 1,2024-01-08 09:00\n\\N,2024-01-08 09:00\n")
    assert (events_by_id(data), left_out(data)) == ({"Mall, unit 1": 1}, {"no_id": 1})


def test_a_row_count_that_is_not_met_is_pointed_out(read):
    data = read("ts\n" + lines("{1}") + "(1,003 rows)\n", id=[], per="day")
    assert "says that it has 1,003 rows, and has 3" in data.account.warnings[0]


@pytest.mark.parametrize("spelling", ["{},{}", "{}\x01{}\x01a,b", "{}|{}|1,5|x", '"{}";"{}"', "{},{},a\\,b"])
def test_no_header(read, spelling):
    assert_same(read(lines(spelling), no_header=True, id="1", time="2"), CLEAN)


def test_a_missing_header_is_noticed(read):
    with pytest.raises(InputError, match="--no-header"):
        read(lines("{},{}"))
    assert "--no-header" in read(lines("{},{}"), id="7", time=ROWS[0][1]).account.warnings[0]


@pytest.mark.parametrize(("labels", "column"), [("7,a\n12,b\n", "2"), ("1,label\n7,a\n12,b\n", "label")])
def test_labels_for_events_with_no_header(tmp_path, labels, column):
    (tmp_path / "a.csv").write_text(lines("{},{}"))
    (tmp_path / "labels.csv").write_text(labels)
    job = {"no_header": True, "id": "1", "time": "2", "period": "day", "label_column": column}
    run = run_job("train", tmp_path / "a.csv", labels=tmp_path / "labels.csv", **job)
    assert run.assignments.true_label.tolist() == ["a", "b"]


@pytest.mark.parametrize("quote", ["", '"'])
def test_the_limit_on_a_row_is_exact(read, monkeypatch, quote):
    monkeypatch.setattr("nhpp_dask.events.files.text_files.PIECE_BYTES", 2**17)
    monkeypatch.setattr("nhpp_dask.events.files.layout.HEAD_BYTES", 2**16)
    monkeypatch.setattr("nhpp_dask.events.files.text_files.MAX_RECORD", 10**6)

    def text(size):
        row = f"7,{ROWS[0][1]},{quote}".ljust(size - len(quote), "x") + quote
        return f"store,ts,note\n{row}\n" + lines("{},{},y") * 9999

    assert read(text(10**6)).events.sum() == 29_998
    with pytest.raises(InputError, match="a row of over 1 MB"):
        read(text(10**6 + 1))


JSON = {
    "plain": lines('{{"store": {}, "ts": "{}"}}'),
    "nested": lines('{{"store": "{}", "more": [1], "ts": "{}", "x": {{"y": null}}}}\n'),
    "drifting types": "\n".join(
        json.dumps({"ts": ts, "store": s}) for s, (_, ts) in zip([7.0, "7", 12], ROWS, strict=True)
    ),
    "run together": lines('{{"store": {}, "ts": "{}"}}').replace("\n", ""),
    "compressed": gzip.compress(lines('{{"Store": {}, "TS": "{}"}}').encode("utf-8-sig")),
}


@pytest.mark.parametrize("name", JSON)
def test_json_lines_give_the_clean_result(read, name):
    assert_same(read(JSON[name]), CLEAN)


def test_inner_fields_offsets_and_absent_fields(read):
    records = [{"at": "2024-01-08T09:00:00-05:00"}] * 300 + [
        {"till": {"store": "007"}, "at": "2024-01-08T09:00:00-05:00"}
    ]
    data = read("\n".join(map(json.dumps, records)), id="till.store", time="at")
    assert (events_by_id(data), left_out(data)) == ({"007": 1}, {"no_id": 300})
    assert pd.Timestamp(data.account.tally.low, unit="us").hour == 9


def test_broken_json_is_named_or_counted(read):
    text = JSON["plain"] + '{"store": 7, "ts": "2024-'
    with pytest.raises(InputError, match="line 4 is not a JSON object"):
        read(text)
    assert left_out(read(text, bad_rows="skip")) == {"unreadable": 1}
    for indent in (None, 1):
        with pytest.raises(InputError, match="not with an object on each line"):
            read(json.dumps([{"store": 7, "ts": ROWS[0][1]}], indent=indent))


def test_in_a_folder_json_is_read_if_it_holds_the_events(tmp_path):
    (tmp_path / "part-0.json").write_text(JSON["plain"])
    (tmp_path / "schema.json").write_text(json.dumps({"fields": ["store", "ts"]}, indent=2))
    data = reduced(tmp_path)
    assert_same(data, CLEAN)
    assert (data.account.tally.files, "schema.json" in data.account.warnings[0]) == (1, True)
