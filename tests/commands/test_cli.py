import datetime as dt
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import cli as command_line
from nhpp_dask.secrets import redact
from nhpp_dask.settings.jobs import COMMANDS
from tests.helpers import DAILY, summary, table, write


def test_a_run_folder_keeps_the_contract(cli, retail):
    result = cli(f"cluster {retail}/events {DAILY} -k 3 --labels {retail}/labels.csv --out run")
    assert result.out.split("\n")[2].split() == ["cluster", "observations", "events", "peak", "description"]
    rows, found, raw = table("run"), summary("run"), pd.read_parquet(retail / "events")
    assert list(rows) == [
        "store",
        "cluster",
        "probability",
        "p_0",
        "p_1",
        "p_2",
        "events",
        "log_likelihood",
        "outlier_score",
        "enough_events",
    ]
    assert rows.set_index("store").events.to_dict() == raw.store.value_counts().to_dict()
    assert rows.store.is_monotonic_increasing
    assert (found["observations"], found["events"], found["k"], found["converged"]) == (60, len(raw), 3, True)
    assert (found["accuracy"], found["adjusted_rand_index"]) == (1, 1)
    for cluster, rates in table("run", "rates").groupby("component"):  # events per hour per observation
        assert np.trapezoid(rates.rate, rates.t) * 10 == pytest.approx(
            rows.events[rows.cluster == cluster].mean(), rel=1e-3
        )
    assert sorted(os.listdir()) == ["run"]


@pytest.mark.parametrize(
    "flags", ["", "--period week --start 2025-01-08 --end 2025-01-15", "--period none", "--per day"]
)
def test_predict_on_the_training_data_returns_the_fit(cli, retail, flags):
    cli(f"cluster {retail}/events --id store --time ts -k 3 --no-report --out run {flags}")
    cli(f"predict {retail}/events --model run --no-report --out again {flags.partition('week')[2]}")
    pd.testing.assert_frame_equal(table("again"), table("run"))
    assert table("run", "rates").t.dtype.kind == ("M" if "none" in flags else "f")


def test_predict_takes_a_later_window_and_other_columns(cli, retail):
    cli(f"cluster {retail}/events {DAILY} --start 2025-01-06 --end 2025-01-16 -k 3 --out run")
    raw = pd.read_parquet(retail / "events")
    write("later.parquet", store=raw.store, when=raw.ts + pd.Timedelta(days=70))
    cli("predict later.parquet --model run --time when --no-report --out later")
    assert table("later").cluster.equals(table("run").cluster)


def test_a_run_is_never_replaced_unasked_and_other_files_survive(cli, retail):
    line = f"cluster {retail}/events {DAILY} --out run"
    cli(line, "-k", 3)
    assert "--overwrite" in cli(line, "-k", 2, code=2).err
    cli(line, "-k", 99, "--overwrite", code=2)
    assert summary("run")["k"] == 3
    cli(line, "-k", 2, "--overwrite")
    Path("run/notes.txt").write_text("mine")
    cli(line, "-k", 1, "--overwrite")
    assert (summary("run")["k"], Path("run/notes.txt").read_text(), os.listdir()) == (1, "mine", ["run"])


