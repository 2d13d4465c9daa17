"""The same events, in every form that people keep them, give the same reduction."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path
from urllib.parse import quote

import dask.dataframe as dd
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.helpers import assert_same, reduced, write

IDS = ["7", "007", "12", "a b", "Zürich", "x=1/2%20", 'say "hi", ok', "NA"]
SETTLED = dt.datetime(2024, 2, 25, 13, 5, 9)  # a date that shows whether the day or the month comes first
moments = st.datetimes(dt.datetime(2024, 2, 1), dt.datetime(2024, 4, 30)).map(
    lambda t: t.replace(microsecond=0, fold=0)
)
rows = st.lists(st.tuples(st.sampled_from(IDS), moments), max_size=25)


def frame_of(pairs):
    return pd.DataFrame([*pairs, ("7", SETTLED)], columns=["store", "ts"]).astype({"ts": "datetime64[us]"})


def as_parquet(convert=lambda ts: ts, ids=lambda store: store, options=None, **reading):
    def form(frame, folder):
        table = pa.Table.from_pandas(frame)
        store, ts = (table[name].combine_chunks() for name in ("store", "ts"))
        return write(folder / "part-00000", options=options, store=ids(store), ts=convert(ts)), reading

    return form


def as_text(spelling="%Y-%m-%d %H:%M:%S", encoding="utf-8", above="", header=("store", "ts"), pack=bytes, **dialect):
    def form(frame, folder):
        text = io.StringIO(above, newline="")
        text.seek(len(above))
        csv.writer(text, **dialect).writerows([header, *zip(frame.store, frame.ts.dt.strftime(spelling), strict=True)])
        (folder / "events.csv").write_bytes(pack(text.getvalue().encode(encoding)))
        return folder, {} if "utf-8" in encoding else {"encoding": encoding}

    return form


def zipped(content):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr("events.csv", content)
    return sink.getvalue()


def hive(frame, folder):
    for store, part in frame.groupby("store"):
        write(folder / f"store={quote(store, safe='')}" / "part-0.parquet", ts=part.ts)
    (folder / "_SUCCESS").touch()
    (folder / ".part-0.parquet.crc").write_bytes(b"\0\1")
    write(folder / "_temporary" / "0" / "part-1.parquet", frame)
    return folder, {}


def drifting(frame, folder):
    for number, (store, ts) in enumerate(frame.itertuples(index=False)):
        spellings = [store, int(store), float(store), f"{store}.0"] if store in ("7", "12") else [store] * 4
        write(
            folder / f"{number}.parquet",
            store=[spellings[number % 4]],
            ts=pa.array([ts], pa.timestamp(["ms", "ns"][number % 2])),
        )
    write(folder / "no-rows.parquet", other=pa.array([], pa.int8()))
    (folder / "no-bytes.parquet").touch()
    return folder, {}


def by_duckdb(frame, folder):
    duckdb.from_arrow(pa.table(frame)).write_parquet(str(folder / "out"), partition_by=["store"])
    return folder, {}


def by_polars(frame, folder):
    pl.from_pandas(frame).with_columns(pl.col("store").cast(pl.Categorical)).write_parquet(folder / "a.parquet")
    return folder / "*.parquet", {}


def by_pandas(frame, folder):
    frame.assign(date=frame.ts.dt.date).set_index("ts").to_parquet(folder, partition_cols=["date"])
    return folder, {}


def two_columns(frame, folder):
    half = len(frame) // 2
    parts = frame.assign(day=frame.ts.dt.date, clock=frame.ts.dt.time).drop(columns="ts")
    write(folder / "a.parquet", parts[:half])
    parts[half:].to_csv(folder / "b.csv", index=False)
    return folder, {"time": ["day", "clock"]}


def workbook(frame, folder):
    frame.to_excel(folder / "events.xlsx", index=False, startrow=2)
    return folder, {}


def counted(frame, folder):
    return frame.groupby(["store", "ts"]).size().reset_index(name="n"), {"count": "n"}


def line_items(frame, folder):
    baskets = frame.assign(basket=range(len(frame)))
    write(folder / "a.parquet", baskets.assign(ts=baskets.ts + pd.Timedelta("1s")))
    pd.concat([baskets, baskets]).to_csv(folder / "b.csv", index=False)
    return folder, {"event_id": "basket"}


FORMS = {
    "milliseconds": as_parquet(lambda ts: ts.cast(pa.timestamp("ms"))),
    "int96": as_parquet(options={"use_deprecated_int96_timestamps": True}),
    "zoned": as_parquet(lambda ts: ts.cast(pa.timestamp("ns", "UTC"))),
    "text timestamps": as_parquet(lambda ts: ts.cast(pa.string())),
    "epoch seconds": as_parquet(lambda ts: ts.cast(pa.timestamp("s")).cast(pa.int64()), time_unit="s"),
    "epoch floats": as_parquet(
        lambda ts: ts.cast(pa.timestamp("ms")).cast(pa.int64()).cast(pa.float64()), time_unit="ms"
    ),
    "dictionary ids": as_parquet(ids=lambda store: store.dictionary_encode(), options={"row_group_size": 3}),
    "binary ids": as_parquet(ids=lambda store: store.cast(pa.large_binary())),
    "csv": as_text(),
    "excel csv": as_text("%d.%m.%Y %H:%M:%S", "cp1252", "sep=;\r\n", delimiter=";"),
    "marked": as_text("%m/%d/%Y %I:%M:%S %p", "utf-8-sig", quoting=csv.QUOTE_ALL),
    "unicode text": as_text("%d %b %Y %H:%M:%S", "utf-16", delimiter="\t"),
    "titled": as_text(
        "%Y-%m-%dT%H:%M:%SZ", above="Sales by store, 2024\n\n", header=(" STORE", "T_s"), lineterminator="\r"
    ),
    "blank rows": as_text("%A, %B %d, %Y %H:%M:%S", lineterminator=",\n\n,\n"),
    "gzip": as_text("%Y%m%d %H:%M:%S", pack=gzip.compress),
    "bzip2": as_text("%Y/%m/%d %H:%M:%S", pack=bz2.compress),
    "xz": as_text("%Y-%m-%d %H:%M:%S.000+05:30", pack=lzma.compress),
    "zstd": as_text("%d-%b-%y %H:%M:%S", pack=lambda content: pa.compress(content, "zstd", asbytes=True)),
    "zip": as_text("%Y%m%dT%H%M%S", pack=zipped),
    "dask frame": lambda frame, _: (dd.from_pandas(frame, npartitions=3), {}),
    **{
        f.__name__: f
        for f in (hive, drifting, by_duckdb, by_polars, by_pandas, two_columns, workbook, counted, line_items)
    },
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6, suppress_health_check=[HealthCheck.too_slow])
@given(rows)
def test_every_form_gives_the_same_reduction(form, pairs):
    frame = frame_of(pairs)
    with tempfile.TemporaryDirectory() as folder:
        events, options = FORMS[form](frame, Path(folder))
        assert_same(reduced(events, **options), reduced(frame))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_text_is_streamed_whatever_falls_on_the_edge_of_a_piece(tmp_path, monkeypatch, encoding):
    frame = frame_of([(name, SETTLED + dt.timedelta(hours=n)) for n in range(40) for name in IDS])
    frame.assign(note='two\r\n"lines", ü').to_csv(
        tmp_path / "a.csv", index=False, encoding=encoding, lineterminator="\r\n"
    )
    monkeypatch.setattr("nhpp_dask.events.files.text_files.PIECE_BYTES", 101)
    assert_same(reduced(tmp_path, encoding=encoding), reduced(frame))
