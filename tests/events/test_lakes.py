"""Delta and Iceberg tables, written by their own libraries."""

import json
import shutil
import struct
import sys
import zlib
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyiceberg.types import StringType

from nhpp_dask import InputError
from tests.helpers import assert_same, events_by_id, left_out, reduced, summary, write
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def day(number):
    rows = day_of_events(number, {**stores(0, 1, each=3), "a/b %20": 1})
    return pa.table(
        {"store": rows.store.tolist(), "ts": pa.array(rows.ts, pa.timestamp("us")), "date": rows.ts.dt.date}
    )


class Delta:
    def __init__(self, folder, **configuration):
        self.path, self.options = (
            str(folder / "table"),
            {"partition_by": ["date", "store"], "configuration": configuration},
        )

    def append(self, rows):
        write_deltalake(self.path, rows, mode="append", **self.options)

    def overwrite(self, rows):
        write_deltalake(self.path, rows, mode="overwrite")

    def delete(self, condition):
        DeltaTable(self.path).delete(condition)

    def compact(self):
        DeltaTable(self.path).optimize.compact()
        DeltaTable(self.path).create_checkpoint()

    def current(self):
        return pa.table(DeltaTable(self.path).scan()), DeltaTable(self.path).version()


class Iceberg:
    def __init__(self, folder):
        catalog = SqlCatalog("test", uri=f"sqlite:///{folder}/catalog.db", warehouse=f"file://{folder}")
        catalog.create_namespace("sales")
        self.table, self.path = catalog.create_table("sales.table", day(0).schema), str(folder / "sales" / "table")
        with self.table.update_spec() as spec:
            spec.add_identity("date")
        self.append, self.overwrite, self.delete = self.table.append, self.table.overwrite, self.table.delete

    def compact(self):
        self.table.overwrite(self.table.scan().to_arrow())

    def current(self):
        return self.table.scan().to_arrow(), self.table.current_snapshot().snapshot_id


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_the_current_rows_are_read_after_every_kind_of_change(cli, tmp_path, kind):
    table = kind(tmp_path)
    for change in (
        lambda: table.append(day(0)),
        lambda: table.append(pa.concat_tables([day(0), day(1)])),
        lambda: table.delete("ts > '2025-01-07T12:00:00'"),
        lambda: table.delete("store = 'k0-1'"),
        table.compact,
        lambda: table.overwrite(day(3)),
    ):
        change()
        rows, snapshot = table.current()
        assert_same(reduced(table.path), reduced(rows))
    cli(f"cluster {table.path} --id store --time ts -k 1 --no-report --out run")
    assert [(found["format"], found["snapshot"]) for found in summary("run")["snapshots"]] == [
        (kind.__name__.lower(), snapshot)
    ]
    shutil.move(table.path, "moved")
    assert_same(reduced("moved"), reduced(rows))


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_night_reads_only_the_tables_new_files(cli, tmp_path, kind):
    table = kind(tmp_path)
    table.append(pa.concat_tables(map(day, range(12))))
    cli(f"nightly {table.path} {NIGHTLY} -k 2 --as-of {date(12)} --out out")
    table.append(day(12))
    table.delete("store = 'k0-1' and ts > '2025-01-17T00:00:00'")
    cli(f"nightly {table.path} {NIGHTLY} -k 2 --as-of {date(13)} --out out")
    found, rows = summary(published()), table.current()[0].to_pandas()
    assert found["nightly"]["state"]["files_read"] == (6 if kind is Delta else 2)
    assert found["rows_used"] == (rows.date >= date(6)).sum()


def test_iceberg_follows_renamed_dropped_and_added_columns(tmp_path):
    table = Iceberg(tmp_path)
    table.append(day(0))
    first = table.table.metadata_location
    with table.table.update_schema() as schema:
        schema.rename_column("store", "shop")
    with table.table.update_schema() as schema:
        schema.add_column("store", StringType())
    table.append(day(1).rename_columns(["shop", "ts", "date"]).append_column("store", [["new"] * len(day(1))]))
    assert events_by_id(reduced(table.path, id="shop")) == events_by_id(reduced(pa.concat_tables([day(0), day(1)])))
    data = reduced(table.path)
    assert (events_by_id(data), left_out(data)) == ({"new": len(day(1))}, {"no_id": len(day(0))})
    assert_same(reduced(first), reduced(day(0)))


