"""No secret of a location reaches a message, a file or an exception, and a server that needs it still gets it."""

import base64
import json
import os
import threading
import traceback
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import RunError, load_model, load_run, reduce_events, run_job
from nhpp_dask.secrets import Vault, parted, redact, using
from tests.helpers import command, summary

ROWS = "store,ts\n" + "".join(f"{n % 3},2025-01-{6 + n % 7:02d} {8 + n % 11:02d}:{n % 59:02d}:07\n" for n in range(90))
USER = "etl@corp.example"
PASSWORD = "Zq7/s3c@ret:Zq8"
QUERY = "X-Sig=Zq9%2Babc&se=2025"
READING = {"id": "store", "time": "ts", "period": "day"}

# Every secret has Zq at both ends, so that a part of one is noticed too.
secrets = st.text("abc019@:/?#%+=!$-_~ ", max_size=8).map(lambda middle: f"Zq{middle}Zq")
FORMS = [
    "http://{user}:{secret}@{host}/a.csv",
    "http://reader:{quoted}@{host}/a.csv",
    "http://{host}/a.csv?token={quoted}&se=1",
    "postgresql://{user}:{secret}@{host}/sales",
    "postgresql://{host}/sales?password={quoted}",
    "jdbc:postgresql://{host}/sales?user=etl&password={quoted}",
    "jdbc:sqlserver://{host};user=etl;password={secret};encrypt=true",
    "Driver={{PostgreSQL}};Server={host};UID=etl;PWD={secret}",
    "host=db.example user=etl password={secret}",
]


class Guarded(BaseHTTPRequestHandler):
    def do_GET(self):
        basic = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        allowed = self.headers["Authorization"] == basic or self.path.endswith(f"?{QUERY}")
        rows = ROWS.replace(":07", ":08") if "b.csv" in self.path else ROWS  # or it would be left out as a copy
        body = rows.encode() if allowed and "absent" not in self.path else b""
        self.send_response(200 if body else 404 if allowed else 403)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def host():
    with ThreadingHTTPServer(("127.0.0.1", 0), Guarded) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def whole_chain(error):
    """All that an orchestrator could log, also of exceptions that a traceback leaves out."""
    said = "".join(traceback.format_exception(error, limit=0))
    while error:
        said += repr(error) + str(error)
        error = error.__cause__ or error.__context__
    return said


@pytest.mark.parametrize("form", FORMS)
@given(secret=secrets)
def test_no_exception_holds_a_secret(host, form, secret):
    location = form.format(user=USER, secret=secret, quoted=quote(secret, safe=""), host=host)
    assert "Zq" not in parted(location)
    for attempt in (
        lambda: run_job("cluster", location, **READING, k=1),
        lambda: run_job("cluster", "a.csv", **READING, k=location, evnets=location),
        lambda: reduce_events(location, **READING),
        lambda: load_model(location),
        lambda: load_run(location),
    ):
        with pytest.raises((RunError, OSError)) as raised:
            attempt()
        assert "Zq" not in whole_chain(raised.value)


@pytest.mark.parametrize("workers", ["", "--workers 1"])
def test_the_server_gets_the_secrets_and_no_file_or_line_does(cli, host, workers):
    locations = f"http://{USER}:{PASSWORD}@{host}/a.csv", f"http://{host}/b.csv?{QUERY}"
    said = cli(f"cluster --id store --time ts --period day -k 1 --out run {workers}", *locations)
    assert summary("run")["rows_used"] == 180
    assert summary("run")["settings"]["events"][0].endswith(f"@{host}/a.csv")
    said_too = cli("inspect", locations[0]), cli("inspect", f"http://{host}/absent.csv?{QUERY}", code=2)
    assert not any("Zq" in one.out + one.err for one in (said, *said_too))
    assert not [file for file in Path("run").iterdir() if b"Zq7" in file.read_bytes() or b"Zq9" in file.read_bytes()]


def test_locations_that_differ_only_in_their_queries_stay_distinct():
    first, second = (parted(f"https://host/export?day={day}") for day in (1, 2))
    assert first != second and parted(first) == first == parted("https://host/export?day=1")


@pytest.mark.parametrize(
    "location",
    [
        "token=7/day=2025-01-06/a.parquet",
        "s3://bucket/day-?/store=3/a@b.parquet",
        "s3://bucket/a.parquet?versionId=3",
        "abfss://sales@account.dfs.core.windows.net/2024",
        "http://[::1]:8080/a@b.csv",
    ],
)
def test_a_location_with_no_secret_is_left_alone(location):
    assert parted(location) == location


def test_what_other_programs_say_is_redacted():
    said = f"403, url='http://{USER}:{PASSWORD}@host/a?{QUERY}' from jdbc:oracle:thin:etl/Zq1@db;Password=Zq2;x=1"
    assert redact(said) == "403, url='http://***@host/a?***' from jdbc:oracle:thin:***@db;Password=***;x=1"


