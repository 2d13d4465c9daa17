import http.server
import random
import threading

import pandas as pd
import pytest

from nhpp_dask import load_run, storage
from nhpp_dask.events.files import file as files
from nhpp_dask.nightly import lock
from nhpp_dask.reduction import sources
from tests.faulty_store import FAULTS, KINDS, FaultyStore
from tests.helpers import DAILY, assert_same_run, command, summary, table
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores, write_days

KIND_OF = stores(0, 4, each=4)
QUICK = "-k 2 --restarts 1 --connect-timeout"
BLAMING = ("corrupt", "remove it", "Replace", "does not exist", "Unexpected", "Another nightly")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    write_days(folder, range(7), KIND_OF)
    day_of_events(7, KIND_OF).to_csv(folder / "day-007.csv", index=False)
    with FaultyStore() as store:
        store.direct.put(f"{folder}/", "data/events/", recursive=True)
        store.local = folder
        yield store


@pytest.fixture
def store(bucket, monkeypatch):
    """Botocore's pauses are taken out, and the product's own are left."""
    monkeypatch.setattr("botocore.retryhandler.delay_exponential", lambda *_, **__: 0)
    bucket.spoil(None)
    return bucket


def night(cli, events, day, out, timeout=20, code=0):
    return cli(f"nightly {events} {NIGHTLY} {QUICK} {timeout} --keep 1 --as-of {date(day)} --out {out}", code=code)


def same(url, folder):
    pd.testing.assert_frame_equal(load_run(url).assignments, table(folder))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_in_each_kind_of_request_changes_nothing(cli, store, monkeypatch, fault):
    monkeypatch.setattr("s3fs.S3FileSystem.read_timeout", 0.3 if fault == "stall" else 15)
    monkeypatch.setattr(files, "SMALL_BYTES", 12_000)  # so some files are streamed
    cli(f"cluster {store.local} {DAILY} {QUICK} 20 --out expected")
    for day in (7, 8):
        night(cli, store.local, day, "nights")
    spoilt = dict.fromkeys(KINDS, 0)

    def rule(kind, _):  # four in a row outlast botocore's own tries
        spoilt[kind] += 1
        return fault if spoilt[kind] % 50 in (1, 2, 3, 4) else None

    store.rule = rule
    cli(f"cluster s3://data/events {DAILY} {QUICK} 20 --out s3://data/{fault}/run")
    for day in (7, 8):
        night(cli, "s3://data/events", day, f"s3://data/{fault}/nights")
    assert all(store.seen[kind, fault] for kind in KINDS)
    store.spoil(None)
    same(f"s3://data/{fault}/run", "expected")
    same(f"s3://data/{fault}/nights", published("nights"))
    assert storage.children(f"s3://data/{fault}/nights/runs") == [str(date(8))]


@pytest.mark.parametrize(
    ("kind", "fault"), [*zip(KINDS, FAULTS, strict=True), ("ranged get", "stall"), ("put", "lose")]
)
def test_a_lasting_fault_ends_in_time_with_a_true_message_and_a_whole_run(cli, store, kind, fault):
    out = f"s3://data/lasting/{kind[:3]}-{fault}"
    night(cli, "s3://data/events", 7, out)
    store.spoil(fault, kind, first=0 if kind == "ranged get" else 2)
    said = night(cli, "s3://data/events", 8, out, timeout=1, code=0 if kind == "delete" else 1).err
    assert "Gave up on s3://data/" in said and not any(word in said for word in BLAMING)
    store.spoil(None)
    assert load_run(out).summary["nightly"]["as_of"] == str(date(8 if kind == "delete" else 7))
    night(cli, "s3://data/events", 8, out)
    for day in (7, 8):
        night(cli, store.local, day, "nights")
    same(out, published("nights"))


def test_workers_retry_too_under_steady_throttling(cli, store):
    cli(f"cluster {store.local} {DAILY} {QUICK} 20 --out expected")
    chance = random.Random(0)
    store.rule = lambda *_: "throttle" if chance.random() < 0.3 else None
    command(f"cluster s3://data/events {DAILY} {QUICK} 60 --workers 1 --out run")
    assert_same_run("run", "expected")


@pytest.mark.parametrize("kind", ["list", "head", "ranged get"])
def test_a_refusal_is_about_permissions(cli, store, kind):
    store.spoil("forbid", kind, "" if kind == "list" else "day-003")
    said = cli(f"cluster s3://data/events {DAILY} {QUICK} 20 --out run", code=2).err
    assert "permissions" in said and not any(word in said for word in BLAMING)


def test_a_run_knows_its_own_lease(store):
    store.spoil("lose", "put", ".leases", times=1)
    with lock.hold("s3://data/own") as confirm:
        confirm()
        assert store.seen["put", "lose"] == 1
        store.spoil("forbid", "put")  # so it cannot be given back either
    store.spoil(None)
    with lock.hold("s3://data/own"):
        assert storage.children("s3://data/own/.leases") == ["0000000001"]


@pytest.mark.parametrize("kind", ["put", "list"])
def test_a_checkpoint_is_never_worth_the_run(cli, store, monkeypatch, kind):
    monkeypatch.setattr("nhpp_dask.runs.checkpoint.tuning", lambda _: 0)
    store.spoil("drop", kind, "checkpoint")
    said = cli(f"cluster {store.local} {DAILY} {QUICK} 1 --out s3://data/checked-{kind}").err
    assert "warning" in said and "checkpoint" in said
    assert load_run(f"s3://data/checked-{kind}").summary["k"] == 2


@pytest.mark.parametrize("far", [True, False])
def test_a_file_replaced_after_the_listing_is_read_as_it_now_is(cli, store, monkeypatch, far):
    def put(events):
        day_of_events(0, KIND_OF, events).to_parquet("a.parquet", row_group_size=100)
        store.direct.put("a.parquet", "data/replaced/a.parquet")

    def listed_then_replaced(*arguments, real=sources.list_files):
        found = real(*arguments)
        if not calls:
            calls.append(put(90))
        return found

    calls = []
    put(60)
    monkeypatch.setattr(sources, "list_files", listed_then_replaced)
    monkeypatch.setattr(sources, "SMALLEST_PIECE", 1000)
    said = cli(f"cluster {'s3://data/replaced' if far else 'a.parquet'} {DAILY} -k 1 --out run").err
    assert "starts again" in said and summary("run")["events"] == len(pd.read_parquet("a.parquet"))


def test_requests_for_small_files_overlap(cli, store, monkeypatch):
    together = threading.Barrier(8, timeout=20)  # which breaks unless all eight are being fetched at once
    monkeypatch.setattr(files.File, "fetched", lambda file, real=files.File.fetched: (together.wait(), real(file))[1])
    cli(f"cluster s3://data/events {DAILY} {QUICK} 60 --out run")
    assert store.seen["ranged get", None] <= 9  # one for each, and one to see that they can be read


def test_a_web_server_that_fails_is_not_said_to_lack_the_file(cli):
    content, replies = day_of_events(0, KIND_OF).to_csv(index=False).encode(), [503] * 5

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(replies.pop() if replies else 200)
            self.send_header("Content-Length", len(content))
            self.end_headers()
            self.wfile.write(content if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        line = f"cluster http://127.0.0.1:{server.server_port}/a.csv {DAILY} -k 1 --overwrite --out run"
        cli(line)
        replies += [503] * 1000
        said = cli(line, "--connect-timeout", 1, code=1).err
        server.shutdown()
    assert "503" in said and not any(word in said for word in BLAMING)
