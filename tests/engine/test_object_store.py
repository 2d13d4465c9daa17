import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import boto3
import fsspec
import pandas as pd
import pyarrow as pa
import pytest
import s3fs
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer
from pyiceberg.catalog.sql import SqlCatalog

from nhpp_dask import load_model, storage
from nhpp_dask.errors import Locked
from nhpp_dask.nightly import lock
from nhpp_dask.runs import formats
from nhpp_dask.runs.tables import parquet_bytes
from tests.events.test_lakes import day as lake_day
from tests.helpers import DAILY, assert_same, assert_same_run, command, events_by_id, free_port, reduced, table
from tests.nightly.nights import NIGHTLY, date, stores, write_days


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        s3fs.S3FileSystem.clear_instance_cache()
        client = boto3.client("s3")
        client.create_bucket(Bucket="data")
        yield client
    server.stop()


def test_a_listing_of_several_pages(s3, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "100")
    content = parquet_bytes(pa.table({"ts": pd.to_datetime(["2024-01-01 09:00"])}))

    def put(number):  # most are empty, which keeps the test short; the last on the second page is not
        s3.put_object(Bucket="data", Key=f"paged/store={number:04d}/part", Body=content if number % 50 == 0 else b"")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(put, range(151)))
    for marker in ("_SUCCESS", "store=0001/", "store=0002_$folder$"):
        s3.put_object(Bucket="data", Key=f"paged/{marker}", Body=b"")
    data = reduced("s3://data/paged")
    assert events_by_id(data) == {f"{number:04d}": 1 for number in range(0, 151, 50)}
    assert (data.account.tally.files, data.account.tally.empty_files) == (151, 147)
    assert s3.list_objects_v2(Bucket="data", Prefix="paged/")["IsTruncated"]


def test_a_large_upload_that_fails_part_way_leaves_the_old_content(s3, monkeypatch):
    async def refusing(self, method, *arguments, **options):
        if options.get("PartNumber") == 2:
            raise PermissionError
        return await call(self, method, *arguments, **options)

    def write():
        with storage.writing("s3://data/large") as file:
            file.write(bytes(101 * 2**20))

    call = s3fs.S3FileSystem._call_s3
    s3.put_object(Bucket="data", Key="large", Body=b"old")
    with monkeypatch.context() as patch, pytest.raises(PermissionError):
        patch.setattr(s3fs.S3FileSystem, "_call_s3", refusing)
        write()
    assert storage.read_bytes("s3://data/large") == b"old"
    write()
    assert storage.read_bytes("s3://data/large") == bytes(101 * 2**20)


def test_workers_read_and_the_driver_writes_with_no_credentials_shown(s3, cli, retail):
    for path in [*(retail / "events").iterdir(), retail / "labels.csv"]:
        s3.upload_file(str(path), "data", f"retail/{path.relative_to(retail)}")
    cli(f"cluster {retail}/events {DAILY} -k 3 --out expected")
    line = (
        "cluster s3://data/retail/events/*.parquet --id store --time ts --period day --by shape -k 3 --out "
        "s3://data/run"
    )
    result = command(line, "--labels", "s3://data/retail/labels.csv", "--workers", 1)
    s3fs.S3FileSystem().get("data/run", "run", recursive=True)
    assert_same_run("run", "expected")
    written = b"".join(storage.read_bytes(f"run/{name}") for name in os.listdir("run")) + result.stderr.encode()
    assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in written
    assert "--overwrite" in cli(line, code=2).err
    cli(line, "--overwrite", "--no-report")
    assert "report.html" not in storage.children("s3://data/run")
    assert "does not exist" in cli(f"cluster s3://data/absent {DAILY} -k 1 --out other", code=2).err


def test_nightly_publishes_to_a_bucket(s3, cli):
    write_days("events", range(8), stores(0, 1, 4))
    s3fs.S3FileSystem().put("events", "data/daily", recursive=True)
    for day in (7, 8):
        cli(f"nightly s3://data/daily {NIGHTLY} -k 3 --as-of {date(day)} --keep 1 --out s3://data/nightly")
    assert json.loads(storage.read_bytes("s3://data/nightly/latest.json")) == {"run": f"runs/{date(8)}"}
    assert storage.children("s3://data/nightly/runs") == [str(date(8))]
    assert (
        formats.load("summary", f"s3://data/nightly/runs/{date(8)}/summary.json")["nightly"]["state"]["files_read"] == 1
    )
    cli("predict events --model s3://data/nightly --no-report --out predicted")
    assert table("predicted").cluster.nunique() == load_model("s3://data/nightly").n_components_ == 3


def test_a_lease_excludes_others_until_its_owner_is_gone(s3):
    out = "s3://data/locked"

    def left_by(name, machine, pid, until):
        storage.write_bytes(
            f"{out}/.leases/{name:010d}", formats.encode("lock", {"machine": machine, "pid": pid, "until": until})
        )

    with lock.hold(out) as confirm:
        with pytest.raises(Locked), lock.hold(out):
            pass
        confirm()
        left_by(5, "elsewhere", 1, time.time() + 100)
        with pytest.raises(Locked):
            confirm()
    with pytest.raises(Locked), lock.hold(out):
        pass
    for name, crashed in ((6, ("elsewhere", 1, time.time() - 1)), (8, (lock._machine(), 2**22 + 1, time.time() + 100))):
        left_by(name, *crashed)
        with lock.hold(out):
            assert storage.children(f"{out}/.leases") == [f"{name + 1:010d}"]


def test_delta_and_iceberg_tables_are_read_with_fsspecs_settings_alone(s3, tmp_path, monkeypatch):
    endpoint, rows = os.environ["AWS_ENDPOINT_URL"], [lake_day(0), lake_day(9)]
    settings = {"uri": f"sqlite:///{tmp_path}/catalog.db", "warehouse": "s3://data/lake", "s3.endpoint": endpoint}
    catalog = SqlCatalog("lake", **settings, **{"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"})
    catalog.create_namespace("sales")
    iceberg = catalog.create_table("sales.table", rows[0].schema)
    for some in rows:
        iceberg.append(some)
        write_deltalake("s3://data/delta", some, mode="append", storage_options={"allow_http": "true"})
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", settings["uri"])
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    for location in ("s3://data/delta", iceberg.location(), "iceberg://lake/sales.table"):
        data = reduced(location, start=date(9))
        assert_same(data, reduced(rows[1]))
        assert (data.account.tally.files_skipped, data.account.warnings) == (1, [])
