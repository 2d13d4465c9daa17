"""No secret of a location reaches a message, a file or an exception, and a server that needs it still gets it."""

import base64
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import RunError, load_model, load_run, reduce_events, run_job
from nhpp_dask.secrets import parted, redact
from tests.helpers import summary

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
        body = ROWS.encode() if allowed and "absent" not in self.path else b""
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