def test_a_failed_write_leaves_no_folder(cli, retail, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in cli(f"cluster {retail}/events {DAILY} -k 2 --out run", code=1).err
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("good.parquet --id shop --time ts -k 1", "no column 'shop'. Its columns are 'store', 'ts'"),
        ("nowhere --id store --time ts -k 1", "nowhere does not exist"),
        ("*.csv --id store --time ts -k 1", "no data files"),
        ("cut.parquet --id store --time ts -k 1", "cut.parquet is corrupt"),
        ("noise.bin --id store --time ts -k 1", "noise.bin is not utf-8 text"),
        ("good.parquet --id store --time ts -k 3", "more than the 2 observations"),
        ("good.parquet --id store --time ts -k 1 --start 2030-01-01", "no events in the window"),
        ("good.parquet --id store --time ts -k 1 --start 5", "holds dates"),
        ("good.parquet --id store --time ts -k 1 --start 2024-02-01 --end 2024-01-01", "window is empty"),
        ("good.parquet --id store --time ts -k 5:2", "rising range"),
        ("good.parquet --id store --time ts -k 1 --basis 100000", "4096"),
        ("good.parquet --id store --time ts -k 1 --timezone Mars", "not a time zone"),
        ("good.parquet --id store --time ts -k 1 --peroid day", "Did you mean --period"),
        ("good.parquet --id store --time ts -k 1 --workers 2 --scheduler tcp://127.0.0.1:9", "local cluster"),
        ("good.parquet --time ts -k 1", "--id"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, line, message):
    good = write("good.parquet", store=["a", "b"], ts=[dt.datetime(2024, 1, 1, 9), dt.datetime(2024, 1, 2, 9)])
    Path("cut.parquet").write_bytes(good.read_bytes()[:-20])
    Path("noise.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    result = cli(f"cluster {line} --out run --quiet", code=2)
    assert message in result.err
    assert (result.out, result.err.count("\n"), Path("run").exists()) == ("", 1, False)


def test_one_event_gives_a_finite_run_and_a_report(cli):
    write("a.parquet", store=["a"], ts=[dt.datetime(2024, 1, 1, 9)])
    cli("cluster a.parquet --id store --time ts --period day -k 1:3 --out run")
    assert np.isfinite(table("run").select_dtypes("number")).all(axis=None)
    assert summary("run")["groups"][0]["peak"] == "09:00"


@pytest.mark.parametrize(("name", "size"), [("paper1", ""), ("retail", "--observations 60 --events 90000")])
def test_simulate_prints_a_command_that_recovers_its_labels(cli, name, size):
    cli(cli(f"simulate {name} --out data {size}").out.split("nhpp-dask")[1], "--no-report")
    assert summary("run")["accuracy"] == 1
    assert summary("run")["events"] == pytest.approx(90_000 if size else 40 * 200 * np.pi, rel=0.03)


def test_job_files_use_relative_paths_and_flags_win(cli, retail):
    Path("jobs").mkdir()
    Path("data").symlink_to(retail)
    text = 'command = "cluster"\nevents = "../data/events"\nid = "store"\ntime = ["ts"]\nk = 2\nout = "run"\n'
    Path("jobs/a.toml").write_text(text + "no_report = true\nstart = 2025-01-07\n", encoding="utf-8-sig")
    cli("run jobs/a.toml -k 3")
    assert (summary("jobs/run")["k"], summary("jobs/run")["window"]["start"]) == (3, "2025-01-07")
    Path("jobs/b.toml").write_text(text + "restart = 4\n")
    assert "b.toml: There is no setting 'restart' here. Did you mean restarts?" in cli("run jobs/b.toml", code=2).err


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_setting(name, capsys):
    with pytest.raises(SystemExit):
        command_line.main([name, "--help-all"])
    text = capsys.readouterr().out
    assert all(field.description.split()[0] in text for field in COMMANDS[name].model_fields.values())


def test_help_shows_a_dozen_flags_and_leads_to_the_rest(capsys):
    with pytest.raises(SystemExit):
        command_line.main(["cluster", "--help"])
    flags = set(re.findall(r"^  (--?[\w-]+)", capsys.readouterr().out, re.MULTILINE)) - {"-h"}
    assert {"--id", "--time", "--out", "-k", "--help-all"} < flags and len(flags) <= 14


def test_parsing_imports_nothing_heavy():
    script = "import sys, nhpp_dask.cli; print({'numpy', 'dask', 'pyarrow', 'rich'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at s3://KEY:se/cr+et@bucket/a now", "at s3://***@bucket/a now"),
        ("https://host/a.parquet?sig=abc&x=1 failed", "https://host/a.parquet?*** failed"),
        ("tcp://127.0.0.1:8786 and s3://b/day-?.parquet", "tcp://127.0.0.1:8786 and s3://b/day-?.parquet"),
    ],
)
def test_secrets_in_urls_are_removed(text, shown):
    assert redact(text) == shown


def test_predict_says_when_the_events_do_not_suit_the_model(cli, retail):
    cli(f"cluster {retail}/events --id store --time ts -k 2 --period none --no-report --out run")
    raw = pd.read_parquet(retail / "events")
    write("later.parquet", store=raw.store, ts=(raw.ts + pd.Timedelta(days=7)).dt.tz_localize("UTC"))
    predict = "predict later.parquet --model run --no-report --out later"
    assert "--timezone" in cli(predict, code=2).err
    warnings = cli(f"{predict} --timezone UTC").err
    assert "outside it were left out" in warnings and "7 days have no events" in warnings


def test_an_id_that_is_named_like_the_probability_of_a_label_gives_way(cli):
    write("a.parquet", p_shop=[1, 1, 2, 2], t=[1.5, 2.5, 7.5, 8.5])
    Path("labels.csv").write_text("p_shop,label\n1,shop\n2,kiosk\n")
    train = "train a.parquet --time t --labels labels.csv --no-report --out run --id"
    cli(train, "p_shop")
    assert table("run")[["p_shop_id", "p_shop"]].round().to_numpy().tolist() == [[1, 1], [2, 0]]
    cli("predict a.parquet --model run --id P_SHOP --out again")
    assert table("again").P_SHOP.tolist() == [1, 2]


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(cli, monkeypatch):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def work(*_):
        Unlucky()
        time.sleep(30)

    monkeypatch.setattr("nhpp_dask.cli._execute", work)
    assert "Stopped" in cli("demo", code=128 + signal.SIGTERM).err
