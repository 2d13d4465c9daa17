import datetime as dt
import json

import pytest

from nhpp_dask import run_job
from tests.helpers import DAILY, command


def objects(text):
    found = [json.loads(line) for line in text.splitlines()]
    assert all(dt.datetime.fromisoformat(line["time"]).tzinfo and line["message"] for line in found)
    return found


def test_every_line_of_a_real_run_is_an_object(retail, tmp_path):
    done = command(f"cluster {retail}/events {DAILY} -k 1:2 --workers 2 --log-format json --out {tmp_path}/run")
    log = objects(done.stderr)
    assert {"reduce", "fit"} <= {line["stage"] for line in log if "seconds" in line}
    assert [line["code"] for line in log if line["level"] == "warning"] == ["top_of_range"]
    assert "Results are in" in done.stdout


@pytest.mark.parametrize("mistake", ["--id nothing", "--no-such-flag"])
def test_an_error_is_the_last_object_and_has_the_exit_code(cli, retail, mistake):
    log = objects(cli(f"cluster {retail}/events {DAILY} -k 2 --out run --log-format json {mistake}", code=2).err)
    assert (log[-1]["level"], log[-1]["exit_code"]) == ("error", 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_job_from_python_logs_the_same_way(retail, tmp_path, capsys):
    options = {"id": "store", "time": "ts", "period": "day", "k": 3, "no_report": True}
    run_job("cluster", retail / "events", out=tmp_path / "run", log_format="json", **options)
    assert "fit" in {line.get("stage") for line in objects(capsys.readouterr().err)}