def test_delta_follows_a_renamed_column(tmp_path):
    table = Delta(tmp_path, **{"delta.columnMapping.mode": "name"})
    table.append(day(0))
    log = Path(table.path, "_delta_log")
    (said,) = [line for line in (log / f"{0:020d}.json").read_text().splitlines() if '"metaData"' in line]
    (log / f"{1:020d}.json").write_text(said.replace('\\"name\\":\\"ts\\"', '\\"name\\":\\"at\\"'))
    assert_same(reduced(table.path, time="at"), reduced(day(0)))


def test_delta_applies_a_deletion_vector(tmp_path):
    write_deltalake(tmp_path, day(0), configuration={"delta.enableDeletionVectors": "true"})
    log, gone = tmp_path / "_delta_log", [0, 5, 6]
    (add,) = [json.loads(line)["add"] for line in (log / f"{0:020d}.json").read_text().splitlines() if '"add"' in line]
    bitmap = struct.pack("<IQIIIHHI3H", 1681511377, 1, 0, 12346, 1, 0, len(gone) - 1, 16, *gone)
    vector = tmp_path / "deletion_vector_00000000-0000-0000-0000-000000000000.bin"
    vector.write_bytes(struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    said = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap), "cardinality": 3}
    actions = {"remove": {"path": add["path"], "dataChange": True}}, {"add": {**add, "deletionVector": said}}
    (log / f"{1:020d}.json").write_text("\n".join(map(json.dumps, actions)))
    assert_same(reduced(tmp_path), reduced(day(0).to_pandas().drop(gone)))


def add_deletes(table, path, content=DataFileContent.POSITION_DELETES, form=FileFormat.PARQUET):
    """For the partition of day 0."""
    facts = {"file_format": form, "record_count": 1, "file_size_in_bytes": 1, "partition": Record(20094)}
    deletes = DataFile.from_args(content=content, file_path=str(path), **facts)
    deletes.spec_id = table.table.spec().spec_id
    with table.table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(deletes)


def puffin(data_file, rows):
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    blob = struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    said = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1, "offset": 4}
    said |= {"length": len(blob), "properties": {"referenced-data-file": data_file}}
    footer = json.dumps({"blobs": [said]}).encode()
    return b"PFA1" + blob + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"


def test_iceberg_applies_position_deletes_and_deletion_vectors_night_by_night(cli, tmp_path):
    table = Iceberg(tmp_path)
    table.append(day(0))
    (file,) = [task.file.file_path for task in table.table.scan().plan_files()]
    add_deletes(table, write(tmp_path / "a.parquet", file_path=[file, "gone", file], pos=[0, 1, 5]))
    assert_same(reduced(table.path), reduced(day(0).to_pandas().drop([0, 5])))
    cli(f"nightly {table.path} {NIGHTLY} -k 1 --as-of {date(1)} --out out")
    Path(tmp_path, "b.puffin").write_bytes(puffin(file, [0, 5, 6]))
    add_deletes(table, tmp_path / "b.puffin", form=FileFormat.PUFFIN)
    table.append(day(1))
    rows = pd.concat([day(0).to_pandas().drop([0, 5, 6]), day(1).to_pandas()])
    assert_same(reduced(table.path), reduced(rows))
    cli(f"nightly {table.path} {NIGHTLY} -k 1 --as-of {date(2)} --out out")
    assert summary(published())["rows_used"] == len(rows)


def test_iceberg_refuses_equality_deletes_unless_they_touch_no_live_file(tmp_path):
    table = Iceberg(tmp_path)
    table.append(day(1))
    add_deletes(table, "a.parquet", DataFileContent.EQUALITY_DELETES)
    table.append(day(0))
    assert_same(reduced(table.path), reduced(pa.concat_tables([day(0), day(1)])))
    add_deletes(table, "b.parquet", DataFileContent.EQUALITY_DELETES)
    with pytest.raises(InputError, match=r"equality deletes.*rewrite-all"):
        reduced(table.path)


