"""Partition names, commit logs, manifests, and files that are hard to open."""

import contextlib
import datetime as dt
import gzip
import http.server
import json
import os
import threading
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nhpp_dask import InputError, storage
from nhpp_dask.events.files.file import File
from tests.helpers import events_by_id, reduced, summary, write
from tests.nightly.nights import published

DAYS = pd.DataFrame({"store": "a", "ts": pd.date_range("2024-01-01 12:00", periods=120)})
WINDOW = {"start": "2024-02-20", "end": "2024-03-03"}


def save(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    return rows.to_csv(path, index=False) if path.suffix == ".csv" else rows.to_parquet(path, index=False)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    "named",
    [
        lambda ts: ts.dt.strftime("date=%Y-%m-01"),
        lambda ts: ts.dt.to_period("W").dt.end_time.dt.strftime("dt=%Y-%m-%d"),
        lambda ts: ts.dt.strftime("date=%Y-01-01"),
        lambda ts: (ts + pd.Timedelta(days=30)).dt.strftime("year=%Y/month=%m/day=%d"),
        lambda ts: ts.dt.strftime("ds=2025-06-01/part=%m"),
    ],
    ids=["months", "ends of weeks", "years", "arrivals", "one export"],
)
def test_a_partitions_name_is_checked_before_it_is_skipped(tmp_path, named, ending):
    for folder, rows in DAYS.groupby(named(DAYS.ts)):
        save(tmp_path / folder / f"a.{ending}", rows)
    assert events_by_id(reduced(tmp_path, **WINDOW)) == {"a": 12}


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_earlier_partitions_are_skipped_and_a_late_row_in_a_later_one_is_found(tmp_path, ending):
    for day in range(120):
        save(tmp_path / f"dt={DAYS.ts[day].date()}" / f"a.{ending}", DAYS.iloc[[day, 55] if day == 90 else [day]])
    data = reduced(tmp_path, **WINDOW)
    assert (data.account.tally.files, data.events.sum()) == (17 if ending == "parquet" else 72, 13)
    assert reduced(tmp_path, no_pruning=True, **WINDOW).events.sum() == 13


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("spelling", ["date=%Y-%m-%d", "date=%Y-%m-01"])
def test_an_ordinary_night_opens_only_what_it_needs(cli, monkeypatch, spelling, ending):
    for day in range(100):
        save(Path("events", DAYS.ts[day].strftime(spelling), f"{day}.{ending}"), DAYS.iloc[[day]])
    night = "nightly events --id store --time ts -k 1 --last 14d --no-report --out out --as-of"
    cli(night, "2024-04-10")
    save(Path("events", DAYS.ts[100].strftime(spelling), f"100.{ending}"), DAYS.iloc[[100]])
    opened = set()
    for owner, name in ((File, "open"), (pa, "OSFile")):
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner,
            name,
            lambda file, real=real, **o: opened.add(Path(getattr(file, "path", file)).stem) or real(file, **o),
        )
    cli(night, "2024-04-11")
    assert (summary(published())["rows_used"], opened - {"0"}) == (14, {"100"})


def one_row(path, store):
    write(path, store=[store], ts=[DAYS.ts[0]])


@pytest.mark.parametrize("given", ["", "*/*.parquet", "region=n"])
def test_databricks_commits(tmp_path, given):
    folder, names = tmp_path / "region=n", {job: f"part-0-tid-{job}-x.parquet" for job in (1, 2, 3, 4)}
    for job, store in {1: "vacuumed", 2: "replaced", 3: "current", 4: "failed"}.items():
        one_row(folder / names[job], store)
    one_row(folder / "part-0-tid-3-retry.parquet", "speculative")
    for job, removed in ((2, []), (3, [names[2]])):
        (folder / f"_committed_{job}").write_text(json.dumps({"added": [names[job]], "removed": removed}))
    (folder / "_started_4").touch()
    data = reduced(tmp_path / given)
    assert events_by_id(data) == {"current": 1, "vacuumed": 1}
    assert data.account.warnings[0].startswith("3 files that their writer's commit log")


