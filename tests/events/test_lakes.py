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


def test_iceberg_with_row_level_deletes_is_refused(tmp_path):
    table = Iceberg(tmp_path)
    table.append(day(0))
    path = write(tmp_path / "deletes.parquet", file_path=["x"], pos=[0])
    facts = {"file_format": FileFormat.PARQUET, "record_count": 1, "file_size_in_bytes": 1, "partition": Record(20094)}
    deletes = DataFile.from_args(content=DataFileContent.POSITION_DELETES, file_path=str(path), **facts)
    deletes.spec_id = table.table.spec().spec_id
    with table.table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(deletes)
    with pytest.raises(InputError, match="has row-level deletes"):
        reduced(table.path)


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