def test_iceberg_fills_in_a_columns_default_for_older_files(tmp_path):
    table = Iceberg(tmp_path)
    table.append(day(0))
    with table.table.update_schema() as schema:
        schema.add_column("kind", StringType())
    table.append(day(1).append_column("kind", [["new"] * len(day(1))]))
    path = Path(table.table.metadata_location.removeprefix("file://"))
    path.write_text(path.read_text().replace('"name":"kind"', '"name":"kind","initial-default":"old"'))
    assert events_by_id(reduced(table.path, id="kind")) == {"old": len(day(0)), "new": len(day(1))}


def test_iceberg_by_its_name_is_the_catalogs_version(cli, tmp_path, monkeypatch):
    table, name = Iceberg(tmp_path), "iceberg://test/sales.table"
    with pytest.raises(InputError, match="has no catalog 'test'"):
        reduced(name)
    monkeypatch.setenv("PYICEBERG_CATALOG__TEST__URI", f"sqlite:///{tmp_path}/catalog.db")
    table.append(day(0))
    with table.table.transaction() as transaction:
        transaction.set_properties({"write.metadata.path": f"file://{tmp_path}/elsewhere"})
    table.append(day(1))
    assert_same(reduced(name), reduced(table.current()[0]))
    assert f"cluster {name} --id store --time ts" in cli(f"inspect {name}").out
    with pytest.raises(InputError, match=r"newer than its metadata.*Ask the catalog"):
        reduced(table.path)
    with pytest.raises(InputError, match=r"has no table 'sales\.other'"):
        reduced("iceberg://test/sales.other")


@pytest.mark.parametrize("cause", ["version-hint", "different tables", "registered again"])
def test_an_iceberg_folder_whose_version_is_in_doubt_is_refused(tmp_path, cause):
    table = Iceberg(tmp_path)
    table.append(day(0))
    early = Path(table.table.metadata_location.removeprefix("file://"))
    table.append(day(1))
    table.append(day(2))
    assert not reduced(table.path).account.warnings
    if cause == "version-hint":
        early.with_name("version-hint.text").write_text(early.name.removesuffix(".metadata.json"))
    elif cause == "different tables":
        next(early.parent.glob("00000-*")).unlink()
        table.table.catalog.drop_table("sales.table")
        table.table.catalog.create_table("sales.table", day(0).schema).append(day(3))
    else:
        table.table.catalog.drop_table("sales.table")
        table.table.catalog.register_table("sales.table", str(early)).append(day(3))
    with pytest.raises(InputError, match=f"{cause}.*Ask the catalog"):
        reduced(table.path)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_window_skips_files_by_the_tables_own_statistics(tmp_path, kind):
    table, days = (
        kind(tmp_path),
        [day(number).set_column(2, "date", day(0)["date"].take([0] * len(day(number)))) for number in range(6)],
    )
    if kind is Delta:
        table.options = {"configuration": {"delta.columnMapping.mode": "name"}}
    for rows in days:
        table.append(rows)
    window = {"start": date(2), "end": date(4)}
    data = reduced(table.path, **window)
    assert (data.account.tally.files, data.account.tally.files_skipped) == (2, 4)
    assert_same(data, reduced(pa.concat_tables(days), **window))
    assert reduced(table.path, no_pruning=True, **window).account.tally.files == 6


def test_a_doubtful_metadata_file_a_part_and_a_missing_library_are_refused(tmp_path, monkeypatch):
    iceberg, delta = Iceberg(tmp_path), Delta(tmp_path)
    iceberg.append(day(0))
    current = Path(iceberg.table.metadata_location.removeprefix("file://"))
    shutil.copy(current, current.with_name(current.name[:6] + "rival.metadata.json"))
    with pytest.raises(InputError, match="Ask the catalog"):
        reduced(iceberg.path)
    delta.append(day(0))
    with pytest.raises(InputError, match="Give the table's own folder"):
        reduced(f"{delta.path}/date={pd.Timestamp(date(0)).date()}")
    monkeypatch.setitem(sys.modules, "nhpp_dask.events.files.delta", None)
    with pytest.raises(InputError, match=r"pip install '.\[delta\]'"):
        reduced(delta.path)