@pytest.mark.parametrize("given", ["", "*/*.parquet", "region=n"])
def test_spark_streaming_commits(tmp_path, given):
    def log(name, *stores):
        entries = [json.dumps({"path": f"s3a://old/region=n/{store}.parquet", "action": "add"}) for store in stores]
        storage.write_bytes(f"{tmp_path}/_spark_metadata/{name}", "\n".join(["v1", *entries]).encode())

    for store in ("a", "b", "expired", "orphan"):
        one_row(tmp_path / "region=n" / f"{store}.parquet", store)
    log("8", "expired")
    log("9.compact", "a")
    log("10", "b")
    assert events_by_id(reduced(tmp_path / given)) == {"a": 1, "b": 1}


@pytest.mark.parametrize("store", ["disk", "memory"])
def test_manifests(tmp_path, store):
    root = str(tmp_path) if store == "disk" else f"memory://{tmp_path.name}"
    for name in ("sales_0000_part_00", "sales_0001_part_00", "returns_0000_part_00"):
        storage.write_bytes(f"{root}/{name}", f"store|ts\n{name[:10]}|2024-01-01 10:00\n".encode())
    entries = [{"url": "s3://elsewhere/x/sales_0000_part_00"}]
    storage.write_bytes(f"{root}/sales_manifest", json.dumps({"entries": entries}).encode())
    assert list(events_by_id(reduced(root))) == ["returns_00", "sales_0000"]
    assert list(events_by_id(reduced(f"{root}/sales_manifest"))) == ["sales_0000"]
    storage.remove(f"{root}/sales_manifest")
    storage.write_bytes(f"{root}/query-1-manifest.csv", b"s3://elsewhere/x/sales_0001_part_00\n")
    assert list(events_by_id(reduced(root))) == ["sales_0001"]
    storage.write_bytes(f"{root}/query-2-manifest.csv", b"s3://elsewhere/sales_0000_part_00\ns3://elsewhere/lost\n")
    with pytest.raises(InputError, match="lists 1 files that are not there, such as lost"):
        reduced(root)


def test_a_ships_manifest_is_data(tmp_path):
    save(tmp_path / "cargo_manifest.csv", DAYS)
    assert events_by_id(reduced(tmp_path)) == {"a": 120}


@contextlib.contextmanager
def served(content, manner):
    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            body = gzip.compress(content) if manner == "compressed" else content
            headers = {"Content-Length": len(body)} | ({"Content-Encoding": "gzip"} if manner == "compressed" else {})
            if manner == "chunked":
                headers, body = {"Transfer-Encoding": "chunked"}, b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
            self.send_response(200)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("manner", ["chunked", "compressed", "no ranges"])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_file_of_unknown_size_is_read(tmp_path, name, manner):
    save(tmp_path / name, DAYS)
    with served((tmp_path / name).read_bytes(), manner) as address:
        assert events_by_id(reduced([f"{address}/{name}", tmp_path / name])) == {"a": 240}


def test_a_pipe_is_not_taken_for_an_empty_file(tmp_path):
    os.mkfifo(tmp_path / "a.csv")
    with pytest.raises(InputError, match="pipe"):
        reduced(tmp_path)


def test_whatever_arrow_reads_is_read(tmp_path):
    rows = pa.table({"store": [f"s{n % 3}" for n in range(3000)], "ts": [str(dt.datetime(2024, 1, 1, 9))] * 3000})
    for encoding in ("DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY", "PLAIN"):
        write(tmp_path / f"{encoding}.parquet", rows, {"use_dictionary": False, "column_encoding": encoding})
    write(tmp_path / "overflowing.parquet", rows, {"dictionary_pagesize_limit": 1, "data_page_version": "2.0"})
    write(tmp_path / "views.parquet", rows.cast(pa.schema({"store": pa.string_view(), "ts": pa.large_string()})))
    duckdb.sql(f"COPY rows TO '{tmp_path}/duck.parquet' (PARQUET_VERSION v2, DICTIONARY_SIZE_LIMIT 0)")
    pl.from_arrow(rows).cast({"store": pl.Categorical}).write_parquet(tmp_path / "polars.parquet")
    assert events_by_id(reduced(tmp_path)) == dict.fromkeys(["s0", "s1", "s2"], 7000)
    pq.write_table(pa.table({"till.sale": rows.to_struct_array()}), tmp_path / "inner", row_group_size=700)
    assert len(reduced(tmp_path / "inner", id="till.sale.store", time="till.sale.ts")) == 3
