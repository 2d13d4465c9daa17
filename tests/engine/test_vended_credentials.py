"""A stand-in REST catalog hands out the only keys to its table, and those keys open nothing else."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from pyiceberg.catalog.sql import SqlCatalog

from nhpp_dask import InputError, RunError
from tests.events.test_lakes import day
from tests.faulty_store import FaultyStore
from tests.helpers import DAILY, assert_same, command, reduced

KEYS = {"s3.access-key-id": "Zq-key", "s3.secret-access-key": "Zq-secret", "s3.session-token": "Zq-token"}
TABLE = "iceberg://lake/sales.events"


class Catalog(BaseHTTPRequestHandler):
    def do_GET(self):
        table = self.server.table
        loaded = {
            "metadata-location": table.metadata_location,
            "metadata": json.loads(table.metadata.model_dump_json()),
        }
        content = {"defaults": {}, "overrides": {}} if "/config" in self.path else loaded | self.server.vended
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def log_message(self, *_):
        pass


def only_the_table_takes_the_vended_keys(headers, path):
    is_vended = "Credential=Zq-key/" in headers["Authorization"] and headers["X-Amz-Security-Token"] == "Zq-token"
    return is_vended == ("lake" in path)


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    with FaultyStore() as store, ThreadingHTTPServer(("127.0.0.1", 0), Catalog) as server:
        settings = {"uri": f"sqlite:///{tmp_path_factory.mktemp('lake')}/catalog.db", "warehouse": "s3://data/lake"}
        settings |= {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"], "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
        writer = SqlCatalog("writer", **settings)
        writer.create_namespace("sales")
        server.table = writer.create_table("sales.events", day(0).schema)
        server.table.append(day(0))
        store.allows = only_the_table_takes_the_vended_keys
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYICEBERG_CATALOG__LAKE__URI", f"http://127.0.0.1:{server.server_port}")
            yield store, server
        server.shutdown()


def test_the_keys_last_for_the_job_that_asked_for_them(lake, monkeypatch):
    _, catalog = lake
    catalog.vended = {"config": KEYS | {"s3.endpoint": os.environ["AWS_ENDPOINT_URL"]}}
    with monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
        assert_same(reduced(TABLE), reduced(day(0)))
    with pytest.raises(InputError, match="credentials"):
        reduced(catalog.table.location())
    reduced(TABLE)
    catalog.vended = {}
    with pytest.raises(RunError, match="credentials") as caught:
        reduced(TABLE)
    assert "Zq" not in str(caught.value)


def test_workers_get_the_keys_and_results_in_the_same_bucket_do_without(lake):
    store, catalog = lake
    catalog.vended = {"storage-credentials": [{"prefix": "s3://data", "config": KEYS}]}
    said = command(f"cluster {TABLE} {DAILY} -k 2 --workers 1 --out s3://data/run").stderr
    written = store.direct.cat(store.direct.find("data/run"))
    assert json.loads(written["data/run/summary.json"])["events"] == len(day(0))
    assert b"Zq-" not in b"".join(written.values()) + said.encode()