MISTYPED = [
    "postgresql:/etl:Zq pass/Zq@db.example/shop",
    "postgresql//etl:Zq@db.example/shop",
    " postgresql://etl:Zq@db.example/shop",
    "etl:Zq@db.example/shop",
    "postgresql://etl:Zq#127.0.0.1/shop",
    "https:/host.example/a.csv?sig=Zq",
    "db.example/shop?password=Zq",
    Path("postgresql://etl:Zq@db.example/shop"),
]


@pytest.mark.parametrize("location", MISTYPED, ids=str)
def test_a_location_that_cannot_be_parsed_is_never_echoed(location, cli):
    Path("a.csv").write_text(ROWS)
    usual = {"events": "a.csv", **READING, "k": 1, "out": "run"}
    attempts = [partial(load_model, location), partial(load_run, location), partial(run_job, location)]
    for key in ("events", "publish", "roster", "labels", "out", "k"):
        attempts.append(partial(run_job, "cluster", **usual | {key: location}))
        keys = {"command": "cluster", **usual, key: str(location)}
        Path(f"{key}.toml").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in keys.items()))
        attempts.append(partial(run_job, f"{key}.toml"))
    for attempt in attempts:
        with pytest.raises(RunError) as raised:
            attempt()
        assert "Zq" not in whole_chain(raised.value), attempt
    assert "Zq" not in cli("inspect", location, code=2).err
    assert not list(Path().rglob("*Zq*"))


def test_nothing_is_saved_to_a_mistyped_url():
    Path("a.csv").write_text(ROWS)
    run = run_job("cluster", "a.csv", **READING, k=1)
    for save in (run.report, run.model.save):
        with pytest.raises(RunError, match="not shown"):
            save("sftp:/etl:Zq@host/results")
    assert os.listdir() == ["a.csv"]


def test_a_job_file_that_cannot_be_decoded_is_not_in_the_chain():
    Path("job.toml").write_bytes('publish = "postgresql://etl:Zq@db/shop"  # café'.encode("cp1252"))
    with pytest.raises(RunError, match="not UTF-8") as raised:
        run_job("job.toml")
    assert "Zq" not in whole_chain(raised.value)


def test_paths_and_names_that_only_look_like_a_mistyped_url_work():
    Path("runs").mkdir()
    Path("09:00@till.csv").write_text(ROWS.replace("store", "dc:owner@site"))
    for events in ("09:00@till.csv", "*:*@till.csv"):
        run = run_job(
            "cluster", events, **READING | {"id": "dc:owner@site"}, k=1, out="runs/09:00@till", overwrite=True
        )
        assert run.summary["events"] == 90
    assert Path("runs/09:00@till/summary.json").exists()


def write_with_sources(*sources):
    header, *rows = ROWS.splitlines()
    lines = [f"{header},source", *(f"{row},{sources[number % len(sources)]}" for number, row in enumerate(rows))]
    Path("a.csv").write_text("\n".join(lines))


@pytest.mark.parametrize(
    "secret", ["postgresql://etl:Zq-1@db/shop", "etl:Zq-1 Zq-@db", "Server=db;PWD=Zq-1", "https://host/a?sig=Zq-1"]
)
@pytest.mark.filterwarnings("ignore:--where")
def test_a_password_in_a_condition_selects_rows_and_is_not_stored(secret, caplog):
    other = secret.replace("Zq-1", "Zq-2")
    write_with_sources(secret, other, other)
    night = partial(run_job, "nightly", "a.csv", **READING, k=1, last="7d", as_of="2025-01-13", out="out", force=True)
    assert night(where=f"source != '{secret}'").summary["events"] == 60
    assert night(where=[f"source not in ('{other}', till)", f"source != '{secret}0'"]).summary["events"] == 30
    assert not [file for file in Path("out").rglob("*") if file.is_file() and b"Zq-" in file.read_bytes()]
    assert "Zq" not in caplog.text


def test_a_condition_that_cannot_be_parsed_is_shown_unless_it_may_hold_a_password():
    for text, is_shown in (("kind refund", True), ("source etl:Zq Zq@db", False), ("password Zq", False)):
        with pytest.raises(RunError, match="write a column") as raised:
            run_job("cluster", "a.csv", **READING, k=1, where=text)
        assert (text.split()[1] in whole_chain(raised.value)) == is_shown


def test_a_model_asks_again_only_for_a_condition_that_held_a_password():
    write_with_sources("postgresql://etl:Zq@db/shop", "https://host/page?id=3", "till")
    run_job("cluster", "a.csv", **READING, k=1, out="plain", where="source = 'https://host/page?id=3'")
    hiding = "source != postgresql://etl:Zq@db/shop"
    run_job("cluster", "a.csv", **READING, k=1, out="hiding", where=hiding)
    with using(Vault()):  # as in another process
        assert run_job("predict", "a.csv", model="plain").summary["events"] == 30
        with pytest.raises(RunError, match="Give every --where again"):
            run_job("predict", "a.csv", model="hiding")
    command("predict a.csv --model hiding --workers 1 --no-report --out scored --where", hiding)
    assert summary("scored")["events"] == 60
